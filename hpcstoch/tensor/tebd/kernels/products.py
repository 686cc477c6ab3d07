"""Small matrix products, cut into register tiles. Rows are padded with zeros to a multiple of four, or are two long."""

from hpcstoch.kernels.compiler import bare
from hpcstoch.tensor.tebd.kernels.simd import WIDE_REGISTERS, Pointer, inline, shift, tile

Strides = tuple[int, int, int, int]  # (c_row, a_row, a_step, b_step), as for `tile`
_BAND = 16  # rows of a Gram matrix that are found together: as many as the widest tile has columns


@inline
def padded(size: int) -> int:
    return (size + 3) & ~3


@inline
def row_product(
    columns: int, c: Pointer, a: Pointer, b: Pointer, strides: Strides, depth: int, pick: Pointer, conjugate: bool
) -> None:
    """One row of c = a·b."""
    if columns == 2:
        tile(1, 2, c, a, b, strides, depth, pick, conjugate)
        return
    j = 0
    while j + 16 <= columns:
        tile(1, 16, shift(c, j), a, shift(b, j), strides, depth, pick, conjugate)
        j += 16
    if columns & 8:
        tile(1, 8, shift(c, j), a, shift(b, j), strides, depth, pick, conjugate)
        j += 8
    if columns & 4:
        tile(1, 4, shift(c, j), a, shift(b, j), strides, depth, pick, conjugate)


@inline
def _four_rows(columns: int, c: Pointer, a: Pointer, b: Pointer, strides: Strides, depth: int, conjugate: bool) -> None:
    if columns == 2:
        tile(4, 2, c, a, b, strides, depth, None, conjugate)
        return
    j = 0
    while WIDE_REGISTERS and j + 16 <= columns:
        tile(4, 16, shift(c, j), a, shift(b, j), strides, depth, None, conjugate)
        j += 16
    while j + 8 <= columns:
        tile(4, 8, shift(c, j), a, shift(b, j), strides, depth, None, conjugate)
        j += 8
    if columns & 4:
        tile(4, 4, shift(c, j), a, shift(b, j), strides, depth, None, conjugate)


@inline
def product(
    rows: int, columns: int, c: Pointer, a: Pointer, b: Pointer, strides: Strides, depth: int, conjugate: bool
) -> None:
    """c = a·b, of shape (rows, columns)."""
    c_row, a_row, _, _ = strides
    whole = rows & ~3
    for quartet in range(whole >> 2):
        _four_rows(columns, shift(c, 4 * quartet * c_row), shift(a, 4 * quartet * a_row), b, strides, depth, conjugate)
    for i in range(whole, rows):
        row_product(columns, shift(c, i * c_row), shift(a, i * a_row), b, strides, depth, None, conjugate)


@inline
def gram_matrix(gram: Pointer, matrix: Pointer, size: int, rows: int) -> None:
    """gram = matrixᴴ·matrix, for a matrix (rows, size). Large ones are multiplied out only up to the diagonal."""
    first = 0
    while first < size:
        last = size if size - first < _BAND + 8 else first + _BAND
        strides = (size, 1, size, size)
        product(last - first, last, shift(gram, first * size), shift(matrix, first), matrix, strides, rows, True)
        for j in range(first):
            for i in range(first, last):
                gram[j * size + i] = gram[i * size + j].conjugate()
        first = last


@inline
def combine_rows(
    planes: int, columns: int, c: Pointer, a: Pointer, b: Pointer, plane: int, depth: int, pick: Pointer
) -> None:
    """The same sum of picked rows of b, Σ_k a[k]·b[pick[k]], in each of some planes that lie `plane` apart."""
    strides = (0, 0, 1, columns)
    if depth == 2:  # the commonest gate, for which a loop over k would cost more than its body
        for i in range(planes):
            row_product(columns, shift(c, i * plane), a, shift(b, i * plane), strides, 2, pick, False)
    else:
        for i in range(planes):
            row_product(columns, shift(c, i * plane), a, shift(b, i * plane), strides, depth, pick, False)


@inline
def dot(x: Pointer, y: Pointer, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += x[i] * y[i]
    return total


# Each inlined product takes seconds to compile. These two are for matrices so large that a call costs nothing.


@bare
def large_product(rows: int, columns: int, c: Pointer, a: Pointer, b: Pointer, strides: Strides, depth: int) -> None:
    product(rows, columns, c, a, b, strides, depth, False)


@bare
def large_gram(gram: Pointer, matrix: Pointer, size: int, rows: int) -> None:
    gram_matrix(gram, matrix, size, rows)
