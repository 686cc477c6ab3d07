"""How far a contraction is from the truth.

The weight that truncation drops, summed over all bonds, bounds the error of ln Z, but usually by a factor of a hundred
or more. Changes between values of χ say how much of it is real. Both fail if what matters is a rare part of a block.
That happens under frustration, where a domain wall must cross the lattice, and shows as cancellation.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from hpcstoch.equilibrium.trg.quantities import Expansion, Expectation
from hpcstoch.equilibrium.trg.truncation import IMPURITY_FLOOR
from hpcstoch.errors.flags.trg import MeanOutOfRange, NotPositive, WallsBelowRounding, WallsTruncated
from hpcstoch.errors.ladder import Margins
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays

_ROUNDING_PER_SITE = 4e-15
_ROUNDING_OF_A_MEAN = 4e-15
_SAFETY = 3.0  # on the change between runs
_SAFETY_OF_A_MEAN = 6.0  # its errors are of first order in what is dropped, and fall less steadily
_PROGRESS = 1.5  # a run says something about a later one if it dropped this many times more
_USUAL_DEPTH = 1.5  # beyond 2 ln d, which tied phases account for
_WALL_RESOLVED = 1.0  # the dropped weight, over that of a domain wall
_OVERSHOOT = 0.1  # the share of its range by which a mean may lie outside it, and be clipped instead of failing
_DROWNED = 0.01  # the rounding of ln Z that cancellation may cause


@dataclass(frozen=True)
class Run:
    """A quantity at one χ."""

    chi: int
    value: float
    dropped: float = 0.0  # the bound on the truncation error
    rounding: float = 0.0
    failure: Flag | None = None
    frustrated: bool = False
    safety: float = _SAFETY

    @classmethod
    def of(cls, quantity: Expectation, expansion: Expansion, chi: int, value: float, result: Arrays) -> "Run":
        ensemble = quantity.ensemble
        around, along = result["cancellation"].clip(min=0.0).tolist()
        dropped = float(result["dropped"])
        size = ensemble.lattice.size
        if not math.isfinite(value + around + along):
            return cls(chi, math.nan, math.inf, failure=NotPositive(chi))
        amplified = _ROUNDING_OF_A_MEAN * math.exp(min(around + along, 700.0))
        rounding = size * _ROUNDING_PER_SITE + 4 * sys.float_info.epsilon * abs(float(result["log_z"]))
        # A wall through the middle of a block weighs about e^−depth.
        depth = max(2 * (around + math.log(ensemble.d)), along / 2)
        failure: Flag | None = None
        needs_no_wall = ensemble.translation_invariant and ensemble.favours_alignment
        frustrated = depth > _USUAL_DEPTH + 2 * math.log(ensemble.d) and not needs_no_wall
        if frustrated:
            amplified *= size
            dropped *= math.exp(min(depth, 600.0))
            if amplified > _DROWNED:
                failure = WallsBelowRounding(chi)
            elif dropped > _WALL_RESOLVED:
                failure = WallsTruncated(chi)
        if quantity.table is None:
            return cls(chi, value, dropped, rounding + amplified, failure, frustrated)
        low, high = quantity.bounds
        floor = amplified if expansion.scheme == "hotrg" else max(amplified, IMPURITY_FLOOR)
        if max(low - value, value - high) > _OVERSHOOT * (high - low):
            failure = failure or MeanOutOfRange(chi)
        value = min(max(value, low), high)
        spread = 2 * (value - low) * (high - value) / (high - low)  # no mean deviation from the mean is larger
        rounding = rounding * spread + floor * quantity.scale
        return cls(chi, value, dropped * quantity.scale, rounding, failure, frustrated, _SAFETY_OF_A_MEAN)


def truncation_error(runs: Sequence[Run]) -> float:
    """Of the last of some runs at growing χ; infinite if it failed.

    The step from the last run but one can be small by chance, so the step from the one before counts too, scaled
    by the square root of the weights dropped. Under frustration, errors fall in fits and starts, and it counts twice.
    """
    last = runs[-1]
    if last.failure:
        return math.inf
    earlier: list[Run] = []
    for run in reversed(runs[:-1]):
        if math.isfinite(run.value) and run.dropped > _PROGRESS * (earlier[-1] if earlier else last).dropped:
            earlier.append(run)
    if len(earlier) < 2:
        return last.dropped
    near, far = earlier[:2]
    progress = 2.0 if last.frustrated else math.sqrt(last.dropped / far.dropped)
    margins = Margins(last.safety, last.safety * progress)
    return min(float(margins.error(last.value - near.value, last.value - far.value)), last.dropped)
