"""The asymmetric simple exclusion process: particles hop to empty neighbours, and enter and leave at the ends.

With a footprint ℓ the particles are rods, such as ribosomes. A rod is marked at its first site and covers the next
ℓ − 1, as far as there are any.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from hpcstoch.model.cell import LINE
from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import EDGES, Lattice, Places
from hpcstoch.model.library.registry import Built, ModelKeys, named_model
from hpcstoch.model.library.rules import binary_model
from hpcstoch.model.model import Model
from hpcstoch.model.process import Product, Start, Stationary
from hpcstoch.model.rule import MOST_SITES, Rule

# name: the state before, the count, and what the jump adds to it
RESERVOIRS = {
    "enter_left": (0, "entries", 1.0),
    "exit_left": (1, "entries", -1.0),
    "enter_right": (0, "exits", -1.0),
    "exit_right": (1, "exits", 1.0),
}
_RIGHT = (("current", 1.0),)
_LEFT = (("current", -1.0),)


def end_sites(lattice: Lattice, reservoir: str) -> Places:
    """The sites of the cells with the first or the last x; on a graph, the first or the last site."""
    width = 1 if lattice.cell is None or not _has_ends(lattice) else math.prod(lattice.shape[1:]) * lattice.cell.sites
    return Places(1, tuple(range(width) if reservoir.endswith("left") else range(-width, 0)))


def asep(lattice: Lattice, rates: Mapping[str, Parameter], footprint: int = 1) -> Model:
    """`rates` has those of RESERVOIRS, and `right` and `left`: from an edge's first site to its second, and back."""
    if footprint == 1:
        rules = [
            Rule("right", EDGES, (1, 0), (0, 1), rates["right"], _RIGHT),
            Rule("left", EDGES, (0, 1), (1, 0), rates["left"], _LEFT),
        ]
    else:
        rules = _hops_of_rods(lattice, rates["right"], rates["left"], footprint)
    for name, (state, count, increment) in RESERVOIRS.items():
        places = end_sites(lattice, name)
        before: tuple[int, ...] = (state,)
        after: tuple[int, ...] = (1 - state,)
        if footprint > 1 and state == 0:  # a rod enters only where no other is within its length
            way = 1 if name.endswith("left") else -1
            width = footprint if lattice.infinite else min(footprint, lattice.size)
            empty = (0,) * (width - 1)
            places, before, after = Places(width, places.at), (0, *empty), (1, *empty)[::way]
        rules.append(Rule(name, places, before, after, rates[name], ((count, increment),)))
    return binary_model(rules, lattice)


def _hops_of_rods(lattice: Lattice, right: Parameter, left: Parameter, footprint: int) -> list[Rule]:
    """A rod hops across the edge (i, i + 1) unless another is marked at i + ℓ, or on its way back at i + 1 − ℓ."""
    ahead = Places(3, clusters=(((0, 0), (1, 0), (footprint, 0)),))
    behind = Places(3, clusters=(((0, 0), (1, 0), (1 - footprint, 0)),))
    near_an_end = min(footprint - 1, lattice.size - 1) if _has_ends(lattice) else 0
    left_in_bulk = left if left.uniform else left.at(np.arange(near_an_end, len(left.base)))
    right_in_bulk = right if right.uniform else right.at(np.arange(len(right.base) - near_an_end))
    rules = [
        Rule("right", ahead, (1, 0, 0), (0, 1, 0), right_in_bulk, _RIGHT),
        Rule("left", behind, (0, 1, 0), (1, 0, 0), left_in_bulk, _LEFT),
    ]
    if near_an_end:
        last, first = range(-near_an_end, 0), range(near_an_end)
        rules.append(Rule("right", Places(2, tuple(last)), (1, 0), (0, 1), right.at(np.array(last)), _RIGHT))
        rules.append(Rule("left", Places(2, tuple(first)), (0, 1), (1, 0), left.at(np.array(first)), _LEFT))
    return rules


def _has_ends(lattice: Lattice) -> bool:
    return not lattice.infinite and not lattice.wraps[0]


def _overlapping(lattice: Lattice, footprint: int, start: Start) -> str:
    """Why the start may have two rods on one site."""
    start = start.origin if isinstance(start, Stationary) else start
    marked = start.probabilities[:, 1] > 0 if isinstance(start, Product) else np.ones(1, bool)
    sites = (
        np.flatnonzero(marked) if len(marked) > 1 else np.arange(min(lattice.size + lattice.infinite, 2) * marked[0])
    )
    gaps = np.diff(sites, append=sites[:1] + lattice.size if lattice.periodic else [])
    if (start.numbers is not None and start.numbers[1] < 2) or not (gaps < footprint).any():
        return ""
    return f"rods could overlap; give a configuration whose 1s are at least {footprint} sites apart, such as 0"


def _read(keys: ModelKeys) -> Built:
    lattice = keys.lattice
    rates = {name: keys.rate(name, EDGES, 0) for name in ("right", "left")}
    for name in RESERVOIRS:
        rates[name] = keys.rate(name, end_sites(lattice, name), 0)
        if not _has_ends(lattice) and rates[name].bounds()[1].any():
            raise keys.refuse(name, "must be 0, because this lattice has no ends")
    footprint = keys.integer("footprint", 1, least=1, most=MOST_SITES)
    if footprint == 1:
        return Built(asep(lattice, rates))
    if lattice.cell != LINE:
        raise keys.refuse("footprint", "rods need a chain or a ring")
    if lattice.periodic and lattice.size <= footprint:
        raise keys.refuse("footprint", f"must be less than the ring's {lattice.size} sites")
    empty = Product(np.array([[1.0, 0.0]])) if _has_ends(lattice) else None
    return Built(asep(lattice, rates, footprint), empty, partial(_overlapping, lattice, footprint))


named_model("asep", " ".join(["right", "left", "footprint", *RESERVOIRS]), _read)
