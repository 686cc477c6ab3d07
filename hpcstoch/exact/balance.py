"""A generator in a gauge where it is as nearly symmetric as can easily be found.

e^{g}·L·e^{−g} has the same eigenvalues as L for any function g of the configuration, and the same product of left and
right eigenvectors. But where those two vectors are nearly orthogonal, as they are in a large system with a bias, the
eigenvalue is lost in rounding. With detailed balance some g makes L symmetric. Otherwise g is the sum over sites
that makes the total of all rates least.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order

from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.model import MOST_STATES
from hpcstoch.operators.gauge import least_sum

_ASYMMETRY = 1e-10  # rates there and back that differ by less, relatively, count as equal
_SAMPLE = 2**13  # jumps from which g is fitted: dozens of each kind
_GRAIN = 2.0**-20  # of the tables of g, whose sums and differences are then exact


@dataclass(frozen=True)
class Gauge:
    """`logs` is g. If the gauge makes L symmetric, `factors` has each √(rate back/rate) where L has the rate."""

    logs: np.ndarray
    factors: csr_matrix | None = None

    @property
    def symmetric(self) -> bool:
        return self.factors is not None

    def __call__(self, matrix: csr_matrix) -> csr_matrix:
        """A matrix in the gauge. It has entries only on the diagonal and where L has."""
        if self.factors is None:
            return _scaled(matrix, np.exp(self.logs[_rows(matrix)] - self.logs[matrix.indices]))
        if matrix.nnz == self.factors.nnz and np.array_equal(matrix.indices, self.factors.indices):
            return _scaled(matrix, self.factors.data)
        return _scaled(matrix, _entries(self.factors, _rows(matrix), matrix.indices))


def symmetrizing(matrix: csr_matrix) -> Gauge | None:
    """The gauge that makes an irreducible matrix symmetric, if there is one."""
    matrix.sort_indices()
    back = matrix.T.tocsr()
    if not (np.array_equal(matrix.indptr, back.indptr) and np.array_equal(matrix.indices, back.indices)):
        return None
    factors = matrix.copy()
    factors.data = np.sqrt(np.abs(back.data)) / np.sqrt(np.abs(matrix.data))
    # Sum their logarithms along a tree, in rounds that each double the distance covered.
    ancestors = breadth_first_order(matrix, 0)[1].clip(min=0)
    logs = np.append(0.0, np.log(_entries(factors, np.arange(1, len(ancestors)), ancestors[1:])))
    while ancestors.any():
        logs = logs + logs[ancestors]
        ancestors = ancestors[ancestors]
    mismatch = np.abs(logs[_rows(matrix)] - logs[matrix.indices] - np.log(factors.data)).max()
    return Gauge(logs, factors) if mismatch <= _ASYMMETRY + 1e-14 * np.abs(logs).max() else None


def best_gauge(matrix: csr_matrix, space: Space, members: np.ndarray) -> Gauge:
    """For the generator on one class, whose configurations have the numbers `members`."""
    if (gauge := symmetrizing(matrix)) is not None:
        return gauge
    targets = _rows(matrix)
    moving = np.flatnonzero(targets != matrix.indices)
    sample = moving if len(moving) <= _SAMPLE else np.random.default_rng(0).choice(moving, _SAMPLE)
    d = space.process.model.d
    features = np.eye(d)[:, 1:] if d <= MOST_STATES else np.arange(d, dtype=float)[:, None]
    after = space.configurations(members[targets[sample]])
    before = space.configurations(members[matrix.indices[sample]])
    jump, site = np.nonzero(after != before)
    changes = features[after[jump, site]] - features[before[jump, site]]
    width = features.shape[1]
    where = np.repeat(jump, width), (site[:, None] * width + np.arange(width)).ravel()
    gains = csr_matrix((changes.ravel(), where), (len(sample), after.shape[1] * width))
    tables = np.round(least_sum(matrix.data[sample], gains) / _GRAIN).reshape(-1, width) * _GRAIN @ features.T
    gauge = Gauge(space.summed(((site,), table) for site, table in enumerate(tables))[members])
    helps = gauge(matrix).data[moving].sum() < matrix.data[moving].sum()  # it may not, if the sample lacked a kind
    return gauge if helps else Gauge(np.zeros(len(members)))


def _rows(matrix: csr_matrix) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def _entries(matrix: csr_matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.empty(0)


def _scaled(matrix: csr_matrix, factors: np.ndarray) -> csr_matrix:
    return csr_matrix((matrix.data * factors, matrix.indices, matrix.indptr), matrix.shape)
