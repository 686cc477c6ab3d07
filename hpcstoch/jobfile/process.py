"""A job's process by itself, for callers that ask no observable of it."""

import os
from collections.abc import Mapping
from typing import Any

from hpcstoch.jobfile import values
from hpcstoch.jobfile.data_files import DataFiles
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.objects import with_functions_tabulated
from hpcstoch.jobfile.quantities import Quantities
from hpcstoch.jobfile.source import read_source
from hpcstoch.jobfile.sweep import SWEEPABLE, Overrides, overridden, read_sweep
from hpcstoch.jobfile.system import read_system
from hpcstoch.jobfile.table import Table
from hpcstoch.model.capping import capped, starting_numbers
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import PathQuantity
from hpcstoch.model.refusals import InputError

_OF_THE_PROCESS = ("lattice", "model", "initial", "time", "quantities")
_HIGHEST_CAP = 10**6  # the rules are tabulated over a site's states


def load_generator(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides, **given_arguments: Any
) -> tuple[Process, float, PathQuantity | None, float]:
    """A finite process, and the `time`, `count` and `s` of its generator. A sum over places stands for its integral."""
    given, folder = read_source(source)
    given = with_functions_tabulated(overridden(given, overrides))
    job = Table("", given)
    job.allow(*SWEEPABLE, "sweep", "edge_files", "value_files")
    if swept := [name for name, route in read_sweep(given).routes.items() if route[0] in _OF_THE_PROCESS]:
        raise InputError("sweep", f"{swept[0]} has several values; choose one with `overrides`")
    files = DataFiles(given, folder)
    system = read_system(job, *read_lattice(job, files), files)
    arguments = Table("", {name: value for name, value in given_arguments.items() if value is not None})
    time = arguments.get("time", values.number, 0)
    s = arguments.get("s", values.number)
    quantity = None
    if "count" in arguments:
        quantities = Quantities.read(job.table("quantities", {}), system)
        named = quantities.named(arguments, "count")
        quantity = named if isinstance(named, PathQuantity) else quantities.integral_of("count", named)
    elif s:
        raise InputError("count", "missing, and s needs it")
    process = system.process
    if period := process.model.period:
        time %= period
    return _finite(process, arguments), time, quantity, s


def _finite(process: Process, arguments: Table) -> Process:
    if not process.model.unbounded:
        if "cap" in arguments:
            raise InputError("cap", "is only for reactions")
        return process
    if "cap" not in arguments:
        raise InputError("cap", "missing; give the most molecules of a species that a site may hold")
    cap = arguments.get("cap", values.integer, max(int(starting_numbers(process).max()), 1), _HIGHEST_CAP)
    return capped(Problem(process, (0.0,), {}), [cap] * len(process.model.species)).process
