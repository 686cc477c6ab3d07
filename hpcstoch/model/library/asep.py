"""The asymmetric simple exclusion process: particles hop to empty neighbours, and enter and leave at the ends."""

from collections.abc import Mapping

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.library.rules import binary_model
from hpcstoch.model.model import Jump, Model

# name: the state before, the count, and what the jump adds to it
RESERVOIRS = {
    "enter_left": (0, "entries", 1.0),
    "exit_left": (1, "entries", -1.0),
    "enter_right": (0, "exits", -1.0),
    "exit_right": (1, "exits", 1.0),
}


def end_sites(lattice: Lattice, reservoir: str) -> Places:
    """The first or the last site; on a square, all those with the first or the last x."""
    width = lattice.shape[1] if lattice.kind == "square" and not lattice.periodic else 1
    return Places(1, tuple(range(width) if reservoir.endswith("left") else range(-width, 0)))


def asep(lattice: Lattice, rates: Mapping[str, Parameter]) -> Model:
    """`rates` has those of RESERVOIRS, and `right` and `left`: from an edge's first site to its second, and back."""
    jumps = [
        Jump("right", Places(2), (1, 0), (0, 1), rates["right"], (("current", 1.0),)),
        Jump("left", Places(2), (0, 1), (1, 0), rates["left"], (("current", -1.0),)),
    ]
    for name, (state, count, increment) in RESERVOIRS.items():
        jumps.append(Jump(name, end_sites(lattice, name), (state,), (1 - state,), rates[name], ((count, increment),)))
    return binary_model(jumps, lattice)
