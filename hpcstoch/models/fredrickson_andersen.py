"""The one-spin facilitated Fredrickson–Andersen model: a site may flip while a neighbour is 1."""

from hpcstoch.models.facilitated import flips
from hpcstoch.models.rules import binary_model
from hpcstoch.problem.drive import Parameter
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.model import Model


def fredrickson_andersen(lattice: Lattice, c: Parameter, additive: bool = True) -> Model:
    """If `additive`, rates are multiplied by the number of such neighbours. If not (chains only), two count as one."""
    jumps = flips(lattice, c, (1, None))
    if additive:
        return binary_model(jumps + flips(lattice, c, (None, 1)), lattice)
    jumps += flips(lattice, c, (0, None, 1))
    if not lattice.periodic and lattice.size > 1:
        jumps += flips(lattice, c, (None, 1), at=(0,))
    return binary_model(jumps, lattice)
