"""The true and the guided rates of one spot, from the walker's rules."""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.kernels.memory import new_row, site_share
from hpcstoch.montecarlo.guided.kernels.tables import Engine
from hpcstoch.montecarlo.kernels.clock import at_levels
from hpcstoch.montecarlo.kernels.rates import beta_of, constraint, fill_change, greatest_rate, row_of, site_at
from hpcstoch.montecarlo.kernels.sums import add_change
from hpcstoch.montecarlo.kernels.tables import COUNT, HEAT, NONE, Terms, integer
from hpcstoch.montecarlo.kernels.tallies import counted

_MOST_GAIN = 60.0  # of the exponent by which a guide or a tilt changes a rate; any cap leaves the estimate unbiased
# The rate of checks, over the range of a true rate in the slice: the least for which no weight can turn negative.
_CHECKS_PER_RANGE = 1.25
# And over its distance from a straight line. The checks' variance falls as 1/this, and their cost grows with it.
_CHECKS_PER_BEND = 24.0
_EARLY, _MIDDLE, _LATE, _LOW, _HIGH, NOW = map(integer, (t.EARLY, t.MIDDLE, t.LATE, t.LOW, t.HIGH, t.NOW))


@bare_inline
def entries_of(engine: Engine, spot: int, slot: int) -> tuple[int, int]:
    at = spot * engine.spots.slots + slot
    return integer(engine.spots.first_entry[at]), integer(engine.spots.first_entry[at + 1])


@bare_inline
def rule_and_place(engine: Engine, entry: int) -> tuple[int, int]:
    return integer(engine.spots.entries[entry, 0]), integer(engine.spots.entries[entry, 1])


@bare_inline
def _change(engine: Engine, entry: int, terms: Terms, change: np.ndarray) -> None:
    number, place = rule_and_place(engine, entry)
    rules = engine.tables.rules
    fill_change(rules, rules.rules[number], place, terms, engine.walker.states, engine.walker.fields, change)


@bare
def allowed(engine: Engine, entry: int) -> float:
    """An entry's constraint. If that is not 0, `rate_between` may follow."""
    number, place = rule_and_place(engine, entry)
    rules = engine.tables.rules
    rule = rules.rules[number]
    walker = engine.walker
    wanted = engine.spots.first_state[number]
    if wanted != NONE and walker.states[site_at(rules, rule, place, 0)] != wanted:
        return 0.0
    factor = constraint(rules, rule, place, rule.first_factor, rule.stop_factor, walker.states, walker.counters)
    if factor > 0 and rule.acceptance:
        _change(engine, entry, engine.tables.computed.terms, walker.delta)
    return factor


@bare
def rate_between(engine: Engine, entry: int, low: int, high: int) -> float:
    """The greatest amplitude times acceptance between two rows of the levels; the least if they are swapped."""
    number, place = rule_and_place(engine, entry)
    rules = engine.tables.rules
    levels = engine.steering.levels
    return greatest_rate(rules, rules.rules[number], place, engine.walker.delta, levels[low], levels[high])


@bare_inline
def aim(engine: Engine, entry: int) -> None:
    """Make an entry's jump that of the walker's latest attempt."""
    number, place = rule_and_place(engine, entry)
    now = engine.walker.now[0]
    now.rule = number
    now.cell = engine.tables.rules.rules[number].first_cell + place


@bare_inline
def width_of(engine: Engine, entry: int) -> int:
    rule = engine.tables.rules.rules[engine.spots.entries[entry, 0]]
    return rule.stop_step - rule.first_step


@bare_inline
def step_of(engine: Engine, entry: int, index: int) -> tuple[int, int]:
    """One of the sites that an entry changes, and what it adds to its state."""
    number, place = rule_and_place(engine, entry)
    rules = engine.tables.rules
    rule = rules.rules[number]
    step = rules.steps[rule.first_step + index]
    return site_at(rules, rule, place, step[0]), step[1]


@bare_inline
def _capped_exp(exponent: float) -> float:
    return math.exp(min(max(exponent, -_MOST_GAIN), _MOST_GAIN)) if exponent == exponent else 1.0


@bare
def _increment(engine: Engine, entry: int) -> float:
    """What an entry's jump would add to the count X in mid-slice; of an entropy, all but the constraints' part."""
    tables = engine.tables
    quantities = tables.quantities
    number, place = rule_and_place(engine, entry)
    aim(engine, entry)
    if not counted(tables, engine.walker, integer(0)):
        return 0.0
    if quantities.form[0] == COUNT:
        return quantities.fixed[number, 0]
    levels = engine.steering.levels[t.MIDDLE]
    _change(engine, entry, quantities.terms, engine.walker.change)
    heat = 0.0
    for level in range(len(levels)):
        if quantities.columns[0, level] != NONE:
            heat += levels[level] * engine.walker.change[quantities.columns[0, level]]
    if quantities.form[0] == HEAT:
        return heat
    rule = tables.rules.rules[number]
    parameters = tables.rules.parameters
    forth = at_levels(parameters[row_of(rule.forth, place)], levels)
    entropy = math.log(forth / at_levels(parameters[row_of(rule.back, place)], levels))
    if rule.acceptance:
        beta = beta_of(tables.rules, at_levels(parameters[row_of(rule.bath, place)], levels))
        entropy -= beta * (heat - at_levels(parameters[row_of(rule.force, place)], levels))
    return entropy


@bare
def _add_true_rate(engine: Engine, entry: int, factor: float, row: np.ndarray) -> float:
    """Returns the rate to propose, which is never less than half of the true one at any time of the slice."""
    middle = factor * rate_between(engine, entry, _MIDDLE, _MIDDLE)
    if not engine.steering.driven:
        row[t.ESCAPE] += middle
        return middle
    early = factor * rate_between(engine, entry, _EARLY, _EARLY)
    late = factor * rate_between(engine, entry, _LATE, _LATE)
    most = factor * rate_between(engine, entry, _LOW, _HIGH)
    least = factor * rate_between(engine, entry, _HIGH, _LOW)
    row[t.ESCAPE] += (early + 2 * middle + late) / 4
    row[t.SLOPE] += (late - early) / 2
    row[t.CHECKS] += _CHECKS_PER_RANGE * abs(most - least) + _CHECKS_PER_BEND * abs(middle - (early + late) / 2)
    return max(middle, most / 2)


@bare_inline
def column_of(step: float) -> int:
    """Of a jump that changes the coordinate by this."""
    return t.LEVEL + integer(step > 1e-9) - integer(step < -1e-9)


@bare
def _fill_slot(engine: Engine, spot: int, slot: int, row: np.ndarray, found: np.ndarray) -> None:
    steering = engine.steering
    tilted = 0.0
    possible = integer(NONE)
    activated = False
    first, stop = entries_of(engine, spot, slot)
    for entry in range(first, stop):
        factor = allowed(engine, entry)
        proposed = _add_true_rate(engine, entry, factor, row) if factor > 0 else 0.0
        if proposed > 0:
            number = engine.spots.entries[entry, 0]
            tilt = _capped_exp(-steering.s * _increment(engine, entry)) if steering.varies else 1.0
            tilted += proposed * tilt * steering.rule_tilt[number]
            activated |= engine.tables.rules.rules[number].acceptance != 0
            possible = entry
    found.fill(0.0)
    if possible != NONE:
        change = steering.scratch
        _change(engine, possible, steering.guide, change)
        found[t.GAIN] = change[0]
        found[t.GUIDED] = tilted * _capped_exp(change[0])
        if steering.column != NONE:
            _change(engine, possible, steering.coordinate, change)
            found[t.STEP] = change[0]
        column = column_of(found[t.STEP])
        found[t.IS_BLIND] = activated and column != t.LEVEL
        row[column] += found[t.GUIDED]
        row[t.BLIND] += found[t.IS_BLIND]
    engine.memory.counts[t.FILLING] += 2 * (stop - first)


@bare
def remember(engine: Engine, spot: int, key: np.uint64) -> int:
    """Work out a spot's row from the walker's configuration."""
    memory = engine.memory
    guide = engine.steering.guide
    states = engine.walker.states
    number = new_row(memory, key)
    row = memory.rows[number]
    row.fill(0.0)
    for slot in range(engine.spots.slots):
        _fill_slot(engine, spot, slot, row, memory.slots[number, slot])
    for position in range(engine.spots.sites.shape[1]):
        site = integer(engine.spots.sites[spot, position])
        if site == NONE:
            break
        share = engine.steering.scratch
        share[0] = 0.0
        if guide.known:
            add_change(guide, states, site, integer(0), states[site], share)
        else:
            share[0] = site_share(guide, states, site)
        row[t.SHARE] += engine.spots.portion[site] * share[0]
        memory.counts[t.FILLING] += 20 + 3 * integer(guide.first[site + 1] - guide.first[site])
    return number


@bare
def escape_now(engine: Engine, spot: int) -> float:
    total = 0.0
    for entry in range(entries_of(engine, spot, integer(0))[0], entries_of(engine, spot, engine.spots.slots - 1)[1]):
        factor = allowed(engine, entry)
        if factor > 0:
            total += factor * rate_between(engine, entry, NOW, NOW)
    return total
