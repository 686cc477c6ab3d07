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
# Many unknowns belong to places with tables of their own, which lean on a common one where their equations are few.
_FEW_UNKNOWNS = 250
_PER_FURTHER_UNKNOWN = 2
_MOST = 60_000
_MOST_DENSE = 1000  # unknowns; more are found by conjugate gradients, from the latest solution
_RESIDUAL = 5e-3
_MOST_ITERATIONS = 30
# Each table is drawn towards zero as by this many equations, so the simplest terms explain what the data leave open.
_RIDGE_COMMON = 1e-4
_RIDGE_SHORT = 1e-2
_RIDGE_OTHER = 0.3


def count(layout: Layout) -> int:
    """Of the equations of one fit."""
    unknowns = layout.features.freedom.count
    few = min(unknowns, _FEW_UNKNOWNS)
    return min(_FEWEST + _PER_UNKNOWN * few + _PER_FURTHER_UNKNOWN * (unknowns - few), _MOST)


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


def crossings(layout: Layout, states: np.ndarray, count: int, random: np.random.Generator) -> Moves:
    """At most so many changes of a random site to the state that it has in another of the configurations."""
    path, other = random.integers(len(states), size=(2, count))
    site = random.integers(layout.size, size=count)
    step = states[other, site] - states[path, site]
    changing = np.flatnonzero(step)
    sites = np.full((len(changing), layout.spots.sites.shape[1]), NONE)
    steps = np.zeros_like(sites)
    sites[:, 0] = site[changing]
    steps[:, 0] = step[changing]
    return Moves(path[changing], sites, steps)


def merged(moves: list[Moves], weights: list[np.ndarray]) -> tuple[Moves, np.ndarray]:
    """In the order of their configurations."""
    path, sites, steps = map(np.concatenate, zip(*moves, strict=True))
    order = np.argsort(path, kind="stable")
    return Moves(path[order], sites[order], steps[order]), np.concatenate(weights)[order]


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
    met = np.union1d(design.indices, [0])  # never none
    design = design[:, met]
    matrix = matrix[:, met]
    ridge = ridge[met]
    weighted = (design.T @ sparse.diags(weights)).tocsr()
    normal = (weighted @ design + sparse.diags(ridge)).tocsr()
    if len(ridge) <= _MOST_DENSE:
        factor = linalg.cho_factor(normal.toarray(), check_finite=False)
        return lambda wanted: matrix @ linalg.cho_solve(factor, weighted @ wanted, check_finite=False)
    scales = sparse.diags(1 / normal.diagonal())
    latest = np.zeros(len(ridge))

    def solve(wanted: np.ndarray) -> np.ndarray:
        latest[:] = cg(normal, weighted @ wanted, latest, rtol=_RESIDUAL, maxiter=_MOST_ITERATIONS, M=scales)[0]
        return matrix @ latest

    return solve
