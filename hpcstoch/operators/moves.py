"""TRANSITIONAL: `jumps.py` replaces this file.

A model's rules at their places, with their rates and what they add to a count. Nothing is tabulated here, so this
serves lattices of any size and degree."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.quantities import Count, Quantity
from hpcstoch.model.rule import ENTROPY, HEAT, Rule
from hpcstoch.operators.basis import Basis


@dataclass(frozen=True)
class Move:
    """One rule at each of its places. Without a `jump` it is the thermal one, from any state of a site to each other.

    A jump from a place adds counted·(fixed + heat·ΔE + entropy·ln(forth/back)) to the count. For a thermal jump,
    forth/back is e^{−βΔE}. Rates are multiples of the basis's levels, (1 or places, levels).
    """

    jump: Rule | None
    sites: np.ndarray  # (places, width)
    rate: np.ndarray  # of a thermal move: the bath's parameter instead
    counted: np.ndarray  # (1 or places,), boolean
    fixed: float = 0.0
    heat: bool = False
    entropy: bool = False
    forth: np.ndarray | None = None  # with `entropy`: the summed rate of all rules that make this jump
    back: np.ndarray | None = None  # and of all that undo it

    @property
    def name(self) -> str:
        return "the thermal dynamics" if self.jump is None else f"rule {self.jump.name!r}"


def moves_of(lattice: Lattice, basis: Basis, quantity: Quantity | None = None) -> list[Move]:
    """The thermal move, if there is one, and then one for each of the model's jumps."""
    model = basis.model
    count = quantity if isinstance(quantity, Count) else Count("")
    heat, entropy = (count.name == name and name not in model.counts for name in (HEAT, ENTROPY))
    moves = []
    if model.thermal is not None:
        sites, fixed = lattice.runs(1), model.thermal.increment(count.name)
        moves.append(Move(None, sites, basis.bath, _counted(count, sites), fixed, heat, entropy))
    for jump in model.jumps:
        sites = jump.places.on(lattice)
        counted = _counted(count, sites[:, np.not_equal(jump.before, jump.after)])
        ways = ((jump.before, jump.after), (jump.after, jump.before))
        rates = [_summed_rate(lattice, basis, jump, *way) for way in ways] if entropy else []
        fixed = jump.increment(count.name)
        moves.append(Move(jump, sites, basis.linear(jump.rate), counted, fixed, heat, entropy, *rates))
    return moves


def _counted(count: Count, changed: np.ndarray) -> np.ndarray:
    return np.ones(1, bool) if count.sites is None else np.isin(changed, count.sites).sum(axis=1) > 0


def _summed_rate(
    lattice: Lattice, basis: Basis, at: Rule, before: tuple[int, ...], after: tuple[int, ...]
) -> np.ndarray:
    """At each place of the rule `at`, the rate of all rules that turn `before` into `after` there."""
    count = lattice.count(at.places.width)
    total = np.zeros((count, basis.size))
    for jump in basis.model.jumps:
        if (jump.before, jump.after) == (before, after):
            total[slice(None) if jump.places.at is None else list(jump.places.at)] += basis.linear(jump.rate)
    return total if at.places.at is None else total[list(at.places.at)]
