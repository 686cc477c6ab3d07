"""The sums over places that a guide can be: its tables, which places share each, and what a fit is free to change.

All tables lie end to end in one vector. Every sum of the target is such a vector too, exactly. Under disorder and on
irregular graphs most places have tables of their own, which the fit draws towards a common one.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hpcstoch.model.lattice import EDGES, SITES, Places
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.quantities import Pin
from hpcstoch.montecarlo.guided.clusters import LARGEST_TABLE, nearest_sites, wider_places
from hpcstoch.montecarlo.guided.likeness import Likeness, located, mixed
from hpcstoch.montecarlo.guided.target import Coordinate, Target
from hpcstoch.montecarlo.kernels.tables import Terms
from hpcstoch.montecarlo.walker.layout import PlacedTerm, lay_out_terms
from hpcstoch.montecarlo.walker.quantities import as_threshold
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.concern import concerned_sites

_MOST_DEGREE = 8  # of a graph whose edges get tables of their own; a site with more feels only their mean
# The table on the sites around an observed one. A fit moves only the entries that paths meet, which are far fewer.
_LARGEST_SURROUNDINGS = 2500
_WIDEST_SURROUNDINGS = 8
_MOST_SURROUNDING_ENTRIES = 2**17  # of all those tables
_USED_ENTRIES = 100  # of each, about
# A table of occupation numbers may bend at each power of 2, and is straight beyond its last entry.
_FEWEST_OCCUPATIONS = 17
_MOST_OCCUPATIONS = 4097
_MOST_OCCUPATION_ENTRIES = 2**16  # of all sites' tables, unless that is fewer than the fewest


@dataclass(frozen=True)
class Family:
    """Places of one shape. Pairs are turned round where that lets them share a table."""

    sites: np.ndarray  # (places, width)
    turned: np.ndarray  # (places,)
    table: np.ndarray  # (places,): the number of each one's table
    example: np.ndarray  # (tables,): a place of each
    symmetric: np.ndarray  # (tables,): whether it is a pair whose ends are alike
    start: int
    shape: tuple[int, ...]  # of a table

    @property
    def entries(self) -> np.ndarray:
        """Where they lie in the vector, (tables, d, …, d)."""
        return np.arange(self.start, self.stop).reshape(-1, *self.shape)

    @property
    def stop(self) -> int:
        return self.start + len(self.example) * int(np.prod(self.shape))

    @property
    def offsets(self) -> np.ndarray:
        """Where each place's table begins."""
        return self.start + self.table * int(np.prod(self.shape))


@dataclass(frozen=True)
class Freedom:
    """From the unknowns of a fit to a vector."""

    matrix: sparse.csr_matrix
    width: np.ndarray  # of each unknown's places; 3 for all wider ones, and for a bend in a table of occupations
    common: np.ndarray  # whether it adds to the tables of all sites or all edges
    count: int  # how many of them are independent, roughly


class Features:
    """For a `local` guide. Otherwise there are only those that the start and the coordinate, if any, need."""

    def __init__(self, target: Target, local: bool, coordinate: Coordinate | None) -> None:
        self._lattice = lattice = target.process.lattice
        self._model = model = target.process.model
        self._basis = Basis(model)
        self._target = target
        sums: dict[object, LocalSum] = {"energy": model.energy}
        if local:
            sums["integrand"] = target.integrand
            sums["final"] = target.final_sum
            sums.update(target.observed.items())
        if coordinate is not None:
            sums["coordinate"] = coordinate.sum
        if coordinate is not None and isinstance(target.until, Pin):
            sums["event"] = as_threshold(target.until, lattice, model).of  # type: ignore[assignment]
        self.likeness = Likeness(target, sums)
        self.states = self._tabulated_states()
        wanted = [SITES, *([EDGES] * local), *(term.places for each in sums.values() for term in each)]
        if local:
            wanted += [rule.places for rule in model.rules if self._is_small(rule.places)]
        self.families: dict[Places, Family] = {}
        self.size = 0
        for places in dict.fromkeys(located(places, lattice)[0] for places in dict.fromkeys(wanted)):
            if places == SITES or not model.unbounded:
                self._add_family(places, self.likeness.sites[places], self._ends(places))
        for places in wider_places(lattice, model) if local else ():
            sites = places.on(lattice)
            sites = sites[(np.diff(np.sort(sites, axis=1), axis=1) > 0).all(axis=1)]  # a short side may fold a cluster
            if places not in self.families:
                self._add_family(places, sites, np.zeros(sites.shape, np.uint64))
        if local and target.seen and not model.unbounded:
            self._add_observed_surroundings(target)

    def _add_observed_surroundings(self, target: Target) -> None:
        """Whether a site can still come to agree with what was seen may depend on all the sites around it at once.

        That is so where little can reach those from outside, and elsewhere such a table would only be overfitted.
        """
        colours = self.likeness.colours
        neighbours = self._lattice.neighbours
        observed = sorted({seen.site for _, seen in target.seen})
        widest = min(int(math.log(_LARGEST_SURROUNDINGS, self.states)), _WIDEST_SURROUNDINGS)
        by_width: dict[int, list[list[int]]] = defaultdict(list)
        for most in range(widest, 2, -1):
            by_width.clear()
            for around in dict.fromkeys(frozenset(nearest_sites(self._lattice, site, most)) for site in observed):
                sites = sorted(around, key=lambda site: (colours[site], site))
                ways_in = np.count_nonzero(~np.isin(neighbours[sites].indices, sites))
                if 2 * ways_in <= len(sites):
                    by_width[len(sites)].append(sites)
            tables = {width: len(np.unique(colours[alike], axis=0)) for width, alike in by_width.items()}
            if sum(count * self.states**width for width, count in tables.items()) <= _MOST_SURROUNDING_ENTRIES:
                break
        for width, alike in by_width.items():
            places = Places(width, listed=np.array(alike))
            if width > 2 and places not in self.families:
                self._add_family(places, np.array(alike), colours[alike])

    def _is_small(self, places: Places) -> bool:
        return self.states**places.width <= LARGEST_TABLE

    def _tabulated_states(self) -> int:
        if not self._model.unbounded:
            return self._model.d
        affordable = _MOST_OCCUPATION_ENTRIES // len(np.unique(self.likeness.colours))
        return int(np.clip(affordable, _FEWEST_OCCUPATIONS, _MOST_OCCUPATIONS))

    def _ends(self, places: Places) -> np.ndarray:
        """A hash of each site of each place, as that place sees it."""
        sites = self.likeness.sites[places]
        crowded = places.width > 1 and np.bincount(sites.ravel()).max(initial=0) > _MOST_DEGREE * (places.width - 1)
        return mixed(self.likeness.labels[places], self.likeness.colours[sites] * np.uint64(not crowded))

    def _add_family(self, places: Places, sites: np.ndarray, ends: np.ndarray) -> None:
        if not len(sites):
            return
        pairs = places.width == 2
        turned = pairs & (ends[:, 0] > ends[:, -1])
        sites = np.where(turned[:, None], sites[:, ::-1], sites)
        ends = np.where(turned[:, None], ends[:, ::-1], ends)
        _, example, table = np.unique(mixed(*ends.T), return_index=True, return_inverse=True)
        symmetric = pairs & (ends[example, 0] == ends[example, -1])
        family = Family(sites, turned, table, example, symmetric, self.size, (self.states,) * places.width)
        self.families[places] = family
        self.size = family.stop

    @cached_property
    def individual(self) -> bool:
        """Whether places have tables of their own for another reason than a wall."""
        return not self.likeness.regular and len(self.families[SITES].example) > 1

    @cached_property
    def terms(self) -> Terms:
        """As the walker's kernels read them, with all tables 0."""
        # Each place's offset stands in for its strength, so that it is sorted with the place.
        placed = [PlacedTerm(0, np.zeros(f.shape), f.offsets + 1.0, f.sites) for f in self.families.values()]
        terms = lay_out_terms(self._lattice.size, placed, self._model.unbounded)
        terms.entries["table"] = terms.entries["strength"] - 1
        terms.entries["strength"] = 1.0
        return terms._replace(tables=np.zeros(self.size))

    def vectors(self, local_sum: LocalSum) -> np.ndarray:
        """What each level multiplies in one of the target's sums, (size, levels).

        Terms of several occupation numbers have no tables, and are left out.
        """
        vectors = np.zeros((self.size, self._basis.size))
        for term in local_sum:
            places, numbers = located(term.places, self._lattice)
            family = self.families.get(places)
            if family is None:
                continue
            chosen = np.flatnonzero(family.example[family.table[numbers]] == numbers)
            strengths = np.broadcast_to(self._basis.linear(term.strength), (len(numbers), self._basis.size))[chosen]
            table = term.tabulated(self.states)
            tables = np.where(family.turned[numbers[chosen], None], table.T.ravel(), table.ravel())
            at = family.offsets[numbers[chosen], None] + np.arange(table.size)
            np.add.at(vectors, at, tables[:, :, None] * strengths[:, None])
        return vectors

    def vector(self, local_sum: LocalSum) -> np.ndarray:
        """Of a sum that is not driven."""
        return self.vectors(local_sum)[:, 0].copy()

    def pair_tables(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its tables on sites, (1 or sites, d), and on edges, (1 or edges, d, d)."""
        found = []
        for places in (SITES, EDGES):
            family = self.families.get(places)
            if family is None:
                found.append(np.zeros((1, self.states, self.states)))
                continue
            tables = vector[family.entries][family.table]
            tables[family.turned] = tables[family.turned].swapaxes(1, -1)
            found.append(tables[:1] if (tables == tables[0]).all() else tables)
        return found[0], found[1]

    def of_pair_tables(self, sites: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The reverse."""
        vector = np.zeros(self.size)
        for places, tables in ((SITES, sites), (EDGES, edges)):
            family = self.families.get(places)
            if family is not None:
                own = np.broadcast_to(tables, (len(family.sites), *family.shape))[family.example].astype(float)
                own[family.turned[family.example]] = own[family.turned[family.example]].swapaxes(1, -1)
                vector[family.entries] = own
        return vector

    def site_shares(self, configurations: np.ndarray) -> np.ndarray:
        """A vector whose tables of sites hold the share of their sites that are in each state."""
        family = self.families[SITES]
        counts = np.bincount((family.offsets + configurations).ravel(), minlength=self.size).astype(float)
        counts[family.entries] /= counts[family.entries].sum(axis=1, keepdims=True)
        return counts

    def symmetrised(self, vector: np.ndarray) -> np.ndarray:
        orbit = self._orbits[: self.size]
        return np.bincount(orbit, vector)[orbit] / np.bincount(orbit)[orbit]

    @cached_property
    def _common_entries(self) -> dict[Places, np.ndarray]:
        """They follow the vector's own."""
        d = self.states
        return {SITES: self.size + np.arange(d)[None], EDGES: self.size + d + np.arange(d * d).reshape(1, d, d)}

    @cached_property
    def _orbits(self) -> np.ndarray:
        """Entries that a symmetry relates are one unknown, so a guide cannot favour one of two equal phases."""
        blocks = [(family.entries, family.symmetric) for family in self.families.values()]
        blocks += [(entries, np.ones(1, bool)) for entries in self._common_entries.values()]
        links = []
        for entries, symmetric in blocks:
            links.append([entries[symmetric].ravel(), entries[symmetric].swapaxes(1, -1).ravel()])
            for swap in self.likeness.exchanges:
                image = entries[np.ix_(np.arange(len(entries)), *[swap] * (entries.ndim - 1))]
                links.append([entries.ravel(), image.ravel()])
        pairs = np.hstack(links)
        size = int(blocks[-1][0].max()) + 1
        return connected_components(sparse.coo_matrix((np.ones(pairs.shape[1]), pairs), (size, size)), directed=False)[
            1
        ]

    @cached_property
    def freedom(self) -> Freedom:
        """The perfect guide leaves alone the pieces of the lattice on which no weight depends, and so must a fit."""
        freedom = self._freedom_of_occupations() if self._model.unbounded else self._freedom_of_states()
        concerned = concerned_sites(self._target.process, self._target.concerns)
        free = np.zeros(self.size)
        for family in self.families.values():
            free[family.entries[np.unique(family.table[concerned[family.sites].any(axis=1)])]] = 1.0
        return replace(freedom, matrix=(sparse.diags(free) @ freedom.matrix).tocsr())

    def _freedom_of_states(self) -> Freedom:
        orbit = self._orbits
        width = np.zeros(orbit.max() + 1, np.int64)
        common = np.zeros(len(width), bool)
        rows = [np.arange(self.size)]
        columns = [orbit[: self.size]]
        count = 0
        for places, family in self.families.items():
            added = places not in self.likeness.sites
            width[orbit[family.entries]] = 3 if added else min(places.width, 3)
            own = (self.states - (places.width <= 2)) ** places.width
            tables = len(family.example)
            count += tables * own if own <= LARGEST_TABLE else _USED_ENTRIES * (4 + tables)
        for places, entries in self._common_entries.items():
            width[orbit[entries]] = places.width
            common[orbit[entries]] = True
            if places in self.families:
                own = self.families[places].entries
                rows.append(own.ravel())
                columns.append(np.broadcast_to(orbit[entries], own.shape).ravel())
        at = np.concatenate(rows), np.concatenate(columns)
        matrix = sparse.csr_matrix((np.ones(len(at[0])), at), (self.size, len(width)))
        return Freedom(matrix, width, common, min(count, len(width)))

    def _freedom_of_occupations(self) -> Freedom:
        tables = len(self.families[SITES].example)
        bends = np.append(0, 2 ** np.arange(int(np.log2(self.states - 2)) + 1))
        ramps = np.maximum(np.arange(self.states)[:, None] - bends, 0.0)
        owners = sparse.hstack([sparse.identity(tables), np.ones((tables, 1))])
        width = np.tile(np.where(bends, 3, 1), tables + 1)
        common = np.arange(len(width)) >= tables * len(bends)
        return Freedom(sparse.kron(owners, ramps, format="csr"), width, common & (width == 1), 3 * tables + len(bends))
