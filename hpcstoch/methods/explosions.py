"""Networks that explode on paths too rare for any sample or any cap to show."""

import math

from hpcstoch.errors.flags.common import CanExplode
from hpcstoch.methods.caps import is_stopped
from hpcstoch.model.mean_field import mean_field_of
from hpcstoch.model.problem import Problem
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.rows import Row


def with_explosions_flagged(problem: Problem, rows: list[Row]) -> list[Row]:
    """Such paths make an unbounded mean infinite. They move a bounded one by no more than their chance."""
    if not (problem.process.model.unbounded and mean_field_of(problem.process).blows_up):
        return rows
    return [row.flagged(CanExplode()) if row.reliable and _is_unbounded(problem, row) else row for row in rows]


def _is_unbounded(problem: Problem, row: Row) -> bool:
    kind = kind_of(problem.observables[row.observable])
    if is_stopped(kind) or row.time == 0:
        return False
    low, high = kind.bounds(problem.process.finite(), row.time or 0.0)
    return high == math.inf or (low == -math.inf and not kind.logarithmic)
