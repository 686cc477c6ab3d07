"""A sum over sites and pairs of sites of a two-dimensional lattice, tabulated cell by cell."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from hpcstoch.model.cell import Cluster
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum, Term

Cell = tuple[int, int]  # its coordinates


class Bond(NamedTuple):
    """From a site of a cell to one of the cell at an offset, which is never towards lower x."""

    dx: int
    dy: int
    first: int
    second: int

    @classmethod
    def of(cls, pair: Cluster) -> tuple["Bond", bool]:
        """The bond that joins two sites, and whether it leads from the second to the first."""
        (x, y, first), (to_x, to_y, second) = sorted(pair)
        return cls(to_x - x, to_y - y, first, second), pair[0] > pair[1]

    @property
    def route(self) -> list[Cell]:
        """The offsets of the cells that it passes, first along x and then along y."""
        sign = 1 if self.dy > 0 else -1
        return [*((x, 0) for x in range(self.dx + 1)), *((self.dx, y) for y in range(sign, self.dy + sign, sign))]


def lies_on_pairs(summed: LocalSum) -> bool:
    """Whether a `PairSum` can hold it."""
    return all(term.places.width == 1 or (term.places.width == 2 and term.places.listed is None) for term in summed)


def bonds_of(lattice: Lattice, summed: LocalSum) -> tuple[Bond, ...]:
    pairs = (pair for term in summed if term.places.width == 2 for pair in term.places.shapes(lattice) or ())
    return tuple(sorted({Bond.of(pair)[0] for pair in pairs}))


def is_uniform(lattice: Lattice, summed: LocalSum) -> bool:
    """Whether all cells are alike, but for those at an open side. A longer bond makes the next ones differ too."""
    offsets = (zip(bond[:2], lattice.wraps, strict=True) for bond in bonds_of(lattice, summed))
    return all(abs(offset) < 2 or wraps for some in offsets for offset, wraps in some) and summed.uniform


@dataclass(frozen=True, eq=False)
class PairSum(Content):
    lattice: Lattice
    bonds: tuple[Bond, ...]
    sites: np.ndarray  # (1 or cells, sites of a cell, d)
    pairs: np.ndarray  # (1 or cells, bonds, d, d), by the cell of the first site; no matter where a bond does not fit

    @classmethod
    def tabulated(cls, lattice: Lattice, d: int, summed: LocalSum, **more: Any) -> Self:
        """Of an undriven sum that `lies_on_pairs`."""
        assert lattice.cell is not None
        bonds = bonds_of(lattice, summed)
        cells = 1 if is_uniform(lattice, summed) else math.prod(lattice.shape)
        sites = np.zeros((cells, lattice.cell.sites, d))
        pairs = np.zeros((cells, len(bonds), d, d))
        for term in summed:
            for shape, where, strengths in _by_shape(lattice, term, cells == 1 and summed.uniform):
                tables = np.multiply.outer(strengths, term.tabulated(d))
                if len(shape) == 1:
                    np.add.at(sites[:, shape[0][-1]], where[:, 0], tables)
                    continue
                bond, backwards = Bond.of(shape)
                tables = tables.swapaxes(1, 2) if backwards else tables
                np.add.at(pairs[:, bonds.index(bond)], where[:, int(backwards)], tables)
        return cls(lattice, bonds, sites, pairs, **more)

    @property
    def d(self) -> int:
        return self.sites.shape[2]

    @property
    def cell_sites(self) -> int:
        return self.sites.shape[1]

    @property
    def cells(self) -> int:
        return math.prod(self.lattice.shape)

    @property
    def uniform(self) -> bool:
        return len(self.sites) == 1

    def number(self, cell: Cell) -> int | None:
        """Of the cell at these coordinates, taken round the periodic sides; None if it lies past an open one."""
        number = 0
        for coordinate, side, wraps in zip(cell, self.lattice.shape, self.lattice.wraps, strict=True):
            if not (wraps or 0 <= coordinate < side):
                return None
            number = number * side + coordinate % side
        return number

    def located(self, site: int) -> tuple[Cell, int]:
        """A site's cell, and its place in the basis."""
        number, place = divmod(site, self.cell_sites)
        return divmod(number, self.lattice.shape[1]), place

    def ends(self, bond: Bond, cell: Cell) -> tuple[int, int] | None:
        """The sites of the bond that starts in a cell; None if it does not fit."""
        first = self.number(cell)
        second = self.number((cell[0] + bond.dx, cell[1] + bond.dy))
        if first is None or second is None:
            return None
        return first * self.cell_sites + bond.first, second * self.cell_sites + bond.second


def _by_shape(lattice: Lattice, term: Term, uniform: bool) -> list[tuple[Cluster, np.ndarray, np.ndarray]]:
    """For each shape of a term's places: the cells of their sites, (places, width), and their strengths."""
    assert lattice.cell is not None
    places = term.places
    strengths = term.strength(0.0)
    if uniform:
        return [(shape, np.zeros((1, places.width), int), strengths) for shape in places.shapes(lattice) or ()]
    cells, basis = np.divmod(places.on(lattice), lattice.cell.sites)
    strengths = np.broadcast_to(strengths, len(cells))
    if places.width == 1:
        shapes = lattice.cell.runs(1)
        which = basis[:, 0]
    else:
        shapes = places.shapes(lattice) or ()
        which = np.nonzero(lattice.translated(shapes, 2)[1])[1][slice(None) if places.at is None else list(places.at)]
    return [(shape, cells[which == number], strengths[which == number]) for number, shape in enumerate(shapes)]
