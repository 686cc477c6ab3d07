"""The greatest eigenvalue of a small symmetric matrix, which takes LAPACK over twice as long.

A tridiagonal matrix T is its diagonal d and the entries e[j] = T[j − 1, j], with e[0] = 0.
"""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, helper, kernel

_ROUNDING = 1e-15  # of an eigenvalue at most, relative to a bound on them all
_QUARTERINGS = 27  # of the range of the eigenvalues: as many as use up the bits of a double
_GAP_SHARE = 1e-3  # to which the gap is found
_INVERSE_ITERATIONS = 3  # each gains the gap over the rounding
_VANISHING = 1e-200  # a sum of squares or a pivot below this counts as 0


@bare
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@bare
def subtract(vector: np.ndarray, factor: float, other: np.ndarray) -> None:
    for i in range(len(vector)):
        vector[i] -= factor * other[i]


@bare_inline
def _pivot(diagonal: float, square: float, before: float) -> float:
    pivot = diagonal - square / before
    return pivot if abs(pivot) > _VANISHING else -_VANISHING


@bare
def _eigenvalue(d: np.ndarray, e: np.ndarray, rank: int, low: float, high: float, share: float) -> float:
    """Just above the eigenvalue that `rank` others exceed, to this share of its distance from `high`.

    The eigenvalues above x are as many as the negative pivots of x − T. Three x take no longer than one.
    """
    top = high
    for _ in range(_QUARTERINGS):
        step, first, second, third, one, two, three = (high - low) / 4, 1.0, 1.0, 1.0, 0, 0, 0
        for j in range(len(d)):
            first = _pivot(low + step - d[j], e[j] ** 2, first)
            second = _pivot(low + 2 * step - d[j], e[j] ** 2, second)
            third = _pivot(low + 3 * step - d[j], e[j] ** 2, third)
            one, two, three = one + (first < 0), two + (second < 0), three + (third < 0)
        low += step * ((one > rank) + (two > rank) + (three > rank))
        high = low + step
        if step < share * (top - high):
            break
    return high


@helper
def greatest_of_tridiagonal(d: np.ndarray, e: np.ndarray, vector: np.ndarray) -> tuple[float, float]:
    """The greatest eigenvalue, and a bound on the size of all. `vector`, a guess, becomes its unit vector."""
    bound, pivots = _VANISHING, np.empty(len(d))
    for j in range(len(d)):
        bound = max(bound, abs(d[j]) + abs(e[j]) + abs(e[(j + 1) % len(d)]))
    value = _eigenvalue(d, e, 0, -bound, bound, 0.0)
    for j in range(len(d)):  # of value − T, in units of the bound, and kept clear of 0
        pivot = (value - d[j]) / bound - ((e[j] / bound) ** 2 / pivots[j - 1] if j else 0.0)
        pivots[j] = max(pivot, 0.0) + _ROUNDING
    for _ in range(_INVERSE_ITERATIONS):
        for j in range(1, len(d)):
            vector[j] += e[j] / bound * vector[j - 1] / pivots[j - 1]
        for j in range(len(d) - 1, -1, -1):
            vector[j] = (vector[j] + (e[j + 1] / bound * vector[j + 1] if j + 1 < len(d) else 0.0)) / pivots[j]
        norm = math.sqrt(dot(vector, vector))
        for j in range(len(d)):
            vector[j] /= norm
    return value, bound


@bare
def _tridiagonalise(matrix: np.ndarray, d: np.ndarray, e: np.ndarray, w: np.ndarray, product: np.ndarray) -> None:
    """By Householder's method from the last row up. Row k is left with the v[:k] of its reflection 1 − v·vᵀ.

    A reflection takes v·wᵀ + w·vᵀ from the matrix. That is done in the same pass as the product with the next v.
    """
    v = matrix[-1]  # w is 0 at first
    for k in range(len(d) - 1, -1, -1):
        row = matrix[k]
        for j in range(k + 1):
            row[j] -= v[k] * w[j] + w[k] * v[j]
        d[k], e[k], squares = row[k], 0.0, dot(row[:k], row[:k])
        factor = 0.0
        if squares > _VANISHING:
            e[k] = -math.copysign(math.sqrt(squares), row[k - 1])
            factor = 1 / math.sqrt(squares - e[k] * row[k - 1])
            row[k - 1] -= e[k]
        for j in range(k):
            row[j] *= factor
        for i in range(k):
            total, own_v, own_w, other = 0.0, v[i], w[i], matrix[i]
            for j in range(k):
                other[j] -= own_v * w[j] + own_w * v[j]
                total += other[j] * row[j]
            product[i] = total
        v, half = row, dot(row[:k], product[:k]) / 2
        for j in range(k):
            w[j] = product[j] - half * v[j]


@kernel
def greatest_of_dense(matrix: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The greatest eigenvalue, its unit vector, and the gap to the next."""
    size, reflections = len(matrix), matrix.copy()
    d, e, vector = np.empty(size), np.empty(size), np.ones(size)
    _tridiagonalise(reflections, d, e, np.zeros(size), np.empty(size))
    for j in range(1, size):  # the eigenvector has these signs, so this guess cannot miss it
        vector[j] = math.copysign(1.0, e[j] * vector[j - 1])
    value, bound = greatest_of_tridiagonal(d, e, vector)
    for k in range(1, size):
        subtract(vector[:k], dot(reflections[k, :k], vector[:k]), reflections[k, :k])
    return value, vector, value - _eigenvalue(d, e, 1, -bound, value, _GAP_SHARE)
