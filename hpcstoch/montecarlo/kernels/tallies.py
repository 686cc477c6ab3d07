"""Quantities along a path.

One that changes between jumps is a *potential*, Σ weight(t)·sum over its columns, plus a tally. Each jump takes from
the tally what it adds to the potential, so nothing has to be done between jumps. The weights of a work are the levels
of the drives, and those of an integral are their integrals.
"""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.montecarlo.kernels.clock import area, at_levels, set_levels
from hpcstoch.montecarlo.kernels.rates import beta_of, cleaned, constraint, row_of, site_at
from hpcstoch.montecarlo.kernels.tables import (
    COUNT,
    ENTROPY,
    HEAT,
    INTEGRAL,
    NONE,
    PERSISTENT,
    REDUCED_WORK,
    STATE,
    Index,
    Tables,
    Walker,
)


@bare_inline
def weighted(tables: Tables, walker: Walker, quantity: int, sums: np.ndarray) -> float:
    """Σ weight·sums over the quantity's columns. The walker's levels must be set."""
    form = tables.quantities.form[quantity]
    total = 0.0
    for level in range(len(walker.levels)):
        column = tables.quantities.columns[quantity, level]
        if column != NONE:
            weight = area(tables.windows, walker.now, level) if form == INTEGRAL else walker.levels[level]
            total += weight * sums[column]
    if form == REDUCED_WORK:  # the first row is the bath of the first site
        total *= beta_of(tables.rules, at_levels(tables.rules.parameters[0], walker.levels))
    return total


@bare_inline
def has_potential(form: int) -> bool:
    return form == STATE or form > ENTROPY


@bare_inline
def value(tables: Tables, walker: Walker, quantity: int) -> float:
    """The present value of one of the quantities."""
    form = tables.quantities.form[quantity]
    if not has_potential(form):
        return walker.tallies[quantity]
    if form == STATE and len(walker.levels) == 1:
        return walker.sums[np.uint64(tables.quantities.columns[quantity, 0])]
    return _with_potential(tables, walker, quantity)


@bare
def _with_potential(tables: Tables, walker: Walker, quantity: int) -> float:
    set_levels(tables.windows, walker.now, walker.levels)
    return walker.tallies[quantity] + weighted(tables, walker, quantity, walker.sums)


@bare_inline
def met(tables: Tables, walker: Walker, number: int) -> bool:
    """Whether one of the events holds now."""
    event = tables.quantities.events[number]
    return event.sign * value(tables, walker, event.quantity) >= event.level


@bare_inline
def counted(tables: Tables, walker: Walker, quantity: int) -> bool:
    row = tables.quantities.within[quantity]
    if row == NONE:
        return True
    rules = tables.rules
    rule = rules.rules[walker.now[0].rule]
    found = False
    for step in range(rule.first_step, rule.stop_step):
        site = site_at(rules, rule, walker.now[0].cell - rule.first_cell, rules.steps[step, 0])
        found |= tables.quantities.chosen[row, site]
    return found


@bare_inline
def _entropy(tables: Tables, walker: Walker, heat: float, allowed: float) -> float:
    """ln(rate/rate back) of the jump just made, whose constraint was `allowed`."""
    rules = tables.rules
    rule = rules.rules[walker.now[0].rule]
    place = walker.now[0].cell - rule.first_cell
    forth = allowed * at_levels(rules.parameters[row_of(rule.forth, place)], walker.levels)
    back = at_levels(rules.parameters[row_of(rule.back, place)], walker.levels)
    back *= constraint(rules, rule, place, rule.stop_factor, rule.stop_back, walker.states, walker.counters)
    entropy = math.log(forth / back) if forth != back else 0.0
    if rule.acceptance:
        beta = beta_of(rules, at_levels(rules.parameters[row_of(rule.bath, place)], walker.levels))
        entropy -= beta * cleaned(rules, heat - at_levels(rules.parameters[row_of(rule.force, place)], walker.levels))
    return entropy


@bare_inline
def tally(tables: Tables, walker: Walker, allowed: float, first_jumps: Index) -> None:
    """Count the jump that has just been made. It was the first for `first_jumps` of its sites."""
    quantities = tables.quantities
    if quantities.plain:
        for quantity in quantities.tallied:
            walker.tallies[quantity] += quantities.fixed[np.uint64(walker.now[0].rule), quantity]
    else:
        _tally_any(tables, walker, allowed, first_jumps)


@bare
def _tally_any(tables: Tables, walker: Walker, allowed: float, first_jumps: Index) -> None:
    quantities = tables.quantities
    fixed = quantities.fixed[np.uint64(walker.now[0].rule)]
    set_levels(tables.windows, walker.now, walker.levels)
    for quantity in quantities.tallied:
        form = quantities.form[quantity]
        if not counted(tables, walker, quantity):
            continue
        change = weighted(tables, walker, quantity, walker.change)
        if form == COUNT:
            walker.tallies[quantity] += fixed[quantity]
        elif form == PERSISTENT:
            walker.tallies[quantity] -= first_jumps
        elif form == HEAT:
            walker.tallies[quantity] += change
        elif form == ENTROPY:
            walker.tallies[quantity] += _entropy(tables, walker, change, allowed)
        else:
            walker.tallies[quantity] -= change
