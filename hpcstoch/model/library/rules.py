"""Helpers for writing a model's rules."""

import itertools
from collections.abc import Iterable, Sequence

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import EDGES, SITES, Lattice, Places
from hpcstoch.model.model import Model
from hpcstoch.model.rule import Acceptance, Rule


def possible(rules: Iterable[Rule], lattice: Lattice) -> tuple[Rule, ...]:
    """The rules that have a place on this lattice, and at some time a rate, or a free drive that may give them one."""
    placed = (rule for rule in rules if lattice.infinite or rule.places.count(lattice))
    return tuple(r for r in placed if r.rate.bounds()[1].max() > 0 or any(curve.name for curve in r.rate.curves))


def counts_of(rules: Iterable[Rule]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for rule in rules for name, _ in rule.counts))


def binary_model(rules: Sequence[Rule], lattice: Lattice) -> Model:
    """A model of the states 0 and 1. A count stays declared even if none of its rules is possible."""
    return Model(states=(0, 1), values=(0.0, 1.0), rules=possible(rules, lattice), counts=counts_of(rules))


def of_site(parameter: Parameter, lattice: Lattice, places: Places, position: int) -> Parameter:
    """A parameter of sites as one of places: each takes the value of its site at this position."""
    return parameter if parameter.uniform else parameter.at(places.on(lattice)[:, position])


def thermal_flips(d: int, rate: float = 1.0, acceptance: Acceptance = "glauber") -> tuple[Rule, ...]:
    """Every site changes to each other state, at `rate` times the acceptance of the change in energy."""
    amplitude = Parameter.constant(rate)
    pairs = itertools.permutations(range(d), 2)
    return tuple(Rule("flip", SITES, (old,), (new,), amplitude, acceptance=acceptance) for old, new in pairs)


def thermal_exchanges(d: int, rate: float = 1.0, acceptance: Acceptance = "glauber") -> tuple[Rule, ...]:
    """Kawasaki's moves: unlike neighbours swap, likewise."""
    amplitude = Parameter.constant(rate)
    pairs = itertools.permutations(range(d), 2)
    return tuple(Rule("exchange", EDGES, pair, pair[::-1], amplitude, acceptance=acceptance) for pair in pairs)
