"""Kinetically constrained models: where its neighbours allow, a site flips up at rate c, and down at 1 − c."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import SITES, Lattice, Places
from hpcstoch.model.library.registry import Built, ModelKeys, named_model
from hpcstoch.model.library.rules import binary_model, of_site
from hpcstoch.model.model import Model
from hpcstoch.model.process import Product
from hpcstoch.model.rule import Neighbours, Rule

_MOST_NEIGHBOURS = 1000  # that a constraint may ask for; its table has an entry for each smaller number


def flips(
    lattice: Lattice, c: Parameter, pattern: Sequence[int | None], at: tuple[int, ...] | None = None
) -> list[Rule]:
    """Both flips of the site marked None in `pattern`, while its neighbours are as the pattern says."""
    places = Places(len(pattern), at)
    up = of_site(c, lattice, places, pattern.index(None))
    empty, full = (tuple(own if state is None else state for state in pattern) for own in (0, 1))
    return [Rule("up", places, empty, full, up), Rule("down", places, full, empty, up.scaled(-1.0, plus=1.0))]


def equilibrium(c: Parameter) -> Product:
    """Whatever the constraint, independent sites of density c obey detailed balance."""
    density = c(0.0, before=True).clip(0, 1)
    return Product(np.stack([1 - density, density], axis=1))


def east(lattice: Lattice, c: Parameter) -> Model:
    """The first site of each edge enables the second while it is 1, and the rates from several edges add up."""
    rules = flips(lattice, c, (1, None))
    if not (lattice.periodic or lattice.infinite):
        rules += flips(lattice, c, (None,), at=(0,))  # site 0 always may
    return binary_model(rules, lattice)


def fredrickson_andersen(lattice: Lattice, c: Parameter, least: int | None = None) -> Model:
    """A site may flip while at least `least` neighbours are 1; with None, the rates are multiplied by their number."""
    if least is None:
        backwards = [] if lattice.directed else flips(lattice, c, (None, 1))
        return binary_model(flips(lattice, c, (1, None)) + backwards, lattice)
    enough = Neighbours(states=(1,), factors=(0.0,) * least + (1.0,))
    return binary_model([replace(rule, neighbours=(enough,)) for rule in flips(lattice, c, (None,))], lattice)


def _read_east(keys: ModelKeys) -> Built:
    c = keys.rate("c", SITES, most=1)
    return Built(east(keys.lattice, c), equilibrium(c))


def _read_fredrickson_andersen(keys: ModelKeys) -> Built:
    c = keys.rate("c", SITES, most=1)
    if isinstance(keys.given("constraint"), int | float):
        least: int | None = keys.integer("constraint", least=1, most=_MOST_NEIGHBOURS)
    else:
        least = {"count": None, "any": 1}[keys.choice("constraint", ("count", "any"))]
    return Built(fredrickson_andersen(keys.lattice, c, least), equilibrium(c))


named_model("east", "c", _read_east)
named_model("fredrickson_andersen", "c constraint", _read_fredrickson_andersen)
