"""Direct paths of two-state sites with thermal moves and at most one curve, without a branch on any attempt.

Each site is attempted at rate h. With σ = ±1 and H = β[E(σ = −1) − E(σ = +1)] at that very moment, it becomes
sign(H − threshold) under Glauber's rates and sign(H − σ·threshold) under Metropolis's. All that does not depend on
the other spins is worked out beforehand, and the work afterwards, in vector instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.kmc.attempts import ATTEMPTS, VECTOR, Attempts, draw_attempts, new_attempts
from hpcstoch.kernels.kmc.rates import polynomial
from hpcstoch.kernels.kmc.tables import Readings, Windows


class Spins(NamedTuple):
    """H = Σ_c λ_c·(fields[c] + Σ couplings[c]·σ′), over the steady part c = 0 and the driven part c = 1."""

    slots: tuple[int, ...]  # as long as the greatest degree, which so becomes a constant of the compiled code
    neighbours: np.ndarray  # (sites·slots,); a spare slot holds the number of sites, where σ = 0
    fields: np.ndarray  # (2, 1 or sites)
    couplings: np.ndarray  # (2, sites·slots)
    common_coupling: float  # the steady one of all edges, or NaN if they differ
    driven_couplings: bool
    rate: float
    beta: float
    metropolis: bool


class _Scratch(NamedTuple):
    """All but the first have an entry for each attempt."""

    spins: np.ndarray
    level: np.ndarray  # λ
    field: np.ndarray  # H without the neighbours, less Glauber's threshold
    slope: np.ndarray  # ∂H/∂λ
    change: np.ndarray  # of σ
    sums: np.ndarray  # (3,): Σ change², Σ change·slope and Σ change·slope·λ, over the path so far


@kernel
def sample_spin_paths(
    model: Spins, windows: Windows, starts: np.ndarray, streams: np.ndarray, readings: Readings
) -> int:
    """As `sample_paths`, from LANES interleaved streams. Every count counts all flips."""
    rows = np.empty((4, ATTEMPTS + VECTOR))
    scratch = _Scratch(np.zeros(starts.shape[1] + 1), rows[0], rows[1], rows[2], rows[3], np.empty(3))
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
    size, flips = starts.shape[1], 0
    draw_attempts(streams, size, model.metropolis, attempts)
    first = resolved = 0  # how many of the attempts are prepared, and how many made
    origin = 0.0  # the clock's reading at the start of the window
    for path in range(len(starts)):
        for site in range(size):
            scratch.spins[site] = 2.0 * starts[path, site] - 1.0
        scratch.sums.fill(0.0)
        for record in range(len(windows.records)):
            for window in range(windows.records[record - 1] if record else 0, windows.records[record]):
                span = model.rate * size * (windows.times[window + 1] - windows.times[window])
                while True:
                    stop = _count_below(attempts.clock, origin + span)
                    _prepare(model, windows.series[window, -1], origin, span, attempts, scratch, first, stop)
                    if stop < ATTEMPTS:
                        break
                    _resolve(model, attempts, scratch, resolved, ATTEMPTS)
                    first, resolved, origin = 0, 0, origin - attempts.clock[ATTEMPTS - 1]
                    draw_attempts(streams, size, model.metropolis, attempts)
                first, origin = stop, origin + span
            _resolve(model, attempts, scratch, resolved, first)
            resolved = first
            _read(model, scratch, readings, path, record)
        flips += int(scratch.sums[0] / 4)
    return flips


@bare_inline
def _count_below(clock: np.ndarray, end: float) -> int:
    """First by sixteens, and then one by one."""
    coarse = fine = np.uint64(0)
    for index in range(15, ATTEMPTS - 1, 16):
        coarse += np.uint64(16 * (clock[index] < end))
    for index in range(16):
        fine += np.uint64(clock[coarse + np.uint64(index)] < end)
    return int(np.int64(coarse + fine))


@bare_inline
def _prepare(
    model: Spins,
    series: np.ndarray,
    origin: float,
    span: float,
    attempts: Attempts,
    scratch: _Scratch,
    first: int,
    stop: int,
) -> None:
    """In whole vectors. What that spoils beyond `stop` is prepared again with the next window."""
    some = range(np.uint64(first), np.uint64(first + (stop - first + VECTOR - 1) // VECTOR * VECTOR))
    c, middle, scale = series, origin + span / 2, 2 / span
    terms = (c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9], c[10], c[11])
    glauber = 0.0 if model.metropolis else 1.0
    if model.fields.shape[1] == 1:
        steady, driven = model.fields[0, 0], model.fields[1, 0]
        for index in some:
            level = polynomial(terms, (attempts.clock[index] - middle) * scale)
            scratch.level[index], scratch.slope[index] = level, driven
            scratch.field[index] = steady + driven * level - glauber * attempts.threshold[index]
        return
    for index in some:
        scratch.level[index] = polynomial(terms, (attempts.clock[index] - middle) * scale)
    for index in some:
        steady, driven = model.fields[0, attempts.site[index]], model.fields[1, attempts.site[index]]
        scratch.slope[index] = driven
        scratch.field[index] = steady + driven * scratch.level[index] - glauber * attempts.threshold[index]


@bare
def _resolve(model: Spins, attempts: Attempts, scratch: _Scratch, first: int, stop: int) -> None:
    """Make the attempts. The commonest case has a loop of its own."""
    some = range(np.uint64(first), np.uint64(stop))
    if model.metropolis or model.driven_couplings or math.isnan(model.common_coupling):
        _update_any(model, attempts, scratch, some)
    else:
        _update_alike(model, attempts, scratch, some)
    _tally(scratch, some)


@bare_inline
def _update_alike(model: Spins, attempts: Attempts, scratch: _Scratch, some: range) -> None:
    spins = scratch.spins
    for index in some:
        site, around = attempts.site[index], 0.0
        for slot in range(len(model.slots)):
            around += spins[model.neighbours[np.uint64(site * len(model.slots) + slot)]]
        old, new = spins[site], math.copysign(1.0, scratch.field[index] + model.common_coupling * around)
        spins[site], scratch.change[index] = new, new - old


@bare_inline
def _update_any(model: Spins, attempts: Attempts, scratch: _Scratch, some: range) -> None:
    spins = scratch.spins
    for index in some:
        site = attempts.site[index]
        old, field = spins[site], scratch.field[index]
        if model.metropolis:
            field -= attempts.threshold[index] * old
        if model.driven_couplings:
            slope = _add_neighbours(model, 1, spins, site, 0.0)
            scratch.slope[index] += slope
            field += slope * scratch.level[index]
        new = math.copysign(1.0, _add_neighbours(model, 0, spins, site, field))
        spins[site], scratch.change[index] = new, new - old


@bare_inline
def _add_neighbours(model: Spins, part: int, spins: np.ndarray, site: np.uint32, total: float) -> float:
    for slot in range(len(model.slots)):
        entry = np.uint64(site * len(model.slots) + slot)
        total += model.couplings[part, entry] * spins[model.neighbours[entry]]
    return total


@bare_inline
def _tally(scratch: _Scratch, some: range) -> None:
    squares = plain = timed = 0.0
    for index in some:
        change = scratch.change[index]
        squares += change * change
        plain += change * scratch.slope[index]
        timed += change * scratch.slope[index] * scratch.level[index]
    scratch.sums[0] += squares
    scratch.sums[1] += plain
    scratch.sums[2] += timed


@bare_inline
def _read(model: Spins, scratch: _Scratch, readings: Readings, path: int, record: int) -> None:
    spins, total = scratch.spins[:-1], 0.0
    if len(readings.states):
        for site in range(len(spins)):
            readings.states[path, record, site] = spins[site] > 0
    for site in range(len(spins)):
        total += spins[site]
    readings.occupation[path, record, 0] = (len(spins) - total) / 2
    readings.occupation[path, record, 1] = (len(spins) + total) / 2
    for column in range(2):
        readings.energy[path, record, -1, column] = scratch.sums[1 + column] / (-2 * model.beta)
    readings.tallies[path, record].fill(scratch.sums[0] / 4)
