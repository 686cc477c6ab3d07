"""Low configurations of a sum over places, by growing a crystal from a seed and then descending."""

from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare_inline, kernel

_MOST_SWEEPS = 16  # a grown crystal has few defects, and one that melts site by site was no phase
_TIE = 1e-12  # of the costs' sizes; a smaller gain is rounding


class Layout(NamedTuple):
    """A place's value is strength·tables[index], and each of its sites adds stride·state to the index.

    The tables have one more state than the model, for a site that has not been set: it holds the mean over the others.
    """

    first: np.ndarray  # (sites + 1,): each site's range of entries
    place: np.ndarray  # (entries,)
    stride: np.ndarray  # (entries,)
    strength: np.ndarray  # (places,)
    unset: np.ndarray  # (places,): the index while no site is set
    d: int


@kernel
def grow(layout: Layout, tables: np.ndarray, order: np.ndarray, states: np.ndarray, index: np.ndarray) -> None:
    """Set each site in turn to its best state, and then descend. `index` is `unset` at first, and follows the states.

    Sites whose `states` are below d are seeds, which keep theirs until the descent.
    """
    costs = np.empty(layout.d)
    for site in order:
        if states[site] < layout.d:
            _move(layout, index, site, states[site] - layout.d)
    for site in order:
        if states[site] == layout.d:
            _improve(layout, tables, index, states, site, costs)
    for _ in range(_MOST_SWEEPS):
        changes = 0
        for site in order:
            changes += _improve(layout, tables, index, states, site, costs)
        if not changes:
            break


@bare_inline
def _improve(
    layout: Layout, tables: np.ndarray, index: np.ndarray, states: np.ndarray, site: int, costs: np.ndarray
) -> bool:
    """Give a site its best state, and return whether that is a change."""
    old = states[site]
    size = 0.0
    for state in range(layout.d):
        costs[state] = 0.0
    for entry in range(layout.first[site], layout.first[site + 1]):
        place = layout.place[entry]
        for state in range(layout.d):
            cost = layout.strength[place] * tables[index[place] + layout.stride[entry] * (state - old)]
            costs[state] += cost
            size += abs(cost)
    best = old if old < layout.d else 0
    for state in range(layout.d):
        if costs[state] < costs[best] - _TIE * size:
            best = state
    _move(layout, index, site, best - old)
    states[site] = best
    return best != old


@bare_inline
def _move(layout: Layout, index: np.ndarray, site: int, step: int) -> None:
    for entry in range(layout.first[site], layout.first[site + 1]):
        index[layout.place[entry]] += layout.stride[entry] * step
