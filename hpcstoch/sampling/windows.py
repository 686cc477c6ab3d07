"""Windows of time in which every curve is monotonic, changes little, and is a polynomial to rounding."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.problem.drive import Curve
from hpcstoch.problem.model import Model

_TERMS = 12
_WIDEST_PHASE = np.pi / 16  # over this, twelve terms give tanh(sin x) to 1e-16
_MOST_CUTS = 128


def cut_time(model: Model, times: Sequence[float], swings: np.ndarray, attempts: float) -> np.ndarray:
    """The ends of the windows, from 0 to the last record time.

    A unit change of curve c changes a rate's logarithm by about swings[c] at most. Bounds are kept within a fifth,
    unless so few of the `attempts` per unit time fall in a window that crossing it would be most of the work.
    """
    ends = np.unique(np.concatenate([model.breaks(), times]))
    ends = ends[ends <= times[-1]]
    lengths = np.diff(ends)
    smooth, tight = np.ones(len(lengths)), np.zeros(len(lengths))
    for curve, swing in zip(model.curves, swings, strict=True):
        tight += 5 * swing * np.abs(curve(ends[1:], before=True) - curve(ends[:-1]))
        if curve.shape != "linear":
            omega = np.abs(curve.pieces[:, 2]).max(initial=0.0) * (ends[:-1] < curve.times[-1])
            smooth = np.maximum(smooth, omega * lengths / _WIDEST_PHASE - 1e-9)
    useful = np.minimum(np.sqrt(attempts * lengths), _MOST_CUTS)
    cuts = np.ceil(np.maximum(smooth, np.minimum(tight, useful))).astype(np.int64)
    piece = np.repeat(np.arange(len(cuts)), cuts)
    within = np.arange(len(piece)) - (np.cumsum(cuts) - cuts)[piece]
    return np.unique(np.concatenate([ends[piece] + lengths[piece] * within / cuts[piece], ends]))


def level_ranges(curves: Sequence[Curve], ends: np.ndarray) -> np.ndarray:
    """The least and greatest of 1 and of each curve in each window, shape (windows, parts, 2)."""
    ranges = np.ones((len(ends) - 1, 1 + len(curves), 2))
    for part, curve in enumerate(curves, 1):
        ranges[:, part] = np.sort(np.stack([curve(ends[:-1]), curve(ends[1:], before=True)], axis=1))
    return ranges


def power_series(curves: Sequence[Curve], ends: np.ndarray) -> np.ndarray:
    """1 and each curve in powers of x ∈ [−1, 1], fitted at Chebyshev's nodes; shape (windows, parts, terms)."""
    nodes = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    t = ends[:-1, None] + np.diff(ends)[:, None] * (1 + nodes) / 2
    t = np.minimum(t, np.nextafter(ends[1:, None], 0))
    series = np.zeros((len(t), 1 + len(curves), _TERMS))
    series[:, 0, 0] = 1
    for part, curve in enumerate(curves, 1):
        series[:, part] = np.linalg.solve(np.vander(nodes, increasing=True), curve(t).T).T
    return series
