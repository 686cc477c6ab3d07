"""What kinetically constrained models share: where its neighbours allow, a site flips up at rate c, down at 1 − c."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.models.rules import of_site
from hpcstoch.problem.drive import Parameter
from hpcstoch.problem.lattice import Lattice, Places
from hpcstoch.problem.model import Jump
from hpcstoch.problem.process import Product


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
