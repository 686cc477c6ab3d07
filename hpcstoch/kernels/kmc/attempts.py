"""The random part of many attempts at once, in vector instructions: their waits, sites and thresholds."""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, helper
from hpcstoch.kernels.random import fill_words, from_word

_SIDE = 16
ATTEMPTS = _SIDE * _SIDE  # drawn at a time, in groups of _SIDE; the clock ends near e^−256, and cannot underflow


class Attempts(NamedTuple):
    """The *clock* of an attempt is e^−t for its arrival t in a Poisson process of rate 1: a product of uniforms."""

    words: np.ndarray  # random bits: two words for each attempt
    site: np.ndarray
    height: np.ndarray  # uniform in [0, 1)
    threshold: np.ndarray  # the βΔE whose rate is that share of h
    within: np.ndarray  # the product since the start of the group, by place in the group and then by group
    before: np.ndarray  # (groups + 1,): the clock at the start of each group


@helper
def new_attempts() -> Attempts:
    rows, sites = np.empty((3, ATTEMPTS)), np.empty(ATTEMPTS, np.uint32)
    return Attempts(np.empty(2 * ATTEMPTS, np.uint64), sites, rows[0], rows[1], rows[2], np.ones(_SIDE + 1))


@bare
def draw_attempts(streams: np.ndarray, sites: int, metropolis: bool, thresholds: bool, attempts: Attempts) -> None:
    words, within = attempts.words, attempts.within
    fill_words(streams, words)
    for index in range(ATTEMPTS):
        x = from_word(words[index]) * sites
        site = np.int32(x)
        attempts.site[index], attempts.height[index] = site, x - site
    for index in range(ATTEMPTS):
        within[index] = 1.0 - from_word(words[ATTEMPTS + index])
    for index in range(ATTEMPTS if thresholds else 0):
        attempts.threshold[index] = threshold_of(attempts.height[index], metropolis)
    for index in range(ATTEMPTS - _SIDE):
        within[index + _SIDE] *= within[index]
    clock = 1.0
    for group in range(_SIDE):
        clock *= within[ATTEMPTS - _SIDE + group]
        attempts.before[group + 1] = clock


@bare_inline
def clock_of(attempts: Attempts, index: np.uint64) -> float:
    group, place = index // np.uint64(_SIDE), index % np.uint64(_SIDE)
    return attempts.before[group] * attempts.within[place * np.uint64(_SIDE) + group]


@bare_inline
def count_until(attempts: Attempts, t: float) -> np.uint64:
    """How many attempts arrive by then: first in whole groups, and then one by one."""
    limit, group, place = math.exp(-t), np.uint64(0), np.uint64(0)
    for index in range(1, _SIDE):
        group += np.uint64(attempts.before[index] > limit)
    for index in range(_SIDE):
        place += np.uint64(attempts.before[group] * attempts.within[np.uint64(index * _SIDE) + group] > limit)
    return group * np.uint64(_SIDE) + place


@bare_inline
def threshold_of(height: float, metropolis: bool) -> float:
    return log_ratio(1.0 if metropolis else 1.0 - height, height)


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
    q, c = s * s, _SERIES
    q2 = q * q
    series = c[0] + c[1] * q + (c[2] + c[3] * q) * q2 + (c[4] + c[5] * q + (c[6] + c[7] * q) * q2) * (q2 * q2)
    return s * series + math.log(2.0) * np.int32(exponent)
