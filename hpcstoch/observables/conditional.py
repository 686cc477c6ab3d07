"""Any formula of sums, over the paths that meet a condition."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.model.quantities import Condition
from hpcstoch.observables.formula import EVERYTHING, Backend, Estimate, Formula, Reading, Value
from hpcstoch.planning.protocol import Rounds


class Conditional(Formula):
    """Each sum is taken within the condition, and divided by the condition's probability."""

    def __init__(self, formula: Formula, condition: Condition) -> None:
        self._formula = formula
        self.sources = tuple(source.given(condition) for source in (*formula.sources, EVERYTHING))
        self.at = formula.at
        self.logarithmic = formula.logarithmic
        self.method_limit = formula.method_limit
        self.growth = None

    def __call__(self, readings: Sequence[Reading]) -> Value:
        *sums, condition = readings
        log = np.where(condition.impossible, 0.0, condition.log)
        divided = [replace(r, log_sum=r.log_sum - log, log_error=r.log_error + condition.relative_error) for r in sums]
        return replace(self._formula(divided), void=condition.impossible[:, None], condition=condition.log[:, None])

    def result(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        return self._formula.result(raw)


def conditioned(formula: Formula, condition: Condition | None) -> Formula:
    return formula if condition is None else Conditional(formula, condition)


class ConditionalBackend(Backend):
    """For an observable that chooses its formulas as it goes."""

    def __init__(self, backend: Backend, condition: Condition) -> None:
        self._backend = backend
        self._condition = condition
        self.accuracy = backend.accuracy

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        return self._backend.rough(Conditional(formula, self._condition), times)

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        return self._backend.estimate(Conditional(formula, self._condition), times)
