"""Choosing the basis of a bond, and carrying an operator across it.

Tensors are (a, z, b), environments (bra, channel, ket), and the tensors of an operator (w, z′, z, v).
"""

import numpy as np
from scipy.linalg.lapack import dgesdd

from hpcstoch.equilibrium.svd import svd
from hpcstoch.kernels.dmrg.krylov import enrich, half_applied

_CUTOFF = 1e-13  # singular values below this are rounding


def extended(environment: np.ndarray, site: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """The environment one site further on."""
    b = tensor.shape[2]
    return (tensor.reshape(-1, b).T @ half_applied(environment, site, tensor)).reshape(b, -1, b)


def truncated(vectors: np.ndarray, labels: np.ndarray, chi: int) -> tuple[np.ndarray, np.ndarray, float]:
    """At most chi orthonormal rows that hold the columns of `vectors` best, their labels, and the weight left out.

    Entries with different `labels` are never mixed.
    """
    distinct = sorted(set(labels.tolist()))
    if len(distinct) == 1:
        u, values = _left_singular(vectors)
        basis, owners = u.T, labels[: len(values)]
    else:
        blocks = [np.flatnonzero(labels == label) for label in distinct if label >= 0]
        spectra = [_left_singular(vectors[rows]) for rows in blocks]
        values = np.concatenate([some for _, some in spectra])
        basis, owners, first = np.zeros((len(values), len(labels))), np.empty(len(values), int), 0
        for rows, (u, some) in zip(blocks, spectra, strict=True):
            basis[first : first + len(some), rows], owners[first : first + len(some)] = u.T, labels[rows[0]]
            first += len(some)
        order = np.argsort(-values, kind="stable")
        basis, owners, values = basis[order], owners[order], values[order]
    kept = min(chi, np.count_nonzero(values > _CUTOFF))
    return basis[:kept], owners[:kept], float(values[kept:] @ values[kept:])


def enriched(
    basis: np.ndarray, owners: np.ndarray, pushed: np.ndarray, labels: np.ndarray, extra: int
) -> tuple[np.ndarray, np.ndarray]:
    """The basis and its labels with up to `extra` more rows, which hold most of what is left of `pushed`.

    Those are the directions in which the generator would take the state. They let one site at a time grow a bond.
    """
    kept, room = len(basis), min(len(basis) + extra, len(labels))
    wider, more = np.empty((room, len(labels))), np.empty(room, int)
    wider[:kept], more[:kept] = basis, owners
    rest = pushed - basis.T @ (basis @ pushed)
    count = enrich(rest, labels, wider, more, kept, _CUTOFF**2 * np.vdot(pushed, pushed))
    return wider[:count], more[:count]


def _left_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK is called directly, because these matrices are often so small that NumPy's checks take as long."""
    u, values, _, failed = dgesdd(matrix, full_matrices=False)
    return svd(matrix)[:2] if failed else (u, values)
