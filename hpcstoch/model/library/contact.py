"""The contact process: an infected site (1) infects each healthy neighbour (0), and recovers by itself."""

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import EDGES, SITES, Lattice
from hpcstoch.model.library.registry import Built, ModelKeys, named_model
from hpcstoch.model.library.rules import binary_model
from hpcstoch.model.model import Model
from hpcstoch.model.rule import Rule


def contact(lattice: Lattice, infection: Parameter, recovery: Parameter, spontaneous: Parameter) -> Model:
    """`infection` is the rate across one edge. Without `spontaneous` infection, the healthy lattice is absorbing."""
    infected = (("infections", 1.0),)
    ways = [(1, 0)] if lattice.directed else [(1, 0), (0, 1)]
    rules = [
        *(Rule("infection", EDGES, before, (1, 1), infection, infected) for before in ways),
        Rule("spontaneous", SITES, (0,), (1,), spontaneous, infected),
        Rule("recovery", SITES, (1,), (0,), recovery, (("recoveries", 1.0),)),
    ]
    return binary_model(rules, lattice)


def _read(keys: ModelKeys) -> Built:
    infection = keys.rate("infection", EDGES)
    recovery = keys.rate("recovery", SITES, 1)
    spontaneous = keys.rate("spontaneous", SITES, 0)
    return Built(contact(keys.lattice, infection, recovery, spontaneous))


named_model("contact", "infection recovery spontaneous", _read)
