"""Paths in continuous time, exact for rates that change.

Attempts arrive as a Poisson process at an upper bound on the rates, and each succeeds with probability
rate(t)/bound (thinning). A *listed* path attempts each class at its own bound, so that nearly every attempt
succeeds. A *direct* path attempts all channels alike and has no lists to keep, which is quicker where rates are
much the same.

A path may begin at any time and in any state, and end at a given time or at an event.
"""

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.random import exponential, uniform
from hpcstoch.montecarlo.plain.kernels.attempts import ATTEMPTS, Attempts, draw_attempts, fill_times, new_attempts
from hpcstoch.montecarlo.plain.kernels.rates import class_of, exact_rate
from hpcstoch.montecarlo.plain.kernels.tables import ANY, Events, Legs, PathTables, Readings, Walker
from hpcstoch.montecarlo.plain.kernels.tallies import score
from hpcstoch.montecarlo.plain.kernels.walker import begin, jump


@kernel
def sample_paths(
    system: PathTables, walker: Walker, legs: Legs, listed: bool, stream: np.ndarray, streams: np.ndarray, out: Readings
) -> int:
    """Read one path for each leg into `out`, and return the number of jumps made. Outside its leg, it stands still.

    Listed paths draw from `stream`, and direct ones from GROUPS interleaved `streams`.
    """
    return _sample(system, walker, legs, listed, stream, new_attempts(streams), out)


@bare
def _sample(
    system: PathTables, walker: Walker, legs: Legs, listed: bool, stream: np.ndarray, record: np.ndarray, out: Readings
) -> int:
    windows, jumps, most, drawn = system.windows, 0, legs.most_attempts or 1 << 62, record[0]
    if not listed:
        _draw(len(walker.code), drawn)
    for path in range(len(legs.starts)):
        begin(system, walker, legs.starts[path], legs.since[path], listed)
        t, until, attempts = legs.since[path], legs.until[path], 0
        for reading in range(len(windows.records)):
            last = windows.records[reading]
            if t <= windows.times[last] and t <= until and _must_stop(system.events, walker, reading, t):
                until = t
            for window in range(windows.records[reading - 1] if reading else 0, last):
                end = min(windows.times[window + 1], until)
                while t < end:
                    t, made, tried = _cross(system, walker, window, t, end, most - attempts, listed, stream, drawn)
                    jumps, attempts = jumps + made, attempts + tried
                    if (t < end and _must_stop(system.events, walker, reading, t)) or attempts == most:
                        until = end = t
            _read(walker, out, path, reading)
        legs.until[path] = until
    return jumps


@bare_inline
def _cross(
    system: PathTables,
    walker: Walker,
    window: int,
    t: float,
    end: float,
    most: int,
    listed: bool,
    stream: np.ndarray,
    drawn: Attempts,
) -> tuple[float, int, int]:
    """Run to `end`, or to the next jump if events are watched for. Returns the time, the jumps and the attempts."""
    channels, windows, scored = system.channels, system.windows, len(walker.slopes) > 0
    lower, upper, ceiling, jumps = windows.lower[window], windows.upper[window], windows.ceiling[window], 0
    for attempt in range(most):
        if listed:
            t, channel, kind, height = _listed_attempt(walker, upper, t, end, stream)
        else:
            t, channel, kind, height = _direct_attempt(system, walker, upper, ceiling, t, end, drawn)
        if not t < end:
            return end, jumps, attempt
        if height >= lower[kind]:
            rate = exact_rate(channels, windows, walker, channel, kind, window, t)
            if scored:
                score(system, walker, channel, window, t, rate, height < rate)
            if not height < rate:
                continue
        jump(system, walker, channel, kind, window, t, listed)
        jumps += 1
        if len(walker.passage):
            return t, jumps, attempt + 1
    return t, jumps, most


@bare_inline
def _must_stop(events: Events, walker: Walker, record: int, t: float) -> bool:
    """Note the events that first happen now."""
    happened = False
    for event in range(len(walker.passage)):
        total = 0.0
        for state in range(len(walker.occupation)):
            total += events.weights[event, state] * walker.occupation[state]
        site = events.site[event]
        if total >= events.threshold[event, record] if site == ANY else walker.marks[event, site] > 0:
            walker.passage[event], happened = min(walker.passage[event], t), True
    return happened and events.stopping


@bare_inline
def _listed_attempt(
    walker: Walker, upper: np.ndarray, t: float, end: float, stream: np.ndarray
) -> tuple[float, np.uint32, np.uint16, float]:
    """The next attempt: its time, channel and class, and a height uniform below the class's bound.

    The wait that overshoots the end is dropped: it has no memory.
    """
    total, passed, wait = 0.0, np.uint64(1), exponential(stream)
    for index in range(np.uint64(1), np.uint64(len(upper))):
        total += walker.size[index] * upper[index]
        walker.cumulative[index] = total
    if wait >= total * (end - t):  # always so where nothing can jump
        return end, np.uint32(0), np.uint16(0), 0.0
    drawn = uniform(stream) * total
    for index in range(np.uint64(1), np.uint64(len(upper) - 1)):
        passed += np.uint64(walker.cumulative[index] <= drawn)
    kind = np.uint16(passed)
    x = uniform(stream) * walker.size[kind]  # whose whole and fractional parts are independent
    member = np.int64(x)
    return t + wait / total, walker.members[kind, np.uint32(member)], kind, (x - member) * upper[kind]


@bare_inline
def _direct_attempt(
    system: PathTables, walker: Walker, upper: np.ndarray, ceiling: float, t: float, end: float, drawn: Attempts
) -> tuple[float, np.uint32, np.uint16, float]:
    """Likewise, by attempting every channel at the ceiling until one falls below its bound."""
    channels, rate, index = system.channels, len(walker.code) * ceiling, drawn.next
    while rate > 0:
        limit = drawn.now + (end - t) * rate
        while index < np.uint64(ATTEMPTS):
            if not drawn.time[index] < limit:
                drawn.next, drawn.now = index, limit
                return end, np.uint32(0), np.uint16(0), 0.0
            channel, height = np.uint32(drawn.site[index]), drawn.height[index] * ceiling
            kind = class_of(channels, system.windows, walker, channel)
            if height < upper[kind]:
                t += (drawn.time[index] - drawn.now) / rate
                drawn.next, drawn.now = index + np.uint64(1), drawn.time[index]
                return t, channel, kind, height
            index += np.uint64(1)
        t, index = t + (drawn.time[ATTEMPTS - 1] - drawn.now) / rate, np.uint64(0)
        _draw(len(walker.code), drawn)
    return end, np.uint32(0), np.uint16(0), 0.0


@bare_inline
def _draw(channels: int, drawn: Attempts) -> None:
    draw_attempts(channels, drawn)
    fill_times(drawn)
    drawn.now = 0.0


@bare_inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for index in range(source.size):
        target.flat[index] = source.flat[index]


@bare_inline
def _read(walker: Walker, readings: Readings, path: int, record: int) -> None:
    if len(readings.states):
        _copy(walker.states, readings.states[path, record])
    _copy(walker.occupation, readings.occupation[path, record])
    _copy(walker.energy, readings.energy[path, record])
    _copy(walker.integrand, readings.integrand[path, record])
    _copy(walker.tallies, readings.tallies[path, record])
    _copy(walker.passage, readings.passage[path, record])
    _copy(walker.marks, readings.marks[path, record])
    _copy(walker.slopes, readings.slopes[path, record])
