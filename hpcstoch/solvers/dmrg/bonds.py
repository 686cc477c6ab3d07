"""Cutting a bond."""

import numpy as np
from scipy.linalg.lapack import dgesdd

from hpcstoch.equilibrium.svd import svd

_CUTOFF = 1e-13  # singular values below this are rounding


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
    return np.ascontiguousarray(basis[:kept]), owners[:kept], float(values[kept:] @ values[kept:])


def _left_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK is called directly, because these matrices are often so small that NumPy's checks take as long."""
    u, values, _, failed = dgesdd(matrix, full_matrices=False)
    return svd(matrix)[:2] if failed else (u, values)
