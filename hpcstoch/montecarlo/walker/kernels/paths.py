"""Plain paths, read at given times."""

from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.montecarlo.kernels.reference import by_reference
from hpcstoch.montecarlo.kernels.tables import Tables, Walker
from hpcstoch.montecarlo.kernels.tallies import met, value
from hpcstoch.montecarlo.kernels.walker import JUMP, attempt, begin, make_jump


class Legs(NamedTuple):
    """The stretches of time through which some paths are to be advanced."""

    starts: np.ndarray  # (paths, sites)
    since: np.ndarray  # (paths,)
    until: np.ndarray  # (paths,): lowered to the time at which a path was ended early
    from_before: bool  # a sudden change at t = 0 belongs to the path
    stopping: bool  # a path ends at its first event
    most_attempts: int  # and when it has used these up


class Readings(NamedTuple):
    times: np.ndarray
    states: np.ndarray  # (0 or paths, times, sites)
    values: np.ndarray  # (paths, times, quantities)
    passage: np.ndarray  # (paths, events): when each first happened; infinite if it has not
    jumps: np.ndarray  # (paths,)


@kernel
def sample_paths(tables: Tables, walker: Walker, legs: Legs, stream: np.ndarray, out: Readings) -> None:
    """Outside its leg, a path stands still."""
    _sample(by_reference(tables), by_reference(walker), by_reference(legs), stream, by_reference(out))


@bare
def _sample(tables: Tables, walker: Walker, legs: Legs, stream: np.ndarray, out: Readings) -> None:
    now = walker.now[0]
    for path in range(len(legs.starts)):
        begin(tables, walker, legs.starts[path], legs.since[path], legs.from_before)
        passage = out.passage[path]
        passage.fill(np.inf)
        until = now.time if _note_events(tables, walker, passage) and legs.stopping else legs.until[path]
        attempts = 0
        jumps = 0
        for reading in range(len(out.times)):
            end = min(out.times[reading], until)
            while now.time < end:
                attempts += 1
                ended = attempts == legs.most_attempts
                if attempt(tables, walker, end, stream) == JUMP:
                    make_jump(tables, walker)
                    jumps += 1
                    ended |= _note_events(tables, walker, passage) and legs.stopping
                if ended:
                    until = now.time
                    break
            for site in range(len(walker.states) if len(out.states) else 0):
                out.states[path, reading, site] = walker.states[site]
            for quantity in range(len(walker.tallies)):
                out.values[path, reading, quantity] = value(tables, walker, quantity)
        legs.until[path] = until
        out.jumps[path] = jumps


@bare_inline
def _note_events(tables: Tables, walker: Walker, passage: np.ndarray) -> bool:
    happened = False
    for event in range(len(passage)):
        if passage[event] == np.inf and met(tables, walker, event):
            passage[event] = walker.now[0].time
            happened = True
    return happened
