"""Rules that share their places, and so make up cells, and the table of all rules."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.model import Bath
from hpcstoch.model.rule import Neighbours, Propensity, Rule
from hpcstoch.montecarlo.kernels.tables import FACTOR, GLAUBER, METROPOLIS, NONE, RULE, Links, Rules
from hpcstoch.montecarlo.walker.layout import LinkBuilder, indices, joined
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.jumps import Increments, PlacedRule

_TABULATED = 1024  # values of a propensity, in 8 kB; a power costs as much as the rest of a jump
_ACCEPTANCES = {None: 0, "glauber": GLAUBER, "metropolis": METROPOLIS}


@dataclass(frozen=True)
class Group:
    """Each of its places is a cell."""

    sites: np.ndarray  # (places, width)
    numbers: list[int]  # of its rules, among the model's
    placed: list[PlacedRule]

    @property
    def rules(self) -> list[Rule]:
        return [each.rule for each in self.placed]


def group_rules(placed: list[PlacedRule]) -> list[Group]:
    """Those that never fire are left out."""
    sharing: dict[Places, list[int]] = defaultdict(list)
    for number, each in enumerate(placed):
        if len(each.sites) and each.amplitude.any():
            sharing[each.rule.places].append(number)
    return [Group(placed[numbers[0]].sites, numbers, [placed[n] for n in numbers]) for numbers in sharing.values()]


class Counters:
    """Numbers the counts of neighbours that constraints ask for, one for each place."""

    def __init__(self, lattice: Lattice, d: int) -> None:
        self._lattice = lattice
        self.states = d
        self._first: dict[tuple[object, ...], int] = {}
        self._leaves: list[np.ndarray] = []
        self._counted: list[tuple[np.ndarray, np.ndarray, tuple[int, ...]]] = []

    def first(self, constraint: Neighbours, group: Group, first_leaf: int) -> int:
        """The counter of the group's first place. `first_leaf` is NONE if its cells have codes."""
        key = (group.numbers[0], constraint.states, constraint.around)
        if key not in self._first:
            self._first[key] = sum(map(len, self._leaves))
            places, sites = constraint.sites(self._lattice, group.sites)
            self._counted.append((sites, self._first[key] + places, constraint.states))
            self._leaves.append(first_leaf + np.arange(len(group.sites)) * (first_leaf != NONE))
            self.states = max(self.states, max(constraint.states, default=0) + 1)
        return self._first[key]

    def build(self) -> tuple[Links, np.ndarray]:
        """The links, and the leaf of each counter."""
        links = LinkBuilder()
        for sites, counters, states in self._counted:
            links.add(sites, counters, np.isin(np.arange(self.states + 1), states))
        return links.build(self._lattice.size), joined(self._leaves)


class RuleBuilder:
    """`entropy` has each rule's way back, if the entropy is counted."""

    def __init__(self, basis: Basis, counters: Counters, entropy: list[Increments] | None) -> None:
        self._basis = basis
        self._counters = counters
        self._entropy = entropy
        self._rules = np.zeros(len(basis.model.rules), RULE)
        self._sites: list[np.ndarray] = []
        self._steps: list[tuple[int, int]] = []
        self._factors: list[tuple[float, ...]] = []
        self._values: list[np.ndarray] = []
        self._table_of: dict[Propensity, int] = {}
        self._parameters = [basis.bath[:1]]
        self._rows = 1
        self._cells = 0

    def add(self, group: Group, first_leaf: int) -> None:
        """The group's cells come next. `first_leaf` is NONE if they have codes."""
        first_site = sum(sites.size for sites in self._sites)
        for number, placed in zip(group.numbers, group.placed, strict=True):
            rule = placed.rule
            record = self._rules[number]
            record.first_cell = self._cells
            record.first_site = first_site
            record.width = group.sites.shape[1]
            record.acceptance = _ACCEPTANCES[rule.acceptance]
            record.first_step = len(self._steps)
            self._steps += [(position, rule.change[position]) for position in rule.changed]
            record.stop_step = len(self._steps)
            record.amplitude = self._parameter(placed.amplitude)
            record.bath = self._parameter(placed.bath)
            record.force = self._parameter(placed.force)
            way_back = self._entropy[number].way_back if self._entropy else None
            record.first_factor = len(self._factors)
            if first_leaf != NONE:
                self._add_pattern(rule)
            if first_leaf != NONE or way_back:
                self._add_constraint(rule, group, first_leaf)
            record.stop_factor = len(self._factors)
            if way_back:
                record.forth = self._parameter(way_back.forth)
                record.back = self._parameter(way_back.back)
            if way_back and way_back.rule:
                self._add_constraint(way_back.rule, group, first_leaf)
            record.stop_back = len(self._factors)
        self._sites.append(group.sites)
        self._cells += len(group.sites)

    def _parameter(self, rows: np.ndarray) -> tuple[int, int]:
        self._parameters.append(rows)
        self._rows += len(rows)
        return self._rows - len(rows), int(len(rows) > 1)

    def _add_pattern(self, rule: Rule) -> None:
        """The state of the first site already chooses among the rules."""
        for position, state in enumerate(() if rule.propensities else rule.before[1:], 1):
            matches = np.arange(self._basis.model.d) == state
            self._add_factor(position, NONE, Propensity(factors=tuple(matches.astype(float).tolist())))

    def _add_constraint(self, rule: Rule, group: Group, first_leaf: int) -> None:
        for position, propensity in enumerate(rule.propensities):
            if propensity != Propensity():
                self._add_factor(position, NONE, replace(propensity, second_power=0.0))
            if propensity.second_power:
                self._add_factor(position, NONE, propensity.second_factor)
        for constraint in rule.neighbours:
            counter = self._counters.first(constraint, group, first_leaf)
            self._add_factor(NONE, counter, Propensity(factors=constraint.factors))

    def _add_factor(self, position: int, counter: int, propensity: Propensity) -> None:
        listed = propensity.factors
        length = max(len(listed), propensity.order + 1, 0 if listed and not propensity.power else _TABULATED)
        if propensity not in self._table_of:
            self._table_of[propensity] = sum(map(len, self._values))
            self._values.append(propensity(np.arange(length)))
        order, last = (0, listed[-1]) if listed else (propensity.order, 1.0)
        table = self._table_of[propensity]
        self._factors.append((position, counter, table, length, order, last, propensity.threshold, propensity.power))

    def build(self, negligible: float) -> Rules:
        beta = self._basis.model.beta
        return Rules(
            rules=self._rules,
            sites=indices(joined(self._sites)),
            steps=np.array(self._steps, np.int64).reshape(-1, 2),
            factors=np.array(self._factors, FACTOR),
            values=joined(self._values, float),
            parameters=np.ascontiguousarray(np.concatenate(self._parameters)),
            is_temperature=isinstance(beta, Bath) and beta.is_temperature,
            negligible=negligible,
        )
