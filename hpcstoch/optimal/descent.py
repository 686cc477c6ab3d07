"""Going downhill: SciPy's L-BFGS-B far from the optimum, and Newton's method on a measured curvature near it.

The measured curvature is what says how far a point is from the optimum. It also copes with sampled gradients, on which
a line search fails once the noise of the values exceeds their differences.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcstoch.optimal.landscape import Trial
from hpcstoch.planning.protocol import Rounds, together

Evaluate = Callable[[np.ndarray], Rounds[Trial]]
Box = tuple[np.ndarray, np.ndarray]

_FIRST_STEP = 0.25  # the most that a knot moves at first, in its drive's unit
_STALLED = 3  # evaluations in a row that gain less than asked end a descent
_LINE_SEARCH = 5  # evaluations along one line
_FLATTEST = 1e-7  # curvature, relative to the greatest; a flatter direction is given this one
_NO_CURVATURE = 1e-140  # stands in for 0, so that its inverse has a square
_LONGEST_STEP = 0.5  # of Newton's method, in a drive's unit
_ERRORS = 3.0  # by more than this many, a value is surely worse than another
_SADDLE = 8.0  # times the curvatures' noise, from which on a negative one is believed


class _Unknown(Exception):
    """SciPy has asked for a point that is not evaluated yet."""


def descend(evaluate: Evaluate, first: Trial, box: Box, gain: float, most: int) -> Rounds[list[Trial]]:
    """All points that L-BFGS-B visits, until it gains less than `gain` or the values' own error.

    SciPy calls a function, whereas a plan must yield. So it is started afresh each time, and retraces its steps
    through the known points until it asks for a new one.
    """
    from scipy.optimize import minimize

    points, scale = [first], np.abs(first.gradient).max() / _FIRST_STEP

    def known(x: np.ndarray) -> tuple[float, np.ndarray]:
        for point in points:
            if np.array_equal(point.x, x):
                failed = first.value + 10 * scale  # high enough to turn a line search back
                return (min(point.value, failed) - first.value) / scale, point.gradient / scale
        raise _Unknown(x.copy())

    while scale > 0 and len(points) < most and not _stalled(points, gain):
        options = {"maxcor": 30, "maxls": _LINE_SEARCH, "ftol": 0.0, "gtol": 1e-12, "maxfun": 10 * most}
        try:
            minimize(known, first.x, jac=True, method="L-BFGS-B", bounds=np.transpose(box), options=options)
            break
        except _Unknown as unknown:
            wanted = unknown.args[0]
        points.append((yield from evaluate(wanted)))
    return points


def _stalled(points: list[Trial], gain: float) -> bool:
    if len(points) <= _STALLED + 1:
        return False
    earlier, best = (min(some, key=lambda point: point.value) for some in (points[:-_STALLED], points))
    return earlier.value - best.value < max(gain, best.error)


@dataclass(frozen=True)
class Bowl:
    """The curvature near a point, made positive. `saddle` says that it clearly was not."""

    hessian: np.ndarray
    saddle: bool
    idle: np.ndarray  # which knots have no effect at all, as after the last record time

    @classmethod
    def measured(cls, evaluate: Evaluate, centre: Trial, box: Box, spacing: float) -> Rounds["Bowl"]:
        """From the gradient after a small step of each knot in turn, away from its nearer bound."""
        room = np.where(box[1] - centre.x >= centre.x - box[0], box[1], box[0]) - centre.x
        steps = np.sign(room) * np.minimum(spacing, np.abs(room))
        nearby = yield from together(evaluate(centre.x + step) for step in np.diag(steps))
        rows = np.array([point.gradient - centre.gradient for point in nearby]) / steps[:, None]
        free, idle = ~_held(centre, box), ~rows.any(axis=1) & (centre.gradient == 0)
        rows = np.where(np.outer(free, free), rows, np.diag(np.abs(np.diag(rows))))
        curvatures, axes = np.linalg.eigh((rows + rows.T) / 2)
        noise = np.linalg.norm(rows - rows.T, 2) / 2  # the true matrix is symmetric
        floor = max(noise / 2, _FLATTEST * np.abs(curvatures).max(), _NO_CURVATURE)
        return cls(axes * np.maximum(np.abs(curvatures), floor) @ axes.T, curvatures[0] < -_SADDLE * floor, idle)

    def step(self, x: np.ndarray, gradient: np.ndarray, box: Box, longest: float = math.inf) -> np.ndarray:
        """To the bottom of the bowl, within the bounds."""
        from scipy.optimize import lsq_linear

        size = np.abs(self.hessian).max()
        root = np.linalg.cholesky(self.hessian / size)
        bounds = np.maximum(box[0] - x, -longest), np.minimum(box[1] - x, longest)
        return lsq_linear(root.T, -np.linalg.solve(root, gradient / size), bounds, method="bvls").x

    def gain(self, gradient: np.ndarray, step: np.ndarray) -> float:
        return max(-float(gradient @ step + step @ self.hessian @ step / 2), 0.0)

    def spread(self, point: Trial, box: Box) -> tuple[np.ndarray, float]:
        """By how much the gradient's errors leave each knot open, and what that costs.

        Where the bowl is all but flat, as at zero temperature, the bounds limit both.
        """
        free = ~_held(point, box)
        inverse = np.zeros_like(self.hessian)
        inverse[np.ix_(free, free)] = np.linalg.inv(self.hessian[np.ix_(free, free)])
        errors, widths = point.gradient_error, box[1] - box[0]
        costs = np.minimum(np.diag(inverse) * errors**2 / 2, errors * widths)
        spread = np.where(self.idle, np.inf, np.sqrt(inverse**2 @ errors**2))
        return np.minimum(spread, widths), float(costs.sum())


def _held(point: Trial, box: Box) -> np.ndarray:
    """Which knots the gradient presses against a bound."""
    return ((point.x <= box[0]) & (point.gradient > 0)) | ((point.x >= box[1]) & (point.gradient < 0))


def newton(evaluate: Evaluate, point: Trial, bowl: Bowl, box: Box, gain: float, most: int) -> Rounds[list[Trial]]:
    """The points that are accepted, until less than `gain` is left, or less than the gradient's errors can resolve."""
    points, longest = [point], _LONGEST_STEP
    for _ in range(most):
        left = bowl.gain(point.gradient, bowl.step(point.x, point.gradient, box))
        if left <= max(gain, bowl.spread(point, box)[1]):
            break
        step = bowl.step(point.x, point.gradient, box, longest)
        trial = yield from evaluate(np.clip(point.x + step, *box))
        # The mean slope along the step tells its gain far more precisely than the difference of two values does.
        rises = (point.gradient + trial.gradient) @ step > 0
        worse = trial.value > point.value + _ERRORS * (point.error + trial.error) + gain
        if rises or worse or not math.isfinite(trial.value):
            longest = np.abs(step).max() / 2
        else:
            points.append(point := trial)
    return points
