"""The generator projected onto one site and the bases on either side of it.

`left` is (a′·w, a) and `right` is (b′, v·b): the generator's channels w and v between the basis states. `site` is
(z′·v, w·z). A vector is flat, with the axes (a, z, b).
"""

import numpy as np

from hpcstoch.kernels.compiler import helper, kernel


@helper
def _apply_site(site: np.ndarray, half: np.ndarray, out: np.ndarray) -> None:
    """out[a′] = site·half[a′]. Most entries of `site` are zero."""
    for a in range(half.shape[0]):
        for row in range(site.shape[0]):
            for b in range(half.shape[2]):
                out[a, row, b] = 0.0
            for column in range(site.shape[1]):
                entry = site[row, column]
                if entry != 0.0:
                    for b in range(half.shape[2]):
                        out[a, row, b] += entry * half[a, column, b]


@helper
def _orthogonalise(basis: np.ndarray, first: int, count: int, overlaps: np.ndarray) -> float:
    """Take basis[first:count] out of basis[count], add the overlaps to `overlaps`, and return the norm left."""
    new = basis[count]
    for k in range(first, count):
        overlap = 0.0
        for i in range(len(new)):
            overlap += basis[k, i] * new[i]
        for i in range(len(new)):
            new[i] -= overlap * basis[k, i]
        overlaps[k] += overlap
    square = 0.0
    for i in range(len(new)):
        square += new[i] * new[i]
    return np.sqrt(square)


@kernel
def arnoldi(
    left: np.ndarray,
    site: np.ndarray,
    right: np.ndarray,
    mask: np.ndarray,
    memory: int,
    basis: np.ndarray,
    projected: np.ndarray,
) -> int:
    """Extend the unit vector basis[0] to a Krylov basis inside `mask`, and return how many vectors were multiplied.

    L·basis[j] = Σ projected[j, k]·basis[k]; `projected` has shape (depth, depth + 1) and starts as zeros. Each vector
    is made orthogonal to the last `memory` ones; two are enough if L is symmetric.
    """
    a, b = left.shape[1], right.shape[0]
    d = basis.shape[1] // (a * b)
    half, full = np.empty((a, site.shape[1], b)), np.empty((a, site.shape[0], b))
    size = 0.0
    for j in range(len(projected)):
        np.dot(left, basis[j].reshape(a, d * b), half.reshape(left.shape[0], d * b))
        _apply_site(site, half, full)
        new = basis[j + 1]
        np.dot(full.reshape(a * d, right.shape[1]), right.T, new.reshape(a * d, b))
        for i in range(len(new)):
            new[i] *= mask[i]
        first = max(j + 1 - memory, 0)
        _orthogonalise(basis, first, j + 1, projected[j])
        norm = _orthogonalise(basis, first, j + 1, projected[j])  # once is not enough near convergence
        projected[j, j + 1] = norm
        size = max(size, norm, abs(projected[j, j]))
        if not norm > 1e-14 * size:
            return j + 1
        for i in range(len(new)):
            new[i] /= norm
    return len(projected)
