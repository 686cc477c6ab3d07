"""What learning a guide needs to know of sampled configurations."""

from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.random import uniform
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.kernels.memory import forget
from hpcstoch.montecarlo.guided.kernels.rates import step_of, width_of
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
    update,
)
from hpcstoch.montecarlo.kernels.computed import recount
from hpcstoch.montecarlo.kernels.reference import by_reference
from hpcstoch.montecarlo.kernels.sums import add_change, table_row
from hpcstoch.montecarlo.kernels.tables import NONE, Terms, integer
from hpcstoch.montecarlo.kernels.tallies import met

_WIDEST = 1e100  # of a ratio of the collective guide's values
_LONGEST_WAIT = 1e6  # in a survey, whose rates are about 1
_LAST_WAIT = 1e-3  # where it cannot go on, so that the configuration is noted but hardly counts
_PATIENCE = 4  # jumps of each spot, after which a coordinate that cannot change is taken to be stuck
# The columns of a survey: the time spent, and that times the totals DOWN, LEVEL, UP and ESCAPE, times whether the
# walker's last event holds, and times each of its sums.
TIME, DOWN, LEVEL, UP, ESCAPE, HOLDS, SUMS = range(7)


class Moves(NamedTuple):
    """Changes of some configurations, in the order of those."""

    path: np.ndarray  # (moves,)
    sites: np.ndarray  # (moves, greatest width), padded with NONE
    steps: np.ndarray  # what each adds to those sites' states


@bare
def _shift(engine: Engine, keys: np.ndarray, site: int, step: int, with_sums: np.bool_) -> None:
    """Add to a site's state, which nothing counts."""
    walker = engine.walker
    old = walker.states[site]
    if with_sums:
        add_change(engine.tables.quantities.terms, walker.states, site, old, old + step, walker.sums)
    if len(walker.counters):
        recount(engine.tables.computed, walker, site, old, old + step)
    walker.states[site] = old + step
    note_change(engine, keys, site, step)


@bare
def _move(engine: Engine, keys: np.ndarray, moves: Moves, move: int, way: int) -> None:
    for position in range(moves.sites.shape[1]):
        if moves.sites[move, position] != NONE:
            _shift(engine, keys, moves.sites[move, position], way * moves.steps[move, position], np.bool_(False))


@bare_inline
def _excess(totals: Totals) -> float:
    return totals[t.DOWN] + totals[t.LEVEL] + totals[t.UP] - totals[t.ESCAPE]


@kernel
def examine(whole: Engine, all_paths: Paths, all_moves: Moves, rates: np.ndarray, changes: np.ndarray) -> None:
    """Fill `changes` with what each move would add to the total guided rate less the true one.

    `rates`, (0 or paths, spots, slots), gets the guided rates, and the ledger's ADDED gets the true escape rate.
    """
    engine = by_reference(whole)
    paths = by_reference(all_paths)
    moves = by_reference(all_moves)
    memory = engine.memory
    forget(memory)
    move = integer(0)
    for path in range(len(paths.states)):
        keys = paths.keys[path]
        load(engine, paths, path)
        totals, peaks = update(engine, keys, NOTHING, NOTHING)
        paths.ledger[path, t.ADDED] = totals[t.ESCAPE]
        for spot in range(len(keys) if len(rates) else 0):
            for slot in range(engine.spots.slots):
                rates[path, spot, slot] = memory.slots[memory.row_of[spot], slot, t.GUIDED]
        excess = _excess(totals)
        while move < len(changes) and moves.path[move] == path:
            _move(engine, keys, moves, move, integer(1))
            totals, peaks = update(engine, keys, totals, peaks)
            changes[move] = _excess(totals) - excess
            _move(engine, keys, moves, move, integer(-1))
            totals, peaks = update(engine, keys, totals, peaks)
            move += 1


@kernel
def list_readings(terms: Terms, states: np.ndarray, moves: Moves, indices: np.ndarray, weights: np.ndarray) -> None:
    """Where each move reads the tables before and after it, so that it changes their sum by Σ weights·tables[indices].

    Each term of each of its sites has a row of four, since a table of occupation numbers is read between two entries.
    """
    row = 0
    for move in range(len(moves.path)):
        own = states[moves.path[move]]
        for position in range(moves.sites.shape[1]):
            site = moves.sites[move, position]
            if site == NONE:
                continue
            for index in range(terms.first[site], terms.first[site + 1]):
                entry = terms.entries[index]
                origin = table_row(terms, entry, own)
                for side in range(2):
                    state = own[site] + side * moves.steps[move, position]
                    low = min(state, terms.known - 2) if terms.known else state
                    indices[row, 2 * side] = origin + entry.stride * low
                    indices[row, 2 * side + 1] = origin + entry.stride * min(state, low + 1)
                    weights[row, 2 * side] = (2 * side - 1) * (1 - (state - low))
                    weights[row, 2 * side + 1] = (2 * side - 1) * (state - low)
                row += 1
            own[site] += moves.steps[move, position]
        for position in range(moves.sites.shape[1]):
            if moves.sites[move, position] != NONE:
                own[moves.sites[move, position]] -= moves.steps[move, position]


@bare_inline
def _levelled(means: np.ndarray, totals: Totals, column: int) -> float:
    """1 over the mean of a total so far."""
    return (means[TIME] + 1) / (means[DOWN + column] + totals[column] + 1e-290)


@bare
def _note(engine: Engine, totals: Totals, ways: tuple[float, float], found: np.ndarray) -> tuple[float, float, float]:
    """Add the walker's configuration to the survey. Returns the factors of DOWN, LEVEL and UP, as their chances go."""
    tables = engine.tables
    walker = engine.walker
    events = len(tables.quantities.events)
    means = found[integer(engine.steering.stops and met(tables, walker, integer(0))), coordinate_index(engine)]
    down = ways[0] * _levelled(means, totals, integer(t.DOWN))
    level = (totals[t.LEVEL] > 0) * _levelled(means, totals, integer(t.LEVEL))
    up = ways[1] * _levelled(means, totals, integer(t.UP))
    rate = totals[t.DOWN] * down + totals[t.LEVEL] * level + totals[t.UP] * up
    wait = min(1 / rate, _LONGEST_WAIT) if rate > 0 else _LAST_WAIT
    means[TIME] += wait
    for column in range(t.UP + 1):
        means[DOWN + column] += wait * totals[column]
    means[ESCAPE] += wait * totals[t.ESCAPE]
    means[HOLDS] += wait * (events > 0 and met(tables, walker, events - 1))
    for column in range(len(walker.sums)):
        means[SUMS + column] += wait * walker.sums[column]
    return (down / rate, level / rate, up / rate) if rate > 0 else (0.0, 0.0, 0.0)


@bare
def _step(
    engine: Engine, keys: np.ndarray, totals: Totals, factors: tuple[float, float, float], stream: np.ndarray
) -> None:
    column = pick_column(totals, factors, uniform(stream))
    spot, slot = pick_slot(engine, column, uniform(stream) * totals[column])
    if slot != NONE:
        entry = pick_entry(engine, spot, slot, stream)[0]
        for index in range(width_of(engine, entry) if entry != NONE else 0):
            site, step = step_of(engine, entry, index)
            _shift(engine, keys, site, step, np.bool_(True))


@kernel
def survey(whole: Engine, all_paths: Paths, drift: float, steps: int, found: np.ndarray, stream: np.ndarray) -> None:
    """Walk up and down the whole range of n, and add to found[whether paths stop there, n].

    The rates that lower, keep and raise n are each divided by their mean so far, which levels every barrier. Under
    detailed balance that leaves the distribution at each n as it was. A path that can go neither way gives way to the
    next.
    """
    engine = by_reference(whole)
    paths = by_reference(all_paths)
    forget(engine.memory)
    for path in range(len(paths.states)):
        keys = paths.keys[path]
        load(engine, paths, path)
        totals = peaks = NOTHING
        way = -1.0 if path % 2 else 1.0
        stuck = 0  # steps for which n could not change
        while steps > 0 and stuck < _PATIENCE * len(keys):
            steps -= 1
            totals, peaks = update(engine, keys, totals, peaks)
            n = coordinate_index(engine)
            rises = totals[t.UP] > 0 and n < len(engine.steering.phi) - 1
            falls = totals[t.DOWN] > 0 and n > 0
            stuck = 0 if rises or falls else stuck + 1
            way = -1.0 if not rises else 1.0 if not falls else way
            factors = _note(engine, totals, ((1 - way * drift) * falls, (1 + way * drift) * rises), found)
            if not max(factors) > 0:
                break
            _step(engine, keys, totals, factors, stream)


@kernel
def birth_and_death(ratios: np.ndarray, down: np.ndarray, stay: np.ndarray, up: np.ndarray, steps: int) -> None:
    """Apply u[n] ← down·u[n − 1] + stay·u[n] + up·u[n + 1] to ratios[n] = u[n + 1]/u[n]."""
    factors = np.empty(len(stay))
    for _ in range(steps):
        factors[-1] = stay[-1]
        for n in range(len(ratios)):
            factors[n] = stay[n] + up[n] * ratios[n]
        for n in range(len(ratios)):
            factors[n + 1] += down[n + 1] / ratios[n]
        for n in range(len(ratios)):
            ratios[n] = min(max(ratios[n] * factors[n + 1] / factors[n], 1 / _WIDEST), _WIDEST)
