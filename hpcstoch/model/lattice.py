"""Sites, which of them are neighbours, and the places where a cluster fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.cell import LINE, Cell, Cluster
from hpcstoch.model.identity import Content

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Lattice(Content):
    """A cell repeated, or a graph, which has none. Arrays are built on demand, so a huge lattice is cheap to describe.

    Cells go in row-major order, and site = cell × (sites in a cell) + its place in the basis. `shape` is the number of
    cells along each axis; a graph has (N,), and the infinite chain ().
    """

    cell: Cell | None
    shape: tuple[int, ...]
    wraps: tuple[bool, ...]  # whether each axis is periodic
    graph_edges: np.ndarray | None = None  # (edges, 2)
    directed: bool = False  # an edge leads from its first site to its second only
    labels: tuple[int | str, ...] = field(default=(), compare=False)  # of a graph's sites, if they have any

    @classmethod
    def of(cls, cell: Cell, shape: Sequence[int], periodic: bool | Sequence[bool] = False) -> "Lattice":
        return cls(cell, tuple(shape), tuple(np.broadcast_to(periodic, len(shape)).tolist()))

    @classmethod
    def chain(cls, size: int, periodic: bool = False) -> "Lattice":
        return cls(LINE, (size,), (periodic,))

    @classmethod
    def infinite_chain(cls) -> "Lattice":
        return cls(LINE, (), ())

    @classmethod
    def graph(cls, size: int, edges: np.ndarray, labels: Sequence[int | str] = (), directed: bool = False) -> "Lattice":
        return cls(None, (size,), (False,), np.asarray(edges, np.int64).reshape(-1, 2), directed, tuple(labels))

    @property
    def infinite(self) -> bool:
        return not self.shape

    @property
    def periodic(self) -> bool:
        """Whether every axis is, so that all cells are alike."""
        return bool(self.wraps) and all(self.wraps)

    @property
    def axes(self) -> int:
        """The number of directions in which it repeats; 0 for a graph."""
        return 0 if self.cell is None else self.cell.axes

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 if self.cell is None else self.cell.sites)

    @property
    def edges(self) -> np.ndarray:
        return self.runs(2)

    def count(self, width: int) -> int:
        """The length of `runs(width)`."""
        if self.cell is not None:
            return sum(map(self.translations, self.cell.runs(width)))
        return len(self.edges) if width == 2 else self.size * (width == 1)

    @property
    def mean_degree(self) -> float:
        return 2 * self.count(2) / self.size

    def runs(self, width: int) -> np.ndarray:
        """The sites, the edges, or the straight runs of more sites, which a graph lacks; shape (runs, width)."""
        if width == 1:
            return np.arange(self.size)[:, None]
        if self.cell is not None:
            return self.places(self.cell.runs(width), width)
        assert self.graph_edges is not None
        return self.graph_edges if width == 2 else np.empty((0, width), np.int64)

    def translations(self, cluster: Cluster) -> int:
        """How many translations of a cluster fit."""
        extents = (max(offsets) - min(offsets) for offsets in zip(*cluster, strict=True))
        sides = zip(self.shape, self.wraps, extents, strict=False)
        return math.prod(side if wraps else max(side - extent, 0) for side, wraps, extent in sides)

    def places(self, clusters: Sequence[Cluster], width: int) -> np.ndarray:
        """All translations of these clusters that fit, cell by cell and then in their order; shape (places, width)."""
        sites, fits = self.translated(clusters, width)
        return sites[fits]

    def translated(self, clusters: Sequence[Cluster], width: int) -> tuple[np.ndarray, np.ndarray]:
        """The sites of each cluster at each cell, (cells, clusters, width), and whether it fits, (cells, clusters)."""
        assert self.cell is not None
        offsets = np.array(clusters, np.int64).reshape(len(clusters), width, self.axes + 1)
        cells = np.zeros((1, len(clusters), width), np.int64)
        fits = np.ones((1, len(clusters)), bool)
        for axis, (side, wraps) in enumerate(zip(self.shape, self.wraps, strict=True)):
            along = offsets[..., axis]
            origin = np.clip(0, along.min(axis=1), along.max(axis=1))  # every translation that fits has it inside
            along = np.arange(side)[:, None, None] + along - origin[:, None]
            inside = ((along >= 0) & (along < side)).all(axis=2) | wraps
            count = len(cells) * side
            cells = (cells[:, None] * side + along % side).reshape(count, len(clusters), width)
            fits = (fits[:, None] & inside).reshape(count, len(clusters))
        return cells * self.cell.sites + offsets[..., -1], fits

    def wrapped(self, cluster: Cluster) -> Cluster:
        """With its offsets taken round the periodic sides."""
        sides = [side * wraps for side, wraps in zip(self.shape, self.wraps, strict=True)] or [0]
        return tuple(
            tuple(x % side if side else x for x, side in zip(site, [*sides, 0], strict=True)) for site in cluster
        )

    def resized(self, shape: Sequence[int]) -> "Lattice":
        """The same cell and boundaries on other sides. A piece of the infinite chain is open."""
        assert self.cell is not None
        return Lattice.of(self.cell, shape, self.wraps or False)

    def stacked(self, layers: int) -> "Lattice":
        """With sites site × layers + layer in the place of each site, and each edge once in every layer."""
        if self.cell is not None:
            return replace(self, cell=self.cell.stacked(layers))
        edges = self.edges[:, None] * layers + np.arange(layers)[:, None]
        labels = [label for label in self.labels for _ in range(layers)]
        return Lattice.graph(self.size * layers, edges, labels, self.directed)

    @property
    def coordinates(self) -> np.ndarray:
        """Each site's cell along each axis and then its place in the basis, (sites, axes + 1). Needs a cell."""
        assert self.cell is not None
        return np.indices((*self.shape, self.cell.sites)).reshape(self.axes + 1, -1).T

    @property
    def positions(self) -> np.ndarray:
        """Where each site lies in space, (sites, space). Needs a cell."""
        assert self.cell is not None
        coordinates = self.coordinates
        return coordinates[:, :-1] @ self.cell.vectors + self.cell.basis[coordinates[:, -1]]

    @cached_property
    def neighbours(self) -> "csr_array":
        """Row i marks the sites next to site i; along arcs, those that lead to it."""
        from scipy.sparse import csr_array

        sources, targets = (self.edges if self.directed else np.vstack([self.edges, self.edges[:, ::-1]])).T
        return csr_array((np.ones(len(sources), bool), (targets, sources)), shape=(self.size, self.size))

    @cached_property
    def site_of_label(self) -> dict[int | str, int]:
        return {label: site for site, label in enumerate(self.labels)}

    def halves(self) -> np.ndarray | None:
        """±1 for each site, unlike across every edge and 1 on the first site of each piece; None if there are none."""
        from scipy.sparse import bmat
        from scipy.sparse.csgraph import connected_components

        # Two copies of the sites, with each edge leading to the other copy, fall apart just if there are halves.
        doubled = bmat([[None, self.neighbours], [self.neighbours, None]])
        own, other = connected_components(doubled, directed=False)[1].reshape(2, -1)
        if (own == other).any():
            return None
        first_site = np.full(2 * self.size, self.size)
        np.minimum.at(first_site, own, np.arange(self.size))
        return np.where(first_site[own] < first_site[other], 1.0, -1.0)


@dataclass(frozen=True, eq=False)
class Places(Content):
    """Where a rule or a term applies, each place being `width` sites in order.

    They are the translations of `clusters`, the rows of `listed`, or else the lattice's runs of that width. With `at`,
    only the places of those numbers count; negative ones are from the end.
    """

    width: int
    at: tuple[int, ...] | None = None
    clusters: tuple[Cluster, ...] | None = None
    listed: np.ndarray | None = None  # (places, width)

    def on(self, lattice: Lattice) -> np.ndarray:
        """The sites of each place, shape (places, width)."""
        if self.listed is not None:
            sites = self.listed
        else:
            sites = lattice.runs(self.width) if self.clusters is None else lattice.places(self.clusters, self.width)
        return sites if self.at is None else sites[list(self.at)]

    def count(self, lattice: Lattice) -> int:
        if self.at is not None:
            return len(self.at)
        if self.listed is not None:
            return len(self.listed)
        return lattice.count(self.width) if self.clusters is None else sum(map(lattice.translations, self.clusters))

    def shapes(self, lattice: Lattice) -> tuple[Cluster, ...] | None:
        """The clusters whose translations the places are among; None on a graph, or if they are listed."""
        if lattice.cell is None or self.listed is not None:
            return None
        return lattice.cell.runs(self.width) if self.clusters is None else self.clusters

    @property
    def everywhere(self) -> bool:
        """Whether no place is singled out, so that the same places fit a lattice of another size."""
        return self.at is None and self.listed is None


SITES = Places(1)
EDGES = Places(2)
