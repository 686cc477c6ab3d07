"""The classes of paths, by which several guides share a sum out."""

import numpy as np

from hpcstoch.montecarlo.guided.target import Target

_MOST_BINS = 16  # of one coordinate
_MOST_CLASSES = 256
# A path without jumps has a simple fraction as its course. No bin may end there, or rounding would decide its class.
_OFF_FRACTIONS = 2**0.5 - 1


def class_shape(target: Target) -> tuple[int, ...]:
    """A path's class is a bin of its course in each coordinate."""
    count = len(target.coordinates)
    return (min(_MOST_BINS, int(_MOST_CLASSES ** (1 / count) + 1e-9)),) * count if count else (1,)


def classes_of(target: Target, courses: np.ndarray) -> np.ndarray:
    if not target.coordinates:
        return np.zeros(len(courses), np.int64)
    shape = class_shape(target)
    return np.ravel_multi_index(tuple((courses * (shape[0] - 1) + _OFF_FRACTIONS).astype(int).T), shape)
