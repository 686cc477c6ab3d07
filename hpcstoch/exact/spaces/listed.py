"""Configurations that are written out one by one, with the jumps between them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpcstoch.exact.spaces.space import JumpList, Space, Table
from hpcstoch.model.quantities import Quantity
from hpcstoch.model.rule import Neighbours, Rule
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.distinct import distinct_rows
from hpcstoch.operators.jumps import Increments, PlacedRule, increments_of, place_rules
from hpcstoch.operators.neighbourhoods import ROUNDING
from hpcstoch.operators.terms import Coefficients
from hpcstoch.operators.transitions import channels_of, described_places


@dataclass(frozen=True)
class Firings:
    """The jumps of one rule: from which configuration, to which, and at which of its places."""

    source: np.ndarray
    target: np.ndarray
    place: np.ndarray


@dataclass(frozen=True, eq=False)
class ListedSpace(Space):
    """Under symmetries each configuration stands for its orbit, and a jump may lead back to it."""

    columns: np.ndarray  # (sites, configurations)
    firings: tuple[Firings, ...] = ()  # of each rule
    origin: Space | None = None  # the configurations that the start may have
    origin_numbers: np.ndarray | None = None  # and where each of those is in this space

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    def configurations(self, numbers: np.ndarray) -> np.ndarray:
        return self.columns[:, numbers].T

    def states(self, site: int) -> np.ndarray:
        return self.columns[site]

    def summed(self, tables: Iterable[Table], dtype: type = float) -> np.ndarray:
        total: np.ndarray = np.zeros(self.size, dtype)
        for sites, table in tables:
            total += table.ravel()[self._joint(sites)]
        return total

    def marginal(self, weights: np.ndarray, sites: tuple[int, ...]) -> np.ndarray:
        d = self.process.model.d
        return np.bincount(self._joint(sites), weights, d ** len(sites)).reshape((d,) * len(sites))

    def jumps(self, quantity: Quantity | None) -> JumpList:
        """Rates are found on the configurations themselves, so no table grows with the states or the neighbours."""
        model = self.process.model
        basis = Basis(model)
        placed = place_rules(self.process.lattice, basis)
        increments = increments_of(placed, model, quantity)
        feels_energy = [bool(rule.rule.acceptance or each.heat) for rule, each in zip(placed, increments, strict=True)]
        energies = self._precise_energies(basis) if any(feels_energy) else None
        described = [np.empty((0, 7 + 6 * basis.size))]  # the width of `_channels`' rows
        channels = [np.empty(0, np.int32)]
        for number, firings in enumerate(self.firings):
            if len(firings.source):
                own_energies = energies if feels_energy[number] else None
                rows, channel = self._channels(placed[number], increments[number], firings, own_energies, basis.size)
                channels.append((channel + sum(map(len, described))).astype(np.int32))
                described.append(rows)
        rows, merged = distinct_rows(np.concatenate(described))
        generator = Coefficients(channels_of(basis, *np.hsplit(rows, [-2 - basis.size])), quantity)
        source = np.concatenate([channels[0], *(firings.source for firings in self.firings)])
        target = np.concatenate([channels[0], *(firings.target for firings in self.firings)])
        return JumpList(generator, source, target, merged.astype(np.int32)[np.concatenate(channels)])

    def in_order(self) -> "ListedSpace":
        """With the configurations sorted by their states, site 0 first."""
        order = np.lexsort(self.columns[::-1])
        number = np.argsort(order).astype(np.int32)
        firings = tuple(Firings(number[each.source], number[each.target], each.place) for each in self.firings)
        return ListedSpace(self.process, self.columns[:, order], firings, self.origin, number[self.origin_numbers])

    def _joint(self, sites: tuple[int, ...]) -> np.ndarray:
        """The number of the sites' joint state."""
        joint = self.columns[sites[0]].astype(np.intp)
        for site in sites[1:]:
            joint = joint * self.process.model.d + self.columns[site]
        return joint

    def _precise_energies(self, basis: Basis) -> np.ndarray:
        """By level, and in extended precision, so that their differences round like local sums."""
        energy = self.process.model.energy
        tables = (self.tables(energy, lambda term, n=n: basis.linear(term.strength)[:, n]) for n in range(basis.size))  # type: ignore[misc]
        return np.array([self.summed(some, np.longdouble) for some in tables])

    def _channels(
        self, placed: PlacedRule, increments: Increments, firings: Firings, energies: np.ndarray | None, levels: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows that `channels_of` takes, side by side, and which of them each of a rule's jumps has."""
        rule = placed.rule
        kinds, kind = distinct_rows(described_places(placed, increments))
        rows = np.zeros((3 + levels, len(firings.source)))
        rows[0] = np.broadcast_to(kind, len(placed.sites))[firings.place]
        rows[1] = self._constraint(rule, placed.sites, firings, (0,) * rule.places.width)
        if increments.way_back and increments.way_back.rule:
            back = self._constraint(increments.way_back.rule, placed.sites, firings, rule.change)
            rows[2] = np.log(rows[1] / np.where(back > 0, back, rows[1]))
        for row, energy in zip(rows[3:], () if energies is None else energies, strict=False):
            row[:] = energy[firings.target] - energy[firings.source]
            row[np.abs(row) <= ROUNDING * np.abs(energy).max()] = 0.0
        distinct, channel = distinct_rows(rows.T)
        return np.hstack([kinds[distinct[:, 0].astype(int)], distinct[:, 1:]]), channel

    def _constraint(self, rule: Rule, places: np.ndarray, firings: Firings, change: tuple[int, ...]) -> np.ndarray:
        """A rule's propensities and factors of neighbours at each jump, once `change` is added to its place."""
        found = np.ones(len(firings.source))
        if rule.propensities:
            for sites, factors, step in zip(places.T, rule.site_factors(self.process.model.d), change, strict=True):
                found *= np.roll(factors, -step)[self.columns[sites[firings.place], firings.source]]
        for constraint in rule.neighbours:
            found *= constraint(self._counted(constraint, places, firings))
        return found

    def _counted(self, constraint: Neighbours, places: np.ndarray, firings: Firings) -> np.ndarray:
        counts = np.isin(np.arange(self.process.model.d), constraint.states)
        place, site = constraint.sites(self.process.lattice, places)
        rank = np.arange(len(place)) - np.searchsorted(place, place)
        neighbours = np.full((rank.max(initial=-1) + 1, len(places)), -1)
        neighbours[rank, place] = site
        total = np.zeros(len(firings.source), int)
        for of_places in neighbours:
            sites = of_places[firings.place]
            total += counts[self.columns[sites, firings.source]] & (sites >= 0)
        return total
