"""The random part of many attempts at once, in vector instructions: their waits, sites and heights.

An attempt succeeds if its *height* is below its rate over the rate of attempts.
The *clock* of an attempt falls as e^−t with its arrival t in a Poisson process of rate 1: it is a product of uniforms.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, helper
from hpcstoch.kernels.random import from_word, uniform

GROUPS = 32  # attempts come in groups, each of which has a random stream of its own
_PLACES = 16  # in a group
ATTEMPTS = GROUPS * _PLACES  # drawn at a time
VECTOR = 8  # doubles in the widest registers; arrays with this many spare entries are worked on in whole vectors
_FIRST_CLOCK = 2.0**700  # so that the last, which is near e^−ATTEMPTS times this, cannot underflow

# They are one record, so that one register addresses all these arrays and the compiler knows that none overlap.
Attempts: TypeAlias = Any
_RECORD = np.dtype(
    [
        ("streams", np.uint64, (4, GROUPS)),
        ("site", np.uint64, ATTEMPTS),  # in the low 32 bits
        ("height", float, ATTEMPTS),  # uniform in [0, 1)
        ("within", float, GROUPS + ATTEMPTS),  # the product since the start of the group, by place and then by group
        ("before", float, GROUPS),  # the clock at the start of each group
        ("time", float, ATTEMPTS + VECTOR),  # the arrival, once `fill_times` has been called
        ("next", np.uint64),  # for those who take them one by one: the first that has not been made
        ("now", float),  # and the present time, on the scale of the arrivals
        # The rest is room for the kernel of two states.
        ("threshold", float, ATTEMPTS),
        ("level", float, ATTEMPTS + VECTOR),
        ("slope", float, ATTEMPTS + VECTOR),
        ("change", float, ATTEMPTS),
        ("code", np.uint8, ATTEMPTS),
        ("flipped", np.uint64, ATTEMPTS),
        ("flips", np.uint64, ATTEMPTS),
        ("flip_clock", float, ATTEMPTS + VECTOR),
    ],
    align=True,
)
_BYTES = _RECORD.itemsize
_CACHE_LINE = 64


@helper
def new_attempts(streams: np.ndarray) -> np.ndarray:
    """An array of one record, from the words of GROUPS streams."""
    room = np.zeros(_BYTES + _CACHE_LINE, np.uint8)
    aligned = room[-np.int64(room.ctypes.data) % _CACHE_LINE :]  # so that no vector straddles two lines
    record = aligned[:_BYTES].view(_RECORD)
    for word in range(len(streams)):
        record[0].streams.flat[word] = streams[word]
    return record


@bare
def draw_attempts(sites: int, attempts: Attempts) -> float:
    """Returns the arrival of the last, which is the only logarithm taken."""
    within = attempts.within
    within[:GROUPS].fill(1.0)
    for place in range(_PLACES):
        for group in range(GROUPS):
            index = place * GROUPS + group
            stream = attempts.streams[:, group]
            x = _plus_uniform(stream) * sites
            factor = 1.0 - _plus_uniform(stream)
            whole = np.floor(x)  # is made an integer by way of its bits, since AVX2 has no such conversion
            attempts.site[index] = np.float64(whole + 2.0**52).view(np.uint64)
            attempts.height[index] = x - whole
            within[index + GROUPS] = within[index] * factor
    clock = _FIRST_CLOCK
    for group in range(GROUPS):
        attempts.before[group] = clock
        clock *= within[ATTEMPTS + group]
    return arrival(clock)


@bare
def fill_times(attempts: Attempts) -> None:
    time = attempts.time
    within = attempts.within
    for group in range(GROUPS):
        for place in range(_PLACES):
            time[group * _PLACES + place] = attempts.before[group] * within[(place + 1) * GROUPS + group]
    for index in range(ATTEMPTS):
        time[index] = arrival(time[index])


@bare
def redraw(sites: int, attempts: Attempts) -> None:
    """For those who take them one by one."""
    draw_attempts(sites, attempts)
    fill_times(attempts)
    attempts.next = 0
    attempts.now = 0.0


@bare_inline
def _plus_uniform(stream: np.ndarray) -> float:
    """By xoshiro256+, the variant for floating point: it saves a rotation, and its weak lowest bits are dropped."""
    word = stream[0] + stream[3]
    uniform(stream)  # moves the state on, which is the same for all variants
    return from_word(word)


@bare_inline
def arrival(clock: float) -> float:
    return log_ratio(_FIRST_CLOCK, clock)


@bare_inline
def clock_of(attempts: Attempts, index: np.uint64) -> float:
    group, place = index // np.uint64(_PLACES), index % np.uint64(_PLACES)
    return attempts.before[group] * attempts.within[place * np.uint64(GROUPS) + group + np.uint64(GROUPS)]


@bare_inline
def count_until(attempts: Attempts, t: float) -> np.uint64:
    """How many attempts arrive by then: first in whole groups, and then by halving."""
    limit = math.exp(math.log(_FIRST_CLOCK) - t)
    group = place = np.uint64(0)
    for index in range(GROUPS):
        group += np.uint64(attempts.before[index] >= limit)
    group = max(group, np.uint64(1)) - np.uint64(1)
    limit /= attempts.before[group]
    for step in (np.uint64(8), np.uint64(4), np.uint64(2), np.uint64(1)):
        place += step * np.uint64(attempts.within[(place + step) * np.uint64(GROUPS) + group] > limit)
    return group * np.uint64(_PLACES) + place


def _artanh_series() -> tuple[float, ...]:
    """2 artanh(s)/s in powers of q = s² ≤ 0.042, cut from 14 terms to 8 by Chebyshev's economization."""
    taylor = np.polynomial.Polynomial(2 / np.arange(1, 29, 2))
    shortened = taylor.convert(domain=[0, 0.042], kind=np.polynomial.Chebyshev).truncate(8)
    return tuple(map(float, shortened.convert(kind=np.polynomial.Polynomial).coef))


_SERIES = _artanh_series()


@bare_inline
def log_ratio(a: float, b: float) -> float:
    """ln(a/b) to rounding, as e·ln 2 + 2 artanh((a′ − b)/(a′ + b)) with a′ = a/2^e. Unlike libm's, it vectorizes."""
    bits = np.float64(a).view(np.int64)
    exponent = (bits - np.float64(b).view(np.int64) + (1 << 51)) >> 52
    near = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (near - b) / (near + b)
    c = _SERIES
    q = s * s
    q2 = q * q
    series = c[0] + c[1] * q + (c[2] + c[3] * q) * q2 + (c[4] + c[5] * q + (c[6] + c[7] * q) * q2) * (q2 * q2)
    return s * series + math.log(2.0) * np.int32(exponent)
