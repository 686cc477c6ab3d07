"""Kob and Andersen's lattice gas: a particle hops only if it has few neighbours, both before and after."""

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import EDGES, Lattice
from hpcstoch.model.library.registry import Built, ModelKeys, named_model
from hpcstoch.model.library.rules import binary_model
from hpcstoch.model.model import Model
from hpcstoch.model.rule import Neighbours, Rule

_MOST_NEIGHBOURS = 1000  # that the constraint may allow; its table has an entry for each smaller number


def kob_andersen(lattice: Lattice, rate: Parameter, most_neighbours: int) -> Model:
    factors = (1.0,) * (most_neighbours + 1) + (0.0,)
    uncrowded = tuple(Neighbours(states=(1,), factors=factors, around=(end,)) for end in range(2))
    rules = [
        Rule("right", EDGES, (1, 0), (0, 1), rate, (("current", 1.0),), neighbours=uncrowded),
        Rule("left", EDGES, (0, 1), (1, 0), rate, (("current", -1.0),), neighbours=uncrowded),
    ]
    return binary_model(rules, lattice)


def _read(keys: ModelKeys) -> Built:
    most_neighbours = keys.integer("most_neighbours", least=0, most=_MOST_NEIGHBOURS)
    return Built(kob_andersen(keys.lattice, keys.rate("rate", EDGES, 1), most_neighbours))


named_model("kob_andersen", "most_neighbours rate", _read)
