"""Which sites act on each other, and the pieces into which the lattice so falls."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Model

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def acting(parameter: Parameter, sites: np.ndarray) -> np.ndarray:
    """Those of the places, (places, width), at which the parameter is not always 0."""
    return sites[np.broadcast_to(np.any(parameter.bounds(), axis=0), len(sites))]


def coupled_places(lattice: Lattice, model: Model) -> list[np.ndarray]:
    """Arrays (places, width) of sites that a rule, a constraint or a term of the energy joins at some time."""
    coupled = [acting(term.strength, term.places.on(lattice)) for term in model.energy if term.places.width > 1]
    for places, rate, constraints in dict.fromkeys((rule.places, rule.rate, rule.neighbours) for rule in model.rules):
        if places.width > 1 or constraints:
            sites = acting(rate, places.on(lattice))
            coupled.append(sites)
            for constraint in constraints:
                place, neighbour = constraint.sites(lattice, sites)
                coupled.append(np.column_stack([sites[place, 0], neighbour]))
    return coupled


def graph_of(size: int, coupled: Iterable[np.ndarray]) -> "csr_array":
    """Symmetric. It joins each site of a place to the next."""
    from scipy.sparse import csr_array

    pairs = [np.stack([sites[:, :-1].ravel(), sites[:, 1:].ravel()]) for sites in coupled]
    ends = np.hstack([np.zeros((2, 0), np.int64), *pairs])
    ends = np.hstack([ends, ends[::-1]]).astype(np.int32)
    return csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(size, size))


def pieces_of(graph: "csr_array") -> np.ndarray:
    """The number of each site's connected piece."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph, directed=False)[1]


def depths_of(graph: "csr_array", pieces: np.ndarray) -> np.ndarray:
    """How many steps each site lies from one far end of its piece."""
    from scipy.sparse.csgraph import dijkstra

    depths = np.zeros(len(pieces))
    for _ in range(2):  # the site that is farthest from any site is at an end
        order = np.lexsort((-depths, pieces))
        roots = order[np.unique(pieces[order], return_index=True)[1]]
        depths = dijkstra(graph, indices=roots.astype(np.int32), unweighted=True, min_only=True)
    return depths


def ranks_of(pieces: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Each site's number within its piece, in order of depth."""
    order = np.lexsort((depths, pieces))
    ranks = np.empty(len(pieces), np.int64)
    ranks[order] = np.arange(len(pieces)) - np.searchsorted(pieces[order], pieces[order])
    return ranks
