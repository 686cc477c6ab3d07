"""The best few directions of a matrix, found without iterating.

For M of shape (dχ, many), a pivoted Cholesky factorisation of M Mᴴ picks χ rows of M and applies M to them. That is
Stewart's QLP approximation to the SVD: what is dropped is orthogonal to the kept part on the left and to the picked
rows on the right. Its cost is fixed and it cannot fail to converge. M Mᴴ squares the singular values, but the rows
of M are graded like them, and each row keeps its own relative precision.
"""

import numpy as np

from hpcstoch.kernels.compiler import inline
from hpcstoch.kernels.tebd.products import row_product
from hpcstoch.kernels.tebd.simd import Pointer, shift

# Added to the diagonal, relatively. A row whose remainder is lost in rounding then gets a direction of its own
# while there is room, from which a new singular value can grow however small the time step is.
_JITTER = 1e-14
_NOTHING = 1e-290


@inline
def _square(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@inline
def _largest(values: Pointer, size: int) -> tuple[int, float]:
    where, best = 0, values[0]
    for i in range(1, size):
        larger = values[i] > best
        where = i if larger else where
        best = values[i] if larger else best
    return where, best


@inline
def pivoted_cholesky(
    gram: Pointer, size: int, most: int, keep_all: bool, factor: Pointer, weights: Pointer, reals: Pointer
) -> tuple[int, float]:
    """Fill up to `most` rows of `factor` with the leading columns of L in gram ≈ L D Lᴴ, where L has unit pivots.

    Returns their number and the first pivot. With `keep_all` there are always `most`, some perhaps zero.
    """
    remainder, pivots = reals, shift(reals, size)
    for i in range(size):
        remainder[i] = gram[i * size + i].real * (1 + _JITTER)
    for k in range(most):
        p, pivot = _largest(remainder, size)
        usable = pivot > _NOTHING
        if k > 0 and not (usable or keep_all):
            return k, pivots[0]
        pivots[k] = pivot
        inverse = 1 / pivot if usable else 0.0
        column = shift(factor, k * size)
        for j in range(k):
            weights[j] = factor[j * size + p].conjugate() * pivots[j]
        row_product(size, column, weights, factor, (0, 0, 1, size), k, None, False)
        for i in range(size):
            entry = (pivot if i == p else gram[p * size + i] - column[i]) * inverse if remainder[i] >= 0 else 0.0
            column[i] = entry
            remainder[i] = -1.0 if i == p else remainder[i] - _square(entry) * pivot
    return most, pivots[0]


@inline
def orthonormalise(
    basis: Pointer, size: int, rank: int, adjoint: Pointer, stride: int, overlaps: Pointer, part: Pointer
) -> None:
    """Gram–Schmidt on the rows of `basis` (rank, size), in place; `adjoint` (size, stride) gets its adjoint.

    One pass is enough, since the rows come with unit pivots and no larger entries.
    """
    for i in range(size * stride):
        adjoint[i] = 0
    for k in range(rank):
        row = shift(basis, k * size)
        if k > 0:
            row_product(min(stride, (k + 3) & ~3), overlaps, row, adjoint, (0, 0, 1, stride), size, None, False)
        row_product(size, part, overlaps, basis, (0, 0, 1, size), k, None, False)
        norm = _NOTHING
        for i in range(size):
            row[i] -= part[i]
            norm += _square(row[i])
        scale = 1 / np.sqrt(norm)
        for i in range(size):
            row[i] *= scale
            adjoint[i * stride + k] = row[i].conjugate()
