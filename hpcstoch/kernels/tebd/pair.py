"""`leading_basis` for two directions out of four, without loops."""

import numpy as np

from hpcstoch.kernels.tebd.simd import Pointer, inline
from hpcstoch.kernels.tebd.truncation import JITTER, NOTHING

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
    """Fill `basis` (2, 4) and `adjoint` (4, 2) from `gram` (4, 4), and return the larger pivot."""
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
