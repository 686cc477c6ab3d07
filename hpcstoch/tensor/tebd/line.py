"""A lattice laid along a line, and the window that slides over it, wide enough for every move."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.line import line_positions
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Integral, Quantity
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.moves import moves_of

_PIECE = 64  # sites along an axis, beyond which a lattice needs no wider window


class WindowedLine:
    """The window holds `width` sites and moves `cell` sites at a time. Frozen sites fill the line up at its end.

    A sum of terms on sites and edges is held as a band: band[j, δ, z_{j−δ}·d + z_j] for δ ≤ `reach`, where δ = 0
    is the site's own term. A window's configuration is numbered with its first site varying fastest.
    """

    def __init__(self, lattice: Lattice, d: int, width: int, cell: int, pairs: bool) -> None:
        self.d, self.width, self.cell = d, width, cell
        self.positions = line_positions(lattice)
        self.ends = self.positions[lattice.edges]
        self.reach = int(np.ptp(self.ends, axis=1).max(initial=0)) if pairs else 0
        self.length = max(-(-lattice.size // cell) * cell, width)
        self.windows = (self.length - width) // cell + 1
        self.count = d**width
        self.digits = np.arange(self.count)[:, None] // d ** np.arange(width) % d  # (configurations, width)
        cells = np.arange(width).reshape(-1, cell)
        self.reverse = self.digits[:, cells[::-1].ravel()] @ d ** np.arange(width)
        self.slots = np.array([(k, delta) for k in range(width) for delta in range(min(k, self.reach) + 1)])
        self.entries = np.array([self.digits[:, k - delta] * d + self.digits[:, k] for k, delta in self.slots])

    def band(self, sites: np.ndarray, edges: np.ndarray | None = None) -> np.ndarray:
        """The band of tables on sites, (1 or sites, d), and on edges, (1 or edges, d, d)."""
        band = np.zeros((self.length, self.reach + 1, self.d, self.d), np.result_type(sites, float))
        band[self.positions, 0] = sites[:, None, :]
        if edges is not None and self.reach:
            first, second = self.ends.T
            tables = np.where((first < second)[:, None, None], edges, edges.transpose(0, 2, 1))
            np.add.at(band, (np.maximum(first, second), np.abs(first - second)), tables)
        return band.reshape(self.length, self.reach + 1, -1)

    def inside(self, band: np.ndarray) -> np.ndarray:
        """Each window's sum of the terms that lie wholly in it, (…, windows, configurations)."""
        return self._sum(band, 0, self.windows)

    def entering(self, band: np.ndarray) -> np.ndarray:
        """The same, but each term only in the first window that holds it."""
        sums = self._sum(band, self.width - self.cell, self.windows)
        sums[..., :1, :] = self._sum(band, 0, 1)
        return sums

    def at_ends(self, band: np.ndarray) -> np.ndarray:
        """Each window's sum of the terms that hold its first site, and its last, (…, 2, windows, configurations)."""
        flat, first = band.reshape(*band.shape[:-2], -1), 0.0
        for k in range(min(self.reach + 1, self.width)):
            rows = slice(k * self.d**2, (k + 1) * self.d**2)
            first = first + flat[..., k : k + self.windows, rows] @ self._readers[k, rows]
        return np.stack([first, self._sum(band, self.width - 1, self.windows)], axis=-3)

    def weights(self, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """e^band as a factor of at most 1 for each window, and the logarithm of the scale that those lack."""
        entering = self.entering(bands)
        peaks = row_maxima(entering.real)
        return np.exp(entering - peaks), peaks.sum(axis=(-2, -1))

    def marginals(self, windows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(places, d, …, d) at positions (places, k), from the windows' distributions (windows, configurations)."""
        window = np.minimum(places.min(axis=1) // self.cell, self.windows - 1)
        offsets = places - self.cell * window[:, None]
        powers = self.d ** np.arange(places.shape[1])[::-1]
        marginals = np.zeros((len(places), self.d ** places.shape[1]))
        for offset in np.unique(offsets, axis=0):
            here = (offsets == offset).all(axis=1)
            marginals[here] = windows[window[here]] @ np.eye(marginals.shape[1])[self.digits[:, offset] @ powers]
        return marginals.reshape(-1, *[self.d] * places.shape[1])

    @cached_property
    def _readers(self) -> np.ndarray:
        """readers[k] takes the band's entries at the window's site k to the window's configurations."""
        readers = np.zeros((self.width, self.reach + 1, self.d**2, self.count))
        for (k, delta), entries in zip(self.slots, self.entries, strict=True):
            readers[k, delta, entries, np.arange(self.count)] = 1
        return readers.reshape(self.width, -1, self.count)

    def _sum(self, band: np.ndarray, first: int, windows: int) -> np.ndarray:
        flat = band.reshape(*band.shape[:-2], -1)
        sums = flat[..., first :: self.cell, :][..., :windows, :] @ self._readers[first]
        for k in range(first + 1, self.width):
            sums += flat[..., k :: self.cell, :][..., :windows, :] @ self._readers[k]
        return sums


def row_maxima(table: np.ndarray) -> np.ndarray:
    """The largest along the last axis, which is kept. NumPy's own reduction is slow on short rows."""
    rows = np.asfortranarray(table.reshape(-1, table.shape[-1]))
    return rows.max(axis=1).reshape(*table.shape[:-1], 1)


def carries_pairs(process: Process) -> bool:
    """Whether diagonal factors on edges pass through the gates, which must then see their targets' neighbours.

    An energy on edges needs them. The frame profits from them too, but not enough to widen a hop's gate.
    """
    model = process.model
    hops = any(sum(old != new for old, new in zip(j.before, j.after, strict=True)) > 1 for j in model.jumps)
    return not hops or any(term.table.ndim == 2 for term in model.energy)


class Extents:
    """The positions on the line that the gate of a move must see."""

    def __init__(self, process: Process) -> None:
        self.positions = line_positions(process.lattice)
        ends = self.positions[process.lattice.edges].T
        low, high = np.minimum(*ends), np.maximum(*ends)
        self.longest_edge = int((high - low).max(initial=1)) + 1
        self._first, self._last = np.arange(process.lattice.size), np.arange(process.lattice.size)
        if carries_pairs(process):
            np.minimum.at(self._first, high, low)
            np.maximum.at(self._last, low, high)

    def __call__(self, sites: np.ndarray, change: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first and last position at each place, and those that change (or else the first site's)."""
        positions = np.ascontiguousarray(self.positions[sites].T)
        targets = positions[np.flatnonzero(change) if any(change) else [0]]
        first = np.minimum(positions.min(axis=0), self._first[targets].min(axis=0))
        return first, np.maximum(positions.max(axis=0), self._last[targets].max(axis=0)), targets


class Window(NamedTuple):
    width: int  # the sites that it must hold
    changed: int  # the most that one move changes
    reason: str  # what makes it so wide


def window_for(process: Process, quantity: Quantity | None) -> Window:
    """Found without tabulating anything, and so at once for any size."""
    return _window(process, quantity if isinstance(quantity, Integral) else None)


@lru_cache(maxsize=64)
def _window(process: Process, integral: Integral | None) -> Window:
    lattice, model, places = process.lattice, process.model, integral.places if integral else None
    if lattice.kind != "graph" and (lattice.infinite or max(lattice.shape) > _PIECE):
        lattice = lattice.resized([min(side, _PIECE) for side in lattice.shape] or [_PIECE])
        model = replace(model, rules=tuple(replace(rule, places=Places(rule.places.width)) for rule in model.rules))
        places = places and Places(places.width)
    moves = [
        (move.name, move.sites, (1,) if move.jump is None else tuple(np.subtract(move.jump.after, move.jump.before)))
        for move in moves_of(lattice, Basis(model))
    ]
    moves += [("the integral", places.on(lattice), ())] if places else []
    extents, spans, changed = Extents(replace(process, lattice=lattice)), [], 1
    for name, sites, change in moves:
        if len(sites):
            first, last, targets = extents(sites, change)
            spans.append((int((last - first).max()) + 1, name))
            changed = max(changed, len(targets))
    width, reason = max([*spans, (extents.longest_edge, "an edge")], key=lambda span: span[0])
    return Window(width, changed, reason)
