"""The first passages of a plain path, those included that no test of a sum after a jump would find."""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.montecarlo.kernels.clock import set_time
from hpcstoch.montecarlo.kernels.tables import NONE, Index, Tables, Walker
from hpcstoch.montecarlo.kernels.tallies import met
from hpcstoch.montecarlo.kernels.walker import jump_step, jump_width


class Watch(NamedTuple):
    cluster_state: np.ndarray  # (quantities,): that of a largest cluster, and NONE for any other
    drifts: np.ndarray  # (events,): whether its quantity changes between jumps
    witness: np.ndarray  # (events,): a site in a cluster that is above the event's level, or NONE
    first: np.ndarray  # (0 or sites + 1,): each site's range of the next
    neighbours: np.ndarray
    visit: np.ndarray  # (sites + 1,): the number of the search that last came by, and last that of the present one
    queue: np.ndarray


@bare_inline
def _flood(watch: Watch, states: np.ndarray, site: Index, state: int, enough: float) -> int:
    """The size of a site's cluster, or at least `enough` of it; 0 if the present search has been there."""
    search = watch.visit[-1]
    if states[site] != state or watch.visit[site] == search:
        return 0
    watch.visit[site] = search
    watch.queue[0] = site
    size = 1
    done = 0
    while done < size < enough:
        for entry in range(watch.first[watch.queue[done]], watch.first[watch.queue[done] + 1]):
            other = watch.neighbours[entry]
            if states[other] == state and watch.visit[other] != search:
                watch.visit[other] = search
                watch.queue[size] = other
                size += 1
        done += 1
    return size


@bare
def largest_cluster(watch: Watch, states: np.ndarray, state: int, enough: float) -> tuple[int, int]:
    """Its size and one of its sites; or those of the first that has `enough`."""
    watch.visit[-1] += 1
    largest = 0
    where = NONE
    for site in range(len(states)):
        size = _flood(watch, states, site, state, enough)
        if size > largest:
            largest = size
            where = site
        if largest >= enough:
            break
    return largest, where


@bare
def _cluster_met(tables: Tables, walker: Walker, watch: Watch, number: int, after_jump: bool) -> bool:
    """After a jump, the event must not have held before it. Only clusters that it can have changed are searched."""
    event = tables.quantities.events[number]
    state = watch.cluster_state[event.quantity]
    rising = event.sign > 0
    enough = np.ceil(event.level) if rising else np.floor(-event.level) + 1
    if after_jump:
        watch.visit[-1] += 1
        for index in range(jump_width(tables, walker)):
            site, step = jump_step(tables, walker, index)
            if rising:
                if _flood(watch, walker.states, site, state, enough) >= enough:
                    return True
            elif walker.states[site] - step == state:
                after_jump = _flood(watch, walker.states, watch.witness[number], state, enough) >= enough
                break
        if after_jump:
            return False
    size, watch.witness[number] = largest_cluster(watch, walker.states, state, enough)
    return (size >= enough) == rising


@bare
def note_events(tables: Tables, walker: Walker, watch: Watch, passage: np.ndarray, after_jump: bool) -> bool:
    """Note the time of those that hold for the first time, and return whether there are any."""
    happened = False
    for event in range(len(passage)):
        if passage[event] < math.inf:
            continue
        if len(watch.first) and watch.cluster_state[tables.quantities.events[event].quantity] != NONE:
            holds = _cluster_met(tables, walker, watch, event, after_jump)
        else:
            holds = met(tables, walker, event)
        if holds:
            passage[event] = walker.now[0].time
            happened = True
    return happened


@bare
def _met_at(tables: Tables, walker: Walker, event: int, time: float) -> bool:
    now = walker.now[0]
    present = (now.time, now.origin, now.repeats, now.window)
    set_time(tables.windows, walker.now, time)
    holds = met(tables, walker, event)
    now.time, now.origin, now.repeats, now.window = present
    return holds


@bare
def note_drifts(tables: Tables, walker: Walker, watch: Watch, passage: np.ndarray, since: float) -> float:
    """Note the events that a quantity has drifted into during the latest wait, and return the time of the first.

    The wait lies in one window, where the quantity must be monotonic. It may jump at the window's end.
    """
    earliest = math.inf
    end = walker.now[0].time
    for event in range(len(passage) if end < math.inf else 0):
        if not watch.drifts[event] or passage[event] < math.inf:
            continue
        low = since
        high = np.nextafter(end, since)
        if _met_at(tables, walker, event, high):
            while low < (low + high) / 2 < high:
                if _met_at(tables, walker, event, (low + high) / 2):
                    high = (low + high) / 2
                else:
                    low = (low + high) / 2
            passage[event] = high
        elif _met_at(tables, walker, event, end):
            passage[event] = end
        earliest = min(earliest, passage[event])
    return earliest
