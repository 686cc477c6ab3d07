"""A sweep point, and the parts that it is solved in if it has very many rows.

While a solver answers, it holds about a kilobyte for each row, in its units' results and in the rows themselves. So the
profiles of a large point are asked for at a few record times at once. Each part evolves from t = 0 by itself.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Observable
from hpcstoch.observables.kinds import Correlation, Profile
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Answer, Rounds, Solver

PART_ROWS = 10**6


@dataclass(frozen=True)
class SweepPoint:
    values: dict[str, Any]  # of the swept settings, by dotted name
    problem: Problem
    solver: Solver

    @property
    def adaptive(self) -> bool:
        return self.solver.adaptive(self.problem)

    def plan(self) -> Rounds[Answer]:
        """A generator even if the solver raises before it makes one, so that all its errors come from `send`."""
        return (yield from self.solver.plan(self.problem))

    def parts(self) -> list["SweepPoint"]:
        """The point itself, or else its other observables together and then each profile in runs of times."""
        problem, times = self.problem, self.problem.times
        # A search for a drive, and paths that are kept, span all observables and times.
        keeps_paths = any(getattr(self.solver, key, False) for key in ("keep_paths", "keep_trajectories"))
        if row_count(problem) <= PART_ROWS or problem.objective or keeps_paths:
            return [self]
        others = {name: one for name, one in problem.observables.items() if not isinstance(one, Profile | Correlation)}
        problems = [replace(problem, observables=others)] if others else []
        for name, one in problem.observables.items():
            if name not in others:
                step = max(PART_ROWS // max(_rows_at_one_time(one, problem), 1), 1)
                runs = (times[first : first + step] for first in range(0, len(times), step))
                problems += [replace(problem, observables={name: one}, times=run) for run in runs]
        return [replace(self, problem=part) for part in problems]


class Parts(Sequence[SweepPoint]):
    """What the solvers are asked: the parts of all points, in order."""

    def __init__(self, points: Sequence[SweepPoint], row_counts: Sequence[int]) -> None:
        self._points = points
        counts = (len(points[number].parts()) if rows > PART_ROWS else 1 for number, rows in enumerate(row_counts))
        self.owners = [number for number, count in enumerate(counts) for _ in range(count)]  # each one's sweep point

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, number: Any) -> Any:
        owner = self.owners[number]
        return self._points[owner].parts()[number - bisect_left(self.owners, owner)]


def row_count(problem: Problem) -> int:
    """The rows of one sweep point; an upper bound where the solver picks the values of `at`."""
    return sum(
        _rows_at_one_time(observable, problem) * (1 if kind_of(observable).timeless else len(problem.times))
        for observable in problem.observables.values()
    )


def _rows_at_one_time(observable: Observable, problem: Problem) -> int:
    return kind_of(observable).row_count(problem.process)
