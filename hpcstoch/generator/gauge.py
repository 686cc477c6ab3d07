"""The final generator in a frame where it is as nearly symmetric as local factors can make it.

e^{g}·L·e^{−g} has the same eigenvalues as L for any function g of the configuration, and the same product of left and
right eigenvectors. But where those two vectors are nearly orthogonal, as they are in a large system with a bias, the
eigenvalue is lost in rounding. The g that makes the sum of all rates least brings them together. With detailed
balance for an energy of sites and edges, it makes the generator symmetric.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import spsolve

from hpcstoch.generator.terms import Generator, Term

_MAX_ENTRIES = 2**19  # of all tables, once widened by the neighbours of the sites that change
_EDGE_GAIN = 0.02  # edge factors widen the terms, so they must lower the sum of the rates by this fraction


@dataclass(frozen=True)
class Local:
    """L[z, z − change] gains table[0][z], where z are the states of `sites`, and dL/ds gains table[1][z]."""

    sites: tuple[int, ...]
    change: tuple[int, ...]
    table: np.ndarray  # (2, d, ..., d)


def final_terms(generator: Generator, s: float) -> list[Local]:
    """The terms of L and dL/ds once every drive has ended."""
    values = np.array([generator.final_coefficients(s), generator.final_coefficients(s, order=1)])

    def table(term: Term) -> np.ndarray:
        return np.where(term.weight != 0, values[:, term.slot], 0.0) * term.weight

    terms = [Local(term.sites, term.change, table(term)) for term in generator.terms]
    return [term for term in terms if term.table.any()]


def balanced_terms(generator: Generator, s: float) -> list[Local]:
    terms, model = final_terms(generator, s), generator.model
    staying, moves = [t for t in terms if not any(t.change)], [t for t in terms if any(t.change)]
    if not moves:
        return staying
    if not model.jumps:
        return staying + _geometric_means(moves)
    edges = generator.lattice.edges
    touching: list[list[int]] = [[] for _ in range(generator.lattice.size)]
    for number, edge in enumerate(edges.tolist()):
        for site in edge:
            touching[site].append(number)
    narrow, total, _ = _balance(moves, [[] for _ in touching], edges, model.d)
    if sum(model.d ** len(_reach(move, touching, edges)[0]) for move in moves) > _MAX_ENTRIES:
        return staying + narrow
    wide, wide_total, _ = _balance(moves, touching, edges, model.d)
    worthwhile = wide_total < (1 - _EDGE_GAIN) * total or (is_symmetric(wide) and not is_symmetric(narrow))
    return staying + (wide if worthwhile else narrow)


def unbiased_amplitudes(generator: Generator) -> np.ndarray:
    """A product (sites, d) near the square root of the stationary distribution; exact if that is a product too."""
    lattice, model = generator.lattice, generator.model
    moves = [term for term in final_terms(generator, 0.0) if any(term.change)]
    if model.jumps and moves:
        frame = _balance(moves, [[] for _ in range(lattice.size)], lattice.edges, model.d)[2]
        logs = -np.pad(frame, (0, lattice.size * model.d - len(frame))).reshape(lattice.size, model.d)
    else:
        logs = (
            -model.fixed_beta / 2 * np.broadcast_to(model.energy_tables(model.breaks()[-1])[0], (lattice.size, model.d))
        )
    return np.exp((logs - logs.max(axis=1, keepdims=True)).clip(min=-10.0))


def is_symmetric(terms: list[Local]) -> bool:
    """Whether the sum of the terms equals its transpose, so that it obeys detailed balance."""
    moves = [term for term in terms if any(term.change)]
    if not moves:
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
        there = sum(move.table[0][tuple(states[site] for site in move.sites)] for move in forward)
        back = sum(move.table[0][tuple(earlier[site] for site in move.sites)] for move in backward)
        if not (np.abs(there - back) <= 1e-10 * there).all():
            return False
    return True


def _geometric_means(moves: list[Local]) -> list[Local]:
    """Thermal moves obey detailed balance, so each takes the geometric mean of its rate and its reverse's."""
    by_change = {(move.sites, move.change[0]): move for move in moves}
    balanced = []
    for (sites, step), move in by_change.items():
        if reverse := by_change.get((sites, -step)):  # absent only if it underflows
            means = np.sqrt(np.abs(move.table)) * np.sqrt(np.abs(np.roll(reverse.table, step, axis=1)))
            balanced.append(Local(sites, move.change, np.sign(move.table) * means))
    return balanced


def _reach(move: Local, touching: list[list[int]], edges: np.ndarray) -> tuple[tuple[int, ...], list[int]]:
    """The sites on which a move's change of g depends, and the edges that it alters."""
    altered = sorted({e for site, step in zip(move.sites, move.change, strict=True) if step for e in touching[site]})
    return tuple(dict.fromkeys([*move.sites, *edges[altered].ravel().tolist()])), altered


def _balance(
    moves: list[Local], touching: list[list[int]], edges: np.ndarray, d: int
) -> tuple[list[Local], float, np.ndarray]:
    """The moves in the best frame g = Σ u[site, z] + Σ v[edge, z, z′], the mean total rate there, and u and v."""
    first_edge, count = len(touching) * d, 0
    widened, rates, rows, columns, signs = [], [], [], [], []
    for move in moves:
        sites, altered = _reach(move, touching, edges)
        added = len(sites) - len(move.sites)
        table = np.broadcast_to(move.table.reshape(move.table.shape + (1,) * added), (2,) + (d,) * len(sites)).copy()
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
    frame = _least_sum(np.concatenate(rates), gains)
    logs = gains @ frame
    for move, possible, start in widened:
        for table in move.table:
            table[possible] *= np.exp(logs[start : start + len(possible[0])])
    return [move for move, _, _ in widened], float(np.concatenate(rates) @ np.exp(logs)), frame


def _least_sum(rates: np.ndarray, gains: csr_matrix) -> np.ndarray:
    """The g that minimises Σ rates·e^{gains·g}, by Newton's method. The sum is convex."""
    frame = np.zeros(gains.shape[1])
    for _ in range(100):
        flows = rates * np.exp(gains @ frame)
        hessian = gains.T @ diags(flows) @ gains
        ridge = diags(1e-11 * hessian.diagonal() + 1e-300)  # many choices of g give the same rates
        step = -np.atleast_1d(spsolve((hessian + ridge).tocsc(), gains.T @ flows))
        changes = gains @ step
        longest = np.abs(changes).max()
        if not longest > 1e-12:
            break
        fraction = min(1.0, 20 / longest)
        while fraction * longest > 0.1 and flows @ np.expm1(fraction * changes) > 0:
            fraction /= 2
        frame += fraction * step
    return frame
