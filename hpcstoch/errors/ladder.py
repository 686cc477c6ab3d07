"""The ladder of bond dimensions that every tensor method climbs.

A method runs at one χ after another. What a number changes by between rungs gives its truncation error, and the
climb ends when that is small enough, when rounding hides further gains, or at the top. The rungs are fixed, so a
tighter tolerance passes through the runs of a looser one and reuses them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.ladder import AtMaxChi
from hpcstoch.planning.flag import Flag

PROGRESS = 3.0  # a rung that helps at all divides the error by more than this
_NEAR_ROUNDING = 1e3  # an error within this many roundings may be nothing else
# A site's change is at least these shares of those around it: all to 3 sites away, half to 5, and a tenth to 12.
_SHARES = np.repeat([0.1, 0.5, 1.0, 0.5, 0.1], [7, 2, 7, 2, 7])


@dataclass(frozen=True)
class Ladder:
    rungs: tuple[int, ...]  # ascending
    complete: bool = False  # the top is the full rank, at which nothing is cut; otherwise it is a cap

    @classmethod
    def up_to(cls, top: int, series: Iterable[int], least_rise: float, complete: bool = False) -> "Ladder":
        """The rungs of a series below `top`, and then `top`.

        One within the factor `least_rise` of the top is left out, since the two would make nearly the same error.
        """
        return cls((*(chi for chi in series if chi < top and least_rise * chi <= top), top), complete)

    @property
    def top(self) -> int:
        return self.rungs[-1]

    def above(self, chi: int) -> int | None:
        return next((rung for rung in self.rungs if rung > chi), None)

    def below(self, chi: int) -> int | None:
        return next((rung for rung in reversed(self.rungs) if rung < chi), None)

    def is_cap(self, chi: int) -> bool:
        return chi >= self.top and not self.complete

    def flag(self, chi: int, tolerance: float, truncation: float, rounding: float) -> Flag | None:
        """For a number that ended its climb at χ with these errors; None if it is within the tolerance."""
        if truncation + rounding <= tolerance:
            return None
        if truncation <= rounding or (chi >= self.top and self.complete):
            return Exceeds(tolerance, "rounding")
        return AtMaxChi(tolerance, chi)


class Margins(NamedTuple):
    """How a method's error follows from the changes between rungs. Its error study sets them."""

    last: float  # times the change on the last step of the ladder
    earlier: float  # times the change before that, which counts because two rungs can agree by chance

    def error(self, last: ArrayLike, earlier: ArrayLike = 0.0) -> np.ndarray:
        return np.maximum(self.last * np.abs(last), self.earlier * np.abs(earlier))


def pooled(changes: np.ndarray) -> np.ndarray:
    """The sizes of changes along a profile, (…, sites). Any one may pass through zero, so it borrows from others."""
    sizes = np.abs(changes)
    margin = np.zeros((*sizes.shape[:-1], len(_SHARES) // 2))
    around = sliding_window_view(np.concatenate([margin, sizes, margin], axis=-1), len(_SHARES), axis=-1)
    return np.maximum(sizes, np.fmax.reduce(around * _SHARES, axis=-1))


def stalled(error: ArrayLike, error_below: ArrayLike, rounding: ArrayLike) -> np.ndarray:
    """Where the last rung did not help and the error is near rounding, so that a higher one would not help either."""
    error = np.asarray(error)
    return (error > np.divide(error_below, PROGRESS)) & (error < np.multiply(_NEAR_ROUNDING, rounding))
