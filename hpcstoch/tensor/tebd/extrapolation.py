"""Richardson extrapolation to a time step of zero, with a bound on its error."""

from collections.abc import Sequence
from functools import cache

import numpy as np

_DEPTH = 6  # only this many of the finest runs take part; the coarser ones would add more error than they remove
FEWEST = 4  # runs, which give the three changes of the limit that `step_error` needs
# The error study set the following margins.
_MARGIN = 2.0  # on the last change
_FORETOLD = 0.3  # the share of the change that the two before foretell, below which the last is taken for luck
_FASTEST = 0.01  # the smallest ratio of one change to the one before that is believed
_ERRATIC = 4.0  # the margin on the larger of two changes, if kinks make them erratic


@cache
def weights(refinements: tuple[int, ...]) -> np.ndarray:
    """What multiplies each run's value in the polynomial in 1/refinement² through them, taken at zero."""
    x = 1 / np.array(refinements[-_DEPTH:], dtype=float) ** 2
    used = [np.prod(np.delete(x, i) / (np.delete(x, i) - x[i])) for i in range(len(x))]
    return np.concatenate([np.zeros(len(refinements) - len(x)), used])


def extrapolate(refinements: tuple[int, ...], values: Sequence[np.ndarray]) -> np.ndarray:
    finest = values[-1]
    changes = (np.where(value == finest, 0.0, value - finest) for value in values[-_DEPTH:])  # −inf may stay −inf
    return finest + sum(weight * change for weight, change in zip(weights(refinements)[-_DEPTH:], changes, strict=True))


def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """|first − second|, and infinite where either is NaN."""
    with np.errstate(invalid="ignore"):
        return np.where(first == second, 0.0, np.fmin(np.abs(first - second), np.inf))


def step_error(refinements: tuple[int, ...], values: Sequence[np.ndarray], smooth: bool) -> np.ndarray:
    """A margin on the last change of the extrapolated value, which is about the error of the value before it.

    One change can be small by accident, so it is not believed to be far below what the two before it foretell.
    If the rates have kinks inside steps the changes are erratic, and the larger of two is taken.
    """
    counts = range(len(values) - FEWEST + 1, len(values) + 1)
    limits = [extrapolate(refinements[:count], values[:count]) for count in counts]
    third, second, last = (distance(limits[i], limits[i + 1]) for i in range(3))
    if not smooth:
        return _ERRATIC * np.maximum(last, second)
    ratio = np.nan_to_num(second / third, nan=1.0).clip(_FASTEST, 1)
    return np.maximum(_MARGIN * last, _FORETOLD * second * ratio)
