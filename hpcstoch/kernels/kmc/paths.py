"""Paths in continuous time, exact for rates that change.

Attempts arrive as a Poisson process at an upper bound on the rates, and each succeeds with probability
rate(t)/bound (thinning). A *listed* path attempts each class at its own bound, so that nearly every attempt
succeeds. A *direct* path attempts all channels alike and has no lists to keep, which is quicker where rates are
much the same.
"""

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.kmc.rates import exact_rate
from hpcstoch.kernels.kmc.tables import Channels, Energy, Integrals, Readings, Walker, Windows
from hpcstoch.kernels.kmc.walker import begin, jump
from hpcstoch.kernels.random import exponential, uniform


@kernel
def sample_paths(
    channels: Channels,
    energy: Energy,
    integrals: Integrals,
    windows: Windows,
    walker: Walker,
    starts: np.ndarray,
    listed: bool,
    stream: np.ndarray,
    readings: Readings,
) -> int:
    """Fill `readings` with one path from each of `starts`, (paths, sites). Returns the number of jumps made."""
    return _sample(channels, energy, integrals, windows, walker, starts, listed, stream, readings)


@bare
def _sample(
    channels: Channels,
    energy: Energy,
    integrals: Integrals,
    windows: Windows,
    walker: Walker,
    starts: np.ndarray,
    listed: bool,
    stream: np.ndarray,
    readings: Readings,
) -> int:
    jumps = 0
    for path in range(len(starts)):
        begin(channels, energy, integrals, windows, walker, starts[path], listed)
        for record in range(len(windows.records)):
            for window in range(windows.records[record - 1] if record else 0, windows.records[record]):
                jumps += _cross(channels, energy, integrals, windows, walker, window, listed, stream)
            _read(walker, readings, path, record)
    return jumps


@bare_inline
def _cross(
    channels: Channels,
    energy: Energy,
    integrals: Integrals,
    windows: Windows,
    walker: Walker,
    window: int,
    listed: bool,
    stream: np.ndarray,
) -> int:
    """Run to the end of a window. The wait that overshoots it is dropped: it has no memory."""
    t, end = windows.times[window], windows.times[window + 1]
    lower, upper = windows.lower[window], windows.upper[window]
    ceiling = 0.0
    if not listed:
        for bound in upper:
            ceiling = max(ceiling, bound)
    jumps = 0
    while True:
        if listed:
            t, channel, kind, height = _listed_attempt(walker, upper, t, end, stream)
        else:
            t, channel, kind, height = _direct_attempt(channels, walker, upper, ceiling, t, end, stream)
        if not t < end:
            return jumps
        if height < lower[kind] or height < exact_rate(channels, windows, walker, channel, kind, window, t):
            jump(channels, energy, integrals, windows, walker, channel, kind, window, t, listed)
            jumps += 1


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
    channels: Channels, walker: Walker, upper: np.ndarray, ceiling: float, t: float, end: float, stream: np.ndarray
) -> tuple[float, np.uint32, np.uint16, float]:
    """Likewise, by attempting every channel at the highest bound until one falls below its own."""
    number = len(walker.code)
    mean_wait = 1 / (number * ceiling)
    while True:
        t += exponential(stream) * mean_wait
        if not t < end:
            return end, np.uint32(0), np.uint16(0), 0.0
        channel, fraction = _split(uniform(stream) * number)
        kind = channels.class_of[walker.code[channel]]
        if fraction * ceiling < upper[kind]:
            return t, channel, kind, fraction * ceiling


@bare_inline
def _split(x: float) -> tuple[np.uint32, float]:
    """The whole and fractional parts of a uniform number, which are independent."""
    whole = np.int64(x)
    return np.uint32(whole), x - whole


@bare_inline
def _read(walker: Walker, readings: Readings, path: int, record: int) -> None:
    if len(readings.states):
        for site in range(len(walker.states)):
            readings.states[path, record, site] = walker.states[site]
    for state in range(len(walker.occupation)):
        readings.occupation[path, record, state] = walker.occupation[state]
    for count in range(len(walker.counts)):
        readings.counts[path, record, count] = walker.counts[count]
    for column in range(2):
        for part in range(len(walker.energy)):
            readings.energy[path, record, part, column] = walker.energy[part, column]
        for integral in range(len(walker.integrand)):
            readings.integrand[path, record, integral, column] = walker.integrand[integral, column]
