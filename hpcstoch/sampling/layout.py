"""Sums over sites and edges, and codes of local states, laid out as the kernels want them."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.kernels.kmc.equilibrium import sum_parts
from hpcstoch.kernels.kmc.tables import Codes, Energy, Integrals
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.quantities import Integral


def indices(array: np.ndarray) -> np.ndarray:
    """Unsigned, which spares the kernels a test for negative indices."""
    return np.ascontiguousarray(array, dtype=np.uint32)


def _by_site(sites: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that groups entries by site, and where each site's group begins."""
    return np.argsort(sites, kind="stable"), indices(np.append(0, np.cumsum(np.bincount(sites, minlength=size))))


def energy_layout(lattice: Lattice, sites: np.ndarray, edges: np.ndarray) -> Energy:
    """From tables of shape (parts, 1 or sites, d) and (parts, 1 or edges, d, d)."""
    ends = lattice.edges.astype(np.int64)
    order, first = _by_site(ends.ravel(), lattice.size)
    mirrored = edges.swapaxes(2, 3)
    if edges.shape[1] == 1 and np.array_equal(edges, mirrored):
        way = np.zeros_like(order)
    else:
        way = order
        shape = (len(edges), max(len(ends), 1), 2, *edges.shape[2:])
        edges = np.broadcast_to(np.stack([edges, mirrored], axis=2), shape).reshape(len(edges), -1, *shape[3:])
    neighbour = indices(ends[:, ::-1].ravel()[order])
    return Energy(np.array(sites, order="C"), np.array(edges, order="C"), indices(ends), first, neighbour, indices(way))


def totals(energy: Energy, configurations: np.ndarray) -> np.ndarray:
    """Each part's value in each configuration, shape (configurations, parts)."""
    sums = np.empty((len(configurations), len(energy.sites)))
    sum_parts(energy, np.ascontiguousarray(configurations), sums)
    return sums


class CodeBuilder:
    """Collects codes, each an offset plus a digit for each of its sites."""

    def __init__(self, size: int, d: int) -> None:
        self.size = size
        self.count = 0
        self._offsets = [np.zeros(0, np.int64)]
        self._entries = [np.zeros((3, 0), np.int64)]
        self._digits = [np.zeros((0, d), np.int64)]

    def add(self, offsets: np.ndarray, digits: np.ndarray, site: np.ndarray, code: np.ndarray, row: np.ndarray) -> None:
        """New codes: number `code` among them gains digits[row, state of site]. The last three broadcast together."""
        entries = np.broadcast_arrays(site, code + self.count, row + sum(map(len, self._digits)))
        self._entries.append(np.reshape(entries, (3, -1)))
        self._offsets.append(offsets)
        self._digits.append(digits)
        self.count += len(offsets)

    def build(self) -> Codes:
        site, target, row = np.concatenate(self._entries, axis=1).astype(np.int64)
        digits, offsets = np.concatenate(self._digits), np.concatenate(self._offsets)
        uniform = [offsets + np.bincount(target, column[row], self.count) for column in digits.T]
        order, first = _by_site(site, self.size)
        return Codes(indices(np.array(uniform)), first, indices(target[order]), indices(row[order]), indices(digits))


def integral_layout(lattice: Lattice, d: int, integrals: Sequence[Integral]) -> Integrals:
    """A place's code is the index of its states in the tables, which are laid end to end."""
    codes = CodeBuilder(lattice.size, d)
    owner, value = np.zeros(0), np.zeros(0)
    for index, integral in enumerate(integrals):
        sites = integral.places.on(lattice)
        places, width = sites.shape
        digits = np.outer(d ** np.arange(width)[::-1], np.arange(d))
        codes.add(np.full(places, len(value)), digits, sites, np.arange(places)[:, None], np.arange(width))
        owner, value = np.append(owner, np.full(places, index)), np.append(value, integral.table)
    return Integrals(codes.build(), indices(owner), value)
