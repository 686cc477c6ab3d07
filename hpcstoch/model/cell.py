"""The cell that a lattice repeats, and the clusters of sites that can be named in it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.model.identity import Content

Site = tuple[int, ...]  # the offset of its cell along each axis, and last its place in the basis
Cluster = tuple[Site, ...]

_TYPED = 2e-3  # of the shortest vector: points this close are the same, so that 0.866 serves for √3/2
_VACUUM = (7.3, 11.9)  # lengths of the axes that complete a cell to three, in units of its size; unlike any of its own


@dataclass(frozen=True, eq=False)
class Cell(Content):
    vectors: np.ndarray  # (axes, space); a ladder has one axis in a space of two
    basis: np.ndarray  # (sites, space): positions
    bonds: tuple[Cluster, ...]  # of two sites each, the first in the cell itself

    @classmethod
    def of(
        cls, vectors: list[list[float]], basis: list[list[float]], bonds: list[tuple[int, int, list[int]]]
    ) -> "Cell":
        """Each bond is (from, to, the offset of the second cell)."""
        origin = (0,) * len(vectors)
        pairs = tuple(((*origin, first), (*offset, second)) for first, second, offset in bonds)
        return cls(np.array(vectors, float), np.array(basis, float), pairs)

    @property
    def axes(self) -> int:
        return len(self.vectors)

    @property
    def sites(self) -> int:
        return len(self.basis)

    @property
    def mirrors_axes(self) -> bool:
        """Whether reversing or exchanging axes maps it onto itself, as it does one site with a bond along each axis."""
        steps = sorted(second[:-1] for _, second in self.bonds)
        return self.sites == 1 and steps == sorted(map(tuple, np.eye(self.axes, dtype=int).tolist()))

    @property
    def resolution(self) -> float:
        """The distance below which two points count as one."""
        return _TYPED * float(np.linalg.norm(self.vectors, axis=1).min())

    def position(self, site: Site) -> np.ndarray:
        return np.array(site[:-1]) @ self.vectors + self.basis[site[-1]]

    def runs(self, width: int) -> tuple[Cluster, ...]:
        """The sites, the bonds, or the straight runs of `width` sites that equal bonds join."""
        if width == 1:
            return tuple(((0,) * self.axes + (site,),) for site in range(self.sites))
        return self.bonds if width == 2 else self._straight_runs(width)

    @lru_cache(maxsize=64)  # noqa: B019  (cells are small)
    def _straight_runs(self, width: int) -> tuple[Cluster, ...]:
        runs = self._ways
        for _ in range(width - 2):
            runs = [(*run, site) for run in runs for site in self._next_in_line(run)]
        distinct: dict[frozenset[Site], Cluster] = {}
        for run in runs:
            distinct.setdefault(frozenset(at_origin(run)), run)
        return tuple(distinct.values())

    @property
    def _ways(self) -> list[Cluster]:
        """Each bond, and then each backwards."""
        return [*self.bonds, *(bond[::-1] for bond in self.bonds)]

    def _next_in_line(self, run: Cluster) -> list[Site]:
        last = run[-1]
        wanted = 2 * self.position(last) - self.position(run[-2])
        ends = [shifted(way, np.subtract(last, way[0])[:-1])[1] for way in self._ways if way[0][-1] == last[-1]]
        return [end for end in ends if np.linalg.norm(self.position(end) - wanted) < self.resolution]

    def images(self, cluster: Cluster) -> list[Cluster]:
        """The cluster under each symmetry of the sites and their bonds, itself first. Its sites keep their order."""
        bonds = {frozenset(at_origin(bond)) for bond in self.bonds}
        images = [cluster]
        for symmetry in self._symmetries:
            if {frozenset(at_origin(self._image(bond, *symmetry))) for bond in self.bonds} == bonds:
                images.append(self._image(cluster, *symmetry))
        return images

    def _image(self, cluster: Cluster, rotation: np.ndarray, translation: np.ndarray) -> Cluster:
        fractions = self._in_three_dimensions[1]
        sites = []
        for *offset, site in cluster:
            point = rotation @ (np.pad(offset, (0, 3 - self.axes)) + fractions[site]) + translation
            cells = point - fractions
            nearest = int(np.abs(cells - np.rint(cells)).max(axis=1).argmin())
            sites.append((*map(int, np.rint(cells[nearest, : self.axes])), nearest))
        return tuple(sites)

    @cached_property
    def _in_three_dimensions(self) -> tuple[np.ndarray, np.ndarray]:
        """Three vectors, and the basis as fractions of them."""
        missing = ((0, 0), (0, 3 - self.vectors.shape[1]))
        vectors = np.pad(self.vectors, missing)
        basis = np.pad(self.basis, missing)
        size = np.abs(vectors).sum() + np.ptp(basis)
        normals = np.linalg.svd(vectors)[2][self.axes :]
        vectors = np.vstack([vectors, size * normals * np.array(_VACUUM)[: len(normals), None]])
        return vectors, basis @ np.linalg.inv(vectors)

    @cached_property
    def _symmetries(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each rotation and translation, in fractions of the vectors, that maps the sites onto each other."""
        import spglib

        vectors, fractions = self._in_three_dimensions
        found = spglib.get_symmetry((vectors.tolist(), fractions.tolist(), [1] * self.sites), self.resolution)
        assert found is not None
        symmetries = zip(found["rotations"], found["translations"], strict=True)
        # Their order numbers the places of a cluster's images, so it must not depend on the library's version.
        return sorted(symmetries, key=lambda both: ((-both[0]).tolist(), (both[1].round(3) % 1).tolist()))

    def stacked(self, layers: int) -> "Cell":
        """With `layers` sites in the place of each, and each bond once in every layer."""
        bonds = tuple(
            tuple((*site[:-1], site[-1] * layers + layer) for site in bond)
            for bond in self.bonds
            for layer in range(layers)
        )
        return Cell(self.vectors, np.repeat(self.basis, layers, axis=0), bonds)


def shifted(cluster: Cluster, by: np.ndarray) -> Cluster:
    return tuple(map(tuple, (np.array(cluster) + np.append(by, 0)).tolist()))


def at_origin(cluster: Cluster) -> Cluster:
    """Moved until its least offset along each axis is 0, so that all its translations give the same."""
    return shifted(cluster, -np.array(cluster)[:, :-1].min(axis=0))


LINE = Cell.of([[1]], [[0]], [(0, 0, [1])])
SQUARE = Cell.of([[1, 0], [0, 1]], [[0, 0]], [(0, 0, [1, 0]), (0, 0, [0, 1])])
