"""A derivative from the method's own values at nearby settings.

The step is halved, and the differences are extrapolated to a step of 0. The error of an extrapolation is twice its
change from the last, which also covers a kink, plus what the values' own errors can add up to. The least error is kept.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.gradients import NoLogarithm, NotSmooth, NoValueNearby
from hpcstoch.model.problem import Problem, with_curves
from hpcstoch.model.process import Process
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import families
from hpcstoch.observables.kinds.drives import Sensitivity
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row

if TYPE_CHECKING:
    from hpcstoch.methods.method import Method

_FIRST_STEP = 2.0**-5  # of the setting's scale; three steps then give about ten digits of a smooth function
_FIRST_INEXACT_STEP = 2.0**-3  # where each value costs more the more exact it must be
_FEWEST_STEPS = 3  # two differences may agree by chance
_MOST_STEPS = 10
_MOST_SHRINKS = 24  # halvings of the first step, for it to fit between a setting and the end of its range
# Times the first step, for each value. Three central differences magnify its error by 7, and four one-sided ones by 80.
_SHARE_OF_TOLERANCE = {False: 1 / 16, True: 1 / 128}
_AIM = 1e-8  # without a tolerance: relative to the derivative, or to the value over the setting's scale
_DOUBTFUL = 1e-3  # likewise, beyond which the row is flagged
_NOTE = "by differences"
_NOT_FINITE = "it has no finite value"


def with_free_drives(process: Process, problem: Problem) -> Process:
    """A process that was read again, with the free drives as they are in the problem."""
    return with_curves(process, {curve.name: curve for curve in problem.process.model.curves if curve.name})


def check(problem: Problem, name: str, kind: Sensitivity, method: "Method") -> None:
    entry = _Entry(problem, name, kind, len(kind.by.entries) - 1)
    if (stencil := entry.stencil(_FIRST_STEP)) is not None:
        for offset in stencil[1]:
            method.check(entry.problem_at(stencil[0] * offset))


def plan(problem: Problem, name: str, kind: Sensitivity, method: "Method") -> Rounds[Answer]:
    entries = (_Entry(problem, name, kind, index) for index in range(len(kind.by.entries)))
    return Answer((yield from together(entry.row(method) for entry in entries)))


@dataclass(frozen=True)
class _Goal:
    absolute: float
    relative: float
    size: float  # the value over the setting's scale, as a guess of the derivative

    def of(self, slope: float) -> float:
        return max(self.absolute, self.relative * abs(slope)) or _AIM * max(abs(slope), self.size)


@dataclass(frozen=True)
class _Slope:
    slope: float
    error: float
    doubt: str  # the note of a flagged value that it rests on


@dataclass(frozen=True)
class _Entry:
    problem: Problem
    name: str
    kind: Sensitivity
    index: int

    @property
    def value(self) -> float:
        return self.kind.by.values[self.index]

    def problem_at(self, shift: float) -> Problem:
        by = self.kind.by
        process = with_free_drives(by.reader.moved(by, by.entries[self.index], self.value + shift), self.problem)
        asked = {families.in_users_names(self.name): by.reader.observable(process)}
        return Problem(process, self.problem.times[-1:], asked, self.problem.seed)

    def _allows(self, shift: float) -> bool:
        try:
            self.problem_at(shift)
        except InputError:
            return False
        return True

    @property
    def scale(self) -> float:
        """A rate's own size; for what may change its sign, at least 1."""
        if self.value and not self._allows(-2 * self.value):
            return abs(self.value)
        return max(abs(self.value), 1.0)

    def stencil(self, share: float) -> tuple[float, tuple[int, int]] | None:
        """The first step, and the multiples of it that are subtracted. None if the entry has no room to move."""
        first = 2.0 ** math.floor(math.log2(share * self.scale))
        for offsets in ((1, -1), (1, 0), (0, -1)):
            for step in first / 2.0 ** np.arange(_MOST_SHRINKS):
                if all(self._allows(step * offset) for offset in offsets):
                    return float(step), offsets
        return None

    def row(self, method: "Method") -> Rounds[Row]:
        key = self.kind.by.key
        blank = Row(self.name, None if self.kind.timeless else self.problem.times[-1], self.kind.by.at[self.index])
        absolute = getattr(method, "tolerance", None) or 0.0
        relative = method.relative_tolerance or 0.0
        stencil = self.stencil(_FIRST_INEXACT_STEP if absolute or relative else _FIRST_STEP)
        if stencil is None or (self.kind.elastic and not self.value):
            return replace(blank, value=0.0, error=0.0)
        (centre,) = (yield from method.plan_to(self.problem_at(0.0), None)).rows
        number, error = self._number(centre)
        if number is None:
            return blank.flagged(NoValueNearby(key, centre.note or _NOT_FINITE))
        divided = self.kind.elastic and not self.kind.of.logarithmic
        if divided and abs(number) <= 2 * error:
            return blank.flagged(NoLogarithm())
        factor = (self.value if self.kind.elastic else 1.0) / (number if divided else 1.0)
        size = (1.0 if self.kind.of.logarithmic else abs(number)) / self.scale
        found = yield from self._slope(method, stencil, _Goal(absolute / abs(factor), relative, size))
        if found.error == math.inf:
            return blank.flagged(NoValueNearby(key, found.doubt or _NOT_FINITE))
        value = factor * found.slope
        total = abs(factor) * found.error + (abs(value) * error / abs(number) if divided else 0.0)
        has_error = centre.error is not None or centre.log_error is not None
        row = Row.from_value(self.name, blank.time, value, total if has_error else None, at=blank.at, note=_NOTE)
        if found.doubt:
            return row.flagged(NoValueNearby(key, found.doubt))
        if allowed := max(absolute, relative * abs(value)):
            return row if total <= allowed else row.flagged(Exceeds(allowed, "the differences in the setting"))
        return row if found.error <= _DOUBTFUL * max(abs(found.slope), size) else row.flagged(NotSmooth(key))

    def _slope(self, method: "Method", stencil: tuple[float, tuple[int, int]], goal: _Goal) -> Rounds[_Slope]:
        first, offsets = stencil
        one_sided = 0 in offsets
        power = 1 if one_sided else 2
        each = max(goal.absolute, goal.relative * goal.size) * first * _SHARE_OF_TOLERANCE[one_sided]
        slopes: list[float] = []
        errors: list[float] = []
        best = _Slope(math.nan, math.inf, "")
        doubt = ""
        for counts in _batches():
            shifts = [first / 2**count * offset for count in counts for offset in offsets]
            answers = yield from together(method.plan_to(self.problem_at(shift), each or None) for shift in shifts)
            rows = [answer.rows[0] for answer in answers]
            for count, above, below in zip(counts, rows[::2], rows[1::2], strict=True):
                high, high_error = self._number(above)
                low, low_error = self._number(below)
                doubt = doubt or next((row.note for row in (above, below) if not _usable(row)), "")
                if high is None or low is None:
                    return best if best.error < math.inf else replace(best, doubt=doubt)
                width = first / 2**count * (offsets[0] - offsets[1])
                slopes.append((high - low) / width)
                errors.append((high_error + low_error) / width)
            weights = _weights(len(slopes), power)
            slope = float(weights @ slopes)
            change = abs(slope - _weights(len(slopes) - 1, power) @ slopes[:-1])
            noise = float(np.abs(weights) @ errors)
            if 2 * change + noise < best.error:
                best = _Slope(slope, float(2 * change + noise), doubt)
            if best.error <= goal.of(slope) or change <= noise:
                break
        return best

    def _number(self, row: Row) -> tuple[float | None, float]:
        """What is differentiated, and its error."""
        number, error = (row.log_value, row.log_error) if self.kind.of.logarithmic else (row.value, row.error)
        return number, (error or 0.0) + (4 * math.ulp(number) if number else 0.0)


def _batches() -> Iterator[range]:
    yield range(_FEWEST_STEPS)
    for count in range(_FEWEST_STEPS, _MOST_STEPS):
        yield range(count, count + 1)


def _usable(row: Row) -> bool:
    """A value that only missed the finer tolerance still has an honest error."""
    return row.reliable or (bool(row.flags) and all(isinstance(flag, Exceeds) for flag in row.flags))


def _weights(count: int, power: int) -> np.ndarray:
    """Of differences at halving steps, to extrapolate the last four of them as a polynomial in step^power."""
    nodes = 0.5 ** (power * np.arange(min(count, 4)))
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, np.eye(len(nodes))[0])
    return np.pad(weights, (count - len(nodes), 0))
