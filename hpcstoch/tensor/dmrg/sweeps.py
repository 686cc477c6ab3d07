"""A search under way: its start, its sweeps, and what it does next after each."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcstoch.model.line import line_positions
from hpcstoch.model.placed import PlacedSum
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.observables.long_time import RATE, SCGF
from hpcstoch.operators import gauge
from hpcstoch.operators.terms import Generator
from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.dmrg import size
from hpcstoch.tensor.dmrg.convergence import HEAD, RUNGS, Record, distance
from hpcstoch.tensor.dmrg.derivatives import Derivatives
from hpcstoch.tensor.dmrg.eigenvectors import Sought, improve, priorities, read
from hpcstoch.tensor.dmrg.exponentials import exponential
from hpcstoch.tensor.dmrg.flows import Flows
from hpcstoch.tensor.dmrg.local import LocalEffort
from hpcstoch.tensor.dmrg.mpo import Mpo
from hpcstoch.tensor.dmrg.network import MAX_FACTOR, Network
from hpcstoch.tensor.dmrg.search import MARGIN, Goal, Search, Varied
from hpcstoch.tensor.dmrg.sector import contains, sector_of
from hpcstoch.tensor.dmrg.starts import distances_along
from hpcstoch.tensor.dmrg.states import eigenvector_arrays

# How hard each site's problem is solved. A search takes the next if it creeps, or if slow modes could hide too much.
_EFFORTS = (
    LocalEffort(1e-1, 18, 40, 0),
    LocalEffort(1e-2, 40, 80, 0),
    LocalEffort(1e-3, 80, 160, 250),
    LocalEffort(1e-5, 200, 300, 600),
    LocalEffort(1e-8, 400, 500, 1000),
    LocalEffort(0.0, 600, 800, 1500),
)
_EFFORT_FOR_CREEP = 3  # the greatest that creeping alone leads to
_EFFORT_FOR_DERIVATIVES = 2  # their errors are of first order in the residuals, which less effort leaves too large
_STIFF = 1e-5  # a local gap, over the fastest rate, below which iterations without symmetry mix modes at random
_DENSE_IF_STIFF = 450  # the dimension up to which such a problem is solved densely at any effort
_QUICKLY_DENSE = 200  # a dimension; larger problems are solved densely only for the starts that go on
_LAST_TRIES = 3  # sweeps at the greatest effort, before a slow mode is given up
_FIRST_EXTRA = 2  # directions added to a bond on the first rung: so few that every site's problem can be solved densely
# On later rungs they are in proportion to χ, and to the ways (vectors times channels) in which the generator leads out
# of the bond. A step costs the cube of the width, and more directions than these saved no sweeps.
_STATES_PER_EXTRA, _MOST_WAYS, _LEAST_EXTRA = 12, 3, 4
_DURATIONS = (2.0, 16.0)  # the range of a site's evolution, in units of the fastest rate, once sweeps prove erratic
_START_CHI = 32  # to which a start is cut
_MOVED = 0.2  # a change of a site's distribution after which local gaps may lie elsewhere
_TRANSFER_ROUNDING = 1e-13  # of an equilibrium number, for each site, relative to its size
_LOG = "log."
_FOR_EACH_SWEEP = ("chis", "discarded", "cut", "numbers", "moved")


class _Unbiased(NamedTuple):
    """The root of the stationary distribution without a tilt, or else a product that is near it."""

    logs: PlacedSum
    exact: bool


class _Operator(NamedTuple):
    mpo: Mpo
    gauge: PlacedSum
    conserves: bool  # whether e^−gauge is taken for the left eigenvector, being what the flat one has become


class Sweeps:
    def __init__(self, search: Search, state: Arrays | None) -> None:
        self.search = search
        self.ladder = search.ladder
        self.values = np.array(search.process.model.values, float)
        self.operator = _operator(*_operator_settings(search))
        if state is None:
            self.network = _start(search, self.operator)
            first = self.network.distributions()
            state = {
                "control": np.array([self.ladder.rungs[0], 0, np.inf, False]),
                "distributions": np.array([first, first]),
            }
        else:
            self.network = Network.unpack(self.operator.mpo, sector_of(search.table), state)
        self.log = {name.removeprefix(_LOG): array for name, array in state.items() if name.startswith(_LOG)}
        # Of each site: after the last sweep, and after the last on the first rung, where the local gaps were found.
        self.distributions, self.first_distributions = state["distributions"]
        chi, effort, self.duration, knows_gaps = state["control"].tolist()
        self.knows_gaps = bool(knows_gaps)  # whether a sweep has solved every site's problem as a dense matrix
        self.least_effort = 0 if search.varied is None else _EFFORT_FOR_DERIVATIVES
        self.effort = max(int(effort), self.least_effort)
        self._take_rung(int(chi))

    def _take_rung(self, chi: int) -> None:
        goal = self.search.goal
        self.chi = chi
        self.sought = Sought(
            conserving=goal in ("stationary", "gap"),
            slowest_mode=goal == "gap",
            scouting=chi == self.search.first and self.search.fixed != chi,
            regauging=not (self.search.start and self.search.start.keeps_gauge),
        )
        self.priorities = priorities(self.network, self.sought)
        ways = min(self.network.mpo.crossing * self.priorities.size, _MOST_WAYS)
        self.extra = max(1 + ways + ways * chi // _STATES_PER_EXTRA, _LEAST_EXTRA)
        if self._is_small:
            self.extra = _FIRST_EXTRA

    @property
    def _is_small(self) -> bool:
        """Whether the rung is the first, or so low that every site's problem is solved as a dense matrix anyway."""
        return self.chi <= self.search.first or self.chi < RUNGS[1]

    @property
    def _only_compares(self) -> bool:
        """Whether the search will stop on the first rung, to be compared with those from other starts."""
        return self.search.top == self.search.first != self.search.fixed

    @property
    def _dimension(self) -> int:
        """The greatest of a site's problem on a small rung."""
        return len(self.values) * (self.chi + _FIRST_EXTRA) ** 2

    def pack(self) -> Arrays:
        state = self.network.pack() | {_LOG + name: array for name, array in self.log.items()}
        state["control"] = np.array([self.chi, self.effort, self.duration, self.knows_gaps], float)
        state["distributions"] = np.array([self.distributions, self.first_distributions])
        return state

    def step(self) -> bool:
        """Improve the next site, and say whether the search is over. Raises `LinAlgError` if it has broken down."""
        network = self.network
        network.move(self.chi, self.extra, self.priorities)
        improve(network, self._effort(), self.sought)
        if not network.sweep_ends:
            return False
        self._note_sweep()
        self.knows_gaps = not self._only_compares or self._dimension <= _QUICKLY_DENSE
        return self.decide()

    def _effort(self) -> LocalEffort:
        """For the problem at the centre."""
        network = self.network
        effort = _EFFORTS[min(self.effort, len(_EFFORTS) - 1)]
        if self._is_small:
            return effort._replace(dense_first=_QUICKLY_DENSE if self._only_compares else self._dimension)
        if network.mpo.symmetric:
            return effort
        if network.gaps[network.centre] < _STIFF * (scale := network.mpo.scales[0]):
            return effort._replace(dense_first=max(effort.dense_first, _DENSE_IF_STIFF))
        return effort if self.duration == np.inf else LocalEffort(0.0, effort.steps, 0, 0, self.duration / scale)

    def decide(self) -> bool:
        """After a sweep, choose how to make the next, or say that the search is over."""
        search = self.search
        record = self._record()
        if record.numbers[-1, SCGF] + MARGIN * record.errors[SCGF] < search.to_beat:
            return True
        if not (self.knows_gaps or self._only_compares):
            return False
        if self._only_compares and self.network.mpo.symmetric:
            return True  # one sweep brings together most starts that lead to one phase, and then only one goes on
        may_end = self.chi == search.top if search.fixed else record.leak <= search.most_leak
        if may_end and record.converged():
            return True
        if may_end and record.converged(apart_from_slow_modes=True):
            self.effort += 1
            self.duration = np.inf
            return self.effort >= len(_EFFORTS) + _LAST_TRIES
        if record.erratic() and not self.network.mpo.symmetric:
            self.duration = float(np.clip(self.duration / 2, *_DURATIONS))
        if not (record.settled() or (record.cramped() and self.chi != search.fixed)):
            self.effort += record.slow() and self.effort < _EFFORT_FOR_CREEP
            return False
        higher = self.ladder.above(self.chi)
        if higher is None or record.stalled():
            return True
        self._take_rung(higher)
        self.effort -= self.least_effort < self.effort <= _EFFORT_FOR_CREEP
        return False

    def result(self) -> Arrays:
        record = self._record()
        by_site = _by_site(self.search.process) if self.search.varied is None else slice(None)
        return {
            "value": record.numbers[-1, by_site],
            "error": record.reported_errors[by_site],
            "marginals": self.distributions[line_positions(self.search.process.lattice)],
            "hidden": record.hidden[by_site],
            "attainable": np.append(record.attainable[:HEAD], record.attainable[HEAD:].max()),
            "converged": np.array(record.converged()),
            "chis": record.chis[record.rung_ends],
            "history": record.numbers[record.rung_ends][:, by_site],
            "sweeps": np.array(len(record.chis)),
            "discarded": np.array(record.discarded[-1]),
            "scale": np.array(self.network.mpo.scales[0]),
            "leak": np.array(record.leak),
            "symmetric": np.array(self.network.mpo.symmetric),
            "at_rest": np.array(_growth_at_rest(self.search)),
        }

    def local_growth(self) -> np.ndarray:
        """The part of θ that arises at each position of the line."""
        search = self.search
        generator = Generator(search.process.lattice, search.process.model, search.quantity)
        (coefficients,) = generator.coefficients(search.process.model.breaks()[-1:], search.s)
        flows = Flows(generator, self.operator.gauge, coefficients != 0)
        return flows.along_the_line(self.network.vector(-1), self.network.vector(0), coefficients)

    def eigenvectors(self) -> Arrays:
        left, right = self.network.vector(-1), self.network.vector(0)
        return eigenvector_arrays(self.search.process.lattice, left, right, self.operator.gauge)

    def _note_sweep(self) -> None:
        network = self.network
        distributions = network.distributions()
        if self.search.goal == "surviving":
            by_position = np.argsort(line_positions(self.search.process.lattice))
            distributions = network.right_distributions(self.operator.gauge.on_sites[by_position])
        before = self.distributions if self.log else distributions
        moved_since_gaps = bool(self.log) and distance(self.first_distributions, distributions).max() > _MOVED
        if self.search.varied is None:
            found = read(network, self.sought, distributions @ self.values, np.ptp(self.values), moved_since_gaps)
        else:
            measure = _derivatives(self.search.varied, *_operator_settings(self.search))
            found = read(network, self.sought, *measure(network), moved_since_gaps)
        found["chis"] = np.array(float(self.chi))
        found["moved"] = distance(before, distributions).max()
        for name in _FOR_EACH_SWEEP:
            if not np.isfinite(found[name]).all():
                raise np.linalg.LinAlgError("the eigenvectors are orthogonal")
            found[name] = np.array([*self.log.get(name, ()), found[name]])
        self.log = found
        self.distributions = distributions
        if self.chi == found["chis"][0]:
            self.first_distributions = distributions

    def _record(self) -> Record:
        targets = np.repeat(self.search.targets, [1] * HEAD + [len(self.log["sizes"]) - HEAD])
        targets[SCGF] = min(targets[SCGF], self.search.resolving)
        return Record(**self.log, targets=targets, degenerate=self.search.degenerate, first=self.search.first)


def equilibrium_result(process: Process, quantity: Count | Integral, table: np.ndarray) -> Arrays:
    """What `Sweeps.result` would give at s = 0, from the Gibbs state itself."""
    values = np.array(process.model.values)
    logs = _unbiased(process).logs
    mpo = _operator(process, quantity, 0.0, 0, "leading", False).mpo
    exact = exponential(process.lattice, table, logs)
    network = Network.start(mpo, sector_of(table), [exact], 1, max(map(len, exact)))
    found = read(network, Sought(True, False), network.distributions() @ values, np.abs(values).max())
    value = np.append(0.0, found["numbers"][_by_site(process)][RATE:])
    terms = process.lattice.size + np.abs(logs.on_sites).sum() + sum(np.abs(t).sum() for _, t in logs.on_clusters)
    return {
        "value": value,
        "error": _TRANSFER_ROUNDING * terms * (found["sizes"] + np.abs(value)),
        "hidden": np.zeros(len(value)),
        "converged": np.array(True),
        "chis": np.array([max(map(len, network.labels))]),
        "history": value[None],
        "sweeps": np.array(0),
        "discarded": np.array(0.0),
    }


def _growth_at_rest(search: Search) -> float:
    """The generator's diagonal entry at the start, if that keeps its gauge and is in the class. θ is no less."""
    start = search.start
    if start is None or not start.keeps_gauge or search.goal == "gap":
        return -np.inf
    if not contains(search.table, start.configuration[np.argsort(line_positions(search.process.lattice))]):
        return -np.inf
    generator = Generator(search.process.lattice, search.process.model, search.quantity)
    staying = (term for term in gauge.final_terms(generator, search.s, 0) if not any(term.change))
    return sum(float(term.table[0][tuple(start.configuration[list(term.sites)])]) for term in staying)


def _by_site(process: Process) -> np.ndarray:
    return np.concatenate([np.arange(HEAD), HEAD + line_positions(process.lattice)])


def _start(search: Search, operator: _Operator) -> Network:
    """With a guess at the leading eigenvector and, for the gap, at the next."""
    lattice = search.process.lattice
    d = search.process.model.d
    mpo, used, conserving = operator
    unbiased = used.scaled(-1) if conserving else _unbiased(search.process).logs
    guess = unbiased
    if search.start is not None:
        guess = PlacedSum(search.start.log_amplitudes(d), unbiased.on_clusters if conserving else ())
    elif search.goal == "gap":  # a weak field that is uneven, so that it has a part of every long wave
        field = (0.5 + distances_along(lattice)) / np.sqrt(lattice.size)
        guess = PlacedSum(unbiased.on_sites + np.outer(field, np.arange(d)), unbiased.on_clusters)
    guesses = [guess]
    count = 1 + search.order
    factors = None
    if search.goal == "gap":
        guesses = [unbiased, guess]
        count = 2 if mpo.symmetric else 3
    elif conserving and not mpo.symmetric:  # the further gauge in which the guess is the exact left eigenvector
        logs = (unbiased.on_sites - guess.on_sites)[np.argsort(line_positions(lattice))]
        factors = np.exp(logs - logs.mean(axis=1, keepdims=True)).clip(1 / MAX_FACTOR, MAX_FACTOR)
    states = [exponential(lattice, search.table, logs) for logs in guesses]
    return Network.start(mpo, sector_of(search.table), states, count, _START_CHI, factors)


@lru_cache(maxsize=1)
def _unbiased(process: Process) -> _Unbiased:
    generator = Generator(process.lattice, process.model, None)
    weights = gauge.equilibrium_log_weights(generator)
    if weights is not None and size.can_write_down(process, weights):
        return _Unbiased(weights.scaled(0.5), exact=True)
    return _Unbiased(PlacedSum(np.log(gauge.unbiased_amplitudes(generator))), exact=False)


def _operator_settings(search: Search) -> tuple[Process, Count | Integral, float, int, Goal, bool]:
    on_sites = search.goal == "surviving" or (search.keeps_vectors and size.kept_widening(search.process) == 1)
    return search.process, search.quantity, search.s, search.order, search.goal, on_sites


@lru_cache(maxsize=1)
def _derivatives(
    varied: Varied, process: Process, quantity: Count | Integral, s: float, order: int, goal: Goal, on_sites: bool
) -> Derivatives:
    return Derivatives(varied, quantity, s, _operator(process, quantity, s, order, goal, on_sites).gauge)


@lru_cache(maxsize=8)
def _operator(
    process: Process, quantity: Count | Integral, s: float, order: int, goal: Goal, on_sites: bool
) -> _Operator:
    """`on_sites` keeps the gauge to factors of one site each."""
    generator = Generator(process.lattice, process.model, quantity)
    conserves = goal in ("stationary", "gap") and (on_sites or not _unbiased(process).exact)
    if on_sites or conserves:
        terms, used = gauge.gauged_terms(generator, s, max(order, 1), not on_sites and size.can_write_down(process))
    else:
        terms, used = gauge.in_best_gauge(generator, s, max(order, 1))
    return _Operator(Mpo(terms, line_positions(process.lattice), process.model.d, order), used, conserves)
