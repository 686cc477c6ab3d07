"""Two blocks contracted with each other and with the projectors on both sides, in χ⁷ operations and χ⁴ numbers.

            d
        k ─ B ─ s
    a ═ P   │m  Q ═ b
        l ─ A ─ r
            u

Each argument is a pair of arrays: for the even and the odd part of a (P and A) or of d (B and Q). The parities of k,
r and m are fixed, which fixes all others.
"""

import numpy as np

from hpcstoch.kernels.compiler import helper, kernel

Pair = tuple[np.ndarray, ...]


@helper
def _lower_half(left: np.ndarray, lower: np.ndarray, out: np.ndarray) -> int:
    """out[a, u, r, m] = Σ P[a, l]·A[l, urm], flat. Returns how many numbers that is."""
    size = left.shape[0] * lower.shape[1]
    if size:
        np.dot(left, lower, out[:size].reshape(left.shape[0], lower.shape[1]))
    return size


@helper
def _upper_half(right: np.ndarray, upper: np.ndarray, out: np.ndarray) -> int:
    """out[d, b, r, m] = Σ Q[br, s]·B[d, s, m], flat. Returns how many numbers that is."""
    size = 0
    for d in range(len(upper)):
        size += _lower_half(right, upper[d], out[size:])
    return size


@kernel
def add_merged(left: Pair, lower: Pair, upper: Pair, right: Pair, inner: int, out: np.ndarray) -> None:
    """out[au, db] += Σ P[k, a, l]·A[l, urm]·B[k, d, s, m]·Q[br, s], where rm takes `inner` values."""
    rows, columns = out.shape
    below, above, term = np.empty(rows * inner), np.empty(columns * inner), np.empty((rows, columns))
    for k in range(len(left[0])):
        filled_below = filled_above = 0
        for part in range(2):
            filled_below += _lower_half(left[part][k], lower[part], below[filled_below:])
            filled_above += _upper_half(right[part], upper[part][k], above[filled_above:])
        np.dot(below.reshape(rows, inner), above.reshape(columns, inner).T, term)
        for row in range(rows):
            for column in range(columns):
                out[row, column] += term[row, column]
