"""A Gibbs sum taken site by site along a line, in logarithms.

The frontier holds the sites already passed that share a place with one still ahead. `weights` has one entry for
each of its configurations, with the latest site as the fastest digit, and every operation on it works in place.
"""

import numpy as np

from hpcstoch.kernels.compiler import helper, kernel


@helper
def _add_site(weights: np.ndarray, size: int, table: np.ndarray) -> None:
    d = len(table)
    for old in range(size - 1, -1, -1):
        weight = weights[old]
        for state in range(d):
            weights[old * d + state] = weight + table[state]


@helper
def _add_table(weights: np.ndarray, size: int, d: int, strides: np.ndarray, table: np.ndarray) -> None:
    """Add the flat table of a place that holds the latest site. Its sites' digits have these strides in `weights`."""
    run = size  # of entries over which only the latest site, of those of the place, changes
    step = 0  # in the table, for each state of the latest site
    for stride in strides:
        step = step * d + (stride == 1)
        if stride > 1:
            run = min(run, stride)
    for block in range(0, size, run):
        entry = 0
        for stride in strides:
            entry = entry * d + (block // stride % d if stride > 1 else 0)
        for state in range(d):
            term = table[entry + state * step]
            for index in range(block + state, block + run, d):
                weights[index] += term


@helper
def _stride(frontier: np.ndarray, live: int, position: int, d: int) -> int:
    slot = live - 1
    stride = 1
    while frontier[slot] != position:
        slot -= 1
        stride *= d
    return stride


@helper
def _sum_out(weights: np.ndarray, size: int, stride: int, d: int) -> None:
    for block in range(size // (stride * d)):
        for low in range(stride):
            first = block * stride * d + low
            top = first
            for index in range(first + stride, first + d * stride, stride):
                if weights[index] > weights[top]:
                    top = index
            rest = 0.0
            for index in range(first, first + d * stride, stride):
                if index != top and weights[index] > -np.inf:
                    rest += np.exp(weights[index] - weights[top])
            weights[block * stride + low] = weights[top] + np.log1p(rest)


@helper
def _level(weights: np.ndarray, size: int) -> tuple[float, float]:
    """Shift the largest entry to 0. Returns the shift and the spread of the finite entries."""
    high = -np.inf
    low = np.inf
    for index in range(size):
        high = max(high, weights[index])
        if weights[index] > -np.inf:
            low = min(low, weights[index])
    for index in range(size):
        weights[index] -= high
    return high, high - low


@kernel
def sweep(
    weights: np.ndarray,
    frontier: np.ndarray,
    live: int,
    start: int,
    sites: np.ndarray,
    tables: np.ndarray,
    line: tuple[np.ndarray, ...],
    shifts: np.ndarray,
) -> tuple[int, float]:
    """Pass len(shifts) positions from `start`. Returns the frontier's new length and the widest spread met.

    `sites` (len(shifts), d) and the flat `tables` of all places are log weights, and `line` is a `Line`. What is taken
    out of `weights` at each position goes into `shifts`.
    """
    last, first_place, first_entry, positions = line
    d = sites.shape[1]
    strides = np.empty(positions.shape[1], np.int64)
    widest = 0.0
    size = 1
    for _ in range(live):
        size *= d
    for position in range(start, start + len(shifts)):
        _add_site(weights, size, sites[position - start])
        frontier[live] = position
        live += 1
        size *= d
        for place in range(first_place[position], first_place[position + 1]):
            width = 0
            while width < len(strides) and positions[place, width] >= 0:
                strides[width] = _stride(frontier, live, positions[place, width], d)
                width += 1
            _add_table(weights, size, d, strides[:width], tables[first_entry[place] :])
        stride = 1
        for slot in range(live - 1, -1, -1):
            if last[frontier[slot]] > position:
                stride *= d
                continue
            _sum_out(weights, size, stride, d)
            live -= 1
            size //= d
            for later in range(slot, live):
                frontier[later] = frontier[later + 1]
        shifts[position - start], spread = _level(weights, size)
        widest = max(widest, spread)
    return live, widest
