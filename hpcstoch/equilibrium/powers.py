"""Gibbs sums of uniform chains, rings and narrow strips in a time that grows like log N.

All matrices hold logarithms. A layer is the cells across the strip. The transfer matrix moves a window on by one
layer, and the window has as many layers as the longest cluster of the energy reaches back.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.quantities import Pin

_MOST_WINDOW_STATES = 64  # a product in logarithms holds the cube of this many numbers

_Scaled = tuple[np.ndarray, float]  # logarithms, and a constant to add to them all


def reach_along(lattice: Lattice, axis: int, places: Sequence[Places]) -> int:
    """The greatest distance in cells between two sites of one place, or 1."""
    clusters = (cluster for some in places for cluster in some.shapes(lattice) or ())
    return max([1, *(int(np.ptp([site[axis] for site in cluster])) for cluster in clusters)])


def has_small_window(lattice: Lattice, d: int, places: Sequence[Places]) -> bool:
    """Whether `sums_by_powers` takes a uniform energy on these places."""
    if lattice.cell is None:
        return False
    length = max(lattice.shape)
    layers = reach_along(lattice, lattice.shape.index(length), places)
    return layers <= length and layers * (lattice.size // length) * math.log2(d) <= math.log2(_MOST_WINDOW_STATES)


def sums_by_powers(lattice: Lattice, d: int, log_weight: LocalSum, pins: Sequence[Pin]) -> np.ndarray:
    """ln Z, and then the logarithm of each pin's probability."""
    assert lattice.cell is not None
    length = max(lattice.shape)
    axis = lattice.shape.index(length)
    layers = reach_along(lattice, axis, [term.places for term in log_weight])
    across = lattice.size // length
    window_states = np.indices((d,) * (layers * across)).reshape(layers * across, -1)
    first, step = _transfer_matrix(lattice, axis, layers, d, log_weight)
    squares = [_rescaled(step)]
    while 2 ** len(squares) <= length:
        squares.append(_product(squares[-1], squares[-1]))

    def window_weights(start: int) -> _Scaled:
        """The summed weight of each state of the window that starts at this layer."""
        if lattice.wraps[axis]:
            identity = np.where(np.eye(len(step), dtype=bool), 0.0, -np.inf)
            around, shift = _times_power(identity, squares, length)
            return around.diagonal(), shift
        before, shift_before = _times_power(first[None], squares, start)
        backwards = [(matrix.T, shift) for matrix, shift in squares]
        after, shift_after = _times_power(np.zeros((1, len(step))), backwards, length - layers - start)
        return before[0] + after[0], shift_before + shift_after

    weights, shift = window_weights(0)
    sums = [shift + np.logaddexp.reduce(weights)]
    for pin in pins:
        sides = [*lattice.shape, lattice.cell.sites]
        place = [int(coordinate) for coordinate in np.unravel_index(pin.site, sides)]
        layer = place.pop(axis)
        del sides[axis]
        start = min(layer, length - layers)
        weights = window_weights(start)[0]
        states = window_states[(layer - start) * across + np.ravel_multi_index(place, sides)]
        sums.append(np.logaddexp.reduce(weights[states == pin.state]) - np.logaddexp.reduce(weights))
    return np.array(sums)


def _transfer_matrix(
    lattice: Lattice, axis: int, layers: int, d: int, log_weight: LocalSum
) -> tuple[np.ndarray, np.ndarray]:
    """The weight within the first window, and that of the places which a further layer completes, [window, next]."""
    shape = tuple(layers + 1 if each == axis else side for each, side in enumerate(lattice.shape))
    wraps = tuple(wraps and each != axis for each, wraps in enumerate(lattice.wraps))
    piece = replace(lattice, shape=shape, wraps=wraps)
    layer_of = piece.coordinates[:, axis]
    states = np.empty((d**piece.size, piece.size), int)  # with the earliest layer as the slowest digits
    states[:, np.argsort(layer_of, kind="stable")] = np.indices((d,) * piece.size).reshape(piece.size, -1).T
    within = np.zeros(len(states))
    completed = np.zeros(len(states))
    for term in log_weight:
        weights = term.at_places(piece, states) * term.strength(0.0)
        in_last_layer = layer_of[term.places.on(piece)].max(axis=1) == layers
        within += weights[:, ~in_last_layer].sum(axis=1)
        completed += weights[:, in_last_layer].sum(axis=1)
    layer_states = d ** (piece.size // (layers + 1))
    count = len(states) // layer_states
    numbers = np.arange(len(states))
    step = np.full((count, count), -np.inf)
    step[numbers // layer_states, numbers % count] = completed
    return within[::layer_states], step


def _rescaled(matrix: np.ndarray, shift: float = 0.0) -> _Scaled:
    return matrix - matrix.max(), shift + float(matrix.max())


def _product(left: _Scaled, right: _Scaled) -> _Scaled:
    terms = left[0][:, :, None] + right[0]
    top = np.nan_to_num(terms.max(axis=1), neginf=0.0)
    with np.errstate(divide="ignore"):
        return _rescaled(top + np.log(np.exp(terms - top[:, None]).sum(axis=1)), left[1] + right[1])


def _times_power(start: np.ndarray, squares: list[_Scaled], power: int) -> _Scaled:
    result = (start, 0.0)
    for bit, square in enumerate(squares):
        if power >> bit & 1:
            result = _product(result, square)
    return result
