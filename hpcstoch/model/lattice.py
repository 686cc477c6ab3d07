"""Sites, and which of them are neighbours."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcstoch.model.identity import Content


@dataclass(frozen=True, eq=False)
class Lattice(Content):
    """A chain, a square or a graph. Arrays are built on demand, so a huge lattice is cheap to describe.

    `shape` is (N,), or (Lx, Ly) for a square, whose site x·Ly + y lies at (x, y). The infinite chain has shape ().
    """

    kind: Literal["chain", "square", "graph"]
    shape: tuple[int, ...]
    periodic: bool = False
    graph_edges: np.ndarray | None = None  # (edges, 2)

    @property
    def infinite(self) -> bool:
        return not self.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def edges(self) -> np.ndarray:
        return self.runs(2)

    def count(self, width: int) -> int:
        """The length of `runs(width)`."""
        if width == 1 or self.periodic:
            return self.size * (1 if width == 1 else len(self.shape))
        if self.graph_edges is not None:
            return len(self.graph_edges) if width == 2 else 0
        return sum(self.size // side * max(side - width + 1, 0) for side in self.shape)

    def runs(self, width: int) -> np.ndarray:
        """All runs of `width` sites in a straight line, shape (runs, width): the sites, the edges or the triples.

        They go site by site, towards x + 1 and then y + 1. A graph has no straight lines, and so no triples.
        """
        if width == 1:
            return np.arange(self.size)[:, None]
        if self.graph_edges is not None:
            return self.graph_edges if width == 2 else np.empty((0, width), np.int64)
        sites = np.arange(self.size).reshape(self.shape)
        runs, inside = [], []
        for axis, side in enumerate(self.shape):
            runs.append(np.stack([np.roll(sites, -shift, axis).ravel() for shift in range(width)], axis=1))
            coordinate = np.unravel_index(sites.ravel(), self.shape)[axis]
            inside.append((coordinate + width <= side) | self.periodic)
        return np.stack(runs, axis=1)[np.stack(inside, axis=1)]

    def line_positions(self) -> np.ndarray:
        """Each site's position on a line that keeps neighbours close, for matrix-product methods.

        A periodic length is folded (0, L − 1, 1, L − 2, …), so that its closing edge is as short as the others.
        """
        if self.kind == "graph":
            return self._banded_positions()
        length = max(self.shape)
        along = np.arange(length)
        if self.periodic:
            along = np.minimum(2 * along, 2 * (length - along) - 1)
        width = self.size // length
        positions = along[:, None] * width + np.arange(width)
        return (positions if self.shape[0] == length else positions.T).ravel()

    def _banded_positions(self) -> np.ndarray:
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        first, second = self.edges.T
        adjacency = csr_matrix((np.ones(len(first)), (first, second)), shape=(self.size, self.size))
        candidates = (np.arange(self.size), np.argsort(reverse_cuthill_mckee(adjacency)))
        return min(candidates, key=lambda line: np.abs(line[first] - line[second]).max(initial=0))


@dataclass(frozen=True, eq=False)
class Places(Content):
    """Where a rule applies: every run of `width` sites, or those numbered `at` (negative from the end)."""

    width: int
    at: tuple[int, ...] | None = None

    def on(self, lattice: Lattice) -> np.ndarray:
        """The sites of each place, shape (places, width)."""
        runs = lattice.runs(self.width)
        return runs if self.at is None else runs[list(self.at)]

    def count(self, lattice: Lattice) -> int:
        return lattice.count(self.width) if self.at is None else len(self.at)
