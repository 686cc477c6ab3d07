"""Naming each site's states by their overlap with a reference configuration, so that more places look alike.

An antiferromagnet in a staggered field, or any magnet in another gauge, is then a ferromagnet. Its places share their
tables and their remembered rates, and its start has the partition function of a uniform lattice. The reference is the
configuration that the bonds of a spanning tree prefer. It is taken up only if it makes the model more uniform.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import EDGES, SITES, Lattice, Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Model
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.model.quantities import ENERGY, Integral, Pin, Quantity, Seen, SiteChanges
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.walker.quantities import as_threshold
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.path_weight import site_weights

_MOST_ENTRIES = 2**24  # of a sum written out as a table for each place


@dataclass(frozen=True)
class Renaming:
    """`target` is the given one in the new names."""

    target: Target
    names: np.ndarray | None = None  # (sites, d): the new name of each state, unless none has changed

    def forth(self, configurations: np.ndarray) -> np.ndarray:
        return configurations if self.names is None else self.names[np.arange(len(self.names)), configurations]

    def back(self, configurations: np.ndarray) -> np.ndarray:
        if self.names is None:
            return configurations
        return self.names.argsort(axis=1)[np.arange(len(self.names)), configurations]


@lru_cache(maxsize=16)
def in_overlaps(target: Target) -> Renaming:
    process = target.process
    sums = [process.model.energy, target.integrand, target.final_sum]
    every = [*sums, *(coordinate.sum for coordinate in target.coordinates)]
    entries = sum(term.table.size * term.places.count(process.lattice) for each in every for term in each)
    if all(each.uniform for each in sums) or entries > _MOST_ENTRIES or not _ignores_names(process):
        return Renaming(target)
    renamer = _Renamer(process, _names(process, sums))
    if [renamer.local_sum(each).uniform for each in sums] <= [each.uniform for each in sums]:  # the energy counts most
        return Renaming(target)
    return Renaming(renamer.target(target), renamer.names)


def _ignores_names(process: Process) -> bool:
    """Whether the rules stay the same whatever each site's states are called, and the start can be renamed."""
    model = process.model
    if model.unbounded or process.start.numbers is not None or not isinstance(process.start, Gibbs | Product):
        return False
    if any(rule.looks_around or rule.propensities for rule in model.rules):
        return False
    unnamed = [replace(rule, name="", before=(), after=()) for rule in model.rules]
    changes = {(alike, rule.before, rule.after) for alike, rule in zip(unnamed, model.rules, strict=True)}
    return len(changes) == len(unnamed) and set(Counter(unnamed).values()) == {model.d * (model.d - 1)}


def _written_out(lattice: Lattice, basis: Basis, local_sum: LocalSum) -> dict[Places, np.ndarray]:
    """For each set of places, what each level multiplies: (places, levels, d, …, d)."""
    tables: dict[Places, np.ndarray] = defaultdict(lambda: np.zeros(()))
    for term in local_sum:
        own = np.multiply.outer(basis.linear(term.strength), term.tabulated(basis.model.d))
        own = np.broadcast_to(own, (term.places.count(lattice), *own.shape[1:]))
        places = term.places
        numbers = _among_sites_or_edges(lattice, places)
        if numbers is not None:
            places = Places(places.width)
            everywhere = np.zeros((places.count(lattice), *own.shape[1:]))
            np.add.at(everywhere, numbers, own)
            own = everywhere
        tables[places] = tables[places] + own
    return tables


def _among_sites_or_edges(lattice: Lattice, places: Places) -> np.ndarray | None:
    """The numbers of places that are only some of the sites, or some of the edges; else None."""
    if places.width == 1 and places != SITES:
        return places.on(lattice)[:, 0]
    if places.at is not None and replace(places, at=None) == EDGES:
        return np.array(places.at, np.int64)
    return None


def _names(process: Process, sums: list[LocalSum]) -> np.ndarray:
    """A root's states go in the order of its fields. Each other site's state is named as its parent's favourite."""
    lattice = process.lattice
    basis = Basis(process.model)
    d = process.model.d
    fields = np.zeros((lattice.size, d))
    bonds = np.zeros((lattice.count(2), d, d))
    for number, each in enumerate(sums):
        tables = _written_out(lattice, basis, each)
        generic = np.pi ** -(number * basis.size + np.arange(basis.size, dtype=float))  # so that no parts cancel
        if SITES in tables:
            fields += np.tensordot(tables[SITES], generic, (1, 0))
        if EDGES in tables:
            bonds += np.tensordot(tables[EDGES], generic, (1, 0))
    bonds -= bonds.mean(axis=1, keepdims=True)
    bonds -= bonds.mean(axis=2, keepdims=True)
    coupled = np.abs(bonds).max(axis=(1, 2)) > 1e-12
    parent, edge = _spanning_forest(lattice.size, lattice.edges[coupled])
    child = np.flatnonzero(parent != np.arange(lattice.size))
    seen = bonds[coupled][edge[child]]
    seen = np.where((lattice.edges[coupled][edge[child], 0] == child)[:, None, None], seen, seen.swapaxes(1, 2))
    favourite = seen.argmin(axis=2)
    one_to_one = (np.sort(favourite, axis=1) == np.arange(d)).all(axis=1)
    upwards = np.tile(np.arange(d), (lattice.size, 1))  # from a site's states to its parent's
    upwards[child[one_to_one]] = favourite[one_to_one]
    while (parent[parent] != parent).any():
        upwards = np.take_along_axis(upwards[parent], upwards, axis=1)
        parent = parent[parent]
    of_roots = fields.argsort(axis=1, kind="stable").argsort(axis=1)
    return np.take_along_axis(of_roots[parent], upwards, axis=1)


def _spanning_forest(size: int, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site's parent, or itself for a root, and the edge that leads there."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    def graph(pairs: np.ndarray) -> coo_array:
        return coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size + 1, size + 1)).tocsr()

    roots = np.unique(connected_components(graph(edges), directed=False)[1][:size], return_index=True)[1]
    joined = np.vstack([edges, np.column_stack([np.full(len(roots), size), roots])])
    parent = breadth_first_order(graph(joined), size, directed=False)[1][:size].astype(np.int64)
    parent[roots] = roots
    edge = np.zeros(size, np.int64)
    for one, other in (edges.T, edges.T[::-1]):
        leading = np.flatnonzero(parent[one] == other)
        edge[one[leading]] = leading
    return parent, edge


class _Renamer:
    def __init__(self, process: Process, names: np.ndarray) -> None:
        self.names = names
        self._old = names.argsort(axis=1)
        self._lattice = process.lattice
        self._model = process.model
        self._basis = Basis(process.model)

    def target(self, target: Target) -> Target:
        start = target.process.start
        if isinstance(start, Product):
            probabilities = np.take_along_axis(np.broadcast_to(start.probabilities, self._old.shape), self._old, axis=1)
            start = Product(probabilities[:1] if (probabilities == probabilities[0]).all() else probabilities)
        model: Model = replace(self._model, energy=self.local_sum(self._model.energy))
        return replace(
            target,
            process=Process(self._lattice, model, start),
            quantity=self._quantity(target.quantity),  # type: ignore[arg-type]
            final=self._quantity(target.final),  # type: ignore[arg-type]
            until=self._event(target.until),  # type: ignore[arg-type]
            ending=self._event(target.ending),  # type: ignore[arg-type]
            seen=tuple((time, self._seen(seen)) for time, seen in target.seen),
            coordinates=tuple(replace(each, sum=self.local_sum(each.sum)) for each in target.coordinates),
        )

    def local_sum(self, local_sum: LocalSum) -> LocalSum:
        terms = []
        for places, tables in _written_out(self._lattice, self._basis, local_sum).items():
            for position, sites in enumerate(places.on(self._lattice).T):
                old = np.expand_dims(
                    self._old[sites], [1 + axis for axis in range(places.width + 1) if axis != position + 1]
                )
                tables = np.take_along_axis(tables, old, axis=2 + position)
            for level, curve in enumerate([None, *self._basis.curves]):
                for table, weights in _factored(tables[:, level]):
                    strength = Parameter.constant(weights) if curve is None else Parameter.driven(0.0, weights, curve)
                    terms.append(Term(table, strength, places))
        return LocalSum(tuple(terms))

    def _quantity(self, quantity: Quantity | None) -> Quantity | None:
        if isinstance(quantity, Integral):
            return Integral(self._quantity(quantity.of))  # type: ignore[arg-type]
        local_sum = self._model.local_sum(quantity)
        return quantity if local_sum is None or quantity == ENERGY else self.local_sum(local_sum)

    def _event(self, event: object) -> object:
        if event is None or isinstance(event, SiteChanges):
            return event
        if isinstance(event, Pin):
            return Pin(event.site, int(self.names[event.site, event.state]))
        threshold = as_threshold(event, self._lattice, self._model)  # type: ignore[arg-type]
        return replace(threshold, of=self._quantity(threshold.of))  # type: ignore[arg-type]

    def _seen(self, seen: Seen) -> Seen:
        return Seen(seen.site, tuple(site_weights(seen, self._model.d)[self._old[seen.site]].tolist()))


def _factored(tables: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Tables for each place, as common tables with a weight for each place."""
    if not tables.any():
        return []
    if (tables == tables[0]).all():
        return [(tables[0] + 0.0, np.ones(1))]
    columns = tables.reshape(len(tables), -1).T
    units = np.eye(len(columns)).reshape(-1, *tables.shape[1:])
    return [(unit, column) for unit, column in zip(units, columns, strict=True) if column.any()]
