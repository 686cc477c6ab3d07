"""Paths in continuous time, exact for rates that change.

Attempts arrive as a Poisson process at an upper bound on the rates, and each succeeds with probability
rate(t)/bound (thinning). A *listed* path attempts each class at its own bound, so that nearly every attempt
succeeds. A *direct* path attempts all channels alike and has no lists to keep, which is quicker where rates are
much the same.

A path may begin at any time and in any state, and end at a given time or at an event.
"""

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.kmc.rates import exact_rate
from hpcstoch.kernels.kmc.tables import ANY, Channels, Events, Legs, Readings, System, Walker
from hpcstoch.kernels.kmc.tallies import score
from hpcstoch.kernels.kmc.walker import begin, jump
from hpcstoch.kernels.random import exponential, uniform


@kernel
def sample_paths(system: System, walker: Walker, legs: Legs, listed: bool, stream: np.ndarray, out: Readings) -> int:
    """Read one path for each leg into `out`, and return the number of jumps made. Outside its leg, it stands still."""
    return _sample(system, walker, legs, listed, stream, out)


@bare
def _sample(system: System, walker: Walker, legs: Legs, listed: bool, stream: np.ndarray, out: Readings) -> int:
    windows, jumps, most = system.windows, 0, legs.most_attempts or 1 << 62
    for path in range(len(legs.starts)):
        begin(system, walker, legs.starts[path], legs.since[path], listed)
        t, until, attempts = legs.since[path], legs.until[path], 0
        for record in range(len(windows.records)):
            last = windows.records[record]
            if t <= windows.times[last] and t <= until and _must_stop(system.events, walker, record, t):
                until = t
            for window in range(windows.records[record - 1] if record else 0, last):
                end = min(windows.times[window + 1], until)
                while t < end:
                    t, made, tried = _cross(system, walker, window, t, end, most - attempts, listed, stream)
                    jumps, attempts = jumps + made, attempts + tried
                    if (t < end and _must_stop(system.events, walker, record, t)) or attempts == most:
                        until = end = t
            _read(walker, out, path, record)
        legs.until[path] = until
    return jumps


@bare_inline
def _cross(
    system: System, walker: Walker, window: int, t: float, end: float, most: int, listed: bool, stream: np.ndarray
) -> tuple[float, int, int]:
    """Run to `end`, or to the next jump if events are watched for. Returns the time, the jumps and the attempts.

    The wait that overshoots the end is dropped: it has no memory.
    """
    channels, windows, scored = system.channels, system.windows, len(walker.slopes) > 0
    lower, upper, ceiling, jumps = windows.lower[window], windows.upper[window], windows.ceiling[window], 0
    for attempt in range(most):
        if listed:
            t, channel, kind, height = _listed_attempt(walker, upper, t, end, stream)
        else:
            t, channel, kind, height = _direct_attempt(channels, walker, upper, ceiling, scored, t, end, stream)
        if not t < end:
            return end, jumps, attempt
        if scored or height >= lower[kind]:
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
    """The next attempt: its time, channel and class, and a height uniform below the class's bound."""
    total = 0.0
    for index in range(1, len(upper)):
        total += walker.size[index] * upper[index]
        walker.cumulative[index] = total
    wait = exponential(stream)
    if wait >= total * (end - t):  # always so where nothing can jump
        return end, np.uint32(0), np.uint16(0), 0.0
    drawn = uniform(stream) * total
    passed = 1
    for index in range(1, len(upper)):
        passed += walker.cumulative[index] <= drawn
    kind = np.uint16(passed)
    member, fraction = _split(uniform(stream) * walker.size[kind])
    return t + wait / total, walker.members[kind, member], kind, fraction * upper[kind]


@bare_inline
def _direct_attempt(
    channels: Channels,
    walker: Walker,
    upper: np.ndarray,
    ceiling: float,
    scored: bool,
    t: float,
    end: float,
    stream: np.ndarray,
) -> tuple[float, np.uint32, np.uint16, float]:
    """Likewise, by attempting every channel at the ceiling until one falls below its bound, or must be scored."""
    number = len(walker.code)
    mean_wait = 1 / (number * ceiling)
    while True:
        t += exponential(stream) * mean_wait
        if not t < end:
            return end, np.uint32(0), np.uint16(0), 0.0
        channel, fraction = _split(uniform(stream) * number)
        kind = channels.class_of[walker.code[channel]]
        if fraction * ceiling < upper[kind] or (scored and kind > 0):
            return t, channel, kind, fraction * ceiling


@bare_inline
def _split(x: float) -> tuple[np.uint32, float]:
    """The whole and fractional parts of a uniform number, which are independent."""
    whole = np.int64(x)
    return np.uint32(whole), x - whole


@bare_inline
def _copy(source: np.ndarray, flat: np.ndarray) -> None:
    for index in range(len(flat)):
        flat[index] = source.flat[index]


@bare_inline
def _read(walker: Walker, readings: Readings, path: int, record: int) -> None:
    if len(readings.states):
        for site in range(len(walker.states)):
            readings.states[path, record, site] = walker.states[site]
    for state in range(len(walker.occupation)):
        readings.occupation[path, record, state] = walker.occupation[state]
    _copy(walker.tallies, readings.tallies[path, record])
    _copy(walker.passage, readings.passage[path, record])
    _copy(walker.marks, readings.marks[path, record])
    _copy(walker.slopes, readings.slopes[path, record])
    for column in range(2):
        for part in range(len(walker.energy)):
            readings.energy[path, record, part, column] = walker.energy[part, column]
        for integral in range(len(walker.integrand)):
            readings.integrand[path, record, integral, column] = walker.integrand[integral, column]
