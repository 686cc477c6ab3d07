"""Helpers for writing a model's jumps."""

import itertools
from collections.abc import Iterable, Sequence

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.model import Jump, Model


def possible(jumps: Iterable[Jump], lattice: Lattice) -> tuple[Jump, ...]:
    """The jumps that have a place on this lattice, and at some time a rate, or a free drive that may give them one."""
    placed = (jump for jump in jumps if lattice.infinite or jump.places.count(lattice))
    return tuple(j for j in placed if j.rate.bounds()[1].max() > 0 or (j.rate.curve and j.rate.curve.name))


def binary_model(jumps: Sequence[Jump], lattice: Lattice) -> Model:
    """A model of the states 0 and 1. A count stays declared even if none of its jumps is possible."""
    counts = tuple(dict.fromkeys(name for jump in jumps for name, _ in jump.counts))
    return Model(states=(0, 1), values=(0.0, 1.0), jumps=possible(jumps, lattice), counts=counts)


def of_site(parameter: Parameter, lattice: Lattice, places: Places, position: int) -> Parameter:
    """A parameter of sites as one of places: each takes the value of its site at this position."""
    if parameter.uniform:
        return parameter
    sites = places.on(lattice)[:, position]
    return Parameter.driven(parameter.base[sites], parameter.amplitude[sites], parameter.curve)


def matching_jumps(
    name: str,
    places: Places,
    before: Sequence[int | None],
    after: Sequence[int | None],
    d: int,
    rate: Parameter,
    counts: tuple[tuple[str, float], ...] = (),
) -> list[Jump]:
    """A jump for each way to fill in `before`, where None is any of the d states. In `after`, None is no change."""
    jumps = []
    for old in itertools.product(*(range(d) if state is None else [state] for state in before)):
        new = tuple(kept if state is None else state for kept, state in zip(old, after, strict=True))
        if new != old:
            jumps.append(Jump(name, places, old, new, rate, counts))
    return jumps
