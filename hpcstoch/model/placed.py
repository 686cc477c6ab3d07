"""A local sum at one time, written out as a table for each place. The logarithm of a Gibbs weight is one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcstoch.model.lattice import SITES, Lattice, Places
from hpcstoch.model.local_sum import LocalSum


class PlacedTables(NamedTuple):
    sites: np.ndarray  # (places, width)
    tables: np.ndarray  # (places, d, …, d)


@dataclass(frozen=True)
class PlacedSum:
    """Σ on_sites[site, its state] + Σ tables[place][the states of its sites], over the places of all clusters."""

    on_sites: np.ndarray  # (sites, d)
    on_clusters: tuple[PlacedTables, ...] = ()

    @classmethod
    def of(cls, summed: LocalSum, lattice: Lattice, d: int, t: float = 0.0, before: bool = False) -> "PlacedSum":
        """At t, or just before. Clusters whose tables are all 0 are left out."""
        on_sites, by_places = merged_tables(summed, lattice, d, t, before)
        on_clusters = []
        for places, tables in by_places.items():
            if tables.any() and places.count(lattice):
                sites = places.on(lattice)
                on_clusters.append(PlacedTables(sites, np.broadcast_to(tables, (len(sites), *tables.shape[1:]))))
        return cls(np.broadcast_to(on_sites, (lattice.size, d)), tuple(on_clusters))

    def scaled(self, factor: float) -> "PlacedSum":
        on_clusters = (PlacedTables(sites, factor * tables) for sites, tables in self.on_clusters)
        return PlacedSum(factor * self.on_sites, tuple(on_clusters))

    def values(self, configurations: np.ndarray) -> np.ndarray:
        """From (…, sites) to (…). It goes place by place, so that millions of configurations need little memory."""
        total = np.zeros(configurations.shape[:-1])
        for site, table in enumerate(self.on_sites):
            total += table[configurations[..., site]]
        for places, tables in self.on_clusters:
            for sites, table in zip(places.tolist(), tables, strict=True):
                total += table[tuple(configurations[..., site] for site in sites)]
        return total


def merged_tables(
    summed: LocalSum, lattice: Lattice, d: int, t: float = 0.0, before: bool = False
) -> tuple[np.ndarray, dict[Places, np.ndarray]]:
    """The terms of one site as (1 or sites, d), and the others as (1 or places, d, …, d) for each set of places.

    No places are listed, so this is quick on a lattice of any size.
    """
    on_sites = np.zeros((1, d))
    by_places: dict[Places, np.ndarray] = {}
    for term in summed:
        tables = np.multiply.outer(term.strength(t, before), term.tabulated(d))
        if term.places == SITES:
            on_sites = on_sites + tables
        elif term.places.width == 1:
            on_sites = on_sites + np.zeros((lattice.size, 1))
            np.add.at(on_sites, term.places.on(lattice)[:, 0], tables)
        else:
            by_places[term.places] = by_places.get(term.places, 0.0) + tables
    return on_sites, by_places
