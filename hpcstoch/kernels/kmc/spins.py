"""Direct paths of two-state sites with thermal moves and at most one curve, with next to no branches or logarithms.

Each site is attempted at rate h, and flips if βΔE at that very moment is below the attempt's threshold. Within a
window the drive changes so little that its range decides all but about one attempt in a hundred. The exact time is
needed only for those, and for the work of a flip. So the clock is kept as the product of e^−wait, and its logarithm
is taken when it is needed.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.kmc.attempts import (
    ATTEMPTS,
    Attempts,
    clock_of,
    count_until,
    draw_attempts,
    log_ratio,
    new_attempts,
    threshold_of,
)
from hpcstoch.kernels.kmc.rates import polynomial
from hpcstoch.kernels.kmc.tables import Readings, Windows

CODES = 256  # at most, so that one fits in a byte
_VECTOR = 8  # doubles in the widest registers
_ONE = np.uint64(1)
# Flips are noted as bits of a word, for this many attempts at a time. Appending them to a list at once would make the
# address of a store depend on each outcome, and many processors then hold back every later load.
_RUN = np.uint64(63)


class Spins(NamedTuple):
    """Leaving state 1 has βΔE = Σ_c λ_c·(field_c + Σ coupling_c·σ′), over the steady part and the driven one.

    Where all couplings are alike and sites are of few kinds, that is tabulated by a *code*: the site's `base`, plus
    twice the number of its neighbours in state 1, plus its own state.
    """

    slots: tuple[int, ...]  # as long as the greatest degree, which so becomes a constant of the compiled code
    neighbours: np.ndarray  # (sites·slots,); a spare slot holds the number of sites, whose state and σ are 0
    terms: np.ndarray  # (sites·2·(slots + 1),): for each site and part, the field and then the couplings
    driven_couplings: bool
    base: np.ndarray  # (0 or sites,)
    uphill: np.ndarray  # (2, codes): the parts of βΔE
    chances: np.ndarray  # (windows, 2·CODES): the bits of the least rate/h, and then the distance to the greatest's
    levels: np.ndarray  # (windows, 2): the middle of the range of λ, and half its width
    rate: float
    beta: float
    metropolis: bool
    with_work: bool


class _Scratch(NamedTuple):
    spins: np.ndarray
    signs: np.ndarray  # σ = ±1, which stands in for `spins` where there is no table
    code: np.ndarray  # of each attempt, if tabulated
    slope: np.ndarray  # or else its ∂(βΔE)/∂λ
    flip_clock: np.ndarray  # of each flip in a stretch
    flip_slope: np.ndarray
    sums: np.ndarray  # (3,): the flips, Σ slope and Σ slope·λ, over the path so far


class _Stretch(NamedTuple):
    """Attempts that are drawn together and lie in one window. Its x ∈ [−1, 1] is offset − scale·ln(clock)."""

    window: int
    series: np.ndarray
    offset: float
    scale: float


@kernel
def sample_spin_paths(
    model: Spins, windows: Windows, starts: np.ndarray, streams: np.ndarray, readings: Readings
) -> int:
    """As `sample_paths`, from LANES interleaved streams. Every tally counts all flips."""
    rows, size = np.ones((3, ATTEMPTS + _VECTOR)), starts.shape[1] + 1
    codes, sums = np.empty(ATTEMPTS, np.uint8), np.empty(3)
    scratch = _Scratch(np.zeros(size, np.uint8), np.zeros(size), codes, rows[0], rows[1], rows[2], sums)
    return _sample(model, windows, starts, streams, readings, new_attempts(), scratch)


@bare
def _sample(
    model: Spins,
    windows: Windows,
    starts: np.ndarray,
    streams: np.ndarray,
    readings: Readings,
    attempts: Attempts,
    scratch: _Scratch,
) -> int:
    """One Poisson process serves all windows of all paths in turn: its stretches are independent."""
    size, flips, first = starts.shape[1], 0, np.uint64(0)
    draw_attempts(streams, size, model.metropolis, len(model.base) == 0, attempts)
    origin = 0.0  # the start of the window, in the time of the attempts in hand
    for path in range(len(starts)):
        for site in range(size):
            scratch.spins[site] = starts[path, site]
        for site in range(0 if len(model.base) else size):
            scratch.signs[site] = 2.0 * starts[path, site] - 1.0
        scratch.sums.fill(0.0)
        for record in range(len(windows.records)):
            for window in range(windows.records[record - 1] if record else 0, windows.records[record]):
                span = model.rate * size * (windows.times[window + 1] - windows.times[window])
                while True:
                    stretch = _Stretch(window, windows.series[window, -1], -2 * origin / span - 1, 2 / span)
                    stop = count_until(attempts, origin + span)
                    _cross(model, stretch, attempts, scratch, first, stop)
                    if stop < np.uint64(ATTEMPTS):
                        break
                    first, origin = np.uint64(0), origin + math.log(attempts.before[-1])
                    draw_attempts(streams, size, model.metropolis, len(model.base) == 0, attempts)
                first, origin = stop, origin + span
            _read(model, scratch, readings, path, record)
        flips += int(scratch.sums[0])
    return flips


@bare_inline
def _cross(
    model: Spins, stretch: _Stretch, attempts: Attempts, scratch: _Scratch, index: np.uint64, stop: np.uint64
) -> None:
    """Make these attempts, and add up their flips."""
    made = np.uint64(0)
    while index < stop:
        end = min(index + _RUN, stop)
        if len(model.base):
            flips = _flip_by_table(model, stretch, attempts, scratch, index, end)
        else:
            flips = _flip_any(model, stretch, attempts, scratch, index, end)
        while flips and not model.with_work:
            made, flips = made + _ONE, flips & (flips - _ONE)
        while flips:
            lowest = np.float64(np.int64(flips & (~flips + _ONE)))  # whose exponent is the number of its bit
            at = index + ((np.float64(lowest).view(np.uint64) >> np.uint64(52)) - np.uint64(1023))
            scratch.flip_clock[made] = clock_of(attempts, at)
            scratch.flip_slope[made] = model.uphill[1][scratch.code[at]] if len(model.base) else scratch.slope[at]
            made, flips = made + _ONE, flips & (flips - _ONE)
        index = end
    _tally(stretch, scratch, made, model.with_work)


@bare_inline
def _flip_by_table(
    model: Spins, stretch: _Stretch, attempts: Attempts, scratch: _Scratch, index: np.uint64, end: np.uint64
) -> np.uint64:
    """Returns the flips, with the first attempt's in bit 0. Positive doubles are in the order of their bits."""
    spins, chances, flips, bit = scratch.spins, model.chances[stretch.window], np.uint64(0), _ONE
    while True:
        while index < end:  # the rare case is kept out of this loop, which then fits in the registers
            site = attempts.site[index]
            old, around = np.uint64(spins[site]), np.uint64(0)
            for slot in range(len(model.slots)):
                around += spins[model.neighbours[np.uint64(site * len(model.slots) + slot)]]
            code = model.base[site] + around + around + old
            scratch.code[index] = code
            excess = np.float64(attempts.height[index]).view(np.uint64) - chances[code]
            if excess < chances[code + np.uint64(CODES)]:
                break
            flip = excess >> np.uint64(63)
            spins[site], index, flips, bit = old ^ flip, index + _ONE, flips + flip * bit, bit + bit
        if index == end:
            return flips
        parts, level = model.uphill[:, scratch.code[index]], _level(stretch, clock_of(attempts, index))
        flip = _is_negative(parts[0] + parts[1] * level - threshold_of(attempts.height[index], model.metropolis))
        spins[attempts.site[index]] ^= flip
        index, flips, bit = index + _ONE, flips + flip * bit, bit + bit


@bare_inline
def _flip_any(
    model: Spins, stretch: _Stretch, attempts: Attempts, scratch: _Scratch, first: np.uint64, end: np.uint64
) -> np.uint64:
    signs, flips, bit = scratch.signs, np.uint64(0), _ONE
    middle, half = model.levels[stretch.window, 0], model.levels[stretch.window, 1]
    for index in range(first, end):
        site = attempts.site[index]
        sign = signs[site]
        steady = sign * _field(model, 0, True, signs, site) - attempts.threshold[index]
        slope = sign * _field(model, 1, model.driven_couplings, signs, site)
        excess = steady + slope * middle
        if abs(excess) < abs(slope) * half:
            excess = steady + slope * _level(stretch, clock_of(attempts, np.uint64(index)))
        signs[site], scratch.slope[index] = sign * math.copysign(1.0, excess), slope
        flips, bit = flips + _is_negative(excess) * bit, bit + bit
    return flips


@bare_inline
def _is_negative(x: float) -> np.uint64:
    """From the sign bit, since a comparison would become a branch."""
    return np.float64(x).view(np.uint64) >> np.uint64(63)


@bare_inline
def _field(model: Spins, part: int, coupled: bool, signs: np.ndarray, site: np.uint32) -> float:
    slots = len(model.slots)
    first = (2 * site + part) * (slots + 1)
    total = model.terms[np.uint64(first)]
    if coupled:
        for slot in range(slots):
            total += model.terms[np.uint64(first + 1 + slot)] * signs[model.neighbours[np.uint64(site * slots + slot)]]
    return total


@bare_inline
def _level(stretch: _Stretch, clock: float) -> float:
    return polynomial(stretch.series, stretch.offset + stretch.scale * log_ratio(1.0, clock))


@bare_inline
def _tally(stretch: _Stretch, scratch: _Scratch, made: np.uint64, with_work: bool) -> None:
    scratch.sums[0] += made
    if not with_work or not made:
        return
    for spare in range(np.uint64(_VECTOR)):  # so that the sum can run in whole vectors
        scratch.flip_clock[made + spare], scratch.flip_slope[made + spare] = 1.0, 0.0
    plain = timed = 0.0
    for index in range((made + np.uint64(_VECTOR - 1)) // np.uint64(_VECTOR) * np.uint64(_VECTOR)):
        plain += scratch.flip_slope[index]
        timed += scratch.flip_slope[index] * _level(stretch, scratch.flip_clock[index])
    scratch.sums[1] += plain
    scratch.sums[2] += timed


@bare_inline
def _read(model: Spins, scratch: _Scratch, readings: Readings, path: int, record: int) -> None:
    spins, total = scratch.spins[:-1], np.uint32(0)
    for site in range(0 if len(model.base) else len(spins)):
        spins[site] = scratch.signs[site] > 0
    if len(readings.states):
        for site in range(len(spins)):
            readings.states[path, record, site] = spins[site]
    for site in range(len(spins)):
        total = np.uint32(total + spins[site])
    readings.occupation[path, record, 0], readings.occupation[path, record, 1] = len(spins) - total, total
    for column in range(2):
        readings.energy[path, record, -1, column] = scratch.sums[1 + column] / model.beta
    readings.tallies[path, record].fill(scratch.sums[0])
