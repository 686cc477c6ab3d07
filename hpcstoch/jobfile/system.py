"""The tables that an output file belongs to: lattice, model, start and time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpcstoch.jobfile import values
from hpcstoch.jobfile.clock import Clock, read_clock
from hpcstoch.jobfile.curves import TableDrive
from hpcstoch.jobfile.data_files import DataFiles
from hpcstoch.jobfile.models import read_model
from hpcstoch.jobfile.parameters import Parameters
from hpcstoch.jobfile.sites import SiteNames
from hpcstoch.jobfile.start import read_start
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Bath, Model
from hpcstoch.model.problem import FreeDrive
from hpcstoch.model.process import Gibbs, Occupied, Process, Product, Start
from hpcstoch.model.refusals import InputError


@dataclass(frozen=True)
class Setup:
    process: Process
    clock: Clock
    no_start: str  # why there is none; the process then has a stand-in, for long times only
    parameters: Parameters = field(compare=False)  # which read the model's
    filled: Settings = field(compare=False)  # the [model] table, with its defaults
    starts_by_default: bool  # from the model's own equilibrium, which follows its parameters

    @property
    def drives(self) -> dict[str, TableDrive]:
        return self.parameters.drives

    @property
    def free_drives(self) -> tuple[FreeDrive, ...]:
        return tuple(drive.free for drive in self.drives.values() if drive.free is not None)

    @property
    def sites(self) -> SiteNames:
        return SiteNames(self.parameters.lattice, self.process.model.species)

    @property
    def listed_values(self) -> int:
        start = self.process.start
        listed = start.probabilities.size if isinstance(start, Product) else 0
        return listed + sum(len(parameter.base) for parameter in self.process.model.parameters)


def read_system(job: Table, lattice: Lattice, weights: np.ndarray | None, files: DataFiles) -> Setup:
    clock = read_clock(job.table("time", {}))
    seed = job.table("model").get("disorder_seed", values.integer, 0, default=0)
    return set_up(job, Parameters(lattice, clock, seed, weights, files))


def set_up(job: Table, parameters: Parameters, finish: Callable[[Model], Model] | None = None) -> Setup:
    """The model and its start. `finish` may change the model before the start is read."""
    lattice, clock, weights = parameters.lattice, parameters.clock, parameters.weights
    table = job.table("model")
    table.filled["disorder_seed"] = parameters.disorder_seed
    built = read_model(table, parameters)
    model = built.model if finish is None else finish(built.model)
    model = replace(model, period=clock.tau) if clock.repeat and model.curves else model
    if weights is not None and not parameters.used_weights and (weights != 1).any():
        remedy = 'use it, as in model.coupling = "weights", or set lattice.weights = false'
        raise InputError("lattice.edges", f"each edge has a third number, which the model ignores; {remedy}")
    initial = job.table("initial", {})
    start = read_start(initial, parameters, model, built.default_start)
    no_start = start if isinstance(start, str) else ""
    start = _stand_in(model) if isinstance(start, str) else start
    if cause := built.objection(start):
        raise InputError("initial", cause)
    stacked = lattice.stacked(len(model.species)) if model.species[1:] else lattice
    return Setup(
        Process(stacked, model, start), clock, no_start, parameters, table.filled, initial.filled.get("kind") == "gibbs"
    )


def _stand_in(model: Model) -> Start:
    """All configurations alike, or no molecules."""
    if model.unbounded:
        return Occupied(np.zeros(1, np.int64))
    return Gibbs(0.0 if isinstance(model.beta, Bath) else None)
