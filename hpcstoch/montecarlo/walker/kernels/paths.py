"""Plain paths, read at given times."""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.montecarlo.kernels.clock import set_time
from hpcstoch.montecarlo.kernels.reference import by_reference
from hpcstoch.montecarlo.kernels.sums import fill_sums
from hpcstoch.montecarlo.kernels.tables import NONE, Index, Tables, Terms, Walker
from hpcstoch.montecarlo.kernels.tallies import value
from hpcstoch.montecarlo.kernels.walker import JUMP, attempt, attempt_rate, begin, jump_step, jump_width, make_jump
from hpcstoch.montecarlo.walker.kernels.events import Watch, largest_cluster, note_drifts, note_events
from hpcstoch.montecarlo.walker.kernels.scores import Scores, take_offer

MOST_JUMPS = 1e13  # in one path; beyond, the waits between them are lost in the rounding of t
_CENSUS = 1 << 20  # attempts between two looks at whether unbounded numbers are exploding
_UNDIMINISHED = 0.99  # of the growth rate, whose noise is 1/√_CENSUS or so


class Census(NamedTuple):
    time: float
    rate: float
    molecules: float
    growth: float  # of ln(rate) per unit time, since the one before


class Legs(NamedTuple):
    """The stretches of time through which some paths are to be advanced."""

    # (paths, sites), as bytes or as occupation numbers. The other has no sites, so that one kernel serves both.
    starts: np.ndarray
    numbers: np.ndarray
    since: np.ndarray  # (paths,)
    until: np.ndarray  # (paths,): lowered to the time at which a path was ended early
    from_before: bool  # a sudden change at t = 0 belongs to the path
    stopping: bool  # a path ends at its first event
    most_attempts: int  # and when it has used these up


class Sites(NamedTuple):
    """What is followed at every site."""

    marked: np.ndarray  # states; NONE stands for any change
    marks: np.ndarray  # (marked, sites): where each has been
    values: np.ndarray  # z of each state; none if z is the state itself
    dwell: np.ndarray  # (0 or sites,): ∫ z dt since the leg began, less the present z times that duration


class Readings(NamedTuple):
    """Those with the leading axes (paths, times) have no paths if they are not wanted."""

    times: np.ndarray
    states: np.ndarray  # (…, sites), like the starts
    numbers: np.ndarray
    values: np.ndarray  # (…, quantities)
    marks: np.ndarray
    dwell: np.ndarray  # (…, sites): ∫ z dt
    slopes: np.ndarray  # (…, all of the scores' slopes)
    passage: np.ndarray  # (paths, events): when each first happened; infinite if it has not
    jumps: np.ndarray  # (paths,)


@kernel
def sum_columns(terms: Terms, configurations: np.ndarray, sums: np.ndarray) -> None:
    """sums[n, column] = that column in configurations[n]."""
    for index in range(len(configurations)):
        fill_sums(terms, configurations[index], sums[index])


@kernel
def sample_paths(
    tables: Tables,
    walker: Walker,
    legs: Legs,
    watch: Watch,
    sites: Sites,
    scores: Scores,
    stream: np.ndarray,
    out: Readings,
) -> int:
    """Outside its leg, a path stands still. Returns how many were run: all, or those before one that exploded."""
    for path in range(len(legs.starts)):
        whole = _run(
            by_reference(tables),
            by_reference(walker),
            by_reference(legs),
            by_reference(watch),
            by_reference(sites),
            by_reference(scores),
            stream,
            by_reference(out),
            path,
        )
        if not whole:
            return path
    return len(legs.starts)


@bare
def _run(
    tables: Tables,
    walker: Walker,
    legs: Legs,
    watch: Watch,
    sites: Sites,
    scores: Scores,
    stream: np.ndarray,
    out: Readings,
    path: int,
) -> bool:
    now = walker.now[0]
    began = legs.since[path]
    for site in range(legs.starts.shape[1]):
        walker.states[site] = legs.starts[path, site]
    for site in range(legs.numbers.shape[1]):
        walker.states[site] = legs.numbers[path, site]
    begin(tables, walker, walker.states, began, legs.from_before)
    _begin_sites(walker, sites)
    scores.slopes.fill(0.0)
    passage = out.passage[path]
    passage.fill(math.inf)
    until = began if note_events(tables, walker, watch, passage, False) and legs.stopping else legs.until[path]
    drifting = len(watch.drifts) > 0
    follows_sites = len(sites.marked) + len(sites.dwell) > 0
    census = Census(began, math.nan, math.nan, math.nan)
    attempts = 0
    jumps = 0
    for reading in range(len(out.times)):
        end = min(out.times[reading], until)
        while now.time < end:
            before = now.time
            jumped = attempt(tables, walker, min(end, 2 * before + 1) if drifting else end, stream) == JUMP
            attempts += 1
            if drifting:
                crossed = note_drifts(tables, walker, watch, passage, before)
                if crossed < math.inf and legs.stopping:
                    until = _end_at(tables, walker, passage, crossed)
                    break
            ended = attempts == legs.most_attempts
            if jumped and (not len(scores.slopes) or take_offer(tables, walker, scores, stream)):
                make_jump(tables, walker)
                jumps += 1
                if follows_sites:
                    _follow_sites(tables, walker, sites, now.time - began)
                ended |= note_events(tables, walker, watch, passage, True) and legs.stopping
            if ended:
                until = now.time
                break
            if attempts % _CENSUS == 0 and tables.quantities.terms.known and until < math.inf:
                earlier = census
                census = _census(tables, walker, earlier)
                if _explodes(earlier, census, until):
                    legs.until[path] = now.time
                    return False
        _read(tables, walker, watch, sites, scores, out, path, reading, now.time - began)
    legs.until[path] = until
    out.jumps[path] = jumps
    return True


@bare
def _census(tables: Tables, walker: Walker, earlier: Census) -> Census:
    molecules = 0.0
    for number in walker.states:
        molecules += number
    rate = attempt_rate(tables, walker)
    time = walker.now[0].time
    return Census(time, rate, molecules, math.log(rate / earlier.rate) / (time - earlier.time))


@bare
def _explodes(earlier: Census, later: Census, until: float) -> bool:
    """Whether numbers grow, and the rate with them at an undiminished pace at which the path would never end."""
    beyond_chance = later.molecules - earlier.molecules > 10 * math.sqrt(_CENSUS)
    if not (beyond_chance and later.growth > _UNDIMINISHED * earlier.growth > 0):
        return False
    return not later.rate * math.expm1(later.growth * (until - later.time)) < later.growth * MOST_JUMPS


@bare
def _end_at(tables: Tables, walker: Walker, passage: np.ndarray, time: float) -> float:
    set_time(tables.windows, walker.now, time)
    for event in range(len(passage)):
        if passage[event] > time:
            passage[event] = math.inf
    return time


@bare
def _begin_sites(walker: Walker, sites: Sites) -> None:
    sites.dwell.fill(0.0)
    for row in range(len(sites.marked)):
        for site in range(len(walker.states)):
            sites.marks[row, site] = walker.states[site] == sites.marked[row]


@bare_inline
def _z(sites: Sites, state: Index) -> float:
    return sites.values[state] if len(sites.values) else float(state)


@bare
def _follow_sites(tables: Tables, walker: Walker, sites: Sites, elapsed: float) -> None:
    for index in range(jump_width(tables, walker)):
        site, step = jump_step(tables, walker, index)
        state = walker.states[site]
        for row in range(len(sites.marked)):
            sites.marks[row, site] |= sites.marked[row] == NONE or sites.marked[row] == state
        if len(sites.dwell):
            sites.dwell[site] -= (_z(sites, state) - _z(sites, state - step)) * elapsed


@bare
def _read(
    tables: Tables,
    walker: Walker,
    watch: Watch,
    sites: Sites,
    scores: Scores,
    out: Readings,
    path: int,
    reading: int,
    elapsed: float,
) -> None:
    states = walker.states
    for site in range(len(states) if len(out.states) else 0):
        out.states[path, reading, site] = states[site]
    for site in range(len(states) if len(out.numbers) else 0):
        out.numbers[path, reading, site] = states[site]
    for quantity in range(len(walker.tallies)):
        if watch.cluster_state[quantity] == NONE:
            out.values[path, reading, quantity] = value(tables, walker, quantity)
        else:
            out.values[path, reading, quantity] = largest_cluster(
                watch, states, watch.cluster_state[quantity], math.inf
            )[0]
    for row in range(len(sites.marked)):
        for site in range(len(states)):
            out.marks[path, reading, row, site] = sites.marks[row, site]
    for site in range(len(sites.dwell)):
        out.dwell[path, reading, site] = sites.dwell[site] + _z(sites, states[site]) * elapsed
    for index in range(scores.slopes.size):
        out.slopes[path, reading, index] = scores.slopes.flat[index]
