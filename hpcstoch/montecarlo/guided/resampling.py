"""Systematic resampling of populations that lie end to end. Every path keeps its expected weight."""

from collections.abc import Iterable

import numpy as np

from hpcstoch.montecarlo.streams import numpy_generator

_RESAMPLE_BELOW = 0.6  # the effective sample size, as a share of the population
# A collective guide can underrate a path by e^10 after a costly jump, so that it would be dropped although it matters.
# Its populations are resampled later, and each path's chance is raised by this share of the mean. That at most halves
# the room for the others.
_LENIENT_BELOW = 0.25
_LENIENCY = 0.5


def weighed(logs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each population: ln of its greatest weight, its weights over that, and ln(size/effective sample size)."""
    logs = logs.reshape(count, -1)
    tops = logs.max(axis=1)
    weights = np.exp(logs - np.where(np.isfinite(tops), tops, 0.0)[:, None])
    inverse_share = (weights**2).sum(axis=1) * logs.shape[1] / np.maximum(weights.sum(axis=1), 1.0) ** 2
    return tops, weights, np.log(np.maximum(inverse_share, 1.0))


def resample(
    logs: np.ndarray,
    promise: np.ndarray,
    variance: np.ndarray,
    carried: Iterable[np.ndarray],
    stream: np.ndarray,
    lenient: bool = False,
) -> None:
    """By e^{logs + promise}, in the populations where that has spread. `logs` must be among the `carried` arrays.

    `variance` has an entry for each population, and gains about as much variance of ln weight as is taken out.
    """
    _, weights, spread = weighed(logs + promise, len(variance))
    due = np.flatnonzero(spread > -np.log(_LENIENT_BELOW if lenient else _RESAMPLE_BELOW))
    if not len(due):
        return
    size = weights.shape[1]
    weights = weights[due]
    chances = weights + lenient * _LENIENCY * weights.mean(axis=1, keepdims=True) * (weights > 0)
    running = np.cumsum(chances, axis=1)
    total = running[:, -1:]
    kept = np.divide(weights, chances, out=np.zeros_like(weights), where=chances > 0)
    still_spread = np.log((weights * kept).sum(axis=1) * total[:, 0] / weights.sum(axis=1) ** 2)
    variance[due] += spread[due] - still_spread
    below = np.floor(running / total * size + numpy_generator(stream).random((len(due), 1))).clip(max=size)
    copies = np.diff(below, prepend=0).astype(int).ravel()
    members = (due[:, None] * size + np.arange(size)).ravel()
    chosen = copies > 0
    logs[members[chosen]] += np.log((total / size).repeat(size)[chosen] / chances.ravel()[chosen])
    gone = members[~chosen]
    parents = members.repeat((copies - 1).clip(min=0))
    for array in carried:
        array[gone] = array[parents]
