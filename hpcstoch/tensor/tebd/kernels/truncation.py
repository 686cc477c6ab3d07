"""The best few directions of a matrix, found without iterating.

For M of shape (dχ, many), a pivoted Cholesky factorisation of M Mᴴ picks χ rows of M and applies M to them. That is
the QLP approximation to the SVD: what is dropped is orthogonal to the kept part on the left and to the picked rows
on the right. Its cost is fixed and it cannot fail to converge. M Mᴴ squares the singular values, but the rows of M
are graded like them, and each row keeps its own relative precision.
"""

import numpy as np

from hpcstoch.kernels.compiler import bare
from hpcstoch.tensor.tebd.kernels.products import padded, row_product
from hpcstoch.tensor.tebd.kernels.simd import Pointer, inline, shift

# Added to the diagonal, relatively. A row whose remainder is lost in rounding then gets a direction of its own
# while there is room, from which a new singular value can grow however small the time step is.
JITTER = 1e-14
NOTHING = 1e-290  # added to what divides, so that a zero stays a zero
_INDEX = 2**20 - 1  # the low bits of a double, in which `_largest` keeps its index
_SHORTENED, _SPANNED = 1e-2, 1e-12  # squares left of a column: that needs a second pass, and that is only rounding


@inline
def _square(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@inline
def _largest(values: Pointer, size: int) -> int:
    """Positive doubles order like integers, so one vector maximum, with the index in the low bits, finds it."""
    best = 0
    for i in range(size):
        best = max(best, int(np.float64(values[i]).view(np.int64)) & ~_INDEX | i)
    return best & _INDEX


@inline
def _eliminate(
    gram: Pointer, size: int, k: int, p: int, factor: Pointer, pivots: Pointer, remainder: Pointer, weights: Pointer
) -> None:
    """Column k of L in gram ≈ L D Lᴴ, with 1 on its pivot p, as row k of `factor`; zero if nothing remains."""
    pivot = pivots[k] = remainder[p]
    inverse = 1 / pivot if pivot > NOTHING else 0.0
    column = shift(factor, k * size)
    for j in range(k):
        weights[j] = factor[j * size + p].conjugate() * pivots[j]
    row_product(size, column, weights, factor, (0, 0, 1, size), k, None, False)
    for i in range(size):
        left = remainder[i]
        entry = gram[p * size + i] - column[i]
        entry = (pivot if i == p else entry) * (inverse if left >= 0 else 0.0)
        column[i] = entry
        remainder[i] = -1.0 if i == p else left - _square(entry) * pivot


@inline
def _orthonormalise(
    column: Pointer, size: int, k: int, basis: Pointer, adjoint: Pointer, stride: int, overlaps: Pointer
) -> float:
    """Make row k of `basis` from `column`, by one pass of Gram–Schmidt. Returns the square of what was left of it."""
    row = shift(basis, k * size)
    if k > 0:
        row_product(min(stride, padded(k)), overlaps, column, adjoint, (0, 0, 1, stride), size, None, False)
    row_product(size, row, overlaps, basis, (0, 0, 1, size), k, None, False)
    norm = NOTHING
    for i in range(size):
        row[i] = column[i] - row[i]
        norm += _square(row[i])
    scale = 1 / np.sqrt(norm)
    for i in range(size):
        row[i] *= scale
        adjoint[i * stride + k] = row[i].conjugate()
    return norm


@inline
def leading_basis(
    gram: Pointer,
    size: int,
    most: int,
    keep_all: bool,
    basis: Pointer,
    adjoint: Pointer,
    stride: int,
    scratch: Pointer,
    reals: Pointer,
) -> tuple[int, float]:
    """Fill up to `most` rows of `basis` (most, size) and its `adjoint` (size, stride) from gram = M Mᴴ, transposed.

    Returns their number and the largest pivot. With `keep_all` there are always `most`, some perhaps zero. Both
    halves of the loop wait on long chains of dependent operations, and side by side the CPU overlaps them. One pass
    of Gram–Schmidt is enough, since no entry of a column exceeds its pivot.
    """
    remainder, pivots = reals, shift(reals, size)
    factor, weights, overlaps = shift(scratch, 2 * size), scratch, shift(scratch, size)
    for i in range(size):
        remainder[i] = gram[i * size + i].real * (1 + JITTER)
    for i in range(size * stride):
        adjoint[i] = 0
    for k in range(most):
        p = _largest(remainder, size)
        if k > 0 and not (keep_all or remainder[p] > NOTHING):
            return k, pivots[0]
        _eliminate(gram, size, k, p, factor, pivots, remainder, weights)
        _orthonormalise(shift(factor, k * size), size, k, basis, adjoint, stride, overlaps)
    return most, pivots[0]


@bare
def extend_basis(
    gram: Pointer,
    ranks: tuple[int, int],
    least: float,
    basis: Pointer,
    adjoint: Pointer,
    sizes: tuple[int, int],
    scratch: Pointer,
    reals: Pointer,
) -> int:
    """As `leading_basis`, from the first of `ranks` up to the second, while pivots exceed `least`. Returns the rank."""
    (rank, most), (size, stride), remainder, pivots = ranks, sizes, reals, shift(reals, sizes[0])
    factor, spare, overlaps = shift(scratch, 2 * size), scratch, shift(scratch, size)
    for i in range(size):
        remainder[i] = gram[i * size + i] * (1 + JITTER)
    for k in range(size):
        p = _largest(remainder, size)
        if rank >= most or not remainder[p] > least:
            break
        _eliminate(gram, size, k, p, factor, pivots, remainder, spare)
        left = _orthonormalise(shift(factor, k * size), size, rank, basis, adjoint, stride, overlaps)
        if left < _SHORTENED:
            for i in range(size):
                spare[i] = basis[rank * size + i] * (left > _SPANNED)
            _orthonormalise(spare, size, rank, basis, adjoint, stride, overlaps)
        rank += left > _SPANNED
    return rank
