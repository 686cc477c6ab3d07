"""One stop of the sweep for χ = 2 in the bulk of a spin chain, wholly in registers.

At this size the general code spends its time waiting for what it has just stored. The window is eight columns, each
one vector over (spin behind, bond behind). They go in pairs that differ in the middle spin, which the gate flips.
"""

from hpcstoch.kernels.tebd.lanes import Lanes, lane, lanes, load, plus, store, times
from hpcstoch.kernels.tebd.pair import leading_pair
from hpcstoch.kernels.tebd.simd import Pointer, inline, shift

Pair = tuple[Lanes, Lanes]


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
