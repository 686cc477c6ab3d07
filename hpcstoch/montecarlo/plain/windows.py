"""Windows of time in which every curve is monotonic, changes little, and is a polynomial to rounding."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.model import Model
from hpcstoch.montecarlo.plain.channels import RateClasses, sum_range
from hpcstoch.montecarlo.plain.kernels.tables import Windows
from hpcstoch.operators.basis import Basis

_TERMS = 12
_WIDEST_PHASE = np.pi / 16  # over this, twelve terms give tanh(sin x) to 1e-16
_MOST_CUTS = 128  # of one piece of the drive
_SLACK = 0.2  # between the logarithms of a window's bounds on a rate
_SCORED_HEADROOM = 2.0  # of the ceiling over the fastest rate: a failure that is nearly impossible has a huge score
_STEEPEST_BETA = 1e3  # any colder, and time is already cut as finely as pays


def make_windows(basis: Basis, classes: RateClasses, reach: np.ndarray, times: np.ndarray, scored: bool) -> Windows:
    """For paths that are read at `times`. `reach`, (parts, 2), holds each level's least and greatest value."""
    model, channels = basis.model, classes.channels
    beta, changes = min(model.beta_range()[1], _STEEPEST_BETA), np.abs(channels.changes).max(axis=0)
    by_bath = np.abs(basis.bath).max(axis=0) * (beta**2 if channels.is_temperature else 1)
    swings = beta * changes + by_bath * (changes @ np.abs(reach).max(axis=1))
    swings[classes.jump_parts] += 2 / np.maximum(np.ptp(reach, axis=1), 1e-300)[classes.jump_parts]
    fastest = _rate_bounds(basis, classes, reach, reach[None]).max()
    ends = cut_time(model, times, swings[1:], fastest * len(channels.moves))
    lower, upper = _rate_bounds(basis, classes, reach, level_ranges(basis, ends))
    ceiling = upper.max(axis=1) * (_SCORED_HEADROOM if scored else 1)
    if scored and not (channels.metropolis or model.jumps):  # Glauber's rates flatten out as they near h
        ceiling = np.minimum(ceiling, channels.rate)
    if scored:  # every attempt at a possible jump adds to the score, and so needs its exact rate
        lower[:], upper[:, 1:] = 0.0, ceiling[:, None]
    records, piece = np.searchsorted(ends, times), np.searchsorted(model.breaks(), ends[:-1], "right") - 1
    return Windows(ends, records, power_series(basis, ends), reach, lower, upper, ceiling, piece)


def _rate_bounds(basis: Basis, classes: RateClasses, reach: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Lower and upper bounds, (2, windows, classes), while each level stays in `ranges`, (windows, parts, 2)."""
    channels, first_jump = classes.channels, len(classes.channels.changes) - len(classes.jump_parts)
    bounds, thermal = np.zeros((2, len(ranges), len(channels.changes))), basis.model.thermal
    if thermal and channels.tabulated:
        change = sum_range(channels.changes[1:first_jump], ranges)
        uphill = np.where(np.abs(change) > channels.negligible, change, 0.0)
        uphill = uphill * basis.betas(sum_range(classes.baths, ranges))[:, None]
        bounds[:, :, 1:first_jump] = thermal.rates(np.stack([uphill.max(axis=(0, 1)), uphill.min(axis=(0, 1))]))
    elif thermal:
        bounds[1, :, 1:first_jump] = thermal.rates(
            np.append(-np.inf, channels.band_width * np.arange(1, channels.bands))
        )
    # The greatest of several straight lines lies below its chord, and the least above its own.
    low, high = reach[classes.jump_parts].T[:, None, :, None]
    along = (ranges[:, classes.jump_parts] - low) / np.where(high > low, high - low, 1)  # window, class, end
    at_low, at_high = classes.jump_ends.T[:, :, None, :, None]
    chords = at_low + (at_high - at_low) * along  # bound, window, class, end
    bounds[:, :, first_jump:] = chords[0].min(2), chords[1].max(2)
    return bounds.clip(min=0)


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
