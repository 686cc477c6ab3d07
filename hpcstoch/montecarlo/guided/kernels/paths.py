"""Guided paths through one slice of time.

Jumps are proposed at rates that stand still within the slice, and each is weighted by its true rate at its own time
over the proposed one. A straight line through the true escape rate is integrated exactly. The rest, δ(t), enters by
checks of single spots at a Poisson rate μ, since the mean of Π(1 − δ/μ) is exp(−∫δ dt). So no step in time is left in
the estimate.
"""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.random import exponential, uniform
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.kernels.memory import forget
from hpcstoch.montecarlo.guided.kernels.rates import aim, column_of, escape_now, step_of, width_of
from hpcstoch.montecarlo.guided.kernels.tables import Engine, Paths
from hpcstoch.montecarlo.guided.kernels.totals import (
    NOTHING,
    Totals,
    coordinate_index,
    load,
    note_change,
    pick_column,
    pick_entry,
    pick_slot,
    pick_spot,
    update,
)
from hpcstoch.montecarlo.kernels.clock import set_levels, set_time
from hpcstoch.montecarlo.kernels.reference import by_reference
from hpcstoch.montecarlo.kernels.tables import NONE, integer
from hpcstoch.montecarlo.kernels.tallies import met, value
from hpcstoch.montecarlo.kernels.walker import make_jump, window_end

# A collective guide knows only n, so it is hedged in three ways. Each keeps the variance of the weights finite.
# Where it underrates a configuration, paths would leave that far too soon. So the jumps that change n are at most this
# many times as quick as without it, plus the rate that it usually adds at that n.
_MOST_SPEED_UP = 1.2
# A rare jump that keeps n may be the first step of another way over a barrier. Such jumps get at least this share of
# the rate that the guide adds.
_DETOUR_SHARE = 0.15
# The way up an energy barrier is a way down played backwards, so it takes costly jumps about as often as cheap ones.
# Where the guide prefers one way in n by more than _STEEP, this share of the rate that it moves goes to jumps with an
# acceptance that are picked blindly; but at most about _MOST_BLIND are made across the range of n.
_BLIND_SHARE = 0.2
_MOST_BLIND = 2.0
_STEEP = 50.0


@bare_inline
def _proposal(engine: Engine, totals: Totals) -> tuple[tuple[float, float, float], float]:
    """The collective guide's factors for DOWN, LEVEL and UP, and the rate of blind picks."""
    steering = engine.steering
    if steering.column == NONE:
        return (1.0, 1.0, 1.0), 0.0
    boosts = steering.boosts[coordinate_index(engine)]
    plain = totals[t.DOWN] + totals[t.UP]
    wanted = totals[t.DOWN] * boosts[0] + totals[t.UP] * boosts[1]
    if not wanted > 0:
        return (1.0, 1.0, 1.0), 0.0
    granted = min(wanted, _MOST_SPEED_UP * plain + boosts[2])
    detours = max(1.0, _DETOUR_SHARE * (granted - plain) / totals[t.LEVEL]) if totals[t.LEVEL] > 0 else 1.0
    blind = 0.0
    if totals[t.BLIND] > 0 and not 1 / _STEEP < boosts[1] / boosts[0] < _STEEP:
        moved = totals[t.DOWN] * abs(boosts[0] - 1) + totals[t.UP] * abs(boosts[1] - 1)
        blind = min(_BLIND_SHARE, _MOST_BLIND / len(steering.phi)) * min(granted, moved)
    scale = (granted - blind) / wanted
    return (scale * boosts[0], detours, scale * boosts[1]), blind


@bare_inline
def _progress(engine: Engine, time: float) -> float:
    """From −1 to 1 through the slice."""
    return 2 * (time - engine.steering.start) / (engine.steering.end - engine.steering.start) - 1


@bare_inline
def _set_clock(engine: Engine, time: float) -> None:
    """At the end of a window it stays in that window, so that a sudden change of a drive has not yet happened."""
    walker = engine.walker
    if time > window_end(engine.tables, walker):
        set_time(engine.tables.windows, walker.now, np.nextafter(time, 0.0))
    walker.now[0].time = time
    if engine.steering.driven:
        set_levels(engine.tables.windows, walker.now, engine.steering.levels[t.NOW])


@bare
def _check(engine: Engine, drawn: float) -> float:
    """ln(1 − δ/μ) of one spot."""
    spot = pick_spot(engine, integer(t.CHECKS), drawn)[0]
    row = engine.memory.rows[engine.memory.row_of[spot]]
    engine.memory.counts[t.WALKING] += 30
    if not row[t.CHECKS] > 0:
        return 0.0
    line = row[t.ESCAPE] + row[t.SLOPE] * _progress(engine, engine.walker.now[0].time)
    factor = 1 - (escape_now(engine, spot) - line) / row[t.CHECKS]
    return math.log(factor) if factor > 0 else -math.inf


@bare
def _jump(engine: Engine, keys: np.ndarray, entry: int, areas: np.ndarray) -> None:
    walker = engine.walker
    values = engine.steering.values
    aim(engine, entry)
    make_jump(engine.tables, walker)
    for index in range(width_of(engine, entry)):
        site, step = step_of(engine, entry, index)
        note_change(engine, keys, site, step)
        if len(areas):
            rise = values[walker.states[site]] - values[walker.states[site] - step] if len(values) else step
            areas[site] += rise * (engine.steering.end - walker.now[0].time)


@bare
def _walk(engine: Engine, keys: np.ndarray, ledger: np.ndarray, areas: np.ndarray, stream: np.ndarray) -> None:
    steering = engine.steering
    time = steering.start
    totals, peaks = update(engine, keys, NOTHING, NOTHING)
    guide = totals[t.SHARE]
    log = 0.0
    while log > -math.inf and ledger[t.JUMPS] <= steering.most_jumps:
        factors, blind = _proposal(engine, totals)
        steered = totals[t.DOWN] * factors[t.DOWN] + totals[t.LEVEL] * factors[t.LEVEL] + totals[t.UP] * factors[t.UP]
        rate = steered + blind + totals[t.CHECKS]
        wait = exponential(stream)
        last = not wait < rate * (steering.end - time)
        wait = steering.end - time if last else wait / rate
        escape = totals[t.ESCAPE] + totals[t.SLOPE] * _progress(engine, time + wait / 2)
        log += (steered + blind - escape) * wait
        time = steering.end if last else min(time + wait, steering.end)
        _set_clock(engine, time)
        if last:
            break
        drawn = uniform(stream) * rate
        if drawn < totals[t.CHECKS]:
            log += _check(engine, drawn)
            continue
        drawn -= totals[t.CHECKS] + blind
        column = integer(t.BLIND) if drawn < 0 else pick_column(totals, factors, drawn)
        spot, slot = pick_slot(engine, column, uniform(stream) * totals[column])
        if slot == NONE:
            continue
        picked = engine.memory.slots[engine.memory.row_of[spot], slot]
        proposed = picked[t.GUIDED] * factors[column_of(picked[t.STEP])]
        if blind:
            proposed += picked[t.IS_BLIND] * blind / totals[t.BLIND]
        guide += picked[t.GAIN]
        entry, true_rate = pick_entry(engine, spot, slot, stream)
        if entry == NONE:
            log = -math.inf
            break
        log += math.log(true_rate / proposed)
        _jump(engine, keys, entry, areas)
        totals, peaks = update(engine, keys, totals, peaks)
        ledger[t.JUMPS] += 1
        if steering.stops and met(engine.tables, engine.walker, integer(0)):
            ledger[t.STOPPED] = time
            break
    ledger[t.LOG] += log
    ledger[t.GUIDE] = guide + steering.phi[coordinate_index(engine)]


@bare
def _store(engine: Engine, paths: Paths, path: int) -> None:
    walker = engine.walker
    states = walker.states
    stored = paths.states[path]
    for site in range(len(states)):
        stored[site] = states[site]
    for column in range(len(walker.sums)):
        paths.sums[path, column] = walker.sums[column]
    for counter in range(len(walker.counters)):
        paths.counters[path, counter] = walker.counters[counter]


@bare
def _quantity(engine: Engine) -> float:
    return value(engine.tables, engine.walker, integer(0))


@kernel
def advance(whole: Engine, all_paths: Paths, stream: np.ndarray) -> None:
    """It gives up at the first path that passes `most_jumps`."""
    engine = by_reference(whole)
    paths = by_reference(all_paths)
    forget(engine.memory)
    for path in range(len(paths.states)):
        ledger = paths.ledger[path]
        ledger[t.ADDED] = 0.0
        if ledger[t.STOPPED] < math.inf or ledger[t.LOG] == -math.inf:
            continue
        load(engine, paths, path)
        before = _quantity(engine)
        _walk(engine, paths.keys[path], ledger, paths.areas[path], stream)
        ledger[t.ADDED] = _quantity(engine) - before
        _store(engine, paths, path)
        if ledger[t.JUMPS] > engine.steering.most_jumps:
            return
