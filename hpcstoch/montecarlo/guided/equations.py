"""Fitting a vector of tables to the differences that some moves should make to its sum."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg

from hpcstoch.montecarlo.guided.kernels.learning import Moves, list_readings
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.kernels.tables import NONE

_FEWEST = 500
_PER_UNKNOWN = 8
_MOST = 60_000
_MOST_DENSE = 1000  # unknowns; more are found by conjugate gradients
# Each table is drawn towards zero as by this many equations, so the simplest terms explain what the data leave open.
_RIDGE_COMMON = 1e-4
_RIDGE_SHORT = 1e-2
_RIDGE_OTHER = 0.3


def count(layout: Layout) -> int:
    """Of the equations of one fit."""
    return min(_FEWEST + _PER_UNKNOWN * layout.features.freedom.count, _MOST)


def jumps(layout: Layout, states: np.ndarray, path: np.ndarray, spot: np.ndarray, slot: np.ndarray) -> Moves:
    sites = layout.spots.sites[spot].astype(np.int64)
    steps = layout.grouping.steps[spot, slot].astype(np.int64)
    if not layout.model.unbounded:
        old = states[path[:, None], sites]
        steps = (old + steps) % layout.model.d - old
    return Moves(path.astype(np.int64), sites, steps)


def flips(layout: Layout, states: np.ndarray, count: int, random: np.random.Generator) -> Moves:
    """Of random sites to random states, whether the rules allow that or not."""
    d = layout.model.d
    path = np.sort(random.integers(len(states), size=count))
    sites = np.full((count, layout.spots.sites.shape[1]), NONE)
    steps = np.zeros_like(sites)
    sites[:, 0] = random.integers(layout.size, size=count)
    old = states[path, sites[:, 0]]
    steps[:, 0] = (old + random.integers(1, d, size=count)) % d - old
    return Moves(path, sites, steps)


def table_changes(layout: Layout, states: np.ndarray, moves: Moves) -> sparse.csr_matrix:
    """Times a vector, it gives what each move adds to that vector's sum."""
    terms = layout.features.terms
    held = np.diff(terms.first.astype(np.int64))[moves.sites] * (moves.sites != NONE)
    ends = np.append(0, np.cumsum(held.sum(axis=1)))
    indices = np.empty((ends[-1], 4), np.int64)
    weights = np.empty(indices.shape)
    list_readings(terms, states, moves, indices, weights)
    changes = sparse.csr_matrix((weights.ravel(), indices.ravel(), 4 * ends), (len(moves.path), layout.features.size))
    changes.eliminate_zeros()
    return changes


def least_squares(
    layout: Layout, changes: sparse.csr_matrix, weights: np.ndarray, free: np.ndarray | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """From wanted changes to the vector that best makes them; with `free`, by those unknowns alone."""
    freedom = layout.features.freedom
    ridge = np.where((freedom.width > 2) | layout.features.individual, _RIDGE_OTHER, _RIDGE_SHORT)
    ridge[freedom.common] = _RIDGE_COMMON
    matrix = freedom.matrix
    if free is not None:
        matrix = matrix[:, free]
        ridge = ridge[free]
    design = changes @ matrix
    weighted = (design.T @ sparse.diags(weights)).tocsr()
    normal = (weighted @ design + sparse.diags(ridge)).tocsr()
    if len(ridge) <= _MOST_DENSE:
        factor = linalg.cho_factor(normal.toarray(), check_finite=False)
        return lambda wanted: matrix @ linalg.cho_solve(factor, weighted @ wanted, check_finite=False)
    scales = sparse.diags(1 / normal.diagonal())
    return lambda wanted: matrix @ cg(normal, weighted @ wanted, rtol=2e-3, maxiter=60, M=scales)[0]
