"""Where a model's moves lie along the line, and the window that they need. Nothing is tabulated here."""

from collections.abc import Iterator

import numpy as np

from hpcstoch.generator.basis import Basis
from hpcstoch.generator.moves import moves_of
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Integral, Quantity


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
        self.positions = process.lattice.line_positions()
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


def window_shape(process: Process, quantity: Quantity | None) -> tuple[int, int, str]:
    """The sites that a window must hold, the most that one move changes, and what makes the window so wide."""
    extents, spans, changed = Extents(process), [], 1
    for name, sites, change in _moves(process, quantity):
        if len(sites):
            first, last, targets = extents(sites, change)
            spans.append((int((last - first).max()) + 1, name))
            changed = max(changed, len(targets))
    width, reason = max([*spans, (extents.longest_edge, "an edge")], key=lambda span: span[0])
    return width, changed, reason


def _moves(process: Process, quantity: Quantity | None) -> Iterator[tuple[str, np.ndarray, tuple[int, ...]]]:
    for move in moves_of(process.lattice, Basis(process.model)):
        change = (1,) if move.jump is None else tuple(np.subtract(move.jump.after, move.jump.before))
        yield move.name, move.sites, change
    if isinstance(quantity, Integral):
        yield "the integral", quantity.places.on(process.lattice), ()
