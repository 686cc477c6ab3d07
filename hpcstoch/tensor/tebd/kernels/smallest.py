"""One stop of the sweep for χ = 2 in the bulk of a spin chain, wholly in registers.

At this size the general code spends its time waiting for what it has just stored. The window is eight columns, each
one vector over (spin behind, bond behind). They go in pairs that differ in the middle spin, which the gate flips.
"""

import numpy as np

from hpcstoch.tensor.tebd.kernels.lanes import Lanes, lane, lanes, load, plus, store, times
from hpcstoch.tensor.tebd.kernels.simd import Pointer, inline, shift
from hpcstoch.tensor.tebd.kernels.truncation import JITTER, NOTHING

Pair = tuple[Lanes, Lanes]
Quartet = tuple[float, float, float, float]


@inline
def _dot(x: Quartet, y: Quartet) -> float:
    return (x[0] * y[0] + x[1] * y[1]) + (x[2] * y[2] + x[3] * y[3])


@inline
def _times(x: Quartet, y: Quartet) -> Quartet:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]


@inline
def _less(x: Quartet, factor: float, y: Quartet) -> Quartet:
    return x[0] - factor * y[0], x[1] - factor * y[1], x[2] - factor * y[2], x[3] - factor * y[3]


@inline
def _with(x: Quartet, p: int, value: float) -> Quartet:
    return value if p == 0 else x[0], value if p == 1 else x[1], value if p == 2 else x[2], value if p == 3 else x[3]


@inline
def _row(gram: Pointer, p: int, scale: float) -> Quartet:
    return gram[4 * p] * scale, gram[4 * p + 1] * scale, gram[4 * p + 2] * scale, gram[4 * p + 3] * scale


@inline
def _largest(x: Quartet) -> int:
    low, high = x[1] > x[0], x[3] > x[2]
    return 2 + high if (x[3] if high else x[2]) > (x[1] if low else x[0]) else 0 + low


@inline
def _store(x: Quartet, scale: float, k: int, basis: Pointer, adjoint: Pointer) -> None:
    basis[4 * k] = adjoint[k] = x[0] * scale
    basis[4 * k + 1] = adjoint[2 + k] = x[1] * scale
    basis[4 * k + 2] = adjoint[4 + k] = x[2] * scale
    basis[4 * k + 3] = adjoint[6 + k] = x[3] * scale


@inline
def leading_pair(gram: Pointer, basis: Pointer, adjoint: Pointer) -> float:
    """`leading_basis` without loops: `basis` (2, 4) and `adjoint` (4, 2) from `gram`. Returns the larger pivot."""
    diagonal = gram[0], gram[5], gram[10], gram[15]
    p = _largest(diagonal)
    pivot = gram[5 * p]
    first = _row(gram, p, 1 / (pivot + NOTHING))
    q = _largest(_with(_less(diagonal, pivot * (1 - JITTER), _times(first, first)), p, -1.0))
    scale = 1 / (gram[5 * q] + NOTHING)
    second = _with(_less(_with(_row(gram, q, scale), q, 1 + JITTER), gram[4 * q + p] * scale, first), p, 0.0)
    inverse = 1 / (_dot(first, first) + NOTHING)
    second = _less(second, _dot(first, second) * inverse, first)
    _store(first, np.sqrt(inverse), 0, basis, adjoint)
    _store(second, 1 / np.sqrt(_dot(second, second) + NOTHING), 1, basis, adjoint)
    return pivot


@inline
def _mix(a: float, x: Lanes, b: float, y: Lanes) -> Lanes:
    return plus(times(lanes(a, a, a, a), x), times(lanes(b, b, b, b), y))


@inline
def _weighted(x: Lanes, table: Pointer, index: int, further: int) -> Lanes:
    """x times table[index] where the spin behind is down, and times table[index + further] where it is up."""
    down, up = table[index], table[index + further]
    return times(x, lanes(down, down, up, up))


@inline
def _pair(
    carry: Pointer, tensor: Pointer, bond: int, spin: int, gate: tuple[Pointer, Pointer, Pointer], back: bool
) -> Pair:
    """The columns for one bond and one spin ahead, after gate = (diagonal before, blocks, diagonal after)."""
    before, blocks, after = gate
    r, r_behind = (spin, 4) if back else (4 * spin, 1)  # the configuration, and what the spin behind adds to it
    g, g_behind = (4 * spin, 8) if back else (8 * spin, 4)  # likewise for the block's first entry
    first, second = tensor[2 * spin + bond], tensor[4 + 2 * spin + bond]
    down = _weighted(_mix(first, load(carry), second, load(shift(carry, 8))), before, r, r_behind)
    up = _weighted(_mix(first, load(shift(carry, 4)), second, load(shift(carry, 12))), before, r + 2, r_behind)
    new_down = plus(_weighted(down, blocks, g, g_behind), _weighted(up, blocks, g + 1, g_behind))
    new_up = plus(_weighted(down, blocks, g + 2, g_behind), _weighted(up, blocks, g + 3, g_behind))
    return _weighted(new_down, after, r, r_behind), _weighted(new_up, after, r + 2, r_behind)


@inline
def _outer(pair: Pair, i: int) -> Lanes:
    return _mix(lane(pair[0], i), pair[0], lane(pair[1], i), pair[1])


@inline
def _gram_row(gram: Pointer, window: tuple[Pair, Pair, Pair, Pair], i: int) -> None:
    a, b, c, d = window
    store(shift(gram, 4 * i), plus(plus(_outer(a, i), _outer(b, i)), plus(_outer(c, i), _outer(d, i))))


@inline
def _share(pair: Pair, adjoint: Pointer, i: int) -> Lanes:
    down, up, u, v = lane(pair[0], i), lane(pair[1], i), adjoint[2 * i], adjoint[2 * i + 1]
    return times(lanes(down, down, up, up), lanes(u, v, u, v))


@inline
def _projected(pair: Pair, adjoint: Pointer) -> Lanes:
    """Both columns in the new basis: one vector over (middle spin, new bond)."""
    first_half = plus(_share(pair, adjoint, 0), _share(pair, adjoint, 1))
    return plus(first_half, plus(_share(pair, adjoint, 2), _share(pair, adjoint, 3)))


@inline
def bulk_stop(
    carry: Pointer,
    tensor: Pointer,
    basis: Pointer,
    gate: tuple[Pointer, Pointer, Pointer],
    back: bool,
    scratch: Pointer,
) -> float:
    """Take in `tensor`, apply the gate and give up `basis`. Returns the larger pivot."""
    a, b = _pair(carry, tensor, 0, 0, gate, back), _pair(carry, tensor, 0, 1, gate, back)
    c, d = _pair(carry, tensor, 1, 0, gate, back), _pair(carry, tensor, 1, 1, gate, back)
    gram, adjoint = scratch, shift(scratch, 16)
    _gram_row(gram, (a, b, c, d), 0)
    _gram_row(gram, (a, b, c, d), 1)
    _gram_row(gram, (a, b, c, d), 2)
    _gram_row(gram, (a, b, c, d), 3)
    largest = leading_pair(gram, basis, adjoint)
    new = _projected(a, adjoint), _projected(b, adjoint), _projected(c, adjoint), _projected(d, adjoint)
    store(carry, new[0])
    store(shift(carry, 4), new[1])
    store(shift(carry, 8), new[2])
    store(shift(carry, 12), new[3])
    return largest
