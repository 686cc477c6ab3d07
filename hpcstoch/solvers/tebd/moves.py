"""A model's rules as moves along the line, and the window that they need."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.measure.evolution import Tilt
from hpcstoch.problem.drive import Parameter
from hpcstoch.problem.model import Jump, Thermal
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Count, Integral


@dataclass(frozen=True)
class Move:
    """One term of the tilted generator at many places: rate·(gain·|after⟩⟨before| − loss·|before⟩⟨before|).

    A move without a rate is the thermal one, between all states of its site.
    """

    name: str
    sites: np.ndarray  # (places, 1 to 3), positions on the line
    rate: Parameter | None = None
    before: tuple[int, ...] = ()
    after: tuple[int, ...] = ()
    gain: float = 1.0
    loss: float = 1.0

    @property
    def targets(self) -> np.ndarray:
        """The positions that change, (places, changed); the first site stands in where none does."""
        changed = [k for k, (old, new) in enumerate(zip(self.before, self.after, strict=True)) if old != new]
        return self.sites[:, changed or [0]]


def gain_of(tilt: Tilt, rule: Jump | Thermal) -> float:
    """The factor by which the tilt weights one jump."""
    return np.exp(-tilt.s.real * rule.increment(tilt.quantity.name)) if isinstance(tilt.quantity, Count) else 1.0


def moves_of(process: Process, tilt: Tilt) -> list[Move]:
    lattice, model, quantity = process.lattice, process.model, tilt.quantity
    positions = lattice.line_positions()
    moves = []
    if model.thermal is not None:
        moves.append(Move("the thermal dynamics", positions[:, None], gain=gain_of(tilt, model.thermal)))
    for jump in model.jumps:
        gain = gain_of(tilt, jump)
        moves.append(
            Move(f"rule {jump.name!r}", positions[jump.places.on(lattice)], jump.rate, jump.before, jump.after, gain)
        )
    if isinstance(quantity, Integral):
        sites = positions[quantity.places.on(lattice)]
        for states in map(tuple, np.argwhere(quantity.table)):
            weight = Parameter.constant(quantity.table[states])
            moves.append(Move("the integral", sites, weight, states, states, 0.0, tilt.s.real))
    return [move for move in moves if len(move.sites)]


def carries_pairs(process: Process) -> bool:
    """Whether diagonal factors on edges pass through the gates, which must then see their targets' neighbours.

    An energy on edges needs them. The frame profits from them too, but not enough to widen a hop's gate.
    """
    model = process.model
    hops = any(sum(old != new for old, new in zip(j.before, j.after, strict=True)) > 1 for j in model.jumps)
    return not hops or any(term.table.ndim == 2 for term in model.energy)


def extents(process: Process, moves: list[Move]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each move, the first and last position that its gate must see at each place."""
    ends = process.lattice.line_positions()[process.lattice.edges]
    first, last = np.arange(process.lattice.size), np.arange(process.lattice.size)
    if carries_pairs(process):
        np.minimum.at(first, ends.max(axis=1), ends.min(axis=1))
        np.maximum.at(last, ends.min(axis=1), ends.max(axis=1))
    return [
        (
            np.minimum(move.sites.min(axis=1), first[move.targets].min(axis=1)),
            np.maximum(move.sites.max(axis=1), last[move.targets].max(axis=1)),
        )
        for move in moves
    ]


def window_width(process: Process, moves: list[Move]) -> tuple[int, str]:
    """The sites that a window must hold, and what needs that many."""
    ends = process.lattice.line_positions()[process.lattice.edges]
    spans = [
        (int((last - first).max()) + 1, move.name)
        for move, (first, last) in zip(moves, extents(process, moves), strict=True)
    ]
    return max([*spans, (int(np.ptp(ends, axis=1).max(initial=1)) + 1, "an edge")], key=lambda span: span[0])
