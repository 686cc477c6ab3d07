"""One period of the drive as a linear map of vectors of any sign, and its leading eigenvector.

The steps are fixed, so the map is the same each time. They end on the nodes of Gauss's rule, which then gives the
mean of anything over the period. The error of both shows when the steps are halved.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from hpcstoch.exact.enumeration.operator import Operator
from hpcstoch.exact.enumeration.stepper import NODES, SAME_MOMENT, TABLEAU
from hpcstoch.exact.kernels import propagate

_GAUSS = 8  # nodes of a panel
_PANEL = 8.0  # over the generator's norm: the longest step, a fifth of a panel, is then stable and roughly right
_KEPT_NUMBERS = 2**23  # coefficients of all stages that are kept; more are found again in each period
_DENSE = 16  # configurations, up to which the whole map is cheaper than ARPACK's least number of periods
_KRYLOV = 14  # vectors; a period damps all but a few modes, as a rule
_MOST_RESTARTS = 300
_POLISHED = 1e-12  # a relative change of every entry in one period that is no more than rounding
_MOST_POLISHING = 400  # periods

Linear = Callable[[np.ndarray], np.ndarray]


class Period:
    """The `times` at which steps end, and each one's share of the period in a mean."""

    def __init__(self, operator: Operator, halvings: int) -> None:
        generator = operator.generator
        assert generator.model.period
        self.length = generator.model.period
        kinks = generator.kinks(self.length)
        assert kinks is not None
        stops = np.unique(np.concatenate([generator.model.breaks(), kinks, [self.length]]).clip(max=self.length))
        stops = stops[np.append(np.diff(stops) > SAME_MOMENT * self.length, True)]
        edges = [stops[:1]]
        for start, end in itertools.pairwise(stops):
            samples = start + (end - start) * np.array([0.01, 0.5, 0.99])
            sizes = np.abs(generator.coefficients(samples, operator.s)).max(axis=0)
            panels = math.ceil((end - start) * sum(map(abs, operator.shift_and_norm(sizes))) / _PANEL + 1e-9)
            edges.append(np.linspace(start, end, 1 + panels * 2**halvings)[1:])
        panels_at = np.concatenate(edges)
        nodes, weights = leggauss(_GAUSS)
        widths = np.diff(panels_at)[:, None]
        self.times = np.append((panels_at[:-1, None] + widths * np.append(0, (nodes + 1) / 2)).ravel(), self.length)
        self.shares = np.append((widths * np.append(0, weights / 2)).ravel(), 0.0) / self.length

    def mean(self, function: Linear) -> np.ndarray:
        """Of a function from times to rows."""
        chunks = np.array_split(np.flatnonzero(self.shares), 1 + len(self.times) // 256)
        return np.sum([self.shares[chunk] @ function(self.times[chunk]) for chunk in chunks], axis=0)


class PeriodMap:
    """On the configurations `members` alone. If the operator is transposed, it runs from the end to the beginning.

    `growth` and `drift`, the rates of ln Q and of X, are taken out, since they need no resolving. With `zero_sum` the
    steady state is taken out too, after every step.
    """

    def __init__(self, operator: Operator, period: Period, members: np.ndarray, zero_sum: bool = False) -> None:
        self.operator = operator
        self.period = period
        self.members = members
        self.zero_sum = zero_sum
        self.growth = 0.0
        self.drift = 0.0
        self.log_scale = 0.0  # what `apply` divides by
        inside = np.zeros(len(operator.alive), bool)
        inside[members] = True
        self._layout = (*operator.layout[:6], np.empty(0, bool) if inside.all() else inside, operator.layout[7])
        self._times = period.times[::-1] if operator.transposed else period.times
        self._kept: dict[tuple[int, int], np.ndarray] = {}

    def course(self, series: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """A series (orders, members) at each of the period's times: of size 1, with the logarithm of its true size."""
        q = np.zeros((len(series), len(self.operator.alive)))
        q[:, self.members] = series
        own = slice(None) if len(self.members) == q.shape[1] else self.members
        work = np.empty((len(TABLEAU), *q.shape))
        shifts = np.pad([-self.growth, -self.drift], (0, len(series)))
        log = 0.0
        yield series, log
        for step, coefficients in zip(np.abs(np.diff(self._times)), self._coefficients(len(series) - 1), strict=True):
            propagate.runge_kutta(self._layout, coefficients, TABLEAU, shifts, step, q, work)
            moved = work[-3][:, own]
            if self.zero_sum:
                moved = moved - moved.mean()
            size = np.abs(moved[0]).sum() or 1.0
            q[:, own] = moved = moved / size
            log += math.log(size)
            yield moved, log

    def end(self, series: np.ndarray) -> tuple[np.ndarray, float]:
        for last in self.course(series):  # noqa: B007
            pass
        return last

    def apply(self, series: np.ndarray) -> np.ndarray:
        """A period later, over e^{log_scale}; for a series or a vector."""
        moved, log = self.end(np.atleast_2d(series))
        return moved.reshape(series.shape) * np.exp(log - self.log_scale)

    def rate_and_vector(self, rng: np.random.Generator) -> tuple[float, np.ndarray]:
        """The greatest real part of a Floquet exponent, and its vector at the beginning."""
        guess = rng.uniform(0.5, 1.5, len(self.members))
        for _ in range(2):  # so that the eigenvalue is near 1, however much a period changes Q
            size = np.abs(guess).sum()
            (guess,), self.log_scale = self.end(guess[None] / size)
            if not self.zero_sum:
                self.growth += self.log_scale / self.period.length
                self.log_scale = 0.0
        value, vector = leading(self.apply, guess)
        return self.growth + (self.log_scale + np.log(value)) / self.period.length, vector

    def _coefficients(self, order: int) -> Iterator[np.ndarray]:
        """Those of each step, (stages, orders, coefficients). A stage keeps clear of a jump of the drive."""
        times = self._times
        generator = self.operator.generator
        each = len(NODES) * (1 + order) * (2 * generator.channels + 1 + generator.basis.size)
        chunk = max(_KEPT_NUMBERS // each, 1)
        for first in range(0, len(times) - 1, chunk):
            found = self._kept.get((order, first))
            if found is None:
                ends = times[first : first + chunk + 1, None]
                margin = np.minimum(2 * SAME_MOMENT * self.period.length / np.abs(np.diff(ends, axis=0)), 0.25)
                stages = ends[:-1] + np.diff(ends, axis=0) * NODES.clip(margin, 1 - margin)
                found = self.operator.coefficients(stages.ravel(), self.operator.s, order)
                found = found.reshape(*stages.shape, *found.shape[1:])
                if not first:
                    self._kept[order, first] = found
            yield from found


def leading(apply: Linear, guess: np.ndarray) -> tuple[float, np.ndarray]:
    """The greatest size of an eigenvalue, and the real part of its vector, with a sum of sizes of 1. NaN on failure."""
    size = len(guess)
    try:
        if size <= _DENSE:
            values, vectors = np.linalg.eig(np.transpose([apply(unit) for unit in np.eye(size)]))
        else:
            operator = LinearOperator((size, size), apply, dtype=float)
            values, vectors = eigs(operator, 1, v0=guess, ncv=_KRYLOV, tol=1e-14, maxiter=_MOST_RESTARTS)
    except (ArpackError, np.linalg.LinAlgError):
        return np.nan, guess * np.nan
    vector = vectors[:, np.abs(values).argmax()]
    vector = (vector / vector[np.abs(vector).argmax()]).real
    return float(np.abs(values).max()), vector / np.abs(vector).sum()


def polished(apply: Linear, vector: np.ndarray) -> tuple[np.ndarray, float]:
    """A positive eigenvector after more periods, which make its tiny entries accurate; and their last change."""
    vector = np.abs(vector)
    change = np.inf
    for _ in range(_MOST_POLISHING):
        moved = np.abs(apply(vector))
        moved /= moved.sum()
        change = float((np.abs(moved - vector) / np.maximum(moved, 1e-280)).max())
        vector = moved
        if not change > _POLISHED:
            break
    return vector, change
