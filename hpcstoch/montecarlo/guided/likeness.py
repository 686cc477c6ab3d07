"""Which places a target cannot tell apart, judged by 64-bit hashes of all that acts on them."""

import hashlib
from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hpcstoch.model.lattice import EDGES, SITES, Lattice, Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Product
from hpcstoch.model.quantities import Count, Quantity
from hpcstoch.model.rule import Rule
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.jumps import increments_of, place_rules

# How many edges away a wall, a defect or an observation still gives a site tables of its own. A wall of a uniform
# lattice of several dimensions has so many sites that it counts for one edge only.
_REACH = 4
_REACH_IF_CARRIED = 64  # where jumps carry something from site to site, walls shape the whole profile


def mixed(*parts: ArrayLike) -> np.ndarray:
    """A hash of whole numbers, elementwise."""
    state = np.ones(1, np.uint64)
    for part in parts:
        state = (state + np.asarray(part).astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        state ^= state >> np.uint64(32)
    return state


def hashed(*things: object) -> np.uint64:
    """Of numbers, texts and tuples of them."""
    return np.frombuffer(hashlib.blake2b(repr(things).encode(), digest_size=8).digest(), "<u8")[0]


def hashed_rows(*tables: np.ndarray) -> np.ndarray:
    """One hash for each row of some arrays, each of which has one row or all of them."""
    flat = [np.asarray(table, float).reshape(len(table), -1) + 0.0 for table in tables]
    return mixed(*(column.view(np.uint64) for table in flat for column in np.ascontiguousarray(table.T)))


def describe_rule(rule: Rule, quantity: Quantity | None) -> tuple[np.uint64, list[np.uint64]]:
    """A hash of the rule that ignores the order of its sites, and one of the part that each of those plays."""
    parts = []
    for position, states in enumerate(zip(rule.before, rule.after, strict=True)):
        counting = [each.around is None or position in each.around for each in rule.neighbours]
        parts.append(hashed(states, counting, rule.propensities[position].digest if rule.propensities else ""))
    constraints = [(each.states, each.factors) for each in rule.neighbours]
    increment = rule.increment(quantity.name) if isinstance(quantity, Count) else 0.0
    return hashed(rule.acceptance, increment, constraints, sorted(map(int, parts))), parts


def located(places: Places, lattice: Lattice) -> tuple[Places, np.ndarray]:
    """A whole set of places, and the numbers that these have in it."""
    if places.width == 1:
        return SITES, places.on(lattice)[:, 0]
    whole = replace(places, at=None)
    numbers = np.arange(whole.count(lattice))
    return whole, numbers if places.at is None else numbers[list(places.at)]


class Likeness:
    """`sums` are those that a guide must be able to write exactly, each under a name."""

    def __init__(self, target: Target, sums: dict[object, LocalSum]) -> None:
        self._target = target
        self._lattice = target.process.lattice
        self._model = target.process.model
        self._basis = Basis(self._model)
        self._terms = [(name, term) for name, each in sums.items() for term in each]
        self.sites: dict[Places, np.ndarray] = {}
        self.labels: dict[Places, np.ndarray] = {}  # (places, width): of all that acts on each, as seen from each site
        self._include(SITES)
        self._include(EDGES)
        for name, term in self._terms:
            self._label_term(name, term)
        self._label_rules()
        self._label_bonds()

    def _include(self, places: Places) -> None:
        if places not in self.sites:
            self.sites[places] = places.on(self._lattice).astype(np.int64)
            self.labels[places] = np.full(self.sites[places].shape, hashed(len(self.sites)))

    def _label(self, places: Places, position: int, labels: np.ndarray) -> None:
        whole, numbers = located(places, self._lattice)
        self._include(whole)
        np.add.at(self.labels[whole][:, position], numbers, np.broadcast_to(labels, len(numbers)))

    def _label_term(self, name: object, term: Term) -> None:
        strengths = self._basis.linear(term.strength)
        for position in range(term.places.width):
            table = hashed(name, (np.moveaxis(term.table, position, 0) + 0.0).tolist())
            self._label(term.places, position, mixed(table, hashed_rows(strengths)) * strengths.any(axis=1))

    def _label_rules(self) -> None:
        placed = place_rules(self._lattice, self._basis)
        quantity = self._target.quantity
        for each, increments in zip(placed, increments_of(placed, self._model, quantity), strict=True):
            whole, parts = describe_rule(each.rule, quantity)
            parameters = hashed_rows(each.amplitude, each.bath, each.force, increments.counted)
            for position, part in enumerate(parts):
                self._label(each.rule.places, position, mixed(whole, part, parameters) * each.amplitude.any(axis=1))

    def _label_bonds(self) -> None:
        """Clusters may tell the directions of a lattice apart in ways that no single edge shows."""
        cell = self._lattice.cell
        if cell is not None and any(places.clusters or places.width > 2 for places in self.sites):
            bond = self._lattice.translated(cell.bonds, 2)[1].nonzero()[1]
            for position in range(2):
                self._label(EDGES, position, mixed(bond, position))

    @cached_property
    def regular(self) -> bool:
        """Whether all sites play nearly the same part, apart from those at a wall."""
        model = self._model
        quantity = self._target.quantity
        uniform = self._lattice.cell is not None and model.uniform
        uniform &= all(LocalSum((term,)).uniform for _, term in self._terms)
        return uniform and not (isinstance(quantity, Count) and quantity.sites) and not self._carries

    @property
    def _carries(self) -> bool:
        return any(len(rule.changed) > 1 for rule in self._model.rules)

    @cached_property
    def colours(self) -> np.ndarray:
        """A hash for each site. Each round of this colour refinement looks one place farther."""
        rounds = _REACH_IF_CARRIED if self._carries else 1 if self.regular and self._lattice.axes > 1 else _REACH
        colours = np.zeros(self._lattice.size, np.uint64)
        count = 1
        for _ in range(rounds):
            old = colours
            colours = mixed(old)
            for places, sites in self.sites.items():
                seen = mixed(self.labels[places], old[sites]).sum(axis=1, keepdims=True)
                np.add.at(colours, sites.ravel(), mixed(seen, self.labels[places]).ravel())
            earlier = count
            count = len(np.unique(colours))
            if count in (earlier, self._lattice.size):
                break
        return colours

    @cached_property
    def exchanges(self) -> list[np.ndarray]:
        """Exchanges of two states that change nothing in the target; enough of them to make all others."""
        if self._model.unbounded or self._target.events:
            return []
        states = np.arange(self._model.d)
        found = []
        unlike: list[int] = []
        for state in range(self._model.d):
            swaps = (np.where(states == state, other, np.where(states == other, state, states)) for other in unlike)
            swap = next(filter(self._is_kept_by, swaps), None)
            if swap is None:
                unlike.append(state)
            else:
                found.append(swap)
        return found

    def _is_kept_by(self, swap: np.ndarray) -> bool:
        start = self._target.process.start
        tables = [term.tabulated(len(swap)) for _, term in self._terms]
        if start.numbers is not None:
            tables.append(np.array(start.numbers))
        if isinstance(start, Product) and not np.array_equal(start.probabilities[:, swap], start.probabilities):
            return False
        if not all(np.array_equal(table[np.ix_(*[swap] * table.ndim)], table) for table in tables):
            return False
        return self._renamed_rules(swap.tolist()) == self._renamed_rules(list(range(len(swap))))

    def _renamed_rules(self, names: list[int]) -> Counter[tuple[object, ...]]:
        rules: Counter[tuple[object, ...]] = Counter()
        for rule in self._model.rules:
            states = tuple(names[state] for state in rule.before + rule.after)
            counted = tuple((frozenset(names[n] for n in c.states), c.factors, c.around) for c in rule.neighbours)
            rules[states, counted, rule.places, *rule.parameters, rule.acceptance, rule.counts] += 1
        return rules
