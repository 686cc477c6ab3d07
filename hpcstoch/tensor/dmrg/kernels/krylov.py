"""The generator projected onto one site and the bases on either side of it.

`site` is (w, z′, z, v), where w and v are the generator's channels to the left and to the right. The first on each side
holds no part of any term, so it is the identity between the orthonormal basis states. The others are given by `left`,
(a′, w − 1, a), and `right`, (b′, v − 1, b). A tensor is (a, z, b), and a vector is a flat tensor.
"""

import numpy as np

from hpcstoch.kernels.compiler import bare, helper, kernel
from hpcstoch.tensor.dmrg.kernels.symmetric import dot, greatest_of_tridiagonal, subtract

Parts = tuple[np.ndarray, np.ndarray, np.ndarray]  # left, site and right

_BREAKDOWN = 1e-15  # a new Krylov vector this short, beside the operator's entries, is rounding
_LEAST_STEPS = 6  # of Lanczos's method, between two looks at the residual


@bare
def _apply_site(
    site: np.ndarray, a: int, vector: np.ndarray, inner: np.ndarray, half: np.ndarray, first: np.ndarray
) -> None:
    """half (a′, z′, v, b) gains site·inner (a′, w − 1, z, b), in which `vector` is the channel w = 0. All are flat.

    If `first` is not empty, it takes the channel v = 0, and `half` is without it. Most entries of `site` are zero.
    """
    d, apart = site.shape[1], int(len(first) > 0)
    b = len(vector) // (a * d)
    for w in range(site.shape[0]):
        sources, channel, channels = (inner, w - 1, site.shape[0] - 1) if w else (vector, 0, 1)
        for v in range(site.shape[3]):
            targets, place, places = (half, v - apart, site.shape[3] - apart) if v >= apart else (first, 0, 1)
            for after in range(d):
                for before in range(d):
                    entry = site[w, after, before, v]
                    for row in range(a if entry != 0.0 else 0):
                        source = np.uint64(((row * channels + channel) * d + before) * b)
                        target = np.uint64(((row * d + after) * places + place) * b)
                        for k in range(np.uint64(b)):
                            targets[target + k] += entry * sources[source + k]


@kernel
def half_applied(left: np.ndarray, site: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """The generator's part up to this site applied to a tensor, shape (a′·z′, v·b)."""
    a, d, b = tensor.shape
    inner, half = np.empty((a * left.shape[1], d * b)), np.zeros((a * d, site.shape[3] * b))
    if len(inner):
        np.dot(left.reshape(len(inner), a), tensor.reshape(a, d * b), inner)
    _apply_site(site, a, tensor.ravel(), inner.ravel(), half.ravel(), np.empty(0))
    return half


@helper
def _workspace(parts: Parts) -> Parts:
    (a, w, _), d, (b, v, _) = parts[0].shape, parts[1].shape[1], parts[2].shape
    return np.empty((a * w, d * b)), np.empty((a * d, v * b)), np.zeros((a * d, b))


@helper
def _multiply(parts: Parts, mask: np.ndarray, vector: np.ndarray, out: np.ndarray, workspace: Parts) -> None:
    (left, site, right), (inner, half, rest) = parts, workspace
    if inner.size:
        np.dot(left.reshape(len(inner), len(left)), vector.reshape(len(left), inner.shape[1]), inner)
    flat, others = half.ravel(), rest.ravel()
    flat[:] = 0.0
    out[:] = 0.0
    _apply_site(site, len(left), vector, inner.ravel(), flat, out)
    if half.size:
        np.dot(half, right.reshape(len(right), half.shape[1]).T, rest)
    for i in range(len(out)):
        out[i] = (out[i] + others[i]) * mask[i]


@kernel
def applied(parts: Parts, mask: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The entries inside `mask` of the generator times a vector."""
    out = np.empty(len(vector))
    _multiply(parts, mask, vector, out, _workspace(parts))
    return out


@kernel
def dense(parts: Parts, entries: np.ndarray) -> np.ndarray:
    """The matrix among these entries of a vector."""
    left, site, right = parts
    count, d, b = len(left), site.shape[1], len(right)
    joined, identity = np.zeros((count * d, site.shape[3], count * d)), np.zeros((b, b))
    for i in range(b):
        identity[i, i] = 1.0
    for w, after, before, v in np.ndindex(site.shape):
        if site[w, after, before, v] != 0.0:
            for row, column in np.ndindex(count, count):
                factor = left[row, w - 1, column] if w else 1.0 * (row == column)
                joined[row * d + after, v, column * d + before] += site[w, after, before, v] * factor
    outer, inner, matrix = np.empty_like(entries), np.empty_like(entries), np.zeros((len(entries), len(entries)))
    for i, entry in enumerate(entries):
        outer[i], inner[i] = entry // b, entry % b
    for i in range(len(entries)):
        for v in range(site.shape[3]):
            first, second = joined[outer[i], v], right[inner[i], v - 1] if v else identity[inner[i]]
            for j in range(len(entries)):
                matrix[i, j] += first[np.uint64(outer[j])] * second[np.uint64(inner[j])]
    return matrix


@kernel
def arnoldi(
    parts: Parts,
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
    workspace = _workspace(parts)
    for j in range(steps[0], steps[1]):
        new = basis[j + 1]
        _multiply(parts, mask, basis[j], new, workspace)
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


@kernel
def lanczos(
    parts: Parts, mask: np.ndarray, deflation: np.ndarray, guess: np.ndarray, most: int, reduction: float, enough: float
) -> tuple[float, np.ndarray, float, float]:
    """The greatest eigenvalue of a symmetric operator, its unit vector, its residual, and the residual that was sought.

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
        d, e, weights = np.empty(depth), np.empty(depth), np.empty(depth)
        for j in range(depth):
            d[j], e[j], weights[j] = projected[j, j], projected[j - 1, j] if j else 0.0, j == 0
        value = greatest_of_tridiagonal(d, e, weights)[0]
        enough, residual = max(enough, reduction * projected[0, 1]), projected[depth - 1, depth] * weights[-1]
        if depth == most or not residual > enough:
            vector = np.zeros(len(guess))
            for j in range(depth):
                subtract(vector, -weights[j], basis[j])
            return value, vector / np.sqrt(dot(vector, vector)), residual, enough
