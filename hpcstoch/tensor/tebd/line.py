"""A lattice laid along a line, the window that slides over it, and sums of local terms in the form that suits both."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcstoch.model.lattice import Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.tensor.tebd.kept import kept
from hpcstoch.tensor.tebd.layout import Extents, Layout

Shape = tuple[int, ...]  # of a cluster on the line: each site's distance from its last, from the farthest to 0


class _Placed(NamedTuple):
    """The places of a term that lie on the line in one way."""

    places: np.ndarray  # their numbers
    last: np.ndarray  # the last position of each
    shape: int
    order: np.ndarray  # of a place's sites along the line


class WindowedLine:
    """The window holds `width` sites, its configurations numbered with the first site varying fastest.

    A sum of local terms is held as a band: band[j, shape, z] is the term on the cluster of that shape that ends at
    position j, for the states z of its sites, the last varying fastest. Shape 0 is a single site. The table of a small
    cluster is repeated to the length of the largest. Frozen sites fill up a line that is shorter than the window.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        lattice = self.lattice = layout.lattice
        d = self.d = layout.d
        width = self.width = layout.width
        sites_of = {places: places.on(lattice) for places in layout.carried + layout.read}
        self.extents = Extents(lattice, (sites_of[places] for places in layout.carried))
        self.positions = self.extents.positions
        self.ends = self.positions[lattice.edges]
        self.length = max(lattice.size, width)
        self.windows = self.length - width + 1
        self.count = d**width
        self.digits = np.arange(self.count)[:, None] // d ** np.arange(width) % d  # (configurations, width)
        self.reverse = self.digits[:, ::-1] @ d ** np.arange(width)
        self.shapes: list[Shape] = [(0,)]
        self._placed = {places: self._place(sites) for places, sites in sites_of.items()}
        self.band_shape = (self.length, len(self.shapes), d ** max(map(len, self.shapes)))
        # Each term within a window: the site where it ends, its shape, and the site where it begins.
        slots = [(k, number, k - shape[0]) for k in range(width) for number, shape in enumerate(self.shapes)]
        self.slots = np.array([slot for slot in slots if slot[2] >= 0])
        self.entries = np.array([self._entries(self.digits, k, self.shapes[shape]) for k, shape, _ in self.slots])
        self.fitted = self._fewest_terms(layout.carried, sites_of)

    def band(self, terms: Iterable[tuple[Term, np.ndarray]]) -> np.ndarray:
        """The band of some terms, each at these strengths, (1 or places,)."""
        band = np.zeros(self.band_shape)
        for term, strengths in terms:
            if not strengths.any():
                continue
            table = term.tabulated(self.d)
            for placed in self._placed.get(term.places) or self._place(term.places.on(self.lattice)):
                row = np.resize(table.transpose(placed.order), band.shape[-1])
                own = strengths if len(strengths) == 1 else strengths[placed.places]
                np.add.at(band[:, placed.shape], placed.last, own[:, None] * row)
        return band

    def band_of_sum(self, summed: LocalSum, t: float = 0.0) -> np.ndarray:
        return self.band((term, term.strength(t)) for term in summed)

    def band_of_sites(self, tables: np.ndarray) -> np.ndarray:
        """From a table for each site, (1 or sites, d)."""
        band = np.zeros(self.band_shape)
        band[self.positions, 0] = np.tile(tables, band.shape[-1] // self.d)
        return band

    def inside(self, band: np.ndarray) -> np.ndarray:
        """Each window's sum of the terms that lie wholly in it, (…, windows, configurations)."""
        return self._sum(band, 0, self.windows)

    def entering(self, band: np.ndarray) -> np.ndarray:
        """The same, but each term only in the first window that holds it."""
        sums = self._sum(band, self.width - 1, self.windows)
        sums[..., :1, :] = self._sum(band, 0, 1)
        return sums

    def at_ends(self, band: np.ndarray) -> np.ndarray:
        """Each window's sum of the terms that hold its first site, and its last, (…, 2, windows, configurations)."""
        size = band.shape[-1]
        first = np.zeros((*band.shape[:-3], self.windows, self.count))
        for k, shape, _ in self.slots[self.slots[:, 2] == 0]:
            first += band[..., k : k + self.windows, shape, :] @ self._readers[k, shape * size : (shape + 1) * size]
        return np.stack([first, self._sum(band, self.width - 1, self.windows)], axis=-3)

    def along(self, band: np.ndarray) -> np.ndarray:
        """The terms that end at each position, (…, length, d^span, d), by the states of earlier sites and its own.

        The span is that of the widest shape in use, and the nearest of those sites varies fastest.
        """
        used = [number for number in range(len(self.shapes)) if band[..., number, :].any()]
        span = max((self.shapes[number][0] for number in used), default=0)
        digits = np.indices((self.d,) * (span + 1)).reshape(span + 1, -1).T
        sums = np.zeros((*band.shape[:-2], len(digits)), band.dtype)
        for number in used:
            sums += band[..., number, self._entries(digits, span, self.shapes[number])]
        return sums.reshape(*band.shape[:-2], -1, self.d)

    def weights(self, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """e^band as a factor of at most 1 for each window, and the logarithm of the scale that those lack."""
        entering = self.entering(bands)
        peaks = row_maxima(entering.real)
        return np.exp(entering - peaks), peaks.sum(axis=(-2, -1))

    def marginals(self, windows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(places, d, …, d) at positions (places, k), from the windows' distributions (windows, configurations)."""
        window = np.minimum(places.min(axis=1), self.windows - 1)
        offsets = places - window[:, None]
        powers = self.d ** np.arange(places.shape[1])[::-1]
        marginals = np.zeros((len(places), self.d ** places.shape[1]))
        for offset in np.unique(offsets, axis=0):
            here = (offsets == offset).all(axis=1)
            marginals[here] = windows[window[here]] @ np.eye(marginals.shape[1])[self.digits[:, offset] @ powers]
        return marginals.reshape(-1, *[self.d] * places.shape[1])

    def _place(self, sites: np.ndarray) -> list[_Placed]:
        """Shapes that are new join `shapes`; only the layout's own clusters have any."""
        positions = self.positions[sites]
        if sites.shape[1] == 1:
            return [_Placed(np.arange(len(sites)), positions[:, 0], 0, np.zeros(1, int))]
        last = row_maxima(positions)
        distances = last - positions
        _, examples, way = np.unique(distances @ self.width ** np.arange(sites.shape[1]), True, True)
        found = []
        for number, example in enumerate(distances[examples]):
            order = np.argsort(-example, kind="stable")
            shape = tuple(example[order].tolist())
            if shape not in self.shapes:
                self.shapes.append(shape)
            places = np.flatnonzero(way == number)
            found.append(_Placed(places, last[places, 0], self.shapes.index(shape), order))
        return found

    def _entries(self, digits: np.ndarray, end: int, shape: Shape) -> np.ndarray:
        """Where to read the table of a cluster that ends at this site, for each row of states."""
        return digits[:, end - np.array(shape)] @ self.d ** np.arange(len(shape))[::-1]

    def _fewest_terms(self, carried: tuple[Places, ...], sites_of: dict[Places, np.ndarray]) -> np.ndarray:
        """Marks the terms from which a frame is made, (length, shapes): the carried clusters, and all other sites."""
        marked = np.zeros(self.band_shape[:2], bool)
        marked[self.positions, 0] = True
        for places in carried:
            marked[self.positions[sites_of[places]], 0] = False
            for placed in self._placed[places]:
                marked[placed.last, placed.shape] = True
        return marked

    @cached_property
    def _readers(self) -> np.ndarray:
        """readers[k] takes the band's entries at the window's site k to the window's configurations."""
        readers = np.zeros((self.width, *self.band_shape[1:], self.count))
        for (k, shape, _), entries in zip(self.slots, self.entries, strict=True):
            readers[k, shape, entries, np.arange(self.count)] = 1
        return readers.reshape(self.width, -1, self.count)

    def _sum(self, band: np.ndarray, first: int, windows: int) -> np.ndarray:
        flat = band.reshape(*band.shape[:-2], -1)
        sums = flat[..., first : first + windows, :] @ self._readers[first]
        for k in range(first + 1, self.width):
            sums += flat[..., k : k + windows, :] @ self._readers[k]
        return sums


line_for = kept(WindowedLine)


def row_maxima(table: np.ndarray) -> np.ndarray:
    """The largest along the last axis, which is kept. NumPy's own reduction is slow on short rows."""
    rows = np.asfortranarray(table.reshape(-1, table.shape[-1]))
    return rows.max(axis=1).reshape(*table.shape[:-1], 1)
