"""Kinetically constrained models: where its neighbours allow, a site flips up at rate c, and down at 1 − c."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.library.rules import binary_model, of_site
from hpcstoch.model.model import Jump, Model
from hpcstoch.model.process import Product


def flips(
    lattice: Lattice, c: Parameter, pattern: Sequence[int | None], at: tuple[int, ...] | None = None
) -> list[Jump]:
    """Both flips of the site marked None in `pattern`, while its neighbours are as the pattern says."""
    places = Places(len(pattern), at)
    up = of_site(c, lattice, places, pattern.index(None))
    down = Parameter.driven(1 - up.base, -up.amplitude, up.curve)
    empty, full = (tuple(own if state is None else state for state in pattern) for own in (0, 1))
    return [Jump("up", places, empty, full, up), Jump("down", places, full, empty, down)]


def equilibrium(c: Parameter) -> Product:
    """Whatever the constraint, independent sites of density c obey detailed balance."""
    density = c(0.0, before=True).clip(0, 1)
    return Product(np.stack([1 - density, density], axis=1))


def east(lattice: Lattice, c: Parameter) -> Model:
    """A site may flip while its left neighbour is 1.

    On a square or a graph, the first site of each edge enables the second, and the rates from several edges add up.
    """
    jumps = flips(lattice, c, (1, None))
    if not (lattice.periodic or lattice.infinite):
        jumps += flips(lattice, c, (None,), at=(0,))  # site 0 always may
    return binary_model(jumps, lattice)


def fredrickson_andersen(lattice: Lattice, c: Parameter, additive: bool = True) -> Model:
    """A site may flip while a neighbour is 1.

    If `additive`, rates are multiplied by the number of such neighbours. If not (chains only), two count as one.
    """
    jumps = flips(lattice, c, (1, None))
    if additive:
        return binary_model(jumps + flips(lattice, c, (None, 1)), lattice)
    jumps += flips(lattice, c, (0, None, 1))
    if not lattice.periodic and lattice.size > 1:
        jumps += flips(lattice, c, (None, 1), at=(0,))
    return binary_model(jumps, lattice)
