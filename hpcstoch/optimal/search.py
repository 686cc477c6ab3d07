"""From several first guesses to the best drive, with the evidence that it is one."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hpcstoch.errors.flags import search as flags
from hpcstoch.model.problem import Problem
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.kinds.drives import Descent, LinearRamp, Protocol
from hpcstoch.optimal.descent import Bowl, descend, newton
from hpcstoch.optimal.landscape import Landscape, Solve, Trial, gradient_of
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row

_RELATIVE_GOAL = 1e-7  # of the objective's size, where the solver has no tolerance
_COARSE = 1e-4  # of the first slope: the accuracy to which each start descends before the best one is polished
_SPACING, _SAMPLED_SPACING = 0.01, 0.1  # of the differences that give the curvature, in a drive's unit
_NEWTON_STEPS, _MOST_BOWLS = 6, 4
_FRESH = 0.1  # how far from where it was measured a curvature is still believed, in a drive's unit
_APART = 0.2  # knots of two descents that differ by more than this belong to different optima
_DISTINCT = 30.0  # times the accuracy of a descent, by which values must differ to tell two optima apart
_NOISE_MARGIN = 5.0  # times its expected size, up to which a gap is put down to the gradient's noise


def with_gradients(problem: Problem) -> Problem:
    """A problem that asks all that the search will, for the solver to accept or refuse."""
    assert problem.objective is not None
    gradients = {f"{name}\0{0}": gradient_of(problem, name) for name, _ in problem.objective.terms}
    return replace(problem, observables={**problem.observables, **gradients}, objective=None)


class DriveSearch:
    def __init__(
        self, problem: Problem, solve: Solve, tolerance: float | None, relative: float | None, sampled: bool
    ) -> None:
        self._problem, self._solve, self._sampled = problem, solve, sampled
        self._tolerance, self._relative = tolerance, relative
        self._land = land = Landscape(problem, solve)
        self._box = land.low, land.high
        self._goal = self._gap = math.inf  # how near the optimum's value the search should get, and has got
        self._knot_errors = np.full(len(land.unit), math.inf)
        self._straight = land.joined(lambda drive: np.linspace(drive.start, drive.end, len(drive.guess))) / land.unit

    def run(self) -> Rounds[Answer]:
        land, most = self._land, self._land.objective.max_evaluations
        loose = self._tolerance or self._relative
        look = partial(land.point, tolerance=None, slope_tolerance=loose and math.sqrt(loose))
        guess, *waves = self._starts()
        seen = [(yield from look(guess))]
        if np.abs(seen[0].gradient).max() <= seen[0].gradient_error.max():  # such a guess tells nothing of the scales
            seen += yield from together(map(look, waves))
        first = max(seen, key=lambda point: (math.isfinite(point.value), np.abs(point.gradient).max()))
        if not math.isfinite(first.value):
            return (yield from self._answer([first], [], flags.NoStart()))
        slope = float(np.abs(first.gradient).max())
        size = 1.0 if land.logarithmic else abs(first.value) + slope
        self._goal = max(self._tolerance or 0.0, (self._relative or (not loose) * _RELATIVE_GOAL) * size, 1e-300)
        coarse = max(self._goal, _COARSE * slope)
        paths = yield from together(self._descend(x, coarse, slope, most) for x in self._starts())
        ends = [min(path, key=lambda point: point.value) for path in paths]
        best = int(np.argmin([end.value for end in ends]))
        if self._relative and not land.logarithmic:  # it is relative to the best value, which may be far smaller
            self._goal = max(self._tolerance or 1e-300, self._relative * max(abs(ends[best].value), coarse))
        visited, doubt = yield from self._polish(ends[best], slope)
        others = [end for end in ends if np.abs(end.x - ends[best].x).max() > _APART and end.value < math.inf]
        evaluate = self._evaluator(coarse, slope)
        halfway = yield from together(evaluate((end.x + ends[best].x) / 2) for end in others)
        # A descent that only stopped early has neither a ridge between it and the best one, nor a much worse value.
        rivals = [
            end.value
            for end, middle in zip(others, halfway, strict=True)
            if max(middle.value - end.value, end.value - ends[best].value) > _DISTINCT * max(coarse, end.error)
        ]
        return (yield from self._answer([*paths[best], *visited[1:]], rivals, doubt))

    def _starts(self) -> list[np.ndarray]:
        """The guess, and then the straight ramp with ever shorter waves on it, of both signs."""
        land = self._land
        phase = land.joined(lambda drive: np.linspace(0, np.pi, len(drive.guess)))
        starts = [land.joined(lambda drive: drive.guess) / land.unit]
        for number in range(1, land.objective.starts):
            wave = np.sin(((number + 1) // 2) * phase + 0.5) * (-1) ** number / 2
            starts.append(self._straight + wave)
        return [np.clip(x, *self._box) for x in starts]

    def _evaluator(self, goal: float, slope: float) -> partial[Rounds[Trial]]:
        """Near an optimum, an error g in the gradient costs g²/2H, and H is of the order of the first slope."""
        if not (self._tolerance or self._relative):
            return partial(self._land.point, tolerance=None, slope_tolerance=None)
        slope_tolerance = max(math.sqrt(goal * slope) / 20, goal) / self._land.unit.max()
        return partial(self._land.point, tolerance=goal, slope_tolerance=slope_tolerance)

    def _descend(self, x: np.ndarray, goal: float, slope: float, most: int) -> Rounds[list[Trial]]:
        evaluate = self._evaluator(goal, slope)
        first = yield from evaluate(x)
        return (yield from descend(evaluate, first, self._box, goal, most))

    def _polish(self, point: Trial, slope: float) -> Rounds[tuple[list[Trial], Flag | None]]:
        """The points on the way to the optimum, and why the last may not be one."""
        evaluate, box, most = self._evaluator(self._goal, slope), self._box, self._land.objective.max_evaluations
        visited = [(yield from evaluate(point.x))]
        for attempt in range(_MOST_BOWLS):
            if attempt and not self._sampled:
                path = yield from descend(evaluate, visited[-1], box, self._goal / 10, most)
                visited.append(min(path, key=lambda point: point.value))
            centre = visited[-1]
            bowl = yield from Bowl.measured(evaluate, centre, box, _SAMPLED_SPACING if self._sampled else _SPACING)
            if bowl.idle.all() and not slope:
                return visited, flags.FlatObjective()
            visited += (yield from newton(evaluate, centre, bowl, box, self._goal / 30, min(most, _NEWTON_STEPS)))[1:]
            point = visited[-1]
            step = bowl.step(point.x, point.gradient, box)
            spread, noise = bowl.spread(point, box)
            self._gap, self._knot_errors = bowl.gain(point.gradient, step) + noise, np.abs(step) + spread
            allowed = max(self._goal, _NOISE_MARGIN * noise, point.error) if self._sampled else self._goal
            near = np.abs(point.x - centre.x).max() <= _FRESH * (3 if self._sampled else 1)
            if self._gap <= allowed and near and not bowl.saddle:
                return visited, self._at_reach(point.x)
            if self._land.evaluations > most * (1 + self._land.objective.starts):
                break
        if bowl.saddle:
            return visited, flags.Saddle()
        return visited, flags.OptimumNotConverged(self._gap)

    def _at_reach(self, x: np.ndarray) -> Flag | None:
        for side, bound in zip(("low", "high"), self._box, strict=True):
            reached = self._land.by_drive(x == bound)
            for drive in self._land.objective.drives:
                if getattr(drive, side) is None and reached[drive.key].any():
                    return flags.RunawayDrive(drive.key, side)
        return None

    def _answer(self, path: list[Trial], rivals: list[float], doubt: Flag | None) -> Rounds[Answer]:
        land, optimum, time = self._land, path[-1], self._problem.times[-1]
        final = land.problem_at(optimum.x)
        free = {name: kind for name, kind in final.observables.items() if isinstance(kind, Protocol) and kind.key}
        asked = {name: kind for name, kind in final.observables.items() if name not in free}
        plans: list[Rounds] = [self._solve(replace(final, observables=asked), None), self._linear_ramp()]
        answer, straight = yield from together(plans)
        build = Row.from_log if land.logarithmic else Row.from_value
        knots, errors_of = land.by_drive(optimum.x * land.unit), land.by_drive(self._knot_errors * land.unit)
        details = {"evaluations": float(land.evaluations)} | ({"gap": self._gap} if self._gap < math.inf else {})
        shown = ", ".join(f"{build('', time, land.sign * x, 0.0).value or math.inf:.6g}" for x in sorted(rivals))
        note = f"other starts ended in other optima, at {shown}" if rivals else ""
        terms = dict(land.objective.terms)
        rows = [
            replace(row, details={**row.details, **details}, note="; ".join(filter(None, (row.note, note))))
            if row.observable in terms and row.time == time
            else row
            for row in answer.rows
        ]
        for name, drive in free.items():
            parts = zip(drive.at, knots[drive.key], errors_of[drive.key], strict=True)
            rows += [Row.from_value(name, drive.tau, value, error, at=at) for at, value, error in parts]
        others = []
        for name, kind in final.observables.items():
            if isinstance(kind, Descent):
                best = np.minimum.accumulate([point.value for point in path]) * land.sign
                others += [build(name, time, best[at], None, at=at) for at in range(len(path))]
            elif isinstance(kind, LinearRamp):
                others.append(replace(straight, observable=name))
        return replace(answer, rows=[row.flagged(doubt) if doubt else row for row in rows] + others)

    def _linear_ramp(self) -> Rounds[Row]:
        land, time = self._land, self._problem.times[-1]
        try:
            value, error, rows = yield from land.value(self._straight, None)
        except InputError as refusal:
            return Row("", time).flagged(flags.RampRefused(refusal.cause))
        row = (Row.from_log if land.logarithmic else Row.from_value)("", time, value, error)
        for term in rows:
            if not term.reliable:
                return replace(row, reliable=False, note=term.note, flags=term.flags)
        return row
