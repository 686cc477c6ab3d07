"""All singular values of a small matrix, and its few leading vectors, by the method of Golub and Kahan.

LAPACK would apply every rotation to all the vectors. Here the rotations are only written down, and are afterwards
applied in reverse to the wanted ones. The values are accurate to the rounding of the greatest, as LAPACK's are.
"""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel

_EPSILON = 1e-16
_VANISHING = 1e-200  # a sum of squares below this counts as 0; the matrix's greatest entry is 1
_ROTATIONS = 8  # times n² are allowed, where about n² are needed


@bare_inline
def _rotation(f: float, g: float) -> tuple[float, float, float]:
    """The cosine and sine that turn (f, g) into (r, 0), and r."""
    r = math.sqrt(f * f + g * g)
    return (f / r, g / r, r) if r * r > _VANISHING else (1.0, 0.0, f)


@bare
def _reflector(x: np.ndarray) -> float:
    """Overwrite x with the v for which (1 − v·vᵀ)·x has only its first entry, and return that."""
    squares = 0.0
    for i in range(len(x)):
        squares += x[i] * x[i]
    if squares < _VANISHING:
        x[:] = 0.0
        return 0.0
    first = -math.copysign(math.sqrt(squares), x[0])
    factor = 1 / math.sqrt(squares - first * x[0])
    x[0] -= first
    for i in range(len(x)):
        x[i] *= factor
    return first


@bare
def _bidiagonalise(columns: np.ndarray, rows: np.ndarray, d: np.ndarray, e: np.ndarray, work: np.ndarray) -> None:
    """Leaves the left reflectors in columns[j, j:], and the right ones in rows[j, j + 1:]."""
    n, m = columns.shape
    for j in range(n):
        d[j] = _reflector(columns[j, j:])
        first, length = np.uint64(j), np.uint64(m - j)
        for c in range(j + 1, n):
            overlap = 0.0
            for i in range(length):
                overlap += columns[j, first + i] * columns[c, first + i]
            for i in range(length):
                columns[c, first + i] -= overlap * columns[j, first + i]
            rows[j, c] = columns[c, j]
        e[j] = _reflector(rows[j, j + 1 :])
        work[:] = 0.0
        for c in range(j + 1, n):
            weight = rows[j, c]
            for i in range(length):
                work[first + i] += weight * columns[c, first + i]
        for c in range(j + 1, n):
            weight = rows[j, c]
            for i in range(length):
                columns[c, first + i] -= weight * work[first + i]


@bare_inline
def _note(log: np.ndarray, at: int, i: int, c: float, s: float, left_c: float, left_s: float) -> None:
    log[at, 0], log[at, 1], log[at, 2], log[at, 3], log[at, 4] = c, s, left_c, left_s, i


@bare
def _sweep(d: np.ndarray, e: np.ndarray, low: int, high: int, shift: float, log: np.ndarray) -> None:
    """One step of QR iteration on the rows from `low` to `high`. Without a shift it also removes a zero from d."""
    if shift == 0:
        c, left_c, left_s = 1.0, 1.0, 0.0
        for i in range(low, high):
            c, s, r = _rotation(d[i] * c, e[i])
            if i > low:
                e[i - 1] = left_s * r
            left_c, left_s, d[i] = _rotation(left_c * r, d[i + 1] * s)
            _note(log, i - low, i, c, s, left_c, left_s)
        d[high], e[high - 1] = d[high] * c * left_c, d[high] * c * left_s
        return
    f, g = (d[low] - shift) * (d[low] + shift) / d[low], e[low]
    for i in range(low, high):
        c, s, r = _rotation(f, g)
        if i > low:
            e[i - 1] = r
        f, e[i], g, d[i + 1] = c * d[i] + s * e[i], c * e[i] - s * d[i], s * d[i + 1], c * d[i + 1]
        left_c, left_s, d[i] = _rotation(f, g)
        f, d[i + 1] = left_c * e[i] + left_s * d[i + 1], left_c * d[i + 1] - left_s * e[i]
        g, e[i + 1] = left_s * e[i + 1], left_c * e[i + 1]
        _note(log, i - low, i, c, s, left_c, left_s)
    e[high - 1] = f


@bare
def _diagonalise(d: np.ndarray, e: np.ndarray, log: np.ndarray) -> int:
    """Returns the number of rotations in the log, or −1 if it did not suffice."""
    negligible, high, count = 0.0, len(d) - 1, 0
    for i in range(len(d)):
        negligible = max(negligible, _EPSILON * (abs(d[i]) + abs(e[i])))
    while high > 0:
        low, singular = high, abs(d[high]) <= negligible
        while low > 0 and not abs(e[low - 1]) <= negligible:
            low -= 1
            singular |= abs(d[low]) <= negligible
        if low == high:
            high -= 1
            continue
        if count + high - low > len(log):
            return -1
        # The shift is the smaller singular value of the last two rows.
        a, b, c = abs(d[high - 1]), e[high - 1], abs(d[high])
        shift = 2 * a * c / (math.sqrt((a + c) ** 2 + b * b) + math.sqrt((a - c) ** 2 + b * b))
        _sweep(d, e, low, high, 0.0 if singular or shift * shift < _EPSILON * d[low] ** 2 else shift, log[count:])
        count += high - low
    return count


@bare
def _turn_back(vectors: np.ndarray, log: np.ndarray, side: int, reflectors: np.ndarray, work: np.ndarray) -> None:
    """From the diagonal matrix's vectors to the original's: the right ones for side 0, the left ones for side 1."""
    wanted = vectors.shape[1]
    for at in range(len(log) - 1, -1, -1):
        c, s, row, after = log[at, 2 * side], log[at, 2 * side + 1], np.uint64(log[at, 4]), np.uint64(log[at, 4] + 1)
        for k in range(wanted):
            x, y = vectors[row, k], vectors[after, k]
            vectors[row, k], vectors[after, k] = c * x - s * y, s * x + c * y
    length = len(vectors)
    for k in range(wanted):
        for i in range(length):
            work[i] = vectors[i, k]
        for j in range(len(reflectors) - 1, -1, -1):
            first, overlap = np.uint64(j + 1 - side), 0.0
            for i in range(np.uint64(length) - first):
                overlap += reflectors[j, first + i] * work[first + i]
            for i in range(np.uint64(length) - first):
                work[first + i] -= overlap * reflectors[j, first + i]
        for i in range(length):
            vectors[i, k] = work[i]


@kernel
def leading_triplets(columns: np.ndarray, u: np.ndarray, values: np.ndarray, v: np.ndarray) -> bool:
    """Of the matrix columnsᵀ, which is no wider than tall and is overwritten. Returns whether it converged.

    `values` gets all singular values, descending. u and v are zeros at first, and get as many vectors as they hold.
    """
    (n, m), scale = columns.shape, 1e-300
    for j in range(n):
        for i in range(m):
            scale = max(scale, abs(columns[j, i]))
    for j in range(n):
        for i in range(m):
            columns[j, i] /= scale
    rows, d, e, work = np.zeros((n, n)), np.empty(n), np.empty(n), np.empty(m)
    log = np.empty((_ROTATIONS * n * n, 5))
    _bidiagonalise(columns, rows, d, e, work)
    count = _diagonalise(d, e, log)
    if count < 0:
        return False
    for j in range(n):
        rank = 0
        for other in range(n):
            rank += abs(d[other]) > abs(d[j]) or (abs(d[other]) == abs(d[j]) and other < j)
        values[rank] = abs(d[j]) * scale
        if rank < u.shape[1]:
            u[j, rank], v[j, rank] = 1.0, math.copysign(1.0, d[j])
    _turn_back(v, log[:count], 0, rows, work)
    _turn_back(u, log[:count], 1, columns, work)
    return True
