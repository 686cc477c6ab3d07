"""The few times at which a driven model is held still, to see what phases it has."""

import math

import numpy as np

from hpcstoch.model.model import Model
from hpcstoch.operators.basis import Basis

_MOST_MOMENTS = 4
_ALIKE = 0.3  # of a drive's range; with less, a ramp is looked at in more places than its two ends and its middle
_INSIDE = np.array([1e-6, 0.25, 0.5, 0.75, 1 - 1e-6])  # fractions of a smooth piece of the drives


def moments(model: Model, end: float) -> list[float]:
    """Times up to `end` whose parameters differ as much as they can, the latest first.

    For an infinite `end` they cover one period, or else are the time from which nothing changes.
    """
    breaks = model.breaks()
    if end == math.inf and model.period is None:
        return [float(breaks[-1])]
    end = min(end, model.period or math.inf)
    if not model.curves or end == 0:
        return [end]
    ends = np.append(breaks[breaks < end], end)
    times = (ends[:-1, None] + np.diff(ends)[:, None] * _INSIDE).ravel()[::-1]
    levels = Basis(model).levels(times)
    levels /= np.maximum(np.ptp(levels, axis=0), 1e-6 * np.abs(levels).max(axis=0) + 1e-300)
    chosen = [0]
    distance = np.full(len(times), np.inf)
    while len(chosen) < _MOST_MOMENTS:
        distance = np.minimum(distance, np.abs(levels - levels[chosen[-1]]).max(axis=1))
        if distance.max() < _ALIKE:
            break
        chosen.append(int(distance.argmax()))
    return [float(times[index]) for index in sorted(chosen)]
