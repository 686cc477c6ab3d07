"""The arrays of a stage of trials.

After every jump a path has its *readings*: the walker's quantities, the largest clusters, the droplet measure, and the
time. The coordinate is a linear form in them. A *sink* ends a path, and is a box in them: an event, or a place's core.
"""

from typing import Any, NamedTuple

import numpy as np

# How a path ends, or is interrupted. The sinks come last: the two events, and then each place to wait.
FELL, ROSE, LATE, AT_REST, STUCK, PAUSED, DUE, UNTIL, BEFORE, FIRST_PLACE = range(10)
# TRIALS end at the floor or the level. TRUNKS go on, and leave a copy wherever they rise from the one to the other.
# A SURVEY keeps a random few of all the configurations that its paths visit, and a WATCH every so-manyth.
TRIALS, TRUNKS, SURVEY, WATCH = range(4)
DROPLET, TIME = -2, -1  # among the readings
SPARED = 8
DROPLET_UNIT = 1 << 20  # the droplet measure is kept in whole numbers, so that it does not drift


def _record(**fields: Any) -> np.dtype:
    return np.dtype((np.record, np.dtype(list(fields.items()))))


CONDITION = _record(reading="i8", low=float, high=float)
RULES = _record(
    mode="i8",
    trials="i8",  # the most paths
    attempts="i8",  # after so many, no path is begun
    patience="i8",  # a path that makes so many after `settled` is stuck
    stride="i8",
    forced="i8",  # so many of a path's first attempts favour the rare kinds, and come before its end
    rest_is_stuck="i8",  # whether a path that can never jump again ends the stage
    overhead="i8",  # what beginning a path counts for, in attempts
    floor=float,
    level=float,
    roulette=float,  # of the trials that sink to here, one in SPARED goes on, with so many times the weight
    horizon=float,
    burn_in=float,  # a trunk counts from so long after its beginning
    duration=float,  # and for so long
    haste=float,  # the rate at which paths are given up
    settled=float,  # when the drives have come to rest
)
PROGRESS = _record(
    trials="i8",
    attempts="i8",
    running="i8",
    armed="i8",  # whether a trunk has been at the floor since it last rose
    parent="i8",
    age="i8",
    due="i8",  # the attempt at which the next sample is taken
    forcing="i8",  # how many of those are left
    spared="i8",
    journal_start="i8",
    journal_stop="i8",
    since=float,
    mark=float,  # when a trunk last rose or fell
    until=float,
    highest=float,
    lowest=float,
    factor=float,  # of the path's weight, for forced attempts and for roulette
    rate=float,
    lost_time=float,  # the weighted durations of trials that failed
    armed_time=float,  # of trunks
    trunk_time=float,
    squared_time=float,
)
FOUND = _record(
    parent="i8", outcome="i8", journal_start="i8", journal_stop="i8", factor=float, rate=float, lowest=float
)
ENTRY = _record(site="i8", state="i8", time=float)


class Graph(NamedTuple):
    first: np.ndarray  # (sites + 1,): each one's range of the next
    neighbours: np.ndarray


class Droplets(NamedTuple):
    """The measure is Σ (the share of its neighbours that have turned)² over the sites that have turned."""

    turned: np.ndarray  # (0 or sites, d): the states that count as turned
    shares: np.ndarray  # (sites,): DROPLET_UNIT/degree²
    around: np.ndarray  # (sites, 2): the turned neighbours, and the site's share if it has turned
    total: np.ndarray  # (1,)


class Clusters(NamedTuple):
    """The first axis is that of the states whose clusters are followed."""

    states: np.ndarray
    labels: np.ndarray  # (…, sites): 0 for a site in another state
    sizes: np.ndarray  # (…, sites + 2), by label
    histogram: np.ndarray  # (…, sites + 1): how many have each size
    spare: np.ndarray  # (…, sites + 2): how many labels are unused, and those
    largest: np.ndarray
    queues: np.ndarray  # (2, sites)
    visits: np.ndarray  # (sites + 1,): the search that last came by, and then the number of the latest


class Gauges(NamedTuple):
    graph: Graph
    droplets: Droplets
    clusters: Clusters
    readings: np.ndarray
    first_condition: np.ndarray  # (sinks + 1,)
    conditions: np.ndarray  # of CONDITION
    wanted: np.ndarray  # (outcomes,): which are arrivals
    times: np.ndarray  # the ends of paths are tallied between these
    counts: int  # the first so many readings are the walker's tallies


class Pool(NamedTuple):
    """Configurations are in one of two arrays, so that one compiled kernel serves all models."""

    states: np.ndarray  # (0 or n, sites), bytes
    numbers: np.ndarray  # (0 or n, sites), of molecules
    readings: np.ndarray  # (n, readings)


class Task(NamedTuple):
    rules: np.ndarray  # one of RULES
    direction: np.ndarray  # (readings,): the coordinate
    cumulative: np.ndarray  # (0 or sources,): the chances of being a trial's parent; without them they take turns
    weights: np.ndarray  # (sources,): of each trial or trunk from it
    strata: np.ndarray  # the times between which trunks fill separate, equal parts of the pool


class Work(NamedTuple):
    """All that a stage needs to go on, besides its pools and its stream."""

    progress: np.ndarray  # one of PROGRESS
    present: np.ndarray  # (sites,): the path under way
    readings: np.ndarray
    found: np.ndarray  # (room,) of FOUND
    seen: np.ndarray  # (strata,): how many were offered to each part of the pool
    tries: np.ndarray  # (sources,)
    highest: np.ndarray  # (0 or trials,): the greatest coordinate of each; infinite for an arrival
    outcomes: np.ndarray  # how many paths ended in each way
    arrived: np.ndarray  # (times + 1,): the trunks that arrived without rising first
    lost: np.ndarray  # (times + 1,): the weight that met the first event where that is not the goal
    journal: np.ndarray  # of ENTRY: every change of a site in the trials that were kept; empty if they are not traced
