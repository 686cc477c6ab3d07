"""Richardson extrapolation to a time step of zero, with a bound on its error."""

from collections.abc import Sequence

import numpy as np

_DEPTH = 6  # only this many of the finest runs take part; the coarser ones would add more error than they remove
FEWEST = 4


def weights(levels: Sequence[int]) -> np.ndarray:
    """What multiplies each level's value in the polynomial in 1/level² through them, taken at zero."""
    x = 1 / np.array(levels[-_DEPTH:], dtype=float) ** 2
    used = [np.prod(np.delete(x, i) / (np.delete(x, i) - x[i])) for i in range(len(x))]
    return np.concatenate([np.zeros(len(levels) - len(x)), used])


def extrapolate(levels: Sequence[int], values: Sequence[np.ndarray]) -> np.ndarray:
    finest = values[-1]
    changes = (np.where(value == finest, 0.0, value - finest) for value in values[-_DEPTH:])  # −inf may stay −inf
    return finest + sum(weight * change for weight, change in zip(weights(levels)[-_DEPTH:], changes, strict=True))


def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """|first − second|, and infinite where either is NaN."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.where(first == second, 0.0, np.abs(first - second)), nan=np.inf, posinf=np.inf)


def step_error(levels: Sequence[int], values: Sequence[np.ndarray], smooth: bool) -> np.ndarray:
    """Twice the last change of the extrapolated value, which is about the error of the value before it.

    One change can be small by accident, so it is not believed to be far below what the two before it foretell.
    If the rates have kinks inside steps the changes are erratic, and four times the larger of two is taken.
    """
    limits = [extrapolate(levels[:count], values[:count]) for count in range(len(levels) - FEWEST + 1, len(levels) + 1)]
    third, second, last = (distance(limits[i], limits[i + 1]) for i in range(3))
    if not smooth:
        return 4 * np.maximum(last, second)
    ratio = np.nan_to_num(second / third, nan=1.0).clip(0.01, 1)
    return np.maximum(2 * last, 0.3 * second * ratio)
