"""The East model: a site may flip while its left neighbour is 1.

On a square or a graph, the first site of each edge enables the second, and the rates from several edges add up.
"""

from hpcstoch.models.facilitated import flips
from hpcstoch.models.rules import binary_model
from hpcstoch.problem.drive import Parameter
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.model import Model


def east(lattice: Lattice, c: Parameter) -> Model:
    jumps = flips(lattice, c, (1, None))
    if not (lattice.periodic or lattice.infinite):
        jumps += flips(lattice, c, (None,), at=(0,))  # site 0 always may
    return binary_model(jumps, lattice)
