"""Everything a solver is asked at one sweep point, with any drives whose course is left open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.drive import Curve, Knots, Parameter
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Observable


@dataclass(frozen=True)
class FreeDrive:
    """Jumps from `start` to its first knot at t = 0, runs straight through evenly spaced knots, and jumps to `end`."""

    key: str  # the setting, which also names its curve
    start: float
    end: float
    tau: float
    guess: tuple[float, ...]
    low: float | None = None
    high: float | None = None

    @property
    def times(self) -> list[float]:
        return [float(f"{t:.13g}") for t in np.linspace(0, self.tau, len(self.guess))[:-1]] + [self.tau]

    def curve(self, values: Sequence[float] | np.ndarray) -> Curve:
        return replace(self._through(self.start, values, self.end), name=self.key)

    def knots(self, values: Sequence[float] | np.ndarray) -> Knots:
        return Knots(self.curve(values), tuple(self._through(0.0, unit, 0.0) for unit in np.eye(len(self.guess))))

    def _through(self, start: float, values: Sequence[float] | np.ndarray, end: float) -> Curve:
        return Curve.table([0.0, *self.times, self.tau], [start, *values, end], self.tau)


def with_curves(process: Process, curves: Mapping[str, Curve]) -> Process:
    """The process with the free drives of these names following these curves."""

    def moved(parameter: Parameter) -> Parameter:
        return parameter.following(lambda curve: curves.get(curve.name, curve))

    return replace(process, model=process.model.mapped(moved))


@dataclass(frozen=True)
class Objective:
    """Σ weight·observable at the last record time."""

    terms: tuple[tuple[str, float], ...]  # (the observable's name, its weight)
    maximize: bool
    drives: tuple[FreeDrive, ...]
    starts: int
    max_evaluations: int  # of each descent


@dataclass(frozen=True)
class Problem:
    process: Process
    times: tuple[float, ...]  # increasing, at least one; (0.0,) where nothing evolves
    observables: Mapping[str, Observable]  # by the user's names
    seed: int = 0
    objective: Objective | None = None  # with one, the free drives of `process` are only the first guess
