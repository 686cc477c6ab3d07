"""The final generator in a gauge where it is as nearly symmetric as local factors can make it.

e^{g}·L·e^{−g} has the same eigenvalues as L for any function g of the configuration, and the same product of left and
right eigenvectors. But where those two vectors are nearly orthogonal, as they are in a large system with a bias, the
eigenvalue is lost in rounding. The g that makes the sum of all rates least brings them together. It has a table on
each site and, where that pays, on each edge and each place of the energy. With detailed balance for an energy on
those places, it makes the generator symmetric.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import spsolve

from hpcstoch.model.lattice import EDGES
from hpcstoch.model.model import COLDEST, Model
from hpcstoch.model.placed import PlacedSum, PlacedTables
from hpcstoch.model.quantities import Count
from hpcstoch.model.rule import HEAT
from hpcstoch.operators.jumps import fixed_increments
from hpcstoch.operators.terms import Generator

_MOST_ENTRIES = 2**19  # of all tables, once widened by the clusters that hold the sites that change
_CLUSTER_GAIN = 0.02  # factors on clusters widen the terms, so they must lower the sum of the rates by this fraction
_NEWTON_STEPS = 100  # where moves lead one way only, the sum has no least value, and each step gains a factor of e
_RIDGE = 1e-11  # added to the Hessian, relatively, because many choices of g give the same rates
_CONVERGED = 1e-12  # a step that changes no logarithm by more is the last
_LONGEST_STEP = 20.0  # in the logarithm of any rate, so that a first wild step cannot overflow
_SAFE_STEP = 0.1  # in the same; Newton's model of the sum is good over a step this short
_ASYMMETRY = 1e-10  # rates there and back that differ by less, relatively, count as equal
_LEAST_LOG_AMPLITUDE = -10.0  # in a start, so that sweeps can still find every state


@dataclass(frozen=True)
class Local:
    """The n-th derivative by s of L[z, z − change] gains table[n][z], where z are the states of `sites`."""

    sites: tuple[int, ...]
    change: tuple[int, ...]
    table: np.ndarray  # (1 + highest derivative, d, ..., d)

    @property
    def steps(self) -> dict[int, int]:
        """What is added to the state of each site that changes."""
        return {site: step for site, step in zip(self.sites, self.change, strict=True) if step}


class _Balance(NamedTuple):
    moves: list[Local]  # in the gauge
    gauge: PlacedSum
    total_rate: float  # the mean over all configurations


def final_terms(generator: Generator, s: float, order: int = 1) -> list[Local]:
    """The terms of L, and of its derivatives by s up to this order, once every drive has ended."""
    end = generator.model.breaks()[-1:]
    coefficients = np.vstack([generator.coefficients(end, s, n) for n in range(order + 1)])
    terms = []
    for term in generator.terms:
        table = np.where(term.weight != 0, coefficients[:, term.slot], 0.0) * term.weight
        if table.any():
            terms.append(Local(term.sites, term.change, table))
    return terms


def balanced_terms(generator: Generator, s: float, order: int = 1) -> list[Local]:
    """The same in the best gauge. It is held fixed as s varies, so the derivatives need not be symmetric if L is."""
    return in_best_gauge(generator, s, order)[0]


def in_best_gauge(generator: Generator, s: float, order: int) -> tuple[list[Local], PlacedSum]:
    """The same, and the gauge itself."""
    model = generator.model
    if not (_obeys_detailed_balance(model) and (s == 0 or _tilt_keeps_balance(generator))):
        return gauged_terms(generator, s, order, with_clusters=True)
    end = model.breaks()[-1]
    beta = model.betas(end)[0]
    count = generator.quantity
    if isinstance(count, Count) and fixed_increments(model, count) is None:  # a jump adds ΔE, or −βΔE
        beta += 2 * s * (1 if count.name == HEAT else -beta)
    staying, moves = _staying_and_moving(final_terms(generator, s, order))
    return staying + _geometric_means(moves), PlacedSum.of(model.energy, generator.lattice, model.d, end).scaled(
        beta / 2
    )


def gauged_terms(generator: Generator, s: float, order: int, with_clusters: bool) -> tuple[list[Local], PlacedSum]:
    """The same from a fit, whose gauge has factors on clusters only if they are allowed and worthwhile."""
    staying, moves = _staying_and_moving(final_terms(generator, s, order))
    balance = _best_balance(generator, moves) if with_clusters else _Factors(generator, []).balance(moves)
    return staying + balance.moves, balance.gauge


def equilibrium_log_weights(generator: Generator) -> PlacedSum | None:
    """ln of the stationary weights within any class, if the rates obey detailed balance for a local energy."""
    model = generator.model
    if _obeys_detailed_balance(model):
        end = model.breaks()[-1]
        return PlacedSum.of(model.energy, generator.lattice, model.d, end).scaled(-model.betas(end)[0])
    balance = _best_balance(generator, _staying_and_moving(final_terms(generator, 0.0, 0))[1])
    return balance.gauge.scaled(-2) if is_symmetric(balance.moves) else None


def unbiased_amplitudes(generator: Generator) -> np.ndarray:
    """A product (sites, d) near the square root of the stationary distribution; exact if that is a product too."""
    logs = -gauged_terms(generator, 0.0, 0, with_clusters=False)[1].on_sites
    return np.exp((logs - logs.max(axis=1, keepdims=True)).clip(min=_LEAST_LOG_AMPLITUDE))


def is_symmetric(terms: list[Local], order: int = 0) -> bool:
    """Whether the sum of the terms equals its transpose (detailed balance), and so its derivatives to this order."""
    by_steps: dict[frozenset[tuple[int, int]], list[Local]] = {}
    for move in _staying_and_moving(terms)[1]:
        by_steps.setdefault(frozenset(move.steps.items()), []).append(move)
    for steps, forward in by_steps.items():
        backward = by_steps.get(frozenset((site, -step) for site, step in steps), [])
        sites = sorted({site for move in forward + backward for site in move.sites})
        d = forward[0].table.shape[1]
        if not backward or d ** len(sites) > _MOST_ENTRIES:
            return False
        after: dict[int, np.ndarray] = dict(zip(sites, np.indices((d,) * len(sites), sparse=True), strict=True))
        before = after | {site: (after[site] - step) % d for site, step in steps}
        there = sum(_entries(move, after, order) for move in forward)
        back = sum(_entries(move, before, order) for move in backward)
        if not (np.abs(there - back) <= _ASYMMETRY * np.abs(there)).all():
            return False
    return True


def _staying_and_moving(terms: list[Local]) -> tuple[list[Local], list[Local]]:
    return [term for term in terms if not any(term.change)], [term for term in terms if any(term.change)]


def _entries(move: Local, states: dict[int, np.ndarray], order: int) -> np.ndarray:
    return np.array([table[tuple(states[site] for site in move.sites)] for table in move.table[: order + 1]])


def _obeys_detailed_balance(model: Model) -> bool:
    """Whether the rules' form shows it for the energy, and they end at one temperature above zero."""
    betas = model.betas(model.breaks()[-1])
    return model.balanced and np.ptp(betas) == 0 and betas[0] < COLDEST / 2


def _tilt_keeps_balance(generator: Generator) -> bool:
    """It does if each jump adds as much as the jump back. The heat or entropy of all sites only shifts β."""
    count = generator.quantity
    if not isinstance(count, Count):
        return True
    if fixed_increments(generator.model, count) is None:
        return count.sites is None

    def jumps(way: int) -> Counter:
        return Counter(
            (r.places, r.rate, r.acceptance, r.neighbours, (r.before, r.after)[::way], r.increment(count.name))
            for r in generator.model.rules
        )

    return jumps(1) == jumps(-1)


def _geometric_means(moves: list[Local]) -> list[Local]:
    """With detailed balance, each move takes the geometric mean of its rate and that of its twin, on the same sites."""
    summed: dict[tuple[tuple[int, ...], tuple[int, ...]], np.ndarray] = {}
    for move in moves:
        summed[move.sites, move.change] = summed.get((move.sites, move.change), 0.0) + move.table
    balanced = []
    for (sites, change), table in summed.items():
        twin = summed.get((sites, tuple(-step for step in change)))
        if twin is not None:  # it is absent only if it underflows
            forth = table[0]
            back = np.roll(twin[0], change, axis=tuple(range(len(change))))
            relative = table / np.where(forth > 0, forth, 1.0)
            balanced.append(Local(sites, change, relative * (np.sqrt(forth) * np.sqrt(back))))
    return balanced


def _best_balance(generator: Generator, moves: list[Local]) -> _Balance:
    """With factors on the energy's places, and then on the edges too, as long as they are worth the wider terms."""
    lattice, model = generator.lattice, generator.model
    of_energy = list(dict.fromkeys(term.places for term in model.energy if term.places.width > 1))
    choices = [of_energy] * bool(of_energy) + [[*of_energy, EDGES]] * (EDGES not in of_energy)
    best = _Factors(generator, []).balance(moves)
    for choice in () if model.species else choices:  # for occupation numbers, wider tables cost far more than they gain
        if is_symmetric(best.moves):
            break
        factors = _Factors(generator, [places.on(lattice) for places in choice])
        if not factors.clusters or sum(model.d ** len(factors.reach(move)) for move in moves) > _MOST_ENTRIES:
            break
        wider = factors.balance(moves)
        if wider.total_rate < (1 - _CLUSTER_GAIN) * best.total_rate or is_symmetric(wider.moves):
            best = wider
    return best


class _Factors:
    """The gauges g = Σ table[place][its states] over the sites and some clusters. All entries form one vector."""

    def __init__(self, generator: Generator, clusters: list[np.ndarray]) -> None:
        self._d = generator.model.d
        self.clusters = [places for places in clusters if len(places)]
        self._groups = [generator.lattice.runs(1), *self.clusters]
        self._holding: dict[int, dict[int, list[int]]] = defaultdict(dict)  # site -> a table's first entry -> its place
        self._size = 0
        for places in self._groups:
            for place in places.tolist():
                for site in place:
                    self._holding[site][self._size] = place
                self._size += self._d ** len(place)

    def reach(self, move: Local) -> tuple[int, ...]:
        """The sites on which a move's rate depends in such a gauge, its own first."""
        return tuple(dict.fromkeys([*move.sites, *(site for place in self._altered(move).values() for site in place)]))

    def balance(self, moves: list[Local]) -> _Balance:
        """In the gauge that makes the sum of the rates least."""
        moves = [self._widened(move) for move in moves if move.table[0].any()]
        if not moves:
            return _Balance([], self._as_sum(np.zeros(self._size)), 0.0)
        possible = [np.nonzero(move.table[0]) for move in moves]
        pairs = list(zip(moves, possible, strict=True))
        rates = np.concatenate([move.table[0][jumps] / move.table[0].size for move, jumps in pairs])
        gains = self._gains(pairs)
        gauge = least_sum(rates, gains)
        factors = np.exp(gains @ gauge)
        first = 0
        for move, jumps in pairs:
            for of_level in move.table:
                of_level[jumps] *= factors[first : first + len(jumps[0])]
            first += len(jumps[0])
        return _Balance(moves, self._as_sum(gauge), float(rates @ factors))

    def _altered(self, move: Local) -> dict[int, list[int]]:
        return {first: place for site in move.steps for first, place in self._holding[site].items()}

    def _widened(self, move: Local) -> Local:
        sites = self.reach(move)
        added = len(sites) - len(move.sites)
        table = move.table.reshape(move.table.shape + (1,) * added) * np.ones((self._d,) * len(sites))
        return Local(sites, move.change + (0,) * added, table)

    def _gains(self, moves: list[tuple[Local, tuple[np.ndarray, ...]]]) -> csr_matrix:
        """A row for each jump: 1 at the entries of g that it enters, and −1 at those that it leaves."""
        rows, columns, signs = [], [], []
        count = 0
        for move, jumps in moves:
            after = dict(zip(move.sites, jumps, strict=True))
            before = after | {site: after[site] - step for site, step in move.steps.items()}
            numbers = count + np.arange(len(jumps[0]))
            for first, place in self._altered(move).items():
                for sign, states in ((1.0, after), (-1.0, before)):
                    columns.append(first + np.ravel_multi_index([states[s] for s in place], (self._d,) * len(place)))
                    rows.append(numbers)
                    signs.append(np.full(len(numbers), sign))
            count += len(numbers)
        return csr_matrix((np.concatenate(signs), (np.concatenate(rows), np.concatenate(columns))), (count, self._size))

    def _as_sum(self, entries: np.ndarray) -> PlacedSum:
        groups = []
        for places in self._groups:
            own, entries = np.split(entries, [len(places) * self._d ** places.shape[1]])
            groups.append(PlacedTables(places, own.reshape(len(places), *(self._d,) * places.shape[1])))
        return PlacedSum(groups[0].tables, tuple(groups[1:]))


def least_sum(rates: np.ndarray, gains: csr_matrix) -> np.ndarray:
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
        while fraction * longest > _SAFE_STEP and flows @ np.expm1(fraction * changes) > 0:
            fraction /= 2
        gauge += fraction * step
    return gauge
