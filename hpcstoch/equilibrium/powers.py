"""Gibbs sums of uniform chains, rings and narrow strips in a time that grows like log N.

All matrices hold logarithms. A layer is the row of sites across the strip.
"""

import math
from collections.abc import Sequence

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.quantities import Pin

_MOST_LAYER_STATES = 64  # a product in logarithms holds the cube of this many numbers


def has_small_layers(lattice: Lattice, d: int) -> bool:
    if lattice.kind == "graph":
        return False
    return (lattice.size // max(lattice.shape)) * math.log2(d) <= math.log2(_MOST_LAYER_STATES)


def sums_by_powers(lattice: Lattice, site: np.ndarray, edge: np.ndarray, pins: Sequence[Pin]) -> np.ndarray:
    """ln Z, then the logarithm of each pin's probability, for the log weights `site` (d,) and `edge` (d, d)."""
    axis = int(np.argmax(lattice.shape))
    length = lattice.shape[axis]
    width = lattice.size // length
    states = np.indices((len(site),) * width).reshape(width, -1)
    layer = site[states].sum(axis=0) + edge[states[:-1], states[1:]].sum(axis=0)
    if lattice.periodic and len(lattice.shape) == 2:
        layer += edge[states[-1], states[0]]
    step = edge[states[:, :, None], states[:, None, :]].sum(axis=0) + layer
    squares = [_rescaled(step)]
    while 2 ** len(squares) <= length:
        squares.append(_product(squares[-1], squares[-1]))

    def layer_weights(index: int) -> tuple[np.ndarray, float]:
        """The summed weight of each state of one layer, as a vector and a shift."""
        if lattice.periodic:
            identity = np.where(np.eye(len(step), dtype=bool), 0.0, -np.inf)
            around, shift = _times_power(identity, squares, length)
            return around.diagonal(), shift
        before, shift_before = _times_power(layer[None], squares, index)
        backwards = [(matrix.T, shift) for matrix, shift in squares]
        after, shift_after = _times_power(np.zeros((1, len(step))), backwards, length - 1 - index)
        return before[0] + after[0], shift_before + shift_after

    weights, shift = layer_weights(0)
    sums = [shift + np.logaddexp.reduce(weights)]
    for pin in pins:
        place = divmod(pin.site, lattice.shape[1]) if len(lattice.shape) == 2 else (pin.site, 0)
        weights, _ = layer_weights(place[axis])
        sums.append(np.logaddexp.reduce(weights[states[place[1 - axis]] == pin.state]) - np.logaddexp.reduce(weights))
    return np.array(sums)


def _rescaled(matrix: np.ndarray, shift: float = 0.0) -> tuple[np.ndarray, float]:
    return matrix - matrix.max(), shift + float(matrix.max())


def _product(left: tuple[np.ndarray, float], right: tuple[np.ndarray, float]) -> tuple[np.ndarray, float]:
    terms = left[0][:, :, None] + right[0]
    top = terms.max(axis=1)
    return _rescaled(top + np.log(np.exp(terms - top[:, None]).sum(axis=1)), left[1] + right[1])


def _times_power(start: np.ndarray, squares: list[tuple[np.ndarray, float]], power: int) -> tuple[np.ndarray, float]:
    result = (start, 0.0)
    for bit, square in enumerate(squares):
        if power >> bit & 1:
            result = _product(result, square)
    return result
