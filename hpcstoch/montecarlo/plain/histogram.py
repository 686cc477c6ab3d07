"""Distributions. Each path adds its own Gaussian or that Gaussian's tail, so there are no bins to err."""

import math

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Observations
from hpcstoch.montecarlo.plain.estimator import Estimator, Linearised, Weight
from hpcstoch.montecarlo.plain.limits import Variable
from hpcstoch.montecarlo.plain.moments import PLAIN, Moments
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.plain.sums import PathSums
from hpcstoch.montecarlo.plain.verdict import FEWEST_PATHS
from hpcstoch.observables.formula import EVERYTHING
from hpcstoch.observables.kinds import Distribution
from hpcstoch.observables.ranges import even_spacing
from hpcstoch.planning.rows import Row

_REFINEMENT = 8  # an automatic range is sampled this much more finely than it is shown
_ROUNDING = 1e-12  # of X: within this, a path is at x, and in both tails


class Histogram(Estimator):
    logarithmic = True

    def __init__(
        self, wanted: Distribution, process: Process, times: tuple[float, ...], trial: np.ndarray | None
    ) -> None:
        """`trial`, (times, 2), holds the least and greatest X of a few paths, for a distribution that names no x."""
        variable = Variable(process, times, wanted.quantity)
        self._part = wanted.part
        self._width = wanted.width
        self._quantity = wanted.quantity
        self._condition = EVERYTHING.given(wanted.given)
        self._sums = PathSums(process, times, [self._condition], besides=[wanted.quantity])
        self._x = self.at = np.array([wanted.at], float) if trial is None else _grid(wanted, variable, trial)
        self.cell_of = np.arange(self._x.shape[1])
        self.conditional = wanted.given is not None
        self.observed = isinstance(wanted.given, Observations)
        self.carriers = np.array([0, PLAIN][: 1 + self.conditional])
        self.wanted = self._sums.wanted
        low, high = variable.bounds()
        extent = np.maximum(np.abs(low), np.abs(high))
        self._rounding = _ROUNDING * np.where(np.isfinite(extent), extent, 100 * (np.abs(self._x) + variable.step()))
        ends = self._log_kernel(low), self._log_kernel(high)
        peaked = self._part in ("density", "mass")
        ceiling = self._log_kernel(np.clip(self._x, low, high)) if peaked else np.maximum(*ends)
        if self._part == "mass" and (spacing := even_spacing(variable.process, wanted.quantity)):
            nearest = spacing[0] + spacing[1] * np.rint((self._x - spacing[0]) / spacing[1])
            ceiling = ceiling + self._log_kernel(nearest)
        self._certain = variable.certain() | np.isneginf(ceiling) | ((not peaked) & np.equal(*ends))
        self.weights = (Weight(ceiling, math.inf),)

    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        logs = self._log_kernel(self._sums.value(self._quantity, sample))
        if not self.conditional:
            return [logs]
        share = self._sums.share(self._condition, sample)
        return [logs + np.log(share), share]

    def linearised(self, moments: Moments, centres: np.ndarray) -> Linearised:
        signs = np.array([1.0, -1.0])[: len(moments.mean), None, None]
        value = (signs * np.log(moments.mean)).sum(axis=0) + moments.shift[0]
        return Linearised(value, signs / moments.mean, 1.0, self._certain)

    def _log_kernel(self, value: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr

        inside = value - self._x if self._part == "above" else self._x - value
        if self._part == "density":
            return -0.5 * (inside / self._width) ** 2 - math.log(self._width * math.sqrt(2 * math.pi))
        if self._width:
            return log_ndtr(inside / self._width)
        return np.where((-np.abs(inside) if self._part == "mass" else inside) >= -self._rounding, 0.0, -np.inf)


def _grid(wanted: Distribution, variable: Variable, trial: np.ndarray) -> np.ndarray:
    """Twice as wide as the trial's range, which more paths rarely outgrow; shape (times, points)."""
    margin = np.array([-1.0, 1.0]) * np.ptp(trial, axis=1, keepdims=True) / 2
    points = _REFINEMENT * max(wanted.points - 1, 1) + 1
    if spacing := None if wanted.width else even_spacing(variable.process, wanted.quantity):
        origin, step = spacing
        reach = np.clip(trial + margin + _REFINEMENT * step * np.array([-1, 1]), *variable.bounds())
        first, last = np.rint((reach - origin) / step).T[:, :, None]
        points = int(min(points, (last - first).max() + 1))
        return origin + step * (first + np.ceil((last - first + 1) / points) * np.arange(points))
    low, high = np.clip(trial + margin, *variable.bounds()).T
    blur = wanted.width * np.sqrt(2 * np.log(10) * wanted.decades)
    blur = np.where((high > low) | (blur > 0), blur, 1.0)
    return np.linspace(low - blur, high + blur, points, axis=1)


def visible_part(fine: list[Row], wanted: Distribution, paths: int, tolerance: float | None) -> list[Row]:
    """Up to `points` evenly spaced rows of one time's fine grid, which span what the paths have resolved."""
    logs = np.array([-np.inf if row.log_value is None else row.log_value for row in fine])
    visible = logs >= logs.max() - wanted.decades * math.log(10)
    narrower = [np.array([row.reliable for row in fine])]
    if tolerance is not None:
        narrower.append(np.array([(row.log_error or 0.0) <= tolerance for row in fine]))
    if wanted.part in ("below", "above"):
        narrower.append(np.exp(logs) <= 1 - FEWEST_PATHS / paths)
    for mask in narrower:
        visible = visible & mask if (visible & mask).any() else visible
    first, last = np.flatnonzero(visible)[[0, -1]]
    gaps = wanted.points - 1
    if wanted.part == "mass" or len(fine) <= _REFINEMENT * gaps:
        return fine[first : last + 1 : max(1, math.ceil((last - first) / max(gaps, 1)))]
    stride = max(1, round((last - first) / max(gaps, 1)))
    start = int(np.clip((first + last - stride * gaps) // 2, 0, len(fine) - 1 - stride * gaps))
    return fine[start : start + stride * gaps + 1 : stride]
