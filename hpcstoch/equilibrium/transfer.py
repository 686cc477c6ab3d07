"""Exact partition functions and single-site probabilities, by transfer matrices."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hpcstoch.equilibrium.powers import has_small_window, reach_along, sums_by_powers
from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import EDGES, Lattice, Places
from hpcstoch.model.line import line_positions
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.placed import merged_tables
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Pin
from hpcstoch.planning.protocol import Arrays, Slice, Unit

_MOST_FRONTIER_BITS = 28  # the frontier and its saved copy then take 4 GiB
_MOST_SITES = 3 * 10**7  # of a lattice that is passed site by site, whose places must fit in memory
_MOST_ENTRIES = 10**12  # sites times configurations of the frontier: about six hours
_ENTRIES_PER_SECOND = 5 * 10**7  # on one core; it sets the length of a slice
_ENTRIES_PER_SITE = 8  # what passing a site costs beyond its entries
_WIDEST_LAYER = 64  # sites across a lattice, beyond which its frontier is not worth counting

Instant = tuple[float, bool]  # a time, and whether it is just before that


class Line(NamedTuple):
    """The places of the energy along the line, in order of their last positions."""

    last: np.ndarray  # for each position, the farthest that shares a place with it
    first_place: np.ndarray  # the places first_place[p]:first_place[p + 1] end at position p
    first_entry: np.ndarray  # of each place's table, among all tables laid end to end
    positions: np.ndarray  # (places, greatest width), padded with −1


def refusal(lattice: Lattice, d: int, uniform: bool = True, places: Sequence[Places] = (EDGES,)) -> str | None:
    """Why `GibbsSums` cannot sum an energy on sites and these places, or None. A `uniform` one singles out none."""
    if lattice.infinite:
        return "an infinite lattice has no finite partition function"
    if uniform and has_small_window(lattice, d, places):
        return None
    if lattice.size > _MOST_SITES:
        return f"the lattice is too long for a transfer matrix: {lattice.size:,} sites, of at most {_MOST_SITES:,}"
    width = frontier_width(lattice, places)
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
    def refusal(self) -> str | None:
        """Why these sums are out of reach, or None. Quick at any size."""
        model = self.process.model
        return refusal(self.process.lattice, model.d, model.energy.uniform, self._places)

    @property
    def cost(self) -> float:
        if self._by_powers:
            return 0.002 * (1 + len(self.times))
        return self._sweeps * self.process.lattice.size * (self._entries + _ENTRIES_PER_SITE) / _ENTRIES_PER_SECOND

    @property
    def memory(self) -> int:
        if self._by_powers:
            return 2**23
        return 16 * self._entries + 60 * sum(some.width * some.count(self.process.lattice) for some in self._places)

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
    def _instants(self) -> tuple[list[Instant], np.ndarray]:
        """One for each distinct energy, and which of them the start and each time have."""
        instants = [(0.0, True), *((t, False) for t in self.times)]
        levels = [[float(curve(*instant)) for curve in self.process.model.curves] or [0.0] for instant in instants]
        _, distinct, which = np.unique(levels, axis=0, return_index=True, return_inverse=True)
        return [instants[index] for index in distinct], which.ravel()

    @cached_property
    def _places(self) -> list[Places]:
        return list(dict.fromkeys(term.places for term in self.process.model.energy if term.places.width > 1))

    @cached_property
    def _by_powers(self) -> bool:
        model = self.process.model
        return model.energy.uniform and has_small_window(self.process.lattice, model.d, self._places)

    @cached_property
    def _width(self) -> int:
        return frontier_width(self.process.lattice, self._places)

    @property
    def _entries(self) -> int:
        return int(self.process.model.d**self._width)

    @property
    def _sweeps(self) -> int:
        return len(self._instants[0]) * (1 + len(self.pins))

    def _log_weight(self, instant: Instant) -> LocalSum:
        beta = self.process.model.betas(*instant)[0]
        return self.process.model.energy.mapped(lambda strength: Parameter.constant(-beta * strength(*instant)))

    def _tables(self, instant: Instant) -> tuple[np.ndarray, list[np.ndarray]]:
        """The log weights of the sites, and those of each of `_places`; all have one table, or one for each place."""
        on_sites, by_places = merged_tables(self._log_weight(instant), self.process.lattice, self.process.model.d)
        return on_sites, list(by_places.values())

    def _largest_tables(self) -> np.ndarray:
        """The greatest log weight of a site at any time, and that of a place of each of `_places`."""
        tables = map(self._tables, self._instants[0])
        return np.max([[np.abs(some).max() for some in (on_sites, *others)] for on_sites, others in tables], axis=0)

    def _powers(self) -> tuple[np.ndarray, float]:
        lattice = self.process.lattice
        weights = map(self._log_weight, self._instants[0])
        sums = np.array([sums_by_powers(lattice, self.process.model.d, weight, self.pins) for weight in weights])
        sharing = [1, *(max(some.width, some.count(lattice) / lattice.size) for some in self._places)]
        return sums, float(self._largest_tables() @ sharing)

    def _pass_sites(self, state: Arrays, index: int, start: int, count: int) -> None:
        """Take `count` more sites into sweep number `index`: that of one energy, with one pin or none."""
        from hpcstoch.equilibrium.kernels.frontier import sweep

        lattice = self.process.lattice
        d = self.process.model.d
        instant, pinned = divmod(index, 1 + len(self.pins))
        on_sites, others = self._tables(self._instants[0][instant])
        order, line = _on_a_line(lattice, tuple(self._places), d, tuple(len(some) > 1 for some in others))
        tables = np.concatenate([np.empty(0), *(some.ravel() for some in others)])
        passed = order[start : start + count]
        on_sites = np.broadcast_to(on_sites, (lattice.size, d))[passed]
        if pinned:
            pin = self.pins[pinned - 1]
            on_sites[np.ix_(passed == pin.site, np.arange(d) != pin.state)] = -np.inf
        live = len(state["frontier"])
        weights = np.empty(self._entries)
        weights[: d**live] = state["weights"]
        frontier = np.empty(self._width, np.int64)
        frontier[:live] = state["frontier"]
        shifts = np.empty(count)
        live, spread = sweep(weights, frontier, live, start, on_sites, tables, tuple(line), shifts)
        terms = [*state["sums"][index], *shifts.tolist()]
        total = math.fsum(terms)
        state["sums"][index] = total, math.fsum([*terms, -total])
        state["weights"] = weights[: d**live].copy()
        state["frontier"] = frontier[:live].copy()
        state["spread"] = np.maximum(state["spread"], spread + np.abs(shifts).max())
        state["passed"] = state["passed"] + count

    def _result(self, sums: np.ndarray, spread: float) -> Arrays:
        """Sums of positive terms do not amplify errors, so the roundings of all operations at worst add up."""
        lattice = self.process.lattice
        which = self._instants[1]
        operations = 3 * lattice.size + sum(some.count(lattice) for some in self._places)
        rounding = operations * (1 + spread + self._largest_tables().max()) + np.abs(sums[:, 0]).max()
        return {
            "log_z": sums[which[1:], 0],
            "log_z0": np.array(sums[which[0], 0]),
            "log_probability": sums[which[1:], 1:],
            "log_z_error": np.array(sys.float_info.epsilon / 2 * rounding),
        }


@lru_cache(maxsize=1)
def _on_a_line(
    lattice: Lattice, places: tuple[Places, ...], d: int, varying: tuple[bool, ...]
) -> tuple[np.ndarray, Line]:
    """The site at each position, and the places. Those of a set that is not `varying` share one table."""
    line = line_positions(lattice)
    positions = _positions_of(lattice, line, places)
    first_entries = [np.empty(0, np.int64)]
    entries = 0
    for some, varies in zip(places, varying, strict=True):
        count = some.count(lattice)
        first_entries.append(entries + np.arange(count) * (d**some.width * varies))
        entries += d**some.width * (count if varies else 1)
    ends = positions.max(axis=1)
    order = np.argsort(ends, kind="stable")
    first_place = np.searchsorted(ends[order], np.arange(lattice.size + 1))
    last = _last_needed(positions, lattice.size)
    return np.argsort(line), Line(last, first_place, np.concatenate(first_entries)[order], positions[order])


def _positions_of(lattice: Lattice, line: np.ndarray, places: Sequence[Places]) -> np.ndarray:
    width = max([1, *(some.width for some in places)])
    padded = (np.pad(line[some.on(lattice)], ((0, 0), (0, width - some.width)), constant_values=-1) for some in places)
    return np.concatenate([np.empty((0, width), np.int64), *padded])


def _last_needed(positions: np.ndarray, size: int) -> np.ndarray:
    last = np.arange(size + 1)  # the extra entry takes the padding
    np.maximum.at(last, positions, positions.max(axis=1, keepdims=True))
    return last[:-1].copy()


def frontier_width(lattice: Lattice, places: Sequence[Places] = (EDGES,)) -> int:
    """At least the most sites that a sum along the line holds at once. A long lattice has that of a short one."""
    if not places:
        return 1
    if lattice.cell is not None and all(some.listed is None for some in places):
        *others, length = sorted(lattice.shape)
        axis = lattice.shape.index(length)
        reach = reach_along(lattice, axis, places)
        if (across := lattice.size // length) > _WIDEST_LAYER:
            return min(lattice.size, across * reach * (1 + lattice.wraps[axis]) + 1)
        # Both ends of a folded line, and its fold, must be far apart; the axis must stay the longest.
        short = max([4 * reach + 4, *others]) + 2
        if length > short:
            short -= (length - short) % 2
            lattice = lattice.resized([short if each == axis else side for each, side in enumerate(lattice.shape)])
            places = [replace(some, at=None) for some in places]
    last = _last_needed(_positions_of(lattice, line_positions(lattice), places), lattice.size)
    retired = np.searchsorted(np.sort(last), np.arange(lattice.size))
    return int((np.arange(1, lattice.size + 1) - retired).max())
