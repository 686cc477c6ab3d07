"""Where time steps begin and end."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcstoch.measure.evolution import Tilt
from hpcstoch.problem.identity import Content
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Integral
from hpcstoch.solvers.tebd.circuit import circuit_for, work_tilt
from hpcstoch.solvers.tebd.moves import gain_of

MOST_KINKS = 2000


@dataclass(frozen=True, eq=False)
class Grid(Content):
    """Segment i runs from edges[i] to edges[i + 1] in counts[i] equal steps. Within it the drive is smooth."""

    edges: np.ndarray
    counts: np.ndarray

    @property
    def steps(self) -> int:
        return int(self.counts.sum())

    def refined(self, factor: int) -> "Grid":
        return Grid(self.edges, self.counts * factor)

    def boundaries(self, segment: int, first: int, last: int) -> np.ndarray:
        """The times at which the segment's steps first..last − 1 begin, and the time at which the last ends."""
        start, end = self.edges[segment : segment + 2]
        fraction = np.arange(first, last + 1) / self.counts[segment]
        return np.where(fraction == 1, end, start + (end - start) * fraction)


def segment_edges(process: Process, times: tuple[float, ...]) -> np.ndarray:
    breaks = process.model.breaks()
    return np.union1d(breaks[breaks <= times[-1]], times)


def fixed_grid(process: Process, times: tuple[float, ...], dt: float) -> Grid:
    """Steps of at most dt."""
    edges = segment_edges(process, times)
    return Grid(edges, _at_least_one(np.diff(edges) / dt))


def coarse_grid(process: Process, tilt: Tilt, edges: np.ndarray) -> Grid:
    """The longest steps that still follow the relaxation and the drive."""
    model = process.model
    demand = np.diff(edges) * _pace(process, tilt) / 2
    for curve in model.curves:
        if curve.shape != "linear":
            demand = np.maximum(demand, np.diff(np.interp(edges, curve.times, np.arange(len(curve.times)))) * 3)
    for term in model.energy:
        if term.strength.curve is not None:
            change = np.abs(term.strength.curve(edges[1:], before=True) - term.strength.curve(edges[:-1]))
            energy = np.abs(term.strength.amplitude).max() * np.ptp(term.table) * term.table.ndim
            demand = np.maximum(demand, change * energy * max(model.fixed_beta, abs(work_tilt(tilt))) / 2)
    return Grid(edges, _at_least_one(demand))


@lru_cache(maxsize=16)
def kink_times(process: Process, times: tuple[float, ...]) -> np.ndarray | None:
    """When some Metropolis rate has a kink, or None if that happens too often for steps to end on each."""
    thermal, edges = process.model.thermal, segment_edges(process, times)
    if thermal is None or thermal.dynamics != "metropolis" or not process.model.curves or len(edges) < 2:
        return np.empty(0)
    circuit = circuit_for(process, Tilt())
    kinks = circuit.kinks()
    pieces = 1 if len(circuit.curves) == 1 else 64  # one curve is monotonic on a segment, a sum of them need not be
    fine = np.append(np.linspace(edges[:-1], edges[1:], pieces, endpoint=False, axis=1), edges[-1])
    if len(kinks) * len(fine) > 5e7:
        return None
    start, end = circuit.levels(fine[:-1]) @ kinks.T, circuit.levels(fine[1:], before=True) @ kinks.T
    piece, kink = np.nonzero((start * end < 0) | ((end == 0) & (start != 0)))
    if len(piece) > MOST_KINKS:
        return None
    low, high = fine[piece], fine[piece + 1]
    for _ in range(50):
        middle = (low + high) / 2
        later = (circuit.levels(middle) * kinks[kink]).sum(axis=1) * start[piece, kink] > 0
        low, high = np.where(later, middle, low), np.where(later, high, middle)
    found = np.unique((high / edges[-1]).round(10)) * edges[-1]
    return found[np.abs(found[:, None] - edges).min(axis=1) > 1e-9 * edges[-1]]


def _pace(process: Process, tilt: Tilt) -> float:
    """Roughly the fastest rate at which one site's weight changes."""
    model, quantity = process.model, tilt.quantity
    paces = [
        0.0 if model.thermal is None else model.thermal.rate * (model.d - 1) * max(gain_of(tilt, model.thermal), 1)
    ]
    for jump in model.jumps:
        paces.append(jump.rate.bounds()[1].max() * max(gain_of(tilt, jump), 1) * jump.places.width)
    if isinstance(quantity, Integral):
        paces.append(abs(tilt.s) * np.abs(quantity.table).max() * quantity.places.width)
    return max(paces)


def _at_least_one(demand: np.ndarray) -> np.ndarray:
    return np.ceil(np.minimum(demand, 1e15) * (1 - 1e-9)).astype(np.int64).clip(min=1)
