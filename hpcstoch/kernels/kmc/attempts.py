"""The random part of many attempts at once, in vector instructions: their times, sites and thresholds."""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, helper
from hpcstoch.kernels.random import fill_words, from_word

ATTEMPTS = 256  # drawn at a time
VECTOR = 8  # doubles in the widest registers; `clock`, `site` and `threshold` have this many spare entries
_PAIRS = ATTEMPTS // 2


class Attempts(NamedTuple):
    words: np.ndarray  # random bits: one word for each attempt, and then three for each pair
    waits: np.ndarray  # VECTOR zeros, and then the time that each pair takes
    pair_ends: np.ndarray
    clock: np.ndarray  # arrivals of a Poisson process of rate 1
    site: np.ndarray
    threshold: np.ndarray


@helper
def new_attempts() -> Attempts:
    words, sites = np.empty(ATTEMPTS + 3 * _PAIRS, np.uint64), np.zeros(ATTEMPTS + VECTOR, np.uint32)
    waits, clock = np.zeros(VECTOR + _PAIRS), np.zeros(ATTEMPTS + VECTOR)
    return Attempts(words, waits, np.empty(_PAIRS), clock, sites, np.zeros(ATTEMPTS + VECTOR))


@bare
def draw_attempts(streams: np.ndarray, sites: int, metropolis: bool, attempts: Attempts) -> None:
    """Thresholds are exponential for Metropolis's rates and logistic for Glauber's."""
    fill_words(streams, attempts.words)
    for index in range(ATTEMPTS):
        x = from_word(attempts.words[index]) * sites
        site = np.int32(x)
        height = x - site
        attempts.site[index] = site
        attempts.threshold[index] = log_ratio(1.0 if metropolis else height, 1.0 - height)
    _fill_clock(attempts.words[ATTEMPTS:], attempts.waits, attempts.pair_ends, attempts.clock)


@bare_inline
def _fill_clock(words: np.ndarray, waits: np.ndarray, ends: np.ndarray, clock: np.ndarray) -> None:
    """Two waits take −ln(u·u′) together, and the arrival between them is uniform: half the logarithms."""
    for pair in range(_PAIRS):
        waits[VECTOR + pair] = log_ratio(1.0, (1.0 - from_word(words[pair])) * (1.0 - from_word(words[_PAIRS + pair])))
    for pair in range(_PAIRS):  # a running sum that vectorizes: of the last VECTOR waits, and then in such strides
        total = 0.0
        for back in range(VECTOR):
            total += waits[pair + 1 + back]
        ends[pair] = total
    for pair in range(_PAIRS - VECTOR):
        ends[pair + VECTOR] += ends[pair]
    for pair in range(_PAIRS):
        clock[2 * pair] = ends[pair] - waits[VECTOR + pair] * from_word(words[2 * _PAIRS + pair])
        clock[2 * pair + 1] = ends[pair]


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
