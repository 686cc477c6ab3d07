"""How quickly a process can jump, from its rules alone. Plans ask this, so it lists no places."""

from collections import defaultdict

import numpy as np

from hpcstoch.model.lattice import Places
from hpcstoch.model.process import Occupied, Process, Stationary


def cell_count(process: Process) -> int:
    """The places at which some rule applies."""
    return sum(places.count(process.lattice) for places in {rule.places for rule in process.model.rules})


def most_jumps(process: Process, t: float) -> float:
    """An upper bound on the mean number of jumps in a path. If numbers are unbounded, only a guess from the start's."""
    start = process.start.origin if isinstance(process.start, Stationary) else process.start
    most = int(start.occupations.max()) if isinstance(start, Occupied) else 0
    by_states: dict[Places, dict[tuple[int, ...], float]] = defaultdict(lambda: defaultdict(float))
    for rule in process.model.rules:
        rate = float(rule.rate.bounds()[1].mean())
        for constraint in rule.neighbours:
            rate *= max(constraint.factors)
        for propensity in rule.propensities:
            rate *= propensity(np.array([0, 1, propensity.order, most, len(propensity.factors)])).max()
        by_states[rule.places][() if rule.propensities else rule.before] += rate
    return t * sum(places.count(process.lattice) * max(rates.values()) for places, rates in by_states.items())


def update_time(process: Process) -> float:
    """In which each site makes about one jump at most."""
    return process.lattice.size / (most_jumps(process, 1.0) or 1.0)
