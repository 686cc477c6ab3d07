"""Sums of tables over the places of clusters. An energy, an order parameter and an integrand are all one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hpcstoch.model.drive import ONE, Parameter
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import EDGES, SITES, Lattice, Places


@dataclass(frozen=True, eq=False)
class Term(Content):
    """Σ strength(place, t)·table[the states of the place's sites], over the places.

    Past its last state a table goes on in a straight line, along each of its axes. So [0, 1] is an occupation number
    however large, and [1, 0, 0] marks an empty site.
    """

    table: np.ndarray  # one axis for each site of a place
    strength: Parameter
    places: Places

    @classmethod
    def of(cls, table: ArrayLike, strength: Parameter = ONE) -> "Term":
        """On all sites, edges or straight runs, by the depth of the table."""
        table = np.asarray(table, dtype=float)
        return cls(table, strength, Places(table.ndim))

    def tabulated(self, d: int) -> np.ndarray:
        """The table for d states."""
        table = self.table
        for axis, known in enumerate(table.shape):
            if known != d:
                last = table.take([-1], axis)
                steps = np.expand_dims(np.arange(1, d - known + 1), tuple(range(1, table.ndim - axis)))
                beyond = last + steps * (last - table.take([-2], axis))
                table = np.concatenate([table, beyond], axis).take(range(d), axis)
        return table

    def at_places(self, lattice: Lattice, configurations: np.ndarray) -> np.ndarray:
        """The table's entry at each place of each configuration, from (…, sites) to (…, places)."""
        table = self.tabulated(max(int(configurations.max(initial=0)) + 1, len(self.table)))
        return table[tuple(configurations[..., sites] for sites in self.places.on(lattice).T)]


@dataclass(frozen=True, eq=False)
class LocalSum(Content):
    terms: tuple[Term, ...] = ()

    @classmethod
    def of_sites(cls, tables: np.ndarray) -> "LocalSum":
        """Σ tables[site, its state], as for an overlap with a configuration. `tables` is (1 or sites, d)."""
        if (tables == tables[0]).all():
            return cls((Term.of(tables[0]),))
        states = zip(np.eye(tables.shape[1]), tables.T, strict=True)
        return cls(tuple(Term.of(state, Parameter.constant(weights)) for state, weights in states if weights.any()))

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    def __add__(self, other: "LocalSum") -> "LocalSum":
        return LocalSum(self.terms + other.terms)

    def mapped(self, change: Callable[[Parameter], Parameter]) -> "LocalSum":
        return LocalSum(tuple(replace(term, strength=change(term.strength)) for term in self))

    @property
    def uniform(self) -> bool:
        """No place is singled out, so the same sum fits a lattice of another size."""
        return all(term.strength.uniform and term.places.everywhere for term in self)

    @property
    def driven(self) -> bool:
        return any(term.strength.drives for term in self)

    def values(self, lattice: Lattice, configurations: np.ndarray, t: float = 0.0, before: bool = False) -> np.ndarray:
        """The sum at t, or just before, for each configuration; from (…, sites) to (…)."""
        total = np.zeros(configurations.shape[:-1])
        for term in self:
            total += (term.at_places(lattice, configurations) * term.strength(t, before)).sum(axis=-1)
        return total

    def bounds(self, lattice: Lattice, t: float | None = None) -> tuple[float, float]:
        """No configuration of the tabulated states gives less than the first, or more than the second.

        That is at t, or at any time if that is None.
        """
        low = high = 0.0
        for term in self:
            strengths = np.array(term.strength.bounds() if t is None else [term.strength(t)])
            ends = np.concatenate([strengths * term.table.min(), strengths * term.table.max()])
            places = term.places.count(lattice)
            low += places * float(ends.min(axis=0).mean())
            high += places * float(ends.max(axis=0).mean())
        return low, high

    @property
    def on_sites(self) -> bool:
        """Whether each term sees one site, so that its exponential is a product."""
        return all(term.places.width == 1 for term in self)

    def site_tables(self, lattice: Lattice, d: int, t: float = 0.0) -> np.ndarray:
        """A sum `on_sites` as a table for each site, (1 or sites, d)."""
        everywhere = all(term.places == SITES and term.strength.uniform for term in self)
        tables = np.zeros((1 if everywhere else lattice.size, d))
        for term in self:
            sites = [0] if everywhere else term.places.on(lattice)[:, 0]
            np.add.at(tables, sites, np.multiply.outer(term.strength(t), term.tabulated(d)))
        return tables

    @property
    def on_sites_and_edges(self) -> bool:
        """Whether each term lies on all sites or on all edges: the pair energies that have kernels of their own."""
        return all(term.places in (SITES, EDGES) for term in self)

    def pair_tables(self, d: int, t: float, before: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A sum `on_sites_and_edges` at t, or just before: (1 or sites, d) and (1 or edges, d, d)."""
        assert self.on_sites_and_edges
        tables = [np.zeros((1, d)), np.zeros((1, d, d))]
        for term in self:
            index = term.places.width - 1
            tables[index] = tables[index] + np.multiply.outer(term.strength(t, before), term.tabulated(d))
        return tables[0], tables[1]
