"""The leading singular vectors of a matrix that conserves parity, and where to cut them off."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcstoch.equilibrium.svd import svd

IMPURITY_FLOOR = 1e-7  # of a norm: to divide an impurity by smaller singular values would amplify its rounding
_NEGLIGIBLE = 2e-15  # of the largest singular value: below this is rounding
_CLEAR_GAP = 0.7  # singular values in a smaller ratio than this are not partners
_SPARE = 8  # vectors beyond those that may be kept, on which subspace iteration's convergence rests
_SMALL = 100  # rows or columns, up to which the compiled decomposition is the quickest
_PASSES = 2  # of subspace iteration, each through the matrix and its transpose

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]  # U, s, Vᵀ


@dataclass(frozen=True)
class Cut:
    """Keep at most `chi` states, and up to `slack` fewer if that finds a gap in the spectrum.

    Tied phases give nearly equal singular values. To keep one and drop its partner would favour one phase at every
    bond of the lattice, and so act as a field.
    """

    chi: int
    slack: int = 0

    def __call__(self, matrices: Sequence[np.ndarray]) -> tuple[list[Triplets], float]:
        """The kept triplets of the even and of the odd matrix, and the dropped fraction of the singular values' sum."""
        shared = all(matrix.size for matrix in matrices)
        parts = [_leading(matrix, self.chi, self.chi * (1 if shared else 2) + _SPARE) for matrix in matrices]
        values = np.concatenate([s for _, s, _ in parts])
        order = (-values).argsort(kind="stable")
        count = self._count(values[order])
        even = np.count_nonzero(order[:count] < len(parts[0][1]))
        kept = [(u[:, :n], s[:n], vh[:n]) for (u, s, vh), n in zip(parts, (even, count - even), strict=True)]
        return kept, float(values[order[count:]].sum() / values.sum()) if count else 1.0

    def _count(self, values: np.ndarray) -> int:
        """`values` descend."""
        rank = np.count_nonzero(values > _NEGLIGIBLE * values[:1])
        if rank <= self.chi or not self.slack:
            return min(int(rank), self.chi)
        counts = np.arange(self.chi, max(self.chi - self.slack, 1) - 1, -1)
        return int(counts[np.argmin(np.maximum(values[counts] / values[counts - 1], _CLEAR_GAP))])


def _leading(matrix: np.ndarray, chi: int, count: int) -> Triplets:
    """At least `count` leading values, if there are as many, and chi vectors. The last values may be rough."""
    if not matrix.size:
        return np.zeros((len(matrix), 0)), np.zeros(0), np.zeros((0, matrix.shape[1]))
    if min(matrix.shape) <= _SMALL and (found := _compiled(matrix, chi)):
        return found if min(matrix.shape) <= 2 * count else (found[0], found[1][:count], found[2])
    if min(matrix.shape) <= 2 * count:
        return svd(matrix)
    from scipy.linalg import qr

    rows = _random_rows(count, matrix.shape[1]) @ matrix.T
    for factor in (matrix, matrix.T) * _PASSES:
        rows = _independent(rows) @ factor
    basis = qr(rows.T, mode="economic", overwrite_a=True, check_finite=False)[0]
    v, s, uh = svd(matrix.T @ basis)
    return basis @ uh.T, s, v.T


@lru_cache(maxsize=8)
def _random_rows(count: int, length: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((length, count)).T


def _independent(rows: np.ndarray) -> np.ndarray:
    """Well-conditioned rows that span the same space: L of an LU decomposition, which costs far less than Q."""
    from scipy.linalg.lapack import dgetrf, dlaswp

    lower, pivots, _ = dgetrf(rows.T, overwrite_a=True)
    lower[: len(rows)] = np.tril(lower[: len(rows)], -1) + np.eye(len(rows))
    return dlaswp(lower, pivots, inc=-1, overwrite_a=True).T


def _compiled(matrix: np.ndarray, chi: int) -> Triplets | None:
    """All values, and chi vectors; None if they were not found."""
    from hpcstoch.equilibrium.trg.kernels.svd import leading_triplets

    tall = matrix.shape[0] > matrix.shape[1]
    columns = (matrix.T if tall else matrix).copy()
    long, short = (np.zeros((size, min(chi, len(columns)))) for size in columns.shape[::-1])
    values = np.empty(len(columns))
    if not leading_triplets(columns, long, values, short):
        return None
    return (long, values, short.T) if tall else (short, values, long.T)
