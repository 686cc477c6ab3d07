"""The objective and its gradient as functions of all knots, in units in which each drive has a range of about 1."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcstoch.model.problem import FreeDrive, Problem, with_curves
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.kinds.drives import Gradient
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row

# Solves a problem to this absolute tolerance, or with the job's own settings. May raise an `InputError`.
Solve = Callable[[Problem, float | None], Rounds[Answer]]

_REACH = 5.0  # units beyond its ends to which a drive may go on a side for which the job gives no bound


@dataclass(frozen=True)
class Trial:
    """`value` is to be made least. It is infinite where the solver gave no number."""

    x: np.ndarray
    value: float
    error: float
    gradient: np.ndarray
    gradient_error: np.ndarray


def gradient_of(problem: Problem, name: str) -> Gradient:
    """The gradient of one of the objective's terms by all free knots."""
    assert problem.objective is not None
    drives = problem.objective.drives
    at = tuple(range(sum(len(drive.guess) for drive in drives)))
    knots = tuple(drive.knots(drive.guess) for drive in drives)
    return Gradient(kind_of(problem.observables[name]), knots, at, problem.times[-1], rough=True)


class Landscape:
    def __init__(self, problem: Problem, solve: Solve) -> None:
        assert problem.objective is not None
        self.objective, self._problem, self._solve = problem.objective, problem, solve
        self._terms = {name: problem.observables[name] for name, _ in self.objective.terms}
        self._gradients = {f"∇{name}": gradient_of(problem, name) for name in self._terms}
        # One positive term on a logarithmic scale has the same optimum as its logarithm, which is far better behaved.
        (name, weight), *others = self.objective.terms
        self.logarithmic = not others and weight > 0 and kind_of(self._terms[name]).logarithmic
        self.sign = -1.0 if self.objective.maximize else 1.0
        self.unit = self.joined(_unit)
        self.low, self.high = (self.joined(partial(_bound, side=side)) / self.unit for side in (-1, 1))
        self.evaluations = 0

    def joined(self, of: Callable[[FreeDrive], float | Sequence[float] | np.ndarray]) -> np.ndarray:
        """One number for each knot of each drive."""
        return np.concatenate([np.broadcast_to(of(drive), len(drive.guess)) for drive in self.objective.drives])

    def by_drive(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        drives = self.objective.drives
        parts = np.split(numbers, np.cumsum([len(drive.guess) for drive in drives])[:-1])
        return {drive.key: part for drive, part in zip(drives, parts, strict=True)}

    def problem_at(self, x: np.ndarray) -> Problem:
        """The job's problem with these knots, and nothing left to optimise."""
        values = self.by_drive(x * self.unit)
        curves = {drive.key: drive.curve(values[drive.key]) for drive in self.objective.drives}
        return replace(self._problem, process=with_curves(self._problem.process, curves), objective=None)

    def value(self, x: np.ndarray, tolerance: float | None) -> Rounds[tuple[float, float, list[Row]]]:
        """The objective as the job states it (or its logarithm), its error, and the rows of its terms."""
        rows = (yield from self._solve(self._searching(x, self._terms), tolerance)).rows
        return *self.total(rows), rows

    def total(self, rows: Sequence[Row]) -> tuple[float, float]:
        found = {row.observable: row for row in rows if row.time == self._problem.times[-1]}
        total = error = 0.0
        for name, weight in self.objective.terms:
            row = found[name]
            number, own = (row.log_value, row.log_error) if self.logarithmic else (row.value, row.error)
            if number is None:
                return math.nan, math.inf
            total += number + math.log(weight) if self.logarithmic else weight * number
            error += (own or 0.0) * (1.0 if self.logarithmic else abs(weight))
        return total, error

    def point(self, x: np.ndarray, tolerance: float | None, slope_tolerance: float | None) -> Rounds[Trial]:
        self.evaluations += 1
        slopes = self._solve(self._searching(x, self._gradients), slope_tolerance)
        plans: list[Rounds] = [self.value(x, tolerance), slopes]
        nowhere = Trial(x, math.inf, math.inf, np.zeros(len(x)), np.zeros(len(x)))
        try:
            (value, error, rows), answer = yield from together(plans)
        except InputError:  # the solver cannot take these knots, so the search keeps away from them
            return nowhere
        gradient, spread = np.zeros(len(x)), np.zeros(len(x))
        for (name, weight), row in zip(self.objective.terms, rows, strict=True):
            own = [each for each in answer.rows if each.observable == f"∇{name}"]
            in_logs = kind_of(self._terms[name]).logarithmic
            factor = 1.0 if self.logarithmic else weight * ((row.value or 0.0) if in_logs else 1.0)
            gradient += factor * np.array([each.value for each in own], float)
            spread += abs(factor) * np.array([each.error or 0.0 for each in own])
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return nowhere
        return Trial(x, self.sign * value, error, self.sign * gradient * self.unit, spread * self.unit)

    def _searching(self, x: np.ndarray, observables: dict) -> Problem:
        """Each evaluation has a seed of its own, so that a sampled result at the optimum comes from fresh paths.

        It is a hash, since a sum would give jobs with nearby seeds the same paths.
        """
        problem = self.problem_at(x)
        sequence = np.random.SeedSequence(problem.seed, spawn_key=(self.evaluations,))
        seed = int(sequence.generate_state(1, np.uint64)[0]) >> 1
        return replace(problem, observables=observables, times=problem.times[-1:], seed=seed)


def _bound(drive: FreeDrive, side: int) -> float:
    given, farthest = (drive.low, min) if side < 0 else (drive.high, max)
    return farthest(drive.start, drive.end, *drive.guess) + side * _REACH * _unit(drive) if given is None else given


def _unit(drive: FreeDrive) -> float:
    """A power of two near the size of the drive's values."""
    size = max(abs(drive.end - drive.start), abs(drive.start), abs(drive.end), *map(abs, drive.guess)) or 1.0
    if drive.low is not None and drive.high is not None:
        size = min(size, drive.high - drive.low)
    return 2.0 ** round(math.log2(size))
