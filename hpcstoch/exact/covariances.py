"""Cov(A, B) where A adds up along the path, as ½[Var(A + B) − Var A − Var B].

An evolution carries the moments of A + B: of both until A's time, and of B alone from then on. A quantity of the
configuration is added when Q is read.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.exact.enumeration.backend import AllConfigurations
from hpcstoch.exact.enumeration.course import Course
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.enumeration.readings import read
from hpcstoch.exact.enumeration.weights import Weights
from hpcstoch.exact.spaces.search import space_of
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import PathQuantity, Quantity
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.formula import Formula, Reading, Source, Value
from hpcstoch.observables.kinds import Covariance
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Rounds
from hpcstoch.planning.rows import Row

if TYPE_CHECKING:
    from hpcstoch.exact.enumeration.integrator import Integrator


@dataclass(frozen=True, eq=False)
class ExactSum(ExactEvolution):
    """Its `cumulants` are those of `first` at the time `since`, or at the record time if earlier, plus `second`."""

    first: PathQuantity | None
    second: Quantity | None
    since: float

    def space(self) -> Space:
        return space_of(self.evolution.process, (*self.asked(), self.first, self.second), matrix=True, listing=True)

    def course(self, space: Space) -> Course:
        along = self.second if isinstance(self.second, PathQuantity) else None
        evolution = replace(self.evolution, tilt=replace(self.evolution.tilt, quantity=along))
        return _SumCourse(evolution, space, self.first, self.since)

    def read(self, space: Space, q: Weights) -> Arrays:
        if self.second is not None and not isinstance(self.second, PathQuantity):
            q = copy.deepcopy(q)
            q.weigh(space.values(self.second, q.time), 0.0)
        return read(space, self.evolution.probes, q)


@dataclass(frozen=True)
class _SumCourse(Course):
    first: PathQuantity | None
    since: float

    @property
    def moments(self) -> list[float]:
        return [*super().moments, self.since]

    def integrator_until(self, stop: float) -> "Integrator":
        return self._of_both if stop <= self.since else self.integrator

    def sudden_works(self, t: float) -> list[np.ndarray | None]:
        return [*super().sudden_works(t), self.space.sudden_work(self.first, t) if t <= self.since else None]

    @cached_property
    def _of_both(self) -> "Integrator":
        from hpcstoch.exact.enumeration.integrator import Integrator
        from hpcstoch.exact.enumeration.operator import JumpOperator
        from hpcstoch.exact.enumeration.sums import SummedJumps

        return Integrator(
            self.evolution, JumpOperator(SummedJumps(self.space, self.first, self.evolution.tilt.quantity))
        )


class _FromVariances(Formula):
    def __init__(self, source: Source) -> None:
        self.sources = (source,) * 3

    def __call__(self, readings: Sequence[Reading]) -> Value:
        both, first, second = (reading.cumulants[:, 1:] for reading in readings)
        errors = np.sum([reading.cumulant_error[:, 1:] for reading in readings], axis=0)
        return readings[0].as_mean((both - first - second) / 2, errors / 2)


def path_covariance_rows(
    backend: AllConfigurations, problem: Problem, name: str, kind: Covariance
) -> Rounds[list[Row]]:
    """One of its quantities adds up along the path, and with `since` that is the first."""
    first, second = (kind.first, kind.second) if isinstance(kind.first, PathQuantity) else (kind.second, kind.first)
    assert isinstance(first, PathQuantity)
    source = Source(PathWeight(order=2), Probe()).given(kind.given)
    evolution = Evolution(problem.process, source.tilt, problem.times, (source.probe,))
    since = math.inf if kind.since is None else kind.since
    parts = ((first, second), (first, None), (None, second))
    results = yield [ExactSum(evolution, one, other, since) for one, other in parts]
    formula = _FromVariances(source)
    estimate = backend.judged(formula, formula.evaluate(formula.sources, [evolution] * 3, results))
    return formula.rows(name, problem.times, estimate)
