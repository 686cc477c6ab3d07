"""The tables that an output file belongs to: lattice, model, start and time."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.jobfile import values
from hpcstoch.jobfile.clock import Clock, read_clock
from hpcstoch.jobfile.models import READERS
from hpcstoch.jobfile.parameters import Parameters
from hpcstoch.jobfile.start import read_start
from hpcstoch.jobfile.table import Table
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.process import Gibbs, Process, Product


@dataclass(frozen=True)
class System:
    process: Process
    clock: Clock
    has_start: bool  # if not, the process starts from all configurations alike, and serves only for long times

    @property
    def listed_values(self) -> int:
        start = self.process.start
        listed = start.probabilities.size if isinstance(start, Product) else 0
        return listed + sum(len(parameter.base) for parameter in self.process.model.parameters)


def read_system(job: Table, lattice: Lattice, weights: np.ndarray | None) -> System:
    clock = read_clock(job.table("time", {}))
    table = job.table("model")
    reader = READERS[table.kind("kind", READERS)]
    parameters = Parameters(lattice, clock, table.get("disorder_seed", values.integer, 0, default=0), weights)
    model, equilibrium = reader(table, parameters)
    if weights is not None and not parameters.used_weights:
        remedy = 'use it, as in model.coupling = "weights", or set lattice.weights = false'
        raise InputError("lattice.edges", f"each edge has a third number, which the model ignores; {remedy}")
    start = read_start(job.table("initial", {}), lattice, model, equilibrium)
    return System(Process(lattice, model, start or Gibbs()), clock, start is not None)
