"""The clusters, beyond the model's own, on which a local guide of a uniform lattice has tables.

Wider ones make a better guide, but let a jump's rate depend on more sites. It pays to take them only while the
surroundings of a jump recur, so that rates are remembered.
"""

import math
from collections import defaultdict
from itertools import combinations

import numpy as np

from hpcstoch.model.cell import Cell, Cluster, Site, at_origin, shifted
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.model import Model

LARGEST_TABLE = 81  # entries; a fit cannot resolve more
_MOST_SURROUNDINGS = 20_000  # of a jump; about as many as a batch of paths meets in one slice
_KINDS_AT_WALLS = 16  # roughly, the kinds of place that walls make, each with surroundings of its own


def wider_places(lattice: Lattice, model: Model) -> list[Places]:
    """The places of each share one table: rhombi and balls of sites, or failing those, pairs two edges apart."""
    cell = lattice.cell
    if cell is None or model.unbounded or not (model.uniform and model.energy.uniform):
        return []
    most = _MOST_SURROUNDINGS / (1 if lattice.periodic else _KINDS_AT_WALLS)

    def affordable(clusters: list[Cluster]) -> bool:
        small = all(model.d ** len(cluster) <= LARGEST_TABLE for cluster in clusters)
        return small and model.d ** _sites_seen(lattice, model, clusters) <= most

    chosen = _rhombi(cell) if affordable(_rhombi(cell)) else []
    for radius in (2, 1):
        balls = [_ball(cell, site, radius) for (site,) in cell.runs(1)]
        balls = [ball for ball in balls if len(ball) > 2]
        if affordable(chosen + balls):
            chosen += balls
            break
    if chosen:
        return [Places(len(cluster), clusters=(cluster,)) for cluster in chosen]
    # Pairs of one length act through the numbers of their far ends in each state, which recur far more often.
    pairs = _second_neighbours(cell)
    ends = [2 * len(alike) / cell.sites for alike in (cell.bonds, *pairs)]
    single = all(len(rule.changed) == 1 for rule in model.rules)
    if single and model.d * math.prod(ends) ** (model.d - 1) <= most:
        return [Places(2, clusters=alike) for alike in pairs]
    return []


def nearest_sites(lattice: Lattice, centre: int, most: int) -> list[int]:
    """The site itself, and then those that act on it, in the order of their distance."""
    neighbours = lattice.neighbours
    found = [centre]
    for site in found:
        around = neighbours.indices[neighbours.indptr[site] : neighbours.indptr[site + 1]].tolist()
        found += [other for other in around if other not in found][: most - len(found)]
    return found


def _around(cluster: Cluster, site: Site) -> list[Cluster]:
    """The translations of a cluster that hold a site."""
    return [shifted(cluster, np.subtract(site, own)[:-1]) for own in cluster if own[-1] == site[-1]]


def _neighbours(cell: Cell, site: Site) -> list[Site]:
    return sorted({end for bond in cell.bonds for moved in _around(bond, site) for end in moved} - {site})


def _ball(cell: Cell, centre: Site, radius: int) -> Cluster:
    sites = {centre}
    for _ in range(radius):
        sites |= {near for site in sites for near in _neighbours(cell, site)}
    return tuple(sorted(sites))


def _rhombi(cell: Cell) -> list[Cluster]:
    """The loops of four bonds."""
    found = set()
    for (site,) in cell.runs(1):
        for one, other in combinations(_neighbours(cell, site), 2):
            for opposite in set(_neighbours(cell, one)) & set(_neighbours(cell, other)) - {site}:
                found.add(at_origin(tuple(sorted((site, one, opposite, other)))))
    return sorted(found)


def _second_neighbours(cell: Cell) -> list[tuple[Cluster, ...]]:
    """Grouped by their length."""
    by_length = defaultdict(set)
    for (site,) in cell.runs(1):
        for far in set(_ball(cell, site, 2)) - set(_ball(cell, site, 1)):
            length = np.linalg.norm(cell.position(far) - cell.position(site))
            by_length[round(length / cell.resolution / 10)].add(at_origin(tuple(sorted((site, far)))))
    return [tuple(sorted(by_length[length])) for length in sorted(by_length)]


def _sites_seen(lattice: Lattice, model: Model, clusters: list[Cluster]) -> int:
    """The most that a jump's guided rate depends on, on a lattice of this cell with no end."""
    assert lattice.cell is not None
    felt = [
        *clusters,
        *lattice.cell.bonds,
        *(shape for term in model.energy for shape in term.places.shapes(lattice) or ()),
    ]
    most = 0
    for places, changed in {(rule.places, tuple(rule.changed)) for rule in model.rules}:
        for shape in places.shapes(lattice) or ():
            moved = [each for position in changed for cluster in felt for each in _around(cluster, shape[position])]
            most = max(most, len({site for cluster in (shape, *moved) for site in cluster}))
    return most
