"""Sums over places, and links from sites to integers, as the kernels want them: grouped by site."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.montecarlo.kernels.tables import ENTRY, Links, Terms
from hpcstoch.operators.basis import Basis


def indices(array: np.ndarray | Sequence[int]) -> np.ndarray:
    """Unsigned, which spares the kernels a test for negative indices."""
    return np.ascontiguousarray(array, dtype=np.uint32)


def joined(arrays: Iterable[np.ndarray], dtype: type = np.int64) -> np.ndarray:
    """End to end, even if there are none."""
    return np.concatenate([np.zeros(0, dtype), *(np.ravel(array) for array in arrays)]).astype(dtype, copy=False)


def grouped(sources: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that groups entries by their source, and where each of `count` groups begins."""
    return np.argsort(sources, kind="stable"), indices(np.append(0, np.cumsum(np.bincount(sources, minlength=count))))


@dataclass(frozen=True)
class PlacedTerm:
    """Adds Σ strength·table[the states of a place's sites] to a column."""

    column: int
    table: np.ndarray
    strength: np.ndarray  # (1 or places,)
    sites: np.ndarray  # (places, width)


def place_terms(lattice: Lattice, basis: Basis, local_sum: LocalSum, level: int, column: int) -> list[PlacedTerm]:
    """The part of a sum that one level multiplies."""
    placed = []
    for term in local_sum:
        strength = basis.linear(term.strength)[:, level]
        if strength.any() and term.table.any() and term.places.count(lattice):
            table = term.tabulated(max(*term.table.shape, 2) if basis.model.unbounded else basis.model.d)
            placed.append(PlacedTerm(column, table, strength, term.places.on(lattice)))
    return placed


def lay_out_terms(size: int, placed: Sequence[PlacedTerm], unbounded: bool = False) -> Terms:
    known = max([2, *(len(term.table) for term in placed)]) if unbounded else 0
    tables = [Term.of(term.table).tabulated(known) if unbounded else term.table for term in placed]
    offsets = np.cumsum([0, *(table.size for table in tables)])
    owners, blocks, others = [], [np.zeros(0, ENTRY)], [np.zeros((0, 2), np.uint32)]
    for term, table, offset in zip(placed, tables, offsets, strict=False):
        width = table.ndim
        strides = len(table) ** np.arange(width)[::-1]
        kept = np.flatnonzero(np.broadcast_to(term.strength, len(term.sites)))
        sites = term.sites[kept]
        for position in range(width):
            entries = np.zeros(len(sites), ENTRY)
            entries["strength"] = term.strength[kept] if len(term.strength) > 1 else term.strength
            entries["table"] = offset
            entries["stride"] = strides[position]
            entries["column"] = term.column
            entries["leads"] = position == 0
            entries["first_other"] = sum(map(len, others)) + (width - 1) * np.arange(len(sites))
            entries["stop_other"] = entries["first_other"] + width - 1
            rest = np.broadcast_arrays(np.delete(sites, position, axis=1), np.delete(strides, position))
            others.append(indices(np.stack(rest, axis=2).reshape(-1, 2)))
            blocks.append(entries)
            owners.append(sites[:, position])
    order, first = grouped(joined(owners), size)
    entries = np.concatenate(blocks, dtype=ENTRY)[order]
    return Terms(first, entries, np.concatenate(others), joined(tables, float), known)


class LinkBuilder:
    """Collects links, by which an integer gains digits[the state of a source]."""

    def __init__(self) -> None:
        self._sources: list[np.ndarray] = []
        self._targets: list[np.ndarray] = []
        self._rows: list[np.ndarray] = []
        self._digits: list[np.ndarray] = []

    def add(self, sources: np.ndarray, targets: np.ndarray, digits: np.ndarray) -> None:
        if digits.any():
            self._sources.append(sources)
            self._targets.append(targets)
            self._rows.append(np.full(len(sources), sum(map(len, self._digits))))
            self._digits.append(digits)

    def build(self, sources: int) -> Links:
        order, first = grouped(joined(self._sources), sources)
        links = np.stack([indices(joined(self._targets))[order], indices(joined(self._rows))[order]], axis=1)
        return Links(first, links, indices(joined(self._digits)))
