"""Gillespie's direct method for a few reactions at steady rates, all of which are worked out again after each jump.

Every quantity must change by a fixed amount in each reaction. So the loop only counts reactions and sums their times,
and the walker is brought up to date when it ends.
"""

from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.kernels.random import exponential, uniform
from hpcstoch.montecarlo.kernels.rates import past_the_table
from hpcstoch.montecarlo.kernels.tables import INTEGRAL, NONE, Index, Tables, Walker
from hpcstoch.montecarlo.kernels.tallies import value

ORDER = 3  # of mass action, up to which it is multiplied out


class Vessel(NamedTuple):
    """It has no reactions if the walker must do the work. The last of its sites is one whose number is always 1."""

    amplitude: np.ndarray  # (reactions,)
    reactants: np.ndarray  # (reactions·ORDER,): sites, whose numbers less the next multiply the amplitude
    taken: np.ndarray
    lookups: np.ndarray  # (…, 3): a reaction, and a site with the factor of the rules by which it multiplies that
    changes: np.ndarray  # (reactions, sites)
    sums: np.ndarray  # (reactions, columns): what it adds to each
    rule: np.ndarray  # (reactions,)
    approach: np.ndarray  # (reactions, events): what it adds to each event's sign·quantity
    # The rest is room.
    numbers: np.ndarray  # (sites,)
    rates: np.ndarray  # (reactions,)
    counts: np.ndarray  # (reactions, 2): how often it has happened, and the sum of the times since the loop began
    distance: np.ndarray  # (events,)


@bare_inline
def _fill_cumulative(tables: Tables, vessel: Vessel, numbers: np.ndarray, rates: np.ndarray) -> float:
    reactants = vessel.reactants
    taken = vessel.taken
    index: Index
    for reaction in range(np.uint64(len(rates))):
        rate = vessel.amplitude[reaction]
        for order in range(ORDER):
            index = np.uint64(ORDER) * reaction + np.uint64(order)
            rate *= numbers[reactants[index]] - taken[index]
        rates[reaction] = rate
    for index in range(np.uint64(len(vessel.lookups))):
        factor = tables.rules.factors[vessel.lookups[index, 2]]
        n = np.int64(numbers[vessel.lookups[index, 1]])
        found = tables.rules.values[np.uint64(factor.table + n)] if n < factor.length else past_the_table(factor, n)
        rates[vessel.lookups[index, 0]] *= found
    total = 0.0
    for reaction in range(np.uint64(len(rates))):
        total += rates[reaction]
        rates[reaction] = total
    return total


@bare
def react(
    tables: Tables, walker: Walker, vessel: Vessel, passage: np.ndarray, until: float, most: int, stream: np.ndarray
) -> int:
    """Make jumps until that time, an event that has not yet had its `passage`, or `most`. Returns their number."""
    numbers = vessel.numbers
    rates = vessel.rates
    counts = vessel.counts
    distance = vessel.distance
    for site in range(len(walker.states)):
        numbers[site] = walker.states[site]
    for number in range(len(distance)):
        event = tables.quantities.events[number]
        distance[number] = event.level - event.sign * value(tables, walker, event.quantity)
        distance[number] = np.inf if passage[number] < np.inf else distance[number]
    counts.fill(0.0)
    began = walker.now[0].time
    left = until - began
    elapsed = 0.0
    jumps = 0
    arrived = False
    while jumps < most and not arrived:
        total = _fill_cumulative(tables, vessel, numbers, rates)
        drawn = uniform(stream) * total
        elapsed += exponential(stream) / abs(total)
        if not elapsed < left:
            break
        reaction = np.uint64(0)
        for index in range(np.uint64(len(rates) - 1)):
            reaction += np.uint64(rates[index] <= drawn)
        for site in range(np.uint64(vessel.changes.shape[1])):
            numbers[site] += vessel.changes[reaction, site]
        counts[reaction, 0] += 1
        counts[reaction, 1] += elapsed
        for number in range(np.uint64(len(distance))):
            distance[number] -= vessel.approach[reaction, number]
            arrived |= distance[number] <= 0
        jumps += 1
    walker.now[0].time = min(began + elapsed, until) if elapsed < left else until
    _catch_up(tables, walker, vessel, began)
    return jumps


@bare
def _catch_up(tables: Tables, walker: Walker, vessel: Vessel, began: float) -> None:
    quantities = tables.quantities
    for site in range(len(walker.states)):
        walker.states[site] = np.int64(vessel.numbers[site])
    for reaction in range(len(vessel.rates)):
        count = vessel.counts[reaction, 0]
        for column in range(len(walker.sums)):
            walker.sums[column] += count * vessel.sums[reaction, column]
        for quantity in quantities.tallied:
            column = quantities.columns[quantity, 0]
            walker.tallies[quantity] += count * quantities.fixed[vessel.rule[reaction], quantity]
            if quantities.form[quantity] == INTEGRAL and column != NONE:
                walker.tallies[quantity] -= (count * began + vessel.counts[reaction, 1]) * vessel.sums[reaction, column]
