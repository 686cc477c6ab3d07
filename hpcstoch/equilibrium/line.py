"""A lattice laid along a line, for sums that pass its sites one by one."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcstoch.problem.lattice import Lattice


@dataclass(frozen=True)
class SiteOrder:
    """All arrays are indexed by position. The links of p, first_link[p]:first_link[p + 1], lead back from it."""

    sites: np.ndarray  # the site at each position
    last: np.ndarray  # the farthest position among a site's own and its neighbours'
    first_link: np.ndarray
    links: np.ndarray  # (edges, 3): the earlier position, the edge, and whether that is the edge's second site


@lru_cache(maxsize=1)
def line_of(lattice: Lattice) -> SiteOrder:
    positions = lattice.line_positions()
    ends = positions[lattice.edges].reshape(-1, 2)
    early, late = ends.min(axis=1), ends.max(axis=1)
    last = np.arange(lattice.size)
    np.maximum.at(last, early, late)
    order = np.argsort(late, kind="stable")
    links = np.stack([early[order], order, (ends[:, 1] == early)[order]], axis=1)
    return SiteOrder(np.argsort(positions), last, np.searchsorted(late[order], np.arange(lattice.size + 1)), links)


def frontier_width(lattice: Lattice) -> int:
    """The most sites that a sum along the line holds at once."""
    if lattice.kind != "graph":
        across = lattice.size // max(lattice.shape)
        return min(lattice.size, across * (2 if lattice.periodic else 1) + 1)
    retired = np.searchsorted(np.sort(line_of(lattice).last), np.arange(lattice.size))
    return int((np.arange(1, lattice.size + 1) - retired).max())
