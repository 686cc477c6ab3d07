"""The energy that changes when a few sites do, as a table over those sites and their neighbours."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.operators.basis import Basis

ROUNDING = 1e-14  # a difference of energies below this share of their size is taken to be 0

# Places that see equally many sites: those sites (places, k), each place's pattern (places,), each pattern's kind
# (patterns,), and its energy as multiples of the levels (patterns, d, …, d, levels).
Group = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def distinct_rows(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct entries along the first axis, and which of them each is. Far quicker than `np.unique` on rows."""
    example, kind = np.arange(min(len(entries), 1)), np.zeros(len(entries), np.int64)
    for column in entries.reshape(len(entries), math.prod(entries.shape[1:])).T:
        if (column != column[example][kind]).any():
            values, value = np.unique(column, return_inverse=True)
            _, example, kind = np.unique(kind * len(values) + value, return_index=True, return_inverse=True)
    return entries[example], kind


class Neighbourhoods:
    """Sites are neighbours here if the edge between them has an energy."""

    def __init__(self, lattice: Lattice, basis: Basis) -> None:
        self._lattice, self._d = lattice, basis.model.d
        self._site_tables, self._site_table = distinct_rows(np.moveaxis(basis.energy[0], 0, -1))
        self._edges = np.moveaxis(basis.energy[1], 0, -1)

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Site i has the links first[i]:first[i + 1], each with a neighbour and the number of a table [own, other]."""
        ends = self._lattice.edges
        tables, table = distinct_rows(np.concatenate([self._edges, self._edges.swapaxes(1, 2)]))
        table = np.broadcast_to(table.reshape(2, -1).T, ends.shape).ravel()
        kept = np.flatnonzero(np.abs(tables).max(axis=(1, 2, 3))[table])
        kept = kept[np.argsort(ends.ravel()[kept], kind="stable")]
        first = np.searchsorted(ends.ravel()[kept], np.arange(self._lattice.size + 1))
        return first, ends[:, ::-1].ravel()[kept], table[kept], tables

    def of_sites(self, kind: np.ndarray) -> Iterator[Group]:
        """Each site, followed by its neighbours. Sites of one `kind` whose energies are alike share a pattern."""
        first, neighbour, table, tables = self._links
        degrees, own = np.diff(first), np.broadcast_to(self._site_table, len(kind))
        for degree in np.unique(degrees).tolist():
            sites = np.flatnonzero(degrees == degree)
            links = first[sites, None] + np.arange(degree)
            patterns, pattern = distinct_rows(np.column_stack([kind[sites], own[sites], table[links]]))
            energy = self._site_tables[patterns[:, 1]]
            for slot in range(degree):
                energy = energy[..., None, :] + np.expand_dims(tables[patterns[:, 2 + slot]], tuple(range(2, 2 + slot)))
            yield np.column_stack([sites, neighbour[links]]), pattern, patterns[:, 0], energy

    def of_places(self, places: np.ndarray, changes: np.ndarray, kind: np.ndarray) -> Iterator[Group]:
        """Each place, followed by the other neighbours of those of its sites that `changes` marks."""
        first, neighbour, table, tables = self._links
        groups: dict[int, list[tuple[list[int], int, np.ndarray]]] = defaultdict(list)
        for place, own_kind in zip(places, kind.tolist(), strict=True):
            changed = place[changes].tolist()
            links = [(site, link) for site in changed for link in range(first[site], first[site + 1])]
            sites = list(dict.fromkeys([*place.tolist(), *(int(neighbour[link]) for _, link in links)]))
            z = dict(zip(sites, np.indices((self._d,) * len(sites)), strict=True))
            energy = sum(self._site_tables[self._site_table[site % len(self._site_table)]][z[site]] for site in changed)
            for site, link in links:
                if (other := int(neighbour[link])) not in changed or other > site:
                    energy = energy + tables[table[link]][z[site], z[other]]
            groups[len(sites)].append((sites, own_kind, np.asarray(energy)))
        for members in groups.values():
            seen, kinds, energies = map(np.array, zip(*members, strict=True))
            yield seen, np.arange(len(seen)), kinds, energies
