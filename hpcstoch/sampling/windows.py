"""Windows of time in which every curve is monotonic, changes little, and is a polynomial to rounding."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.generator.basis import Basis
from hpcstoch.problem.model import Model

_TERMS = 12
_WIDEST_PHASE = np.pi / 16  # over this, twelve terms give tanh(sin x) to 1e-16
_MOST_CUTS = 128  # of one piece of the drive
_SLACK = 0.2  # between the logarithms of a window's bounds on a rate


def cut_time(model: Model, times: Sequence[float] | np.ndarray, swings: np.ndarray, attempts: float) -> np.ndarray:
    """The ends of the windows, from 0 to the last record time.

    A unit change of curve c changes a rate's logarithm by about swings[c] at most. Bounds are kept within _SLACK,
    unless so few of the `attempts` per unit time fall in a window that crossing it would be most of the work.
    """
    ends = np.unique(np.concatenate([model.breaks(), times]))
    ends = ends[ends <= times[-1]]
    lengths = np.diff(ends)
    smooth, tight = np.ones(len(lengths)), np.zeros(len(lengths))
    for curve, swing in zip(model.curves, swings, strict=True):
        tight += swing / _SLACK * np.abs(curve(ends[1:], before=True) - curve(ends[:-1]))
        if curve.shape != "linear":
            omega = np.abs(curve.pieces[:, 2]).max(initial=0.0) * (ends[:-1] < curve.times[-1])
            smooth = np.maximum(smooth, omega * lengths / _WIDEST_PHASE - 1e-9)
    useful = np.minimum(np.sqrt(attempts * lengths), _MOST_CUTS)
    cuts = np.ceil(np.maximum(smooth, np.minimum(tight, useful))).astype(np.int64)
    piece = np.repeat(np.arange(len(cuts)), cuts)
    within = np.arange(len(piece)) - (np.cumsum(cuts) - cuts)[piece]
    return np.unique(np.concatenate([ends[piece] + lengths[piece] * within / cuts[piece], ends]))


def level_ranges(basis: Basis, ends: np.ndarray) -> np.ndarray:
    """The least and greatest of each level in each window, shape (windows, parts, 2)."""
    return np.sort(np.stack([basis.levels(ends[:-1]), basis.levels(ends[1:], before=True)], axis=2))


def power_series(basis: Basis, ends: np.ndarray) -> np.ndarray:
    """Each level in powers of x ∈ [−1, 1], fitted at Chebyshev's nodes; shape (windows, parts, terms)."""
    nodes = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    t = ends[:-1, None] + np.diff(ends)[:, None] * (1 + nodes) / 2
    levels = basis.levels(np.minimum(t, np.nextafter(ends[1:, None], 0)))
    series = np.linalg.solve(np.vander(nodes, increasing=True), levels - levels[:, :1])  # exact for a steady level
    series[:, 0] += levels[:, 0]
    return np.ascontiguousarray(series.swapaxes(1, 2))
