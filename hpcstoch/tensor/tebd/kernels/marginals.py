"""Cuts that leave local probabilities as they are.

Where nothing is tilted, the state F·P is read by its partner 1/F, which is known exactly. A cut changes no probability
of the sites ahead of it if it keeps the partner's part behind it, and none of the sites behind it if it keeps the
state summed over all sites ahead. Both are a few vectors, which go into the basis first. Without
them, every local mean would take an error of first order in what is dropped from every cut of the line.

`partner` holds 1/F on the sites behind a window, in the kept basis: [states of the w − 1 next sites][bond]. What one
sweep leaves behind lies ahead of the next.
"""

import numpy as np

from hpcstoch.kernels.compiler import bare
from hpcstoch.tensor.tebd.kernels.derivatives import joint_gram
from hpcstoch.tensor.tebd.kernels.products import dot, large_gram, large_product, padded, row_product
from hpcstoch.tensor.tebd.kernels.simd import Pointer, inline, shift
from hpcstoch.tensor.tebd.kernels.truncation import NOTHING, extend_basis

_MOST_SHARE = 0.7  # of a bond, for the preserved rows; a wide window has more of them than would fit
_FAINTEST = 1e-12  # the square of a direction among them that is still worth its place, and is well above rounding
_ROUNDING = 1e-30  # the square of what rounding leaves of the window, relatively, once they are taken out


@inline
def _normalise(rows: Pointer, size: int) -> None:
    factor = 1 / np.sqrt(dot(rows, rows, size) + NOTHING)
    for i in range(size):
        rows[i] *= factor


@bare
def preserved_rows(
    rows: Pointer,
    extended: Pointer,
    window: Pointer,
    partners: tuple[Pointer, Pointer],
    tables: tuple[Pointer, Pointer, Pointer],
    back: bool,
    sizes: tuple[int, int, int, int, int, int],
) -> int:
    """Fill `rows` with what the cut must keep, each kind of size 1, and return their number.

    partners    those behind and ahead
    tables      by configuration: 1/F on the whole window, its factors that hold the leaving site, and the mirror image
    extended    gets the partner with the leaving site taken in, shaped like one plane of the window
    """
    (behind, in_front), (inverse, leaving, reverse), (orders, d, count, ahead, stride, widest) = partners, tables, sizes
    inside, size = count // d, d * stride
    for i in range(count * size):
        rows[i] = 0.0
    for states in range(inside):
        for z in range(d):
            r = states * d + z
            weight, source = leaving[reverse[r] if back else r], shift(behind, r % inside * widest)
            for a in range(stride):
                rows[r * size + z * stride + a] = extended[r * stride + a] = weight * source[a]
    _normalise(rows, count * size)
    for k in range(orders):
        sums = shift(rows, (count + k * inside) * size)
        for states in range(inside):
            row, source = shift(sums, states * size), shift(window, (k * ahead * inside + states) * size)
            weights = shift(in_front, reverse[states] // d * widest)
            row_product(size, row, weights, source, (0, 0, 1, inside * size), ahead, None, False)
            r = reverse[states * d] if back else states * d
            for i in range(size):
                row[i] *= inverse[r] / leaving[r]
        _normalise(sums, inside * size)
    return count + orders * inside


@bare
def preserving_cut(
    carry: Pointer,
    window: Pointer,
    rows: tuple[Pointer, int],
    basis: Pointer,
    adjoint: Pointer,
    scratch: tuple[Pointer, Pointer, Pointer, Pointer],
    sizes: tuple[int, int, int, int, int, int],
) -> tuple[int, float]:
    """As `leading_basis`: first the span of some rows, and then the best directions of what the window has besides.

    `carry` gets the window in that basis, its orders `plane` apart.
    """
    (gram, spare, rest, reals), (orders, size, columns, most, room, plane) = scratch, sizes
    for i in range(size * room):
        adjoint[i] = 0.0
    large_gram(gram, rows[0], size, rows[1])
    ranks, volume = (0, max(1, int(_MOST_SHARE * most))), columns * size
    first = extend_basis(gram, ranks, _FAINTEST, basis, adjoint, (size, room), spare, reals)
    for k in range(orders):  # products go by eight columns, since four take as long
        whole, shares, left = shift(window, k * volume), shift(carry, k * plane), shift(rest, k * volume)
        large_product(columns, min(room, (first + 7) & ~7), shares, whole, adjoint, (room, size, 1, room), size)
        large_product(columns, size, left, shares, basis, (size, room, 1, size), first)
        for i in range(volume):
            left[i] = whole[i] - left[i]
    square = joint_gram(gram, spare, rest, window, orders, size, columns)
    rank = max(1, extend_basis(gram, (first, most), _ROUNDING * square, basis, adjoint, (size, room), spare, reals))
    kept = padded(rank)
    done = first & ~7 if kept == room else 0  # the shares of the first directions are then already in their place
    for k in range(orders):
        shares, whole = shift(carry, k * plane + done), shift(window, k * volume)
        large_product(columns, kept - done, shares, whole, shift(adjoint, done), (kept, size, 1, room), size)
    return rank, square


@bare
def keep_partner(partner: Pointer, extended: Pointer, adjoint: Pointer, sizes: tuple[int, int, int, int, int]) -> None:
    """Write the partner in the new basis, and bring its size to 1."""
    inside, size, kept, room, widest = sizes
    for i in range(inside * widest):
        partner[i] = 0.0
    large_product(inside, kept, partner, extended, adjoint, (widest, size, 1, room), size)
    _normalise(partner, inside * widest)
