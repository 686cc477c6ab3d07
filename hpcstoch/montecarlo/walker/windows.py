"""Windows of time in which every curve is monotonic, changes little, and is a polynomial to rounding."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from hpcstoch.model.model import Bath, Model
from hpcstoch.montecarlo.kernels.tables import Windows
from hpcstoch.operators.basis import Basis

_TERMS = 12
_WIDEST_PHASE = np.pi / 16  # over this, twelve terms give tanh(sin x) to 1e-16
# Paths are exact whatever the next four are. They balance rejected attempts against the crossing of windows.
_MOST_CUTS = 128  # of one piece of the drive
_SLACK = 0.2  # between the logarithms of a window's bounds on a rate
_STEEPEST_BETA = 1e3  # any colder, and time is already cut as finely as pays
_SPAN_ATTEMPTS = 0.5  # of each computed cell in a span, which cost about as much as working all of them out again


def reach_of(basis: Basis) -> np.ndarray:
    """The least and the greatest value of each level at any time, (2, levels)."""
    return np.array([[1.0, 1.0], *([curve.extremes().min(), curve.extremes().max()] for curve in basis.curves)]).T


def swings_of(basis: Basis, uphill: np.ndarray, in_amplitudes: np.ndarray) -> np.ndarray:
    """About how much a unit change of each level moves the logarithm of a rate, at most.

    `uphill` is the largest multiple of each in a ΔE − force, and `in_amplitudes` marks those that drive an amplitude.
    """
    model = basis.model
    reach = reach_of(basis)
    beta = min(model.beta_range()[1], _STEEPEST_BETA)
    is_temperature = isinstance(model.beta, Bath) and model.beta.is_temperature
    by_bath = np.abs(basis.bath).max(axis=0) * (beta**2 if is_temperature else 1)
    thermal = beta * uphill + by_bath * (uphill @ np.abs(reach).max(axis=0))
    return thermal + in_amplitudes * 2 / np.maximum(np.ptp(reach, axis=0), 1e-300)


def cut_time(model: Model, times: Sequence[float] | np.ndarray, swings: np.ndarray, attempts: float) -> np.ndarray:
    """The ends of the windows, from 0 to the last of `times`, which are all among them.

    A unit change of curve c changes a rate's logarithm by about swings[c] at most. Bounds are kept within _SLACK,
    unless so few of the `attempts` per unit time fall in a window that crossing it would be most of the work.
    """
    ends = np.unique(np.concatenate([model.breaks(), times]))
    ends = ends[ends <= times[-1]]
    lengths = np.diff(ends)
    smooth = np.ones(len(lengths))
    tight = np.zeros(len(lengths))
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
    """The least and greatest of each level in each window, shape (windows, 2, levels). The last end may be infinite."""
    closing = np.where(np.isfinite(ends[1:]), ends[1:], np.nextafter(ends[:-1], np.inf))
    return np.sort(np.stack([basis.levels(ends[:-1]), basis.levels(closing, before=True)], axis=1), axis=1)


def power_series(basis: Basis, ends: np.ndarray) -> np.ndarray:
    """Each level in powers of x ∈ [−1, 1], fitted at Chebyshev's nodes; shape (windows, levels, terms)."""
    nodes = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    t = ends[:-1, None] + np.nan_to_num(np.diff(ends), posinf=0.0)[:, None] * (1 + nodes) / 2
    levels = basis.levels(np.minimum(t, np.nextafter(ends[1:, None], 0)))
    series = np.linalg.solve(np.vander(nodes, increasing=True), levels - levels[:, :1])  # exact for a steady level
    series[:, 0] += levels[:, 0]
    return np.ascontiguousarray(series.swapaxes(1, 2))


def make_windows(basis: Basis, ends: np.ndarray, fastest: float) -> Windows:
    """From the ends of the windows up to the last break. No computed cell has a rate much above `fastest`."""
    if basis.model.period is None or len(ends) == 1:
        ends = np.append(ends, np.inf)
    series = power_series(basis, ends)
    means = series @ _means_of_powers()
    lengths = np.nan_to_num(np.diff(ends), posinf=0.0)
    areas = np.vstack([np.zeros(basis.size), np.cumsum(lengths[:, None] * means.sum(axis=2), axis=0)])
    ranges = level_ranges(basis, ends)
    with np.errstate(invalid="ignore"):
        ticks = np.floor(ends * (fastest / _SPAN_ATTEMPTS))
    crosses = ticks[1:] != ticks[:-1]
    differs = (ranges[1:] != ranges[:-1]).any(axis=(1, 2))
    opens = np.append(True, (crosses[1:] | crosses[:-1]) & differs)
    opens[-1] |= not np.isfinite(ends[-1])
    firsts = np.flatnonzero(opens)
    spans = np.stack([np.minimum.reduceat(ranges[:, 0], firsts), np.maximum.reduceat(ranges[:, 1], firsts)], axis=1)
    steady = (ranges[:, 0] == ranges[:, 1]).all(axis=1)
    return Windows(ends, series, means, areas, steady, np.cumsum(opens) - 1, spans, basis.levels(0.0, before=True))


def _means_of_powers() -> np.ndarray:
    """Row k is the mean of y^k over y from −1 to x, in powers of x."""
    rows = (polynomial.polydiv(polynomial.polyint(power, lbnd=-1), [1.0, 1.0])[0] for power in np.eye(_TERMS))
    return np.array([np.pad(row, (0, _TERMS - len(row))) for row in rows])


def sum_range(multiples: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The least and the greatest of some sums of multiples of the levels in each window, shape (2, windows, sums)."""
    rising = np.maximum(multiples, 0.0).T
    falling = np.minimum(multiples, 0.0).T
    low, high = ranges[:, 0], ranges[:, 1]
    return np.stack([low @ rising + high @ falling, high @ rising + low @ falling])
