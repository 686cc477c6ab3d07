"""The spectrum of the map that one period makes, per unit time. Profiles are means over the period."""

import numpy as np

from hpcstoch.exact.enumeration import series
from hpcstoch.exact.enumeration.classes import CommunicatingClasses
from hpcstoch.exact.enumeration.jumps import Jumps
from hpcstoch.exact.enumeration.operator import JumpOperator, Operator
from hpcstoch.exact.enumeration.resolvent import column_sums, krylov
from hpcstoch.exact.enumeration.start import start_logs
from hpcstoch.exact.periodic.leaving import Leaving, mean_rates
from hpcstoch.exact.periodic.period import Period, PeriodMap, leading
from hpcstoch.exact.relaxation import profile
from hpcstoch.exact.spaces.space import Space
from hpcstoch.exact.spectrum import LEAST_ERROR, Spectrum
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.operators.path_weight import PathWeight


class FloquetSpectrum(Spectrum):
    """Its `matrices` are means over the period, which are exact for a class of one configuration.

    Its errors leave out that of the steps.
    """

    def __init__(self, space: Space, quantity: Count | Integral, s: float, order: int, halvings: int) -> None:
        self._forwards = Operator(space, PathWeight(quantity, s))
        self._backwards = Operator(space, PathWeight(quantity, s), transposed=True)
        self._period = Period(self._forwards, halvings)
        self._rng = np.random.default_rng(halvings)
        super().__init__(space, quantity, s, order)

    def coefficients(self, order: int) -> np.ndarray:
        return self._period.mean(lambda times: self.jumps.coefficients(times, self.s, order))

    def masses(self) -> tuple[np.ndarray, float]:
        classes = self.classes
        transient = self.start[classes.transient]
        if classes.closed.sum() == 1 or not transient.any():
            return classes.masses(self.start)
        leaving = Leaving(self.jumps, self._period, classes.transient)
        _, chances, error = leaving.from_start(transient, self._rng)
        arrived = self.start + transient.sum() * np.bincount(self.jumps.target[leaving.exits], chances, len(self.start))
        reached = classes.numbers >= 0
        return np.bincount(classes.numbers[reached], arrived[reached]) * classes.closed, error

    def solve_class(self, members: np.ndarray, to_beat: float) -> tuple[np.ndarray, np.ndarray]:
        forwards = PeriodMap(self._forwards, self._period, members)
        backwards = PeriodMap(self._backwards, self._period, members)
        theta, right = forwards.rate_and_vector(self._rng)
        backwards.growth = forwards.growth
        left = leading(backwards.apply, self._rng.uniform(0.5, 1.5, len(members)))[1] if self.s else np.ones(len(right))
        left /= left @ right
        rights = [vector for (vector,), _ in forwards.course(right[None])]
        weights = np.zeros(len(members))
        for ((vector,), _), share in zip(backwards.course(left[None]), self._period.shares[::-1], strict=True):
            product = vector * rights.pop()
            weights += share * product / product.sum()
        forwards.log_scale = (theta - forwards.growth) * self._period.length
        values = np.array([theta, *self._cumulants(forwards, left, right), *profile(self.space, members, weights)])
        return values, LEAST_ERROR * np.maximum(np.abs(values), 1)

    def _cumulants(self, period_map: PeriodMap, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """By Rayleigh–Schrödinger theory, for a map whose leading eigenvalue is 1."""
        length = self._period.length
        period_map.drift = left @ period_map.apply(np.array([right, 0 * right]))[1] / length
        vectors = [right]
        eigenvalue = [1.0]
        for n in range(1, self.order + 1):
            source = period_map.apply(np.array([*vectors, 0 * right]))[n]
            eigenvalue.append(left @ source)
            if n < self.order:
                source -= np.array(eigenvalue[:0:-1]) @ vectors
                vectors.append(krylov(lambda x: x - period_map.apply(x) + right * (left @ x), source, 1e-13))
        cumulants = series.factorials(1 + self.order) * series.logarithm(np.array(eigenvalue)) / length
        cumulants[1] += period_map.drift
        return cumulants[1:]


def relaxation(space: Space, gap: bool, halvings: int) -> tuple[np.ndarray, np.ndarray] | None:
    """(gap,) or else (decay rate, profile…), and their errors but for the steps; None if there is no such thing."""
    jumps = Jumps(space)
    operator = Operator(space, PathWeight())
    period = Period(JumpOperator(jumps), halvings)
    rng = np.random.default_rng(halvings)
    classes = CommunicatingClasses(mean_rates(jumps, period)[0], np.isfinite(start_logs(space)[0]))
    rates = column_sums(classes.rates)[classes.first[~classes.closed & (classes.sizes == 1)]].tolist()
    error = 0.0
    for number in np.flatnonzero((classes.sizes > 1) & (gap | ~classes.closed)):
        members = classes.members(number)
        if classes.closed[number]:
            rates.append(-PeriodMap(operator, period, members, zero_sum=True).rate_and_vector(rng)[0])
        else:
            rate, _, own = Leaving(jumps, period, members).quasi_stationary(rng)
            rates.append(rate)
            error = max(error, own)
    if not rates:
        return None
    values = np.array([np.min(rates)])
    errors = (error + LEAST_ERROR) * np.abs(values)
    if not gap:
        weights = Leaving(jumps, period, classes.transient).quasi_stationary(rng)[1]
        values = np.append(values, profile(space, classes.transient, weights))
        errors = np.pad(errors, (0, len(values) - 1), constant_values=LEAST_ERROR)
    return values, errors
