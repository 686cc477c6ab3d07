"""Which jobs may share an output file."""

from collections.abc import Mapping
from typing import Any

from hpcstoch.jobfile import dotted, values
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.sweep import read_sweep
from hpcstoch.jobfile.system import System, read_system
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.problem.errors import InputError

_OWNED = ("seed", "lattice", "model", "initial", "time")


def conflict(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """The first key of the lattice, model, start, time or seed in which two jobs' `settings` differ, if any.

    Two spellings of the same system, such as a default and its value, do not differ.
    """
    given = [{name: settings[name] for name in _OWNED if name in settings} for settings in (old, new)]
    if given[0] == given[1]:
        return None
    try:
        (first, first_filled), (second, second_filled) = map(_understood, given)
    except InputError:  # without its sweep, a job need not be complete
        for route in [*_only_swept(old), *_only_swept(new)]:
            given = [dotted.replaced(job, route, None) if dotted.find(job, route) is not None else job for job in given]
        return _difference("", *given)
    return None if first == second else _difference("", first_filled, second_filled)


def _only_swept(settings: Mapping[str, Any]) -> list[dotted.Route]:
    """The settings that have no value outside the sweep."""
    return [route for route in read_sweep(dict(settings)).routes.values() if dotted.find(settings, route) is None]


def _understood(given: Settings) -> tuple[tuple[int, System], Settings]:
    job = Table("", given)
    seed = job.get("seed", values.integer, default=0)
    return (seed, read_system(job, *read_lattice(job.table("lattice"), _no_file))), job.filled


def _no_file(name: str) -> list[Any]:
    raise InputError("lattice.edges", f"{name} was never read")


def _difference(key: str, old: Any, new: Any) -> str | None:
    old, new = ({} if value is None else value for value in (old, new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return None if old == new else key
    inside = (_difference(f"{key}.{name}" if key else name, old.get(name), new.get(name)) for name in {**old, **new})
    return next(filter(None, inside), None)
