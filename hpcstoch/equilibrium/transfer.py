"""Exact partition functions and single-site probabilities, by transfer matrices."""

import math
import sys
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.equilibrium.powers import has_small_layers, sums_by_powers
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.line import line_positions
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Pin
from hpcstoch.planning.protocol import Arrays, Slice, Unit

_MOST_FRONTIER_BITS = 28  # the frontier and its saved copy then take 4 GiB
_MOST_SITES = 3 * 10**7  # of a lattice that is passed site by site, whose edges must fit in memory
_MOST_ENTRIES = 10**12  # sites times configurations of the frontier: about six hours
_ENTRIES_PER_SECOND = 5 * 10**7  # on one core; it sets the length of a slice
_ENTRIES_PER_SITE = 8  # what passing a site costs beyond its entries


def refusal(lattice: Lattice, d: int, uniform: bool = True) -> str | None:
    """Why `GibbsSums` cannot do this lattice, or None. `uniform` says that no energy varies from place to place."""
    if lattice.infinite:
        return "an infinite lattice has no finite partition function"
    if uniform and has_small_layers(lattice, d):
        return None
    if lattice.size > _MOST_SITES:
        return f"the lattice is too long for a transfer matrix: {lattice.size:,} sites, of at most {_MOST_SITES:,}"
    width = frontier_width(lattice)
    if width * math.log2(d) > _MOST_FRONTIER_BITS:
        return (
            f"the lattice is too wide for a transfer matrix, which would hold {d}^{width} numbers,"
            f" of at most 2^{_MOST_FRONTIER_BITS}"
        )
    if lattice.size * d**width > _MOST_ENTRIES:
        return (
            f"the lattice is too long for a transfer matrix of its width: at most {_MOST_ENTRIES // d**width:,} sites"
        )
    return None


@dataclass(frozen=True, eq=False)
class GibbsSums(Unit):
    """Sums of e^{−βE} at the model's β, exact but for rounding. The result holds:

    log_z            (times,): ln Z for the energy at each time
    log_z0           (): ln Z for the energy just before t = 0
    log_probability  (times, pins): the logarithm of each pin's equilibrium probability
    log_z_error      (): a bound on the rounding of any ln Z above; twice this bounds that of log_probability
    """

    process: Process
    times: tuple[float, ...]
    pins: tuple[Pin, ...] = ()

    @property
    def label(self) -> str:
        return f"Gibbs sums of {self.process.lattice.size} sites"

    @property
    def cost(self) -> float:
        if self._by_powers:
            return 0.002 * (1 + len(self.times))
        return self._sweeps * self.process.lattice.size * (self._entries + _ENTRIES_PER_SITE) / _ENTRIES_PER_SECOND

    @property
    def memory(self) -> int:
        return 2**23 if self._by_powers else 16 * self._entries + 120 * self.process.lattice.count(2)

    def advance(self, state: Arrays | None) -> Slice:
        if self._by_powers:
            return Slice(self._result(*self._powers()), finished=True)
        if state is None:
            state = {
                "passed": np.array(0),  # sites, counted over all sweeps
                "frontier": np.zeros(0, np.int64),
                "weights": np.zeros(1),
                "sums": np.zeros((self._sweeps, 2)),  # each a sum and its rounding error
                "spread": np.array(0.0),
            }
        size = self.process.lattice.size
        goal = self._sweeps * size
        stop = min(goal, int(state["passed"]) + max(1, _ENTRIES_PER_SECOND // (self._entries + _ENTRIES_PER_SITE)))
        while state["passed"] < stop:
            index, start = divmod(int(state["passed"]), size)
            self._pass_sites(state, index, start, min(size - start, stop - int(state["passed"])))
        if stop < goal:
            return Slice(state, finished=False, progress=stop / goal)
        sums = state["sums"].sum(axis=1).reshape(-1, 1 + len(self.pins))
        sums[:, 1:] = np.minimum(sums[:, 1:] - sums[:, :1], 0.0)
        return Slice(self._result(sums, float(state["spread"])), finished=True)

    @cached_property
    def _instants(self) -> tuple[list[tuple[float, bool]], np.ndarray]:
        """One (time, just before it) for each distinct energy, and which of them the start and each time have."""
        instants = [(0.0, True), *((t, False) for t in self.times)]
        levels = [[float(curve(*instant)) for curve in self.process.model.curves] or [0.0] for instant in instants]
        _, distinct, which = np.unique(levels, axis=0, return_index=True, return_inverse=True)
        return [instants[index] for index in distinct], which.ravel()

    @cached_property
    def _by_powers(self) -> bool:
        model = self.process.model
        uniform = all(term.strength.uniform for term in model.energy)
        return uniform and has_small_layers(self.process.lattice, model.d)

    @cached_property
    def _entries(self) -> int:
        return int(self.process.model.d ** frontier_width(self.process.lattice))

    @property
    def _sweeps(self) -> int:
        return len(self._instants[0]) * (1 + len(self.pins))

    def _log_weights(self, instant: tuple[float, bool]) -> tuple[np.ndarray, np.ndarray]:
        sites, edges = self.process.model.energy_tables(*instant)
        beta = self.process.model.betas(*instant)[0]
        return -beta * sites, -beta * edges

    def _powers(self) -> tuple[np.ndarray, float]:
        lattice = self.process.lattice
        tables = [self._log_weights(instant) for instant in self._instants[0]]
        sums = np.array([sums_by_powers(lattice, sites[0], edges[0], self.pins) for sites, edges in tables])
        largest = max(np.abs(sites).max() + 2 * np.abs(edges).max() for sites, edges in tables)
        return sums, float(largest)

    def _pass_sites(self, state: Arrays, index: int, start: int, count: int) -> None:
        """Take `count` more sites into sweep number `index`: that of one energy, with one pin or none."""
        from hpcstoch.equilibrium.kernels.frontier import sweep

        lattice, d = self.process.lattice, self.process.model.d
        order, *line = _on_a_line(lattice)
        instant, pinned = divmod(index, 1 + len(self.pins))
        sites, edges = self._log_weights(self._instants[0][instant])
        passed = order[start : start + count]
        sites = np.broadcast_to(sites, (lattice.size, d))[passed]
        if pinned:
            pin = self.pins[pinned - 1]
            sites[np.ix_(passed == pin.site, np.arange(d) != pin.state)] = -np.inf
        weights, frontier = np.empty(self._entries), np.empty(frontier_width(lattice), np.int64)
        live, shifts = len(state["frontier"]), np.empty(count)
        weights[: d**live], frontier[:live] = state["weights"], state["frontier"]
        live, spread = sweep(weights, frontier, live, start, sites, edges, tuple(line), shifts)
        terms = [*state["sums"][index], *shifts.tolist()]
        total = math.fsum(terms)
        state["sums"][index] = total, math.fsum([*terms, -total])
        state["weights"], state["frontier"] = weights[: d**live].copy(), frontier[:live].copy()
        state["spread"] = np.maximum(state["spread"], spread + np.abs(shifts).max())
        state["passed"] = state["passed"] + count

    def _result(self, sums: np.ndarray, spread: float) -> Arrays:
        """Sums of positive terms do not amplify errors, so the roundings of all operations at worst add up."""
        lattice, which = self.process.lattice, self._instants[1]
        largest = max(np.abs(table).max() for instant in self._instants[0] for table in self._log_weights(instant))
        operations = 3 * lattice.size + lattice.count(2)
        rounding = operations * (1 + spread + largest) + np.abs(sums[:, 0]).max()
        return {
            "log_z": sums[which[1:], 0],
            "log_z0": np.array(sums[which[0], 0]),
            "log_probability": sums[which[1:], 1:],
            "log_z_error": np.array(sys.float_info.epsilon / 2 * rounding),
        }


@lru_cache(maxsize=1)
def _on_a_line(lattice: Lattice) -> tuple[np.ndarray, ...]:
    """The site at each position, and then `last`, `first_link` and `links` as the kernel `sweep` takes them."""
    positions = line_positions(lattice)
    ends = positions[lattice.edges].reshape(-1, 2)
    early, late = ends.min(axis=1), ends.max(axis=1)
    last = np.arange(lattice.size)
    np.maximum.at(last, early, late)
    order = np.argsort(late, kind="stable")
    links = np.stack([early[order], order, (ends[:, 1] == early)[order]], axis=1)
    return np.argsort(positions), last, np.searchsorted(late[order], np.arange(lattice.size + 1)), links


def frontier_width(lattice: Lattice) -> int:
    """The most sites that a sum along the line holds at once."""
    if lattice.kind != "graph":
        across = lattice.size // max(lattice.shape)
        return min(lattice.size, across * (2 if lattice.periodic else 1) + 1)
    retired = np.searchsorted(np.sort(_on_a_line(lattice)[1]), np.arange(lattice.size))
    return int((np.arange(1, lattice.size + 1) - retired).max())
