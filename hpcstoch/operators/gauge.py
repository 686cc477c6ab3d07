"""The final generator in a gauge where it is as nearly symmetric as local factors can make it.

e^{g}·L·e^{−g} has the same eigenvalues as L for any function g of the configuration, and the same product of left and
right eigenvectors. But where those two vectors are nearly orthogonal, as they are in a large system with a bias, the
eigenvalue is lost in rounding. The g that makes the sum of all rates least brings them together. With detailed
balance for an energy of sites and edges, it makes the generator symmetric.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import spsolve

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import COLDEST
from hpcstoch.model.quantities import Count
from hpcstoch.operators.jumps import fixed_increments
from hpcstoch.operators.terms import Generator, Term

_MAX_ENTRIES = 2**19  # of all tables, once widened by the neighbours of the sites that change
_EDGE_GAIN = 0.02  # edge factors widen the terms, so they must lower the sum of the rates by this fraction
_NEWTON_STEPS = 100  # where moves lead one way only, the sum has no least value, and each step gains a factor of e
_RIDGE = 1e-11  # added to the Hessian, relatively, because many choices of g give the same rates
_CONVERGED = 1e-12  # a step that changes no logarithm by more is the last
_LONGEST_STEP = 20.0  # in the logarithm of any rate, so that a first wild step cannot overflow
_ASYMMETRY = 1e-10  # rates there and back that differ by less, relatively, count as equal
_LEAST_LOG_AMPLITUDE = -10.0  # in a start, so that sweeps can still find every state


@dataclass(frozen=True)
class Local:
    """The n-th derivative by s of L[z, z − change] gains table[n][z], where z are the states of `sites`."""

    sites: tuple[int, ...]
    change: tuple[int, ...]
    table: np.ndarray  # (1 + highest derivative, d, ..., d)


Gauge = tuple[np.ndarray, np.ndarray]  # g, as tables of sites, (sites, d), and of edges, (edges, d, d)


def final_terms(generator: Generator, s: float, order: int = 1) -> list[Local]:
    """The terms of L, and of its derivatives by s up to this order, once every drive has ended."""
    values = np.vstack([generator.coefficients(generator.model.breaks()[-1:], s, n) for n in range(order + 1)])

    def table(term: Term) -> np.ndarray:
        return np.where(term.weight != 0, values[:, term.slot], 0.0) * term.weight

    terms = [Local(term.sites, term.change, table(term)) for term in generator.terms]
    return [term for term in terms if term.table.any()]


def balanced_terms(generator: Generator, s: float, order: int = 1) -> list[Local]:
    """The same in the best gauge. It is held fixed as s varies, so the derivatives need not be symmetric if L is."""
    staying, moves = _staying_and_moving(final_terms(generator, s, order))
    if _has_one_bath(generator) and (s == 0 or _tilt_keeps_balance(generator)):
        return staying + _geometric_means(moves)
    return staying + _best_balance(generator, moves)[0]


def gauged_terms(generator: Generator, s: float, order: int, with_edges: bool) -> tuple[list[Local], Gauge]:
    """The same, and the gauge itself, which has edge factors only if they are allowed and worthwhile."""
    staying, moves = _staying_and_moving(final_terms(generator, s, order))
    moves, gauge = _best_balance(generator, moves) if with_edges else _balance(generator, moves, False)[::2]
    return staying + moves, gauge


def equilibrium_log_weights(generator: Generator) -> Gauge | None:
    """ln of the stationary weights within any class, if the rates obey detailed balance for sites and edges."""
    lattice, model = generator.lattice, generator.model
    if _has_one_bath(generator):
        end, d = model.breaks()[-1], model.d
        sites, edges = (-model.betas(end)[0] * table for table in model.energy_tables(end))
        return np.broadcast_to(sites, (lattice.size, d)), np.broadcast_to(edges, (lattice.count(2), d, d))
    moves, (sites, edges) = _best_balance(generator, _staying_and_moving(final_terms(generator, 0.0, 0))[1])
    return (-2 * sites, -2 * edges) if is_symmetric(moves) else None


def unbiased_amplitudes(generator: Generator) -> np.ndarray:
    """A product (sites, d) near the square root of the stationary distribution; exact if that is a product too."""
    logs = -gauged_terms(generator, 0.0, 0, with_edges=False)[1][0]
    return np.exp((logs - logs.max(axis=1, keepdims=True)).clip(min=_LEAST_LOG_AMPLITUDE))


def is_symmetric(terms: list[Local], order: int = 0) -> bool:
    """Whether the sum of the terms equals its transpose (detailed balance), and so its derivatives to this order."""
    if not (moves := _staying_and_moving(terms)[1]):
        return True
    d = moves[0].table.shape[1]
    by_change: dict[frozenset[tuple[int, int]], list[Local]] = {}
    for move in moves:
        by_change.setdefault(frozenset(p for p in zip(move.sites, move.change, strict=True) if p[1]), []).append(move)
    for change, forward in by_change.items():
        backward = by_change.get(frozenset((site, -step) for site, step in change), [])
        sites = sorted({site for move in forward + backward for site in move.sites})
        if not backward or d ** len(sites) > _MAX_ENTRIES:
            return False
        states: dict[int, np.ndarray] = dict(zip(sites, np.indices((d,) * len(sites), sparse=True), strict=True))
        earlier = states | {site: (states[site] - step) % d for site, step in change}
        there = sum(_entries(move, states, order) for move in forward)
        back = sum(_entries(move, earlier, order) for move in backward)
        if not (np.abs(there - back) <= _ASYMMETRY * np.abs(there)).all():
            return False
    return True


def _staying_and_moving(terms: list[Local]) -> tuple[list[Local], list[Local]]:
    return [term for term in terms if not any(term.change)], [term for term in terms if any(term.change)]


def _entries(move: Local, states: dict[int, np.ndarray], order: int) -> np.ndarray:
    return np.array([table[tuple(states[site] for site in move.sites)] for table in move.table[: order + 1]])


def _has_one_bath(generator: Generator) -> bool:
    """Whether all moves are thermal, and end at one temperature above zero. They then obey detailed balance."""
    model = generator.model
    betas = model.betas(model.breaks()[-1])
    return not model.jumps and np.ptp(betas) == 0 and betas[0] < COLDEST / 2


def _tilt_keeps_balance(generator: Generator) -> bool:
    """The heat or entropy of all sites only shifts β. That of chosen sites acts like a second temperature."""
    count = generator.quantity
    return not isinstance(count, Count) or count.sites is None or fixed_increments(generator.model, count) is not None


def _geometric_means(moves: list[Local]) -> list[Local]:
    """With detailed balance, each thermal move takes the geometric mean of its rate and its reverse's."""
    by_change = {(move.sites, move.change[0]): move for move in moves}
    balanced = []
    for (sites, step), move in by_change.items():
        if reverse := by_change.get((sites, -step)):  # absent only if it underflows
            forth, back = move.table[0], np.roll(reverse.table[0], step, axis=0)
            relative = move.table / np.where(forth > 0, forth, 1.0)
            balanced.append(Local(sites, move.change, relative * (np.sqrt(forth) * np.sqrt(back))))
    return balanced


def _best_balance(generator: Generator, moves: list[Local]) -> tuple[list[Local], Gauge]:
    """With edge factors if they are worth the wider terms."""
    narrow, total, gauge = _balance(generator, moves, with_edges=False)
    edges, touching = generator.lattice.edges, _touching(generator.lattice, with_edges=True)
    entries = sum(generator.model.d ** len(_reach(move, touching, edges)[0]) for move in moves)
    if entries > _MAX_ENTRIES or is_symmetric(narrow):
        return narrow, gauge
    wide, wide_total, wide_gauge = _balance(generator, moves, with_edges=True)
    return (wide, wide_gauge) if wide_total < (1 - _EDGE_GAIN) * total or is_symmetric(wide) else (narrow, gauge)


def _touching(lattice: Lattice, with_edges: bool) -> list[list[int]]:
    """For each site, the edges with factors that end at it."""
    touching: list[list[int]] = [[] for _ in range(lattice.size)]
    for number, edge in enumerate(lattice.edges.tolist() if with_edges else ()):
        for site in edge:
            touching[site].append(number)
    return touching


def _reach(move: Local, touching: list[list[int]], edges: np.ndarray) -> tuple[tuple[int, ...], list[int]]:
    """The sites on which a move's change of g depends, and the edges that it alters."""
    altered = sorted({e for site, step in zip(move.sites, move.change, strict=True) if step for e in touching[site]})
    return tuple(dict.fromkeys([*move.sites, *edges[altered].ravel().tolist()])), altered


def _balance(generator: Generator, moves: list[Local], with_edges: bool) -> tuple[list[Local], float, Gauge]:
    """The moves in the best gauge g = Σ u[site, z] + Σ v[edge, z, z′], the mean total rate there, and u and v."""
    d, edges, touching = generator.model.d, generator.lattice.edges, _touching(generator.lattice, with_edges)
    first_edge, count = len(touching) * d, 0
    gauge = np.zeros(first_edge + len(edges) * d * d)
    tables = gauge[:first_edge].reshape(-1, d), gauge[first_edge:].reshape(-1, d, d)  # views
    moves = [move for move in moves if move.table[0].any()]
    if not moves:
        return [], 0.0, tables
    widened, rates, rows, columns, signs = [], [], [], [], []
    for move in moves:
        sites, altered = _reach(move, touching, edges)
        added = len(sites) - len(move.sites)
        table = move.table.reshape(move.table.shape + (1,) * added) * np.ones((d,) * len(sites))
        change, possible = move.change + (0,) * added, np.nonzero(table[0])
        after = dict(zip(sites, possible, strict=True))
        before = {site: after[site] - step for site, step in zip(sites, change, strict=True)}
        for sign, z in ((1.0, after), (-1.0, before)):
            features = [site * d + z[site] for site, step in zip(sites, change, strict=True) if step]
            features += [first_edge + (e * d + z[edges[e, 0]]) * d + z[edges[e, 1]] for e in altered]
            columns += features
            rows.append(np.tile(count + np.arange(len(possible[0])), len(features)))
            signs.append(np.full(len(rows[-1]), sign))
        widened.append((Local(sites, change, table), possible, count))
        rates.append(table[0][possible] / d ** len(sites))
        count += len(possible[0])
    gains = csr_matrix((np.concatenate(signs), (np.concatenate(rows), np.concatenate(columns))))
    gauge[: gains.shape[1]] = _least_sum(np.concatenate(rates), gains)
    logs = gains @ gauge[: gains.shape[1]]
    for move, possible, start in widened:
        for table in move.table:
            table[possible] *= np.exp(logs[start : start + len(possible[0])])
    return [move for move, _, _ in widened], float(np.concatenate(rates) @ np.exp(logs)), tables


def _least_sum(rates: np.ndarray, gains: csr_matrix) -> np.ndarray:
    """The g that minimises Σ rates·e^{gains·g}, by Newton's method. The sum is convex."""
    gauge = np.zeros(gains.shape[1])
    for _ in range(_NEWTON_STEPS):
        flows = rates * np.exp(gains @ gauge)
        hessian = gains.T @ diags(flows) @ gains
        ridge = diags(_RIDGE * hessian.diagonal() + 1e-300)
        step = -np.atleast_1d(spsolve((hessian + ridge).tocsc(), gains.T @ flows))
        changes = gains @ step
        longest = np.abs(changes).max()
        if not longest > _CONVERGED:
            return gauge + np.nan_to_num(step)
        fraction = min(1.0, _LONGEST_STEP / longest)
        while fraction * longest > 0.1 and flows @ np.expm1(fraction * changes) > 0:
            fraction /= 2
        gauge += fraction * step
    return gauge
