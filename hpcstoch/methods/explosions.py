"""Networks that explode on paths too rare for any sample or any cap to show."""

import math
from functools import cache

import numpy as np

from hpcstoch.errors.flags.common import CanExplode
from hpcstoch.methods.caps import is_stopped
from hpcstoch.model.mean_field import mean_field_of
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.observables.observable import Kind, kind_of
from hpcstoch.operators.concern import concerned_sites, concerns_in
from hpcstoch.planning.rows import Row


def with_explosions_flagged(problem: Problem, rows: list[Row]) -> list[Row]:
    """Such paths make an unbounded mean infinite. They move a bounded one by no more than their chance."""
    if not problem.process.model.unbounded:
        return rows
    exploding = cache(mean_field_of(problem.process).exploding)
    if not exploding(math.inf).any():
        return rows

    def is_infinite(row: Row) -> bool:
        kind = kind_of(problem.observables[row.observable])
        if not (row.reliable and _is_unbounded(problem.process, kind, row.time)):
            return False
        return bool((exploding(row.time or math.inf) & _species_concerned(problem.process, kind)).any())

    return [row.flagged(CanExplode()) if is_infinite(row) else row for row in rows]


def _is_unbounded(process: Process, kind: Kind, time: float | None) -> bool:
    if is_stopped(kind) or time == 0:
        return False
    low, high = kind.bounds(process.finite(), time or 0.0)
    return high == math.inf or (low == -math.inf and not kind.logarithmic)


def _species_concerned(process: Process, kind: Kind) -> np.ndarray:
    """Those that any chain of reactions joins to the ones that it reads."""
    if process.lattice.infinite or not kind.names_all_it_reads:
        return np.ones(len(process.model.species), bool)
    return np.asarray(concerned_sites(process, concerns_in(kind)).reshape(-1, len(process.model.species)).any(axis=0))
