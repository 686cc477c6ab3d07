"""The contact process: an infected site (1) infects each healthy neighbour (0), and recovers by itself."""

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.library.rules import binary_model
from hpcstoch.model.model import Jump, Model


def contact(lattice: Lattice, infection: Parameter, recovery: Parameter, spontaneous: Parameter) -> Model:
    """`infection` is the rate across one edge. Without `spontaneous` infection, the healthy lattice is absorbing."""
    infected = (("infections", 1.0),)
    jumps = [
        Jump("infection", Places(2), (1, 0), (1, 1), infection, infected),
        Jump("infection", Places(2), (0, 1), (1, 1), infection, infected),
        Jump("spontaneous", Places(1), (0,), (1,), spontaneous, infected),
        Jump("recovery", Places(1), (1,), (0,), recovery, (("recoveries", 1.0),)),
    ]
    return binary_model(jumps, lattice)
