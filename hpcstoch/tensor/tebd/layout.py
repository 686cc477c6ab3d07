"""How wide a window must be to hold every move and every cluster, found without tabulating anything."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import EDGES, Lattice, Places
from hpcstoch.model.line import line_positions
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Integral, Quantity, Threshold
from hpcstoch.model.rule import Neighbours, Rule
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.path_weight import Excess, PathWeight

MOST_CONFIGURATIONS = 2**13  # of a window
_PIECE = 64  # cells along an axis, beyond which a lattice needs no wider window


@dataclass(frozen=True, eq=False)
class Layout(Content):
    """Diagonal factors on the `carried` clusters pass through the gates, so a gate sees all that touch its targets.

    Those are the energy's, and those of the frame. The `read` clusters only have to fit in the window.
    """

    lattice: Lattice
    d: int
    carried: tuple[Places, ...]
    read: tuple[Places, ...]
    width: int  # sites in the window
    block: int  # the most configurations that one gate mixes
    span: int  # the greatest distance along the line within a carried cluster
    longest_edge: int  # the same for an edge
    reason: str = field(default="", compare=False)  # what makes the window so wide

    @property
    def fits(self) -> bool:
        return self.width <= MOST_CONFIGURATIONS.bit_length() and self.d**self.width <= MOST_CONFIGURATIONS


def layout_for(process: Process, tilt: PathWeight, probes: Iterable[Probe], aim: Probe | None = None) -> Layout:
    """For an evolution whose frame, if it has one, aims at the probe `aim`."""
    measured: list[Quantity] = [tilt.quantity.of] if isinstance(tilt.quantity, Integral) else []
    factors = [factor for _, factor in tilt.inserted]
    for probe in probes:
        measured += [probe.of] if probe.a or probe.moments else []
        factors += probe.factors
    measured += [factor.of for factor in factors if isinstance(factor, Excess | Threshold)]
    aimed = [aim.of] if aim and aim.a else []
    return _layout(process, _clusters(process, aimed), _clusters(process, measured))


def _clusters(process: Process, quantities: Iterable[Quantity]) -> tuple[Places, ...]:
    terms = (term for quantity in quantities for term in process.model.local_sum(quantity) or ())
    return tuple(dict.fromkeys(term.places for term in terms if term.places.width > 1))


@lru_cache(maxsize=64)
def _layout(process: Process, aimed: tuple[Places, ...], read: tuple[Places, ...]) -> Layout:
    """The frame profits from factors on edges, but not enough to widen the gate of a hop, or to overfill the window."""
    carried = _clusters(process, [process.model.energy]) + aimed
    if all(len(rule.changed) < 2 for rule in process.model.rules):
        layout = _measured(process, (*carried, EDGES), read)
        if layout.fits:
            return layout
    return _measured(process, carried, read)


def _measured(process: Process, carried: tuple[Places, ...], read: tuple[Places, ...]) -> Layout:
    model = process.model
    carried = tuple(dict.fromkeys(carried))
    read = tuple(places for places in read if places not in carried)
    piece = _piece(process.lattice, [*carried, *read, *(rule.places for rule in model.rules)])

    @lru_cache
    def sites_of(places: Places) -> np.ndarray:
        return (places if piece == process.lattice else replace(places, at=None)).on(piece)

    extents = Extents(piece, map(sites_of, carried))
    longest_edge = extents.span(sites_of(EDGES))
    carried_span = max((extents.span(sites_of(places)) for places in carried), default=0)
    spans = []
    for (places, changed, constraints), rule in _distinct_moves(model.rules).items():
        if len(sites := sites_of(places)):
            first, last = extents.of_move(sites, list(changed))
            for constraint in constraints:
                place, site = constraint.sites(piece, sites)
                np.minimum.at(first, place, extents.positions[site])
                np.maximum.at(last, place, extents.positions[site])
            spans.append((int((last - first).max()), f"rule {rule.name!r}"))
    spans += [(max(longest_edge, 1), "an edge"), (carried_span, "a cluster")]
    spans += [(extents.span(sites_of(places)), "a cluster") for places in read]
    span, reason = max(spans, key=lambda pair: pair[0])
    changes = dict.fromkeys((rule.places, rule.change) for rule in model.rules)
    rank = _rank_of_changes((extents.positions[sites_of(places)], change) for places, change in changes)
    return Layout(process.lattice, model.d, carried, read, span + 1, model.d**rank, carried_span, longest_edge, reason)


def _piece(lattice: Lattice, all_places: list[Places]) -> Lattice:
    """A lattice that is short, and yet needs the same window."""
    shapes = [places.shapes(lattice) for places in dict.fromkeys(all_places)]
    if lattice.cell is None or None in shapes:
        return lattice
    extent = max((int(np.ptp(cluster, axis=0).max()) for clusters in shapes for cluster in clusters or ()), default=0)
    longest = max(_PIECE, 4 * extent)
    return lattice.resized([min(side, longest) for side in lattice.shape] or [longest])


def _distinct_moves(rules: tuple[Rule, ...]) -> dict[tuple[Places, tuple[int, ...], tuple[Neighbours, ...]], Rule]:
    """One rule for each way to see the lattice. The entropy of a jump also reads the constraints of the jump back."""
    constraints: dict[object, list[Neighbours]] = defaultdict(list)
    for rule in rules:
        constraints[tuple(sorted(zip(rule.after, rule.before, strict=True)))] += rule.neighbours
    moves: dict[tuple[Places, tuple[int, ...], tuple[Neighbours, ...]], Rule] = {}
    for rule in rules:
        of_way_back = constraints[tuple(sorted(zip(rule.before, rule.after, strict=True)))]
        moves.setdefault((rule.places, tuple(rule.changed), (*rule.neighbours, *of_way_back)), rule)
    return moves


def _rank_of_changes(moves: Iterator[tuple[np.ndarray, tuple[int, ...]]]) -> int:
    """The most independent changes of the same sites. Their sums modulo d link at most d^rank configurations."""
    by_gaps = defaultdict(list)
    for positions, change in moves:
        changed = np.flatnonzero(change)
        if len(changed) > 1 and len(positions):
            offsets = positions[:, changed] - positions[:, changed].min(axis=1, keepdims=True)
            for way in np.unique(offsets, axis=0):
                by_gaps[tuple(np.sort(way))].append(np.array(change)[changed][np.argsort(way)])
    return max((int(np.linalg.matrix_rank(np.array(changes))) for changes in by_gaps.values()), default=1)


class Extents:
    """The positions on the line that the gate of a move must see, given the sites of the carried clusters."""

    def __init__(self, lattice: Lattice, carried: Iterable[np.ndarray]) -> None:
        self.positions = line_positions(lattice)
        self._first = np.arange(lattice.size)
        self._last = np.arange(lattice.size)
        for sites in carried:
            positions = self._by_column(sites)
            first, last = positions.min(axis=0), positions.max(axis=0)
            for column in positions:
                np.minimum.at(self._first, column, first)
                np.maximum.at(self._last, column, last)

    def span(self, sites: np.ndarray) -> int:
        return int(np.ptp(self._by_column(sites), axis=0).max(initial=0))

    def of_move(self, sites: np.ndarray, changed: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last position at each place."""
        positions = self._by_column(sites)
        targets = positions[changed]
        first = np.vstack([positions, self._first[targets]]).min(axis=0)
        last = np.vstack([positions, self._last[targets]]).max(axis=0)
        return first, last

    def _by_column(self, sites: np.ndarray) -> np.ndarray:
        """NumPy reduces far faster across long rows than along short ones."""
        return np.ascontiguousarray(self.positions[sites].T)
