"""Plain paths, read at given times.

Where the model suits, a path begins by trying cells or moves, and turns rejection-free once its failures have cost
more than that would have. All ways give the same distribution, and waits have no memory, so the switch biases nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.montecarlo.kernels.classes import fill_lists
from hpcstoch.montecarlo.kernels.clock import set_time
from hpcstoch.montecarlo.kernels.reference import by_reference
from hpcstoch.montecarlo.kernels.sums import fill_field, fill_sums
from hpcstoch.montecarlo.kernels.tables import NONE, Index, Tables, Terms, Walker
from hpcstoch.montecarlo.kernels.tallies import value
from hpcstoch.montecarlo.kernels.walker import (
    JUMP,
    WAITED,
    attempt,
    attempt_rate,
    begin,
    jump_step,
    jump_width,
    make_jump,
    renew,
    restart_tallies,
    set_state,
)
from hpcstoch.montecarlo.walker.kernels.attempts import ATTEMPTS, new_attempts
from hpcstoch.montecarlo.walker.kernels.codes import Codes, begin_codes, shift_codes, try_cells
from hpcstoch.montecarlo.walker.kernels.events import Watch, largest_cluster, note_drifts, note_events
from hpcstoch.montecarlo.walker.kernels.moves import Moves, begin_moves, shift_moves, try_moves
from hpcstoch.montecarlo.walker.kernels.scores import Scores, take_offer
from hpcstoch.montecarlo.walker.kernels.vessel import Vessel, react

MOST_JUMPS = 1e13  # in one path; beyond, the waits between them are lost in the rounding of t
_CENSUS = 1 << 20  # attempts between two looks at whether unbounded numbers are exploding
_NEVER = 1 << 62  # attempts
_SITES_PER_STEP = 16  # that a fresh beginning lays out in the time that changing one site takes
_BY_TRIAL, _LISTED, _EXPLODED = range(3)  # how a path ends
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
    order: np.ndarray  # (paths,): in which they are run, so that like starts follow each other
    since: np.ndarray  # (paths,)
    until: np.ndarray  # (paths,): lowered to the time at which a path was ended early
    from_before: bool  # a sudden change at t = 0 belongs to the path
    stopping: bool  # a path ends at its first event
    most_attempts: int  # and when it has used these up


class Trials(NamedTuple):
    """At most one of the first two is in use."""

    codes: Codes
    moves: Moves
    # In failed attempts: what the classes and the tree cost to build, and what each jump saves by doing without them.
    credit: float
    saving: float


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
    unlisted: Walker,
    trials: Trials,
    vessel: Vessel,
    legs: Legs,
    watch: Watch,
    sites: Sites,
    scores: Scores,
    stream: np.ndarray,
    streams: np.ndarray,
    out: Readings,
) -> int:
    """Outside its leg, a path stands still. Returns the path that exploded, or else their number.

    `unlisted` is the same walker without its classes and its tree. Trials draw from GROUPS interleaved `streams`.
    """
    drawn = new_attempts(streams)
    drawn[0].next = ATTEMPTS
    ending = _BY_TRIAL
    for path in legs.order:
        ending = _run(
            by_reference(tables),
            by_reference(walker),
            by_reference(unlisted),
            by_reference(trials),
            by_reference(vessel),
            by_reference(legs),
            by_reference(watch),
            by_reference(sites),
            by_reference(scores),
            stream,
            drawn,
            by_reference(out),
            path,
            ending == _LISTED,
        )
        if ending == _EXPLODED:
            return path
    return len(legs.starts)


@bare
def _run(
    tables: Tables,
    walker: Walker,
    unlisted: Walker,
    trials: Trials,
    vessel: Vessel,
    legs: Legs,
    watch: Watch,
    sites: Sites,
    scores: Scores,
    stream: np.ndarray,
    record: np.ndarray,
    out: Readings,
    path: int,
    listed: bool,
) -> int:
    """`listed` says whether the walker's classes and tree still hold for where the last path ended."""
    now = walker.now[0]
    began = legs.since[path]
    drawn = record[0]
    by_codes = len(trials.codes.codes) > 0
    by_trial = by_codes or len(trials.moves.channels) > 0
    if listed and _is_near(walker.states, legs.starts[path]):
        by_trial = False
        _step_over(tables, walker, legs, path)
    else:
        _begin(tables, unlisted if by_trial else walker, trials, legs, path)
    _clear(sites, scores, walker.states)
    passage = out.passage[path]
    passage.fill(math.inf)
    until = began if note_events(tables, walker, watch, passage, False) and legs.stopping else legs.until[path]
    drifting = len(watch.drifts) > 0
    follows_sites = len(sites.marked) + len(sites.dwell) > 0
    census = Census(began, math.nan, math.nan, math.nan)
    next_census = _CENSUS if tables.quantities.terms.known and until < math.inf else _NEVER
    most_attempts = legs.most_attempts or _NEVER
    credit = trials.credit
    attempts = 0
    jumps = 0
    for reading in range(len(out.times)):
        end = min(out.times[reading], until)
        while now.time < end:
            before = now.time
            horizon = min(end, 2 * before + 1) if drifting else end
            outcome = WAITED
            made = 1
            happened = False
            if by_trial:
                if by_codes:
                    outcome, tried = try_cells(tables, unlisted, trials.codes, drawn, horizon, stream)
                else:
                    outcome, tried = try_moves(tables, unlisted, trials.moves, drawn, horizon, stream)
                credit = min(credit - tried + trials.saving * (outcome == JUMP), trials.credit)
            elif len(vessel.rates):
                made = react(tables, walker, vessel, passage, end, min(most_attempts, next_census) - attempts, stream)
                jumps += made
                _follow_vessel(vessel, sites, before - began)
                happened = note_events(tables, walker, watch, passage, False)
            else:
                outcome = attempt(tables, walker, horizon, stream)
            attempts += made
            if drifting:
                crossed = note_drifts(tables, walker, watch, passage, before)
                if crossed < math.inf and legs.stopping:
                    until = _end_at(tables, walker, passage, crossed)
                    break
            if outcome == JUMP and (not len(scores.slopes) or take_offer(tables, walker, scores, stream)):
                if by_trial and by_codes:
                    shift_codes(tables, walker, trials.codes)
                elif by_trial:
                    shift_moves(tables, walker, trials.moves)
                make_jump(tables, unlisted if by_trial else walker)
                jumps += 1
                if follows_sites:
                    _follow_sites(tables, walker, sites, now.time - began)
                happened = len(passage) > 0 and note_events(tables, walker, watch, passage, True)
            if (happened and legs.stopping) or attempts >= most_attempts:
                until = now.time
                break
            if credit < 0 and by_trial:
                by_trial = False
                _go_rejection_free(tables, walker)
            if attempts >= next_census:
                next_census += _CENSUS
                earlier = census
                census = _census(tables, walker, earlier)
                if _explodes(earlier, census, until):
                    legs.until[path] = now.time
                    return _EXPLODED
        _read(tables, walker, watch, sites, scores, out, path, reading, now.time - began)
    legs.until[path] = until
    out.jumps[path] = jumps
    return _BY_TRIAL if by_trial else _LISTED


@bare
def _is_near(states: np.ndarray, start: np.ndarray) -> bool:
    different = 0
    for site in range(np.uint64(len(start))):
        different += states[site] != start[site]
    return different * _SITES_PER_STEP < len(start)


@bare
def _step_over(tables: Tables, walker: Walker, legs: Legs, path: int) -> None:
    """From the last path's end to this one's start, by changing the sites that differ."""
    start = legs.starts[path]
    for site in range(np.uint64(len(start))):
        if start[site] != walker.states[site]:
            set_state(tables, walker, np.int64(site), np.int64(start[site]))
    set_time(tables.windows, walker.now, legs.since[path])
    renew(tables, walker)
    restart_tallies(tables, walker, legs.from_before)


@bare
def _begin(tables: Tables, walker: Walker, trials: Trials, legs: Legs, path: int) -> None:
    states = walker.states
    for site in range(legs.starts.shape[1]):
        states[site] = legs.starts[path, site]
    for site in range(legs.numbers.shape[1]):
        states[site] = legs.numbers[path, site]
    begin(tables, walker, states, legs.since[path], legs.from_before)
    if len(trials.codes.codes):
        begin_codes(tables.classes, trials.codes, states)
    if len(trials.moves.channels):
        begin_moves(trials.moves, states)


@bare
def _clear(sites: Sites, scores: Scores, states: np.ndarray) -> None:
    scores.slopes.fill(0.0)
    sites.dwell.fill(0.0)
    for row in range(len(sites.marked)):
        for site in range(len(states)):
            sites.marks[row, site] = states[site] == sites.marked[row]


@bare
def _go_rejection_free(tables: Tables, walker: Walker) -> None:
    """Build the classes and the tree of a walker that has so far done without."""
    fill_lists(tables.classes, walker)
    for site in range(len(walker.fields)):
        fill_field(tables.computed.terms, walker.states, site, walker.fields[site])
    renew(tables, walker)


@bare
def _census(tables: Tables, walker: Walker, earlier: Census) -> Census:
    molecules = 0.0
    for number in walker.states:
        molecules += number
    renew(tables, walker)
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
def _follow_vessel(vessel: Vessel, sites: Sites, elapsed: float) -> None:
    """After a run of reactions that began so long into the leg."""
    for site in range(len(sites.dwell)):
        for reaction in range(len(vessel.counts)):
            times = vessel.counts[reaction, 0] * elapsed + vessel.counts[reaction, 1]
            sites.dwell[site] -= vessel.changes[reaction, site] * times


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
