"""The generator projected onto one site and the bases on either side of it.

`left` is (a′, w, a) and `right` is (b′, v, b): the generator's channels w and v between the basis states. `site` is
(w, z′, z, v). A tensor is (a, z, b), and a vector is a flat tensor.
"""

import numpy as np

from hpcstoch.kernels.compiler import helper, kernel

_BREAKDOWN = 1e-15  # a new Krylov vector this short, beside the operator's entries, is rounding
_LEAST_STEPS = 5  # of Lanczos's method, between two looks at the residual
_BISECTIONS = 60  # more than the bits of a double


@helper
def _apply_left(left: np.ndarray, site: np.ndarray, vector: np.ndarray, inner: np.ndarray, half: np.ndarray) -> None:
    """half (a′·z′, v·b) = site·left·vector, by way of inner (a′·w, z·b). Most entries of `site` are zero."""
    count, channels, _ = left.shape
    _, d, _, onward = site.shape
    b = inner.shape[1] // d
    np.dot(left.reshape(count * channels, count), vector.reshape(count, d * b), inner)
    sources, targets = inner.ravel(), half.ravel()
    targets[:] = 0.0
    for w, after, before, v in np.ndindex(site.shape):
        entry = site[w, after, before, v]
        if entry != 0.0:
            for a in range(count):
                source = np.uint64(((a * channels + w) * d + before) * b)
                target = np.uint64(((a * d + after) * onward + v) * b)
                for k in range(np.uint64(b)):
                    targets[target + k] += entry * sources[source + k]


@kernel
def half_applied(left: np.ndarray, site: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """The generator's part up to this site applied to a tensor, shape (a′·z′, v·b)."""
    a, d, b = tensor.shape
    half = np.empty((a * d, site.shape[3] * b))
    _apply_left(left, site, tensor.ravel(), np.empty((a * site.shape[0], d * b)), half)
    return half


@kernel
def dense(left: np.ndarray, site: np.ndarray, right: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The matrix among these entries of a vector."""
    count, d, b = len(left), site.shape[1], len(right)
    joined = np.zeros((count * d, site.shape[3], count * d))
    for w, after, before, v in np.ndindex(site.shape):
        if site[w, after, before, v] != 0.0:
            for row, column in np.ndindex(count, count):
                joined[row * d + after, v, column * d + before] += site[w, after, before, v] * left[row, w, column]
    outer, inner, matrix = np.empty_like(entries), np.empty_like(entries), np.zeros((len(entries), len(entries)))
    for i, entry in enumerate(entries):
        outer[i], inner[i] = entry // b, entry % b
    for i in range(len(entries)):
        for v in range(site.shape[3]):
            first, second = joined[outer[i], v], right[inner[i], v]
            for j in range(len(entries)):
                matrix[i, j] += first[np.uint64(outer[j])] * second[np.uint64(inner[j])]
    return matrix


@helper
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@helper
def subtract(vector: np.ndarray, factor: float, other: np.ndarray) -> None:
    for i in range(len(vector)):
        vector[i] -= factor * other[i]


@kernel
def arnoldi(
    parts: tuple[np.ndarray, np.ndarray, np.ndarray],
    mask: np.ndarray,
    deflation: np.ndarray,
    basis: np.ndarray,
    projected: np.ndarray,
    steps: tuple[int, int],
    symmetric: bool,
) -> int:
    """Multiply the vectors basis[steps[0]:steps[1]], each giving the next, and return how many have been multiplied.

    A·basis[j] = Σ projected[j, k]·basis[k], and `projected` starts as zeros. A is the generator inside `mask`, less
    the outer product of the two rows of `deflation` if it has any. It stops early if the space is invariant.
    """
    left, site, right = parts
    a, d, b = len(left), site.shape[1], len(right)
    inner, half = np.empty((a * site.shape[0], d * b)), np.empty((a * d, site.shape[3] * b))
    for j in range(steps[0], steps[1]):
        new = basis[j + 1]
        _apply_left(left, site, basis[j], inner, half)
        np.dot(half, right.reshape(b, half.shape[1]).T, new.reshape(a * d, b))
        for i in range(len(new)):
            new[i] *= mask[i]
        if len(deflation):
            subtract(new, dot(deflation[1], basis[j]), deflation[0])
        for _ in range(2):  # once is not enough near convergence
            for k in range(max(j - 1, 0) if symmetric else 0, j + 1):
                overlap = dot(basis[k], new)
                subtract(new, overlap, basis[k])
                projected[j, k] += overlap
        norm = np.sqrt(dot(new, new))
        if not norm > _BREAKDOWN * (abs(projected[j, j]) + (projected[j - 1, j] if j else 0.0)):
            return j + 1
        projected[j, j + 1] = norm
        for i in range(len(new)):
            new[i] /= norm
    return steps[1]


@helper
def _exceeds_spectrum(projected: np.ndarray, shift: float, pivots: np.ndarray) -> bool:
    """Whether shift − T is positive definite, by its pivots from the last row up. T is tridiagonal."""
    below = 0.0
    for j in range(len(pivots) - 1, -1, -1):
        pivots[j] = shift - projected[j, j] - below
        if not pivots[j] > 0.0:
            return False
        below = projected[j - 1, j] ** 2 / pivots[j] if j else 0.0
    return True


@helper
def _greatest_of_tridiagonal(projected: np.ndarray, depth: int) -> tuple[float, np.ndarray]:
    """The greatest eigenvalue of `arnoldi`'s matrix for a symmetric operator, by bisection, and its unit vector."""
    low, radius = -np.inf, 0.0
    for j in range(depth):
        low, radius = max(low, projected[j, j]), max(radius, projected[j, j + 1])
    high, pivots, vector = low + 2 * radius + 4e-16 * abs(low) + 1e-300, np.ones(depth), np.ones(depth)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if _exceeds_spectrum(projected, middle, pivots) else (middle, high)
    _exceeds_spectrum(projected, high, pivots)
    for j in range(1, depth):
        vector[j] = vector[j - 1] * projected[j - 1, j] / pivots[j]
    norm = np.sqrt(dot(vector, vector))
    for j in range(depth):
        vector[j] /= norm
    return high, vector


@kernel
def lanczos(
    parts: tuple[np.ndarray, np.ndarray, np.ndarray],
    mask: np.ndarray,
    deflation: np.ndarray,
    guess: np.ndarray,
    most: int,
    reduction: float,
    enough: float,
) -> tuple[float, np.ndarray, float, float]:
    """The greatest eigenvalue of a symmetric operator, its vector, its residual, and the residual that was sought.

    That is `enough`, or the guess's own times `reduction` if more. It multiplies at most `most` vectors.
    """
    basis, projected = np.empty((most + 1, len(guess))), np.zeros((most, most + 1))
    basis[0] = 0.0
    subtract(basis[0], -1 / np.sqrt(dot(guess, guess)), guess)
    # Plain constants would have Numba compile `arnoldi` once more for each.
    depth: int = np.int64(0)  # type: ignore[assignment]
    symmetric: bool = np.bool_(True)  # type: ignore[assignment]
    while True:
        stop = min(depth + max(_LEAST_STEPS, depth // 4), most)
        depth = arnoldi(parts, mask, deflation, basis, projected, (depth, stop), symmetric)
        value, weights = _greatest_of_tridiagonal(projected, depth)
        enough, residual = max(enough, reduction * projected[0, 1]), projected[depth - 1, depth] * weights[-1]
        if depth == most or not residual > enough:
            vector = np.zeros(len(guess))
            for j in range(depth):
                subtract(vector, -weights[j], basis[j])
            return value, vector, residual, enough
