"""A Gibbs sum taken site by site along a line, in logarithms.

The frontier holds the sites already passed that have a neighbour still ahead. `weights` has one entry for each of
its configurations, with the latest site as the fastest digit, and every operation on it works in place.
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
def _add_edge(weights: np.ndarray, size: int, stride: int, table: np.ndarray, flipped: bool) -> None:
    """Join the site whose digit has this stride to the latest one."""
    d = len(table)
    for block in range(0, size, stride * d):
        for other in range(d):
            for state in range(d):
                term = table[state, other] if flipped else table[other, state]
                for index in range(block + other * stride + state, block + (other + 1) * stride, d):
                    weights[index] += term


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
    high, low = -np.inf, np.inf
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
    edges: np.ndarray,
    line: tuple[np.ndarray, ...],
    shifts: np.ndarray,
) -> tuple[int, float]:
    """Pass len(shifts) positions from `start`. Returns the frontier's new length and the widest spread met.

    `sites` (len(shifts), d) and `edges` (1 or edges, d, d) are log weights. What is taken out of `weights` at each
    position goes into `shifts`.

    `line` is (last, first_link, links). last[p] is the farthest position among p and its neighbours. The links
    first_link[p]:first_link[p + 1] lead back from p: the earlier position, the edge, and whether it ends there.
    """
    d, (last, first_link, links) = sites.shape[1], line
    size, widest = 1, 0.0
    for _ in range(live):
        size *= d
    for position in range(start, start + len(shifts)):
        _add_site(weights, size, sites[position - start])
        frontier[live] = position
        live, size = live + 1, size * d
        for link in range(first_link[position], first_link[position + 1]):
            slot, stride = live - 1, 1
            while frontier[slot] != links[link, 0]:
                slot, stride = slot - 1, stride * d
            _add_edge(weights, size, stride, edges[links[link, 1] if len(edges) > 1 else 0], links[link, 2] != 0)
        stride = 1
        for slot in range(live - 1, -1, -1):
            if last[frontier[slot]] > position:
                stride *= d
                continue
            _sum_out(weights, size, stride, d)
            live, size = live - 1, size // d
            for later in range(slot, live):
                frontier[later] = frontier[later + 1]
        shifts[position - start], spread = _level(weights, size)
        widest = max(widest, spread)
    return live, widest
