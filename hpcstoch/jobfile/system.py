"""The tables that an output file belongs to: lattice, model, start and time."""

from dataclasses import dataclass, field

import numpy as np

from hpcstoch.jobfile import values
from hpcstoch.jobfile.clock import Clock, read_clock
from hpcstoch.jobfile.curves import TableDrive
from hpcstoch.jobfile.models import READERS
from hpcstoch.jobfile.parameters import Columns, Parameters
from hpcstoch.jobfile.start import read_start
from hpcstoch.jobfile.table import Table
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.model import Bath
from hpcstoch.problem.objective import FreeDrive
from hpcstoch.problem.process import Gibbs, Process, Product


@dataclass(frozen=True)
class System:
    process: Process
    clock: Clock
    no_start: str  # why there is none; the process then starts from all configurations alike, for long times only
    drives: dict[str, TableDrive] = field(default_factory=dict, compare=False)

    @property
    def has_start(self) -> bool:
        return not self.no_start

    @property
    def free_drives(self) -> tuple[FreeDrive, ...]:
        return tuple(drive.free for drive in self.drives.values() if drive.free is not None)

    @property
    def listed_values(self) -> int:
        start = self.process.start
        listed = start.probabilities.size if isinstance(start, Product) else 0
        return listed + sum(len(parameter.base) for parameter in self.process.model.parameters)


def read_system(job: Table, lattice: Lattice, weights: np.ndarray | None, columns: Columns) -> System:
    clock = read_clock(job.table("time", {}))
    table = job.table("model")
    reader = READERS[table.kind("kind", READERS)]
    parameters = Parameters(lattice, clock, table.get("disorder_seed", values.integer, 0, default=0), weights, columns)
    model, equilibrium = reader(table, parameters)
    if weights is not None and not parameters.used_weights:
        remedy = 'use it, as in model.coupling = "weights", or set lattice.weights = false'
        raise InputError("lattice.edges", f"each edge has a third number, which the model ignores; {remedy}")
    start = read_start(job.table("initial", {}), parameters, model, equilibrium)
    if isinstance(start, str):
        uniform = Gibbs(0.0 if isinstance(model.beta, Bath) else None)
        return System(Process(lattice, model, uniform), clock, start, parameters.drives)
    return System(Process(lattice, model, start), clock, "", parameters.drives)
