"""Reactions and hops of molecules, as rules on occupation numbers.

Each species has sites of its own on the stacked lattice: site × (number of species) + its number.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcstoch.model.drive import ONE, Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.rule import Propensity, Rule


def reaction(
    name: str,
    lattice: Lattice,
    species: int,
    reactants: Mapping[int, int],
    products: Mapping[int, int],
    rate: Parameter,
    hills: Mapping[int, tuple[float, float]],
) -> Rule:
    """At every site. The mappings are by species; a Hill factor is its threshold and its power."""
    involved = sorted({*reactants, *products, *hills})
    before = tuple(reactants.get(one, 0) for one in involved)
    after = tuple(products.get(one, 0) for one in involved)
    propensities = tuple(Propensity(reactants.get(one, 0), (), *hills.get(one, ())) for one in involved)
    places = Places(1) if species == 1 else _listed(lattice.runs(1) * species + involved)
    return Rule(name, places, before, after, rate, ((name, 1.0),), propensities=propensities)


def hops(
    name: str, lattice: Lattice, species: int, which: int, rates: Sequence[Parameter], factors: tuple[float, ...]
) -> list[Rule]:
    """Along each edge and back, at these two rates times the number at the source, or else times factors[that]."""
    places = Places(2) if species == 1 else _listed(lattice.edges * species + which)
    leaving, arriving = Propensity(1, factors), Propensity()
    return [
        Rule(name, places, (1, 0), (0, 1), rates[0], (("current", 1.0),), propensities=(leaving, arriving)),
        Rule(name, places, (0, 1), (1, 0), rates[1], (("current", -1.0),), propensities=(arriving, leaving)),
    ]


def sites_of(stacked: Lattice, species: int, which: int) -> Places:
    return Places(1) if species == 1 else _listed(stacked.runs(1)[which::species])


def total(stacked: Lattice, species: int, which: int) -> LocalSum:
    """The number of molecules of one species."""
    return LocalSum((Term(np.array([0.0, 1.0]), ONE, sites_of(stacked, species, which)),))


def _listed(sites: np.ndarray) -> Places:
    return Places(sites.shape[1], listed=np.ascontiguousarray(sites))
