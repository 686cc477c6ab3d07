"""Direct paths of two-state sites with thermal moves and at most one curve, with next to no branches or logarithms.

Each site is attempted at rate h, and flips if βΔE at that very moment is below the attempt's *threshold*, the βΔE
whose rate is the attempt's height times h. The general way works out every attempt's time, threshold and level of the
drive in vector instructions.

Where rates take few values and flips are few, a table is quicker. Within a window the drive changes so little that its
range decides all but about one attempt in a hundred, so logarithms are taken only for those and for the work of a flip.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.montecarlo.kernels.clock import polynomial
from hpcstoch.montecarlo.walker.kernels.attempts import (
    ATTEMPTS,
    VECTOR,
    Attempts,
    arrival,
    clock_of,
    count_until,
    draw_attempts,
    fill_times,
    log_ratio,
    new_attempts,
)

CODES = 256  # at most, so that one fits in a byte
# What is read: the flips, Σ slope and Σ slope·λ so far, where a flip's slope is its ∂(βΔE)/∂λ; and the sites that are 1
FLIPS, SLOPE, TIMED_SLOPE, UP = range(4)
_ZERO = np.uint64(0)
_ONE = np.uint64(1)


class Spins(NamedTuple):
    """Leaving state 1 has βΔE = Σ_c λ_c·(field_c + Σ coupling_c·σ′), over the steady part and the driven one.

    Where all couplings are alike and sites are of few kinds, that is tabulated by a *code*: the site's own state, plus
    twice the sum of its neighbours'. Sites of different kinds are told apart by *ghosts*, neighbours that never change.
    """

    slots: tuple[int, ...]  # as long as the greatest degree, which so becomes a constant of the compiled code
    neighbours: np.ndarray  # (sites·slots,); ghosts are numbered after the sites, and a spare slot holds the first
    ghosts: np.ndarray  # their states, of which the first is 0; σ is 0 for all
    terms: np.ndarray  # (sites·2·(slots + 1),): for each site and part, the field and then the couplings
    driven_couplings: bool
    heat_bath: bool  # rates are Glauber's, and the driven part is one field that is alike at all sites
    tabulated: bool
    uphill: np.ndarray  # (2, codes): the parts of βΔE
    chances: np.ndarray  # (windows, 2·CODES): the bits of the least rate/h, and then the distance to the greatest's
    rate: float
    beta: float
    metropolis: bool
    with_work: bool


class Schedule(NamedTuple):
    times: np.ndarray  # (windows + 1,)
    records: np.ndarray  # (readings,): how many windows come before each
    series: np.ndarray  # (windows, 12): λ to rounding, in powers of x, which runs from −1 to 1


class _Path(NamedTuple):
    spins: np.ndarray  # the states of the sites and the ghosts
    signs: np.ndarray  # σ = ±1, which stands in for `spins` where there is no table
    sums: np.ndarray  # FLIPS, SLOPE and TIMED_SLOPE


class _Stretch(NamedTuple):
    """Attempts that are drawn together and lie in one window. Its x ∈ [−1, 1] is offset + scale·arrival."""

    first: np.uint64
    stop: np.uint64
    series: np.ndarray
    offset: float
    scale: float


@kernel
def sample_spin_paths(
    model: Spins, windows: Schedule, starts: np.ndarray, streams: np.ndarray, states: np.ndarray, sums: np.ndarray
) -> None:
    """From GROUPS streams, fill `states`, (0 or paths, readings, sites), and `sums`, (paths, readings, 4)."""
    size = starts.shape[1]
    path = _Path(np.zeros(size + len(model.ghosts), np.uint64), np.zeros(size + len(model.ghosts)), np.empty(3))
    for ghost in range(len(model.ghosts)):
        path.spins[size + ghost] = model.ghosts[ghost]
    _sample(model, windows, starts, states, sums, new_attempts(streams), path)


@bare
def _sample(
    model: Spins,
    windows: Schedule,
    starts: np.ndarray,
    states: np.ndarray,
    sums: np.ndarray,
    record: np.ndarray,
    path: _Path,
) -> None:
    """One Poisson process serves all windows of all paths in turn: its stretches are independent.

    Attempts before `first` have been put into their windows. Without a table, only those before `made` have been made.
    """
    size = starts.shape[1]
    attempts = record[0]
    first = made = _ZERO
    origin = 0.0  # the window's start, on the attempts' scale
    last = _draw(model, size, attempts)  # the last arrival
    attempts.slope.fill(model.terms[len(model.slots) + 1])  # for good, with `heat_bath`
    for number in range(len(starts)):
        for site in range(size if model.tabulated else 0):
            path.spins[site] = starts[number, site]
        for site in range(0 if model.tabulated else size):
            path.signs[site] = 2.0 * starts[number, site] - 1.0
        path.sums.fill(0.0)
        for reading in range(len(windows.records)):
            for window in range(windows.records[reading - 1] if reading else 0, windows.records[reading]):
                span = model.rate * size * (windows.times[window + 1] - windows.times[window])
                while True:
                    stop = count_until(attempts, origin + span) if origin + span < last else np.uint64(ATTEMPTS)
                    stretch = _Stretch(first, stop, windows.series[window], -2 * origin / span - 1, 2 / span)
                    if model.tabulated:
                        _flip_by_table(model, model.chances[window], stretch, attempts, path.spins)
                        _add_listed_flips(model, stretch, attempts, path.sums)
                    else:
                        _set_levels(stretch, attempts)
                    if origin + span < last:
                        break
                    if not model.tabulated:
                        _flip_any(model, attempts, path, made, stop)
                    first = made = _ZERO
                    origin -= last
                    last = _draw(model, size, attempts)
                first = stop
                origin += span
            if not model.tabulated:
                _flip_any(model, attempts, path, made, first)
            made = first
            _read(model, path, size, sums[number, reading])
            for site in range(size if len(states) else 0):
                states[number, reading, site] = path.spins[site]


@bare_inline
def _draw(model: Spins, size: int, attempts: Attempts) -> float:
    last = draw_attempts(size, attempts)
    if not model.tabulated:
        fill_times(attempts)
        _fill_thresholds(model.metropolis, attempts)
    return last


@bare
def _fill_thresholds(metropolis: bool, attempts: Attempts) -> None:
    for index in range(ATTEMPTS):
        attempts.threshold[index] = _threshold(attempts.height[index], metropolis)


@bare_inline
def _threshold(height: float, metropolis: bool) -> float:
    return log_ratio(1.0 if metropolis else 1.0 - height, height)


@bare_inline
def _set_levels(stretch: _Stretch, attempts: Attempts) -> None:
    """What this spoils beyond the stretch is set again with the next."""
    c = stretch.series
    terms = (c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9], c[10], c[11])  # so they stay in registers
    for index in range(stretch.first, stretch.first + _in_whole_vectors(stretch.stop - stretch.first)):
        attempts.level[index] = polynomial(terms, stretch.offset + stretch.scale * attempts.time[index])


@bare
def _flip_any(model: Spins, attempts: Attempts, path: _Path, first: np.uint64, stop: np.uint64) -> None:
    """Make these attempts, noting each one's `change` of σ and `slope` for state 1, and then add those up."""
    signs = path.signs
    threshold = attempts.threshold
    if model.heat_bath:  # Glauber's thresholds are as likely as their negatives, so the old state need not enter
        for index in range(first, stop):
            threshold[index] -= attempts.slope[index] * attempts.level[index]
        for index in range(first, stop):
            site = np.uint32(attempts.site[index])
            new = math.copysign(1.0, _field(model, 0, True, signs, site) - threshold[index])
            attempts.change[index] = new - signs[site]
            signs[site] = new
    else:
        for index in range(first, stop):
            site = np.uint32(attempts.site[index])
            old = signs[site]
            slope = _field(model, 1, model.driven_couplings, signs, site)
            field = _field(model, 0, True, signs, site) + slope * attempts.level[index]
            signs[site] = new = math.copysign(1.0, field - old * threshold[index])
            attempts.change[index] = new - old
            attempts.slope[index] = slope
    flips = plain = timed = 0.0
    for index in range(first, stop):
        change = attempts.change[index]
        flips += abs(change)
        plain -= change * attempts.slope[index]
        timed -= change * attempts.slope[index] * attempts.level[index]
    _add(path.sums, flips / 2, plain / 2, timed / 2)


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
def _flip_by_table(model: Spins, chances: np.ndarray, stretch: _Stretch, attempts: Attempts, spins: np.ndarray) -> None:
    """Note each attempt's `code`, and whether it `flipped`. Positive doubles are in the order of their bits."""
    index = stretch.first
    slots = np.uint64(len(model.slots))
    while True:
        while index < stretch.stop:  # the rare case is kept out of this loop, which then fits in the registers
            site = np.uint32(attempts.site[index])
            old = spins[site]
            around = _ZERO
            for slot in range(slots):
                around += spins[model.neighbours[site * slots + slot]]
            attempts.code[index] = code = around + around + old
            excess = np.float64(attempts.height[index]).view(np.uint64) - chances[code]
            if excess < chances[code + np.uint64(CODES)]:
                break
            flip = excess >> np.uint64(63)  # a comparison would become a branch
            spins[site] = old ^ flip
            attempts.flipped[index] = flip
            index += _ONE
        if index >= stretch.stop:
            return
        parts = model.uphill[:, attempts.code[index]]
        level = _level(stretch, clock_of(attempts, index))
        flip = np.uint64(parts[0] + parts[1] * level < _threshold(attempts.height[index], model.metropolis))
        spins[np.uint32(attempts.site[index])] ^= flip
        attempts.flipped[index] = flip
        index += _ONE


@bare_inline
def _add_listed_flips(model: Spins, stretch: _Stretch, attempts: Attempts, sums: np.ndarray) -> None:
    """List the attempts that flipped, and add them up.

    Listing them as they happen would make the address of a store depend on each outcome, and many processors then hold
    back every later load.
    """
    made = _ZERO
    plain = timed = 0.0
    if not model.with_work:
        for index in range(stretch.first, stretch.stop):
            made += attempts.flipped[index]
        sums[FLIPS] += made
        return
    for index in range(stretch.first, stretch.stop):
        flipped = attempts.flipped[index]
        attempts.flips[made] = index
        made += flipped
    if not made:
        return
    for flip in range(made):
        at = attempts.flips[flip]
        attempts.flip_clock[flip] = clock_of(attempts, at)
        attempts.slope[flip] = model.uphill[1][attempts.code[at]]
    for spare in range(np.uint64(VECTOR)):
        attempts.flip_clock[made + spare] = attempts.flip_clock[0]
        attempts.slope[made + spare] = 0.0
    for flip in range(_in_whole_vectors(made)):
        plain += attempts.slope[flip]
        timed += attempts.slope[flip] * _level(stretch, attempts.flip_clock[flip])
    _add(sums, float(made), plain, timed)


@bare_inline
def _level(stretch: _Stretch, clock: float) -> float:
    return polynomial(stretch.series, stretch.offset + stretch.scale * arrival(clock))


@bare_inline
def _in_whole_vectors(count: np.uint64) -> np.uint64:
    return (count + np.uint64(VECTOR - 1)) // np.uint64(VECTOR) * np.uint64(VECTOR)


@bare_inline
def _add(sums: np.ndarray, flips: float, plain: float, timed: float) -> None:
    sums[FLIPS] += flips
    sums[SLOPE] += plain
    sums[TIMED_SLOPE] += timed


@bare_inline
def _read(model: Spins, path: _Path, size: int, sums: np.ndarray) -> None:
    for site in range(0 if model.tabulated else size):
        path.spins[site] = path.signs[site] > 0
    up = _ZERO
    for site in range(size):
        up += path.spins[site]
    for index in range(UP):
        sums[index] = path.sums[index]
    sums[UP] = up
