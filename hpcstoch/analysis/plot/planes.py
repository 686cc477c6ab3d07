"""A lattice as flat pictures: itself in two dimensions, or slices of it in three. Each site is a tile."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcstoch.model.lattice import Lattice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_REACH = 4  # cells to each side, among which a site's tile finds all its neighbours even in a skewed cell
_VECTOR_TILES = 2500  # more are stored as pixels, also in a PDF


def has_planes(lattice: Lattice | None) -> bool:
    return lattice is not None and lattice.axes >= 2


@dataclass(frozen=True)
class Plane:
    """The sites at one height above the plane of the cell's first two vectors."""

    sites: np.ndarray
    points: np.ndarray  # (sites, 2), in the plane
    vectors: np.ndarray  # (2, 2), likewise
    cells: np.ndarray  # (sites, 2), how often each vector leads to the site's cell
    axis_names: tuple[str, str]
    height: str  # in words; empty if the lattice is flat

    def draw(self, axes: "Axes", values: np.ndarray, **colours: Any) -> "ScalarMappable":
        """`values` has one for each site of the lattice. Where it is NaN, the tile is left out."""
        from matplotlib.collections import PolyCollection

        steps = np.diag(self.vectors)
        shape = self.cells.max(axis=0) + 1
        if shape.prod() == len(self.sites) and (self.vectors == np.diag(steps)).all() and (steps > 0).all():
            low, high = self.points.min(axis=0) - steps / 2, self.points.max(axis=0) + steps / 2
            extent = (low[0], high[0], low[1], high[1])
            grid = values[self.sites].reshape(shape).T
            # Colours are blended, not values, where several sites share a pixel.
            drawn: Any = axes.imshow(grid, origin="lower", extent=extent, interpolation_stage="rgba", **colours)
        else:
            many = len(self.sites) > _VECTOR_TILES
            drawn = PolyCollection(self._tiles(), array=values[self.sites], rasterized=many, **colours)
            drawn.set(edgecolor="face", linewidth=0.2, antialiased=not many)
            axes.add_collection(drawn)
            axes.margins(0)
            axes.autoscale_view()
            axes.set_aspect("equal")
        axes.grid(False)
        return drawn

    def _tiles(self) -> Any:
        """The points nearer to each site than to any other of the endless lattice; shape (sites, corners, 2)."""
        from scipy.spatial import Voronoi

        basis = self.points[(self.cells == 0).all(axis=1)]  # each cell lists its sites in this order
        shifts = (np.indices((2 * _REACH + 1,) * 2).reshape(2, -1).T - _REACH) @ self.vectors
        diagram = Voronoi((shifts[:, None] + basis).reshape(-1, 2))
        outlines = []
        for number, point in enumerate(basis, len(shifts) // 2 * len(basis)):
            corners = diagram.vertices[diagram.regions[diagram.point_region[number]]] - point
            outlines.append(corners[np.argsort(np.arctan2(corners[:, 1], corners[:, 0]))])
        most = max(map(len, outlines))
        padded = np.array([np.pad(outline, ((0, most - len(outline)), (0, 0)), "edge") for outline in outlines])
        return self.points[:, None] + np.tile(padded, (len(self.sites) // len(basis), 1, 1))


def planes(lattice: Lattice, most: int, among: np.ndarray | None = None) -> list[Plane]:
    """At most so many, evenly spread over those that hold any of the sites `among`."""
    assert lattice.cell is not None
    missing = ((0, 0), (0, 3 - lattice.cell.vectors.shape[1]))
    vectors = np.pad(lattice.cell.vectors[:2], missing)
    upright = not vectors[:, 2].any()
    frame = np.eye(3) if upright else _frame(vectors)
    positions = np.pad(lattice.positions, missing) @ frame.T
    order = np.argsort(positions[:, 2], kind="stable")
    layers = np.empty(lattice.size, int)
    layers[order] = np.cumsum(np.diff(positions[order, 2], prepend=-np.inf) > lattice.cell.resolution)
    cells = lattice.coordinates[:, :2]
    names = ("x", "y") if upright else ("along the first vector", "across it")
    found = []
    for layer in spread(np.unique(layers if among is None else layers[among]).tolist(), most):
        sites = np.flatnonzero(layers == layer)
        height = f"{'z' if upright else 'height'} = {positions[sites[0], 2].round(9) + 0.0:.4g}" * bool(
            layers.max() > 1
        )
        found.append(Plane(sites, positions[sites, :2], vectors @ frame[:2].T, cells[sites], names, height))
    return found


def _frame(vectors: np.ndarray) -> np.ndarray:
    """Unit vectors along the first vector, across it in the plane of both, and out of that plane."""
    normal = np.cross(*vectors)
    frame = np.array([vectors[0], np.cross(normal, vectors[0]), normal])
    return frame / np.linalg.norm(frame, axis=1, keepdims=True)


def spread(items: list[Any], most: int) -> list[Any]:
    """The first, the last and others evenly between them; or if only one is wanted, the middle one."""
    if most == 1:
        return [items[len(items) // 2]]
    return [items[number] for number in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]
