"""A proof that observations cannot all be true. A truncated state can give none: it may have lost the only way."""

from functools import lru_cache
from itertools import groupby

import numpy as np

from hpcstoch.model.process import Process, Product, Stationary
from hpcstoch.model.quantities import Seen
from hpcstoch.operators.path_weight import Factor, site_weights


@lru_cache(maxsize=16)
def impossible_from(process: Process, inserted: tuple[tuple[float, Factor], ...]) -> float:
    """The first time by which the observations are seen to contradict the rules, or infinity.

    It follows the states that each site can be in, and the numbers of sites in each state if those are conserved.
    """
    seen = [(time, factor) for time, factor in inserted if isinstance(factor, Seen)]
    if not seen:
        return np.inf
    model = process.model
    start = process.start.origin if isinstance(process.start, Stationary) else process.start
    possible = np.ones((process.lattice.size, model.d), bool)
    if isinstance(start, Product):
        possible &= start.probabilities > 0
    most = possible.sum(axis=0) if start.numbers is None else np.array(start.numbers)
    for time, now in groupby(seen, key=lambda timed: timed[0]):
        if time > 0 or isinstance(process.start, Stationary):
            possible = _reachable(process, possible)
        for _, factor in now:
            possible[factor.site] &= site_weights(factor, model.d) > 0
        if model.conserves_numbers:
            most = np.minimum(most, possible.sum(axis=0))
            certain = possible[possible.sum(axis=1) == 1].sum(axis=0)
            if (certain > most).any() or most.sum() < len(possible):
                return time
        if not possible.any(axis=1).all():
            return time
    return np.inf


def _reachable(process: Process, possible: np.ndarray) -> np.ndarray:
    """Each site's states after any number of jumps, if all that the sites allow singly could hold at once."""
    lattice, d = process.lattice, process.model.d
    placed = []
    for rule in process.model.rules:
        sites = rule.places.on(lattice)
        sites = sites[np.broadcast_to(rule.rate.bounds()[1] > 0, len(sites))]
        placed.append((rule, sites, [constraint.sites(lattice, sites) for constraint in rule.neighbours]))
    while True:
        before = possible.copy()
        for rule, sites, neighbours in placed:
            sources = possible[sites] & (rule.site_factors(d) > 0)  # (places, width, d)
            jumps = sources.any(axis=2).all(axis=1)
            for constraint, (place, site) in zip(rule.neighbours, neighbours, strict=True):
                at_most = np.bincount(place, possible[site][:, constraint.states].any(axis=1), len(sites))
                jumps &= at_most >= np.argmax(np.array(constraint.factors) > 0)
            for k in rule.changed:
                np.logical_or.at(possible, sites[jumps, k], np.roll(sources[jumps, k], rule.change[k], axis=1))
        if (possible == before).all():
            return possible
