"""Paths with the derivatives of their logarithmic probability, at a cost that does not grow with their number.

A score is Σ ∂ ln(rate) over the jumps, less ∫ ∂(escape rate) dt. Where a class of cells fixes the second term, it
follows from how long the cells were in each class. Other rules are *thinned*: their jumps are offered at twice their
rates and every second offer is taken, so that a change of a rate is only a change of the chance of each offer.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.random import uniform
from hpcstoch.montecarlo.kernels.clock import at_levels, set_levels
from hpcstoch.montecarlo.kernels.rates import accepted, beta_of, cleaned, row_of
from hpcstoch.montecarlo.kernels.reference import by_reference
from hpcstoch.montecarlo.kernels.sums import table_row
from hpcstoch.montecarlo.kernels.tables import ENTROPY, HEAT, METROPOLIS, NONE, Tables, Terms, Walker
from hpcstoch.montecarlo.kernels.tallies import counted, met, value, weighted
from hpcstoch.montecarlo.kernels.walker import JUMP, attempt, begin, foresee, jump_step, jump_width, make_jump

AMPLITUDE, FORCE, BATH, FORTH, BACK = range(5)  # the parameters of a rule at a place
# One of them changes by slope × the column's direction. For a rule that is not thinned, `slope` is ∂ ln(rate).
LINK = np.dtype((np.record, [("slope", "f8"), ("column", "u4"), ("part", "u4")]))
# A cell of the class `kind` adds `rate` to the derivative of the escape rate.
DRAIN = np.dtype((np.record, [("rate", "f8"), ("column", "u4"), ("kind", "u4")]))


class Responses(NamedTuple):
    """There is a column for each derivative."""

    thinned: np.ndarray  # (rules,)
    rows: np.ndarray  # (rules, 2): a place's row in `first` is the first of these plus the second times its number
    first: np.ndarray  # each row's range of links
    links: np.ndarray  # of LINK
    drains: np.ndarray  # of DRAIN
    energy: Terms  # the derivatives of the energy, but for their directions
    direction: np.ndarray  # (columns,): the level that is each one's course in time
    energy_number: int  # among the quantities; NONE if no rule feels it
    # The rest changes along a path.
    occupancy: np.ndarray  # (classes,): ∫ cells dt since the last reading
    totals: np.ndarray  # (2, columns): the scores, and the derivatives of what the jumps added to quantity 0


class Travellers(NamedTuple):
    """Paths that go on from where they are, and are changed in place. Each ends at its first event."""

    states: np.ndarray  # (paths, sites)
    clock: np.ndarray  # (paths,)
    tallies: np.ndarray  # (paths, quantities)
    event: np.ndarray  # (paths,): the first that holds, or NONE
    attempts: np.ndarray  # (paths,): how many more each may make
    times: np.ndarray  # of the readings
    values: np.ndarray  # (paths, times): of quantity 0
    totals: np.ndarray  # (paths, times, 2, columns), since the paths were taken up


@kernel
def sample_responses(
    tables: Tables, walker: Walker, responses: Responses, paths: Travellers, stream: np.ndarray
) -> None:
    for path in range(len(paths.clock)):
        _run(by_reference(tables), by_reference(walker), by_reference(responses), by_reference(paths), path, stream)


@bare
def _run(
    tables: Tables, walker: Walker, responses: Responses, paths: Travellers, path: int, stream: np.ndarray
) -> None:
    now = walker.now[0]
    occupancy = responses.occupancy
    for site in range(len(walker.states)):
        walker.states[site] = paths.states[path, site]
    begin(tables, walker, walker.states, paths.clock[path], False)
    for quantity in range(len(walker.tallies)):
        walker.tallies[quantity] += paths.tallies[path, quantity]
    responses.totals.fill(0.0)
    event = _first_event(tables, walker)
    left = paths.attempts[path]
    for reading in range(len(paths.times)):
        end = paths.times[reading]
        while now.time < end and event == NONE and left > 0:
            before = now.time
            jumped = attempt(tables, walker, end, stream) == JUMP
            left -= 1
            waited = now.time - before if now.time < math.inf else 0.0
            for kind in range(np.uint64(len(occupancy))):
                occupancy[kind] += waited * walker.size[kind]
            if jumped and _scored(tables, walker, responses, stream):
                make_jump(tables, walker)
                event = _first_event(tables, walker)
        _read(tables, walker, responses, paths, path, reading)
    for site in range(len(walker.states)):
        paths.states[path, site] = walker.states[site]
    for quantity in range(len(walker.tallies)):
        paths.tallies[path, quantity] = walker.tallies[quantity]
    paths.clock[path] = now.time
    paths.event[path] = event
    paths.attempts[path] = left


@bare_inline
def _first_event(tables: Tables, walker: Walker) -> int:
    first = NONE
    for event in range(len(tables.quantities.events)):
        if first == NONE and met(tables, walker, event):
            first = event
    return first


@bare
def _read(tables: Tables, walker: Walker, responses: Responses, paths: Travellers, path: int, reading: int) -> None:
    totals = responses.totals
    for index in range(len(responses.drains)):
        drain = responses.drains[index]
        totals[0, drain.column] -= drain.rate * responses.occupancy[drain.kind]
    responses.occupancy.fill(0.0)
    paths.values[path, reading] = value(tables, walker, 0)
    for row in range(2):
        for column in range(totals.shape[1]):
            paths.totals[path, reading, row, column] = totals[row, column]


@bare_inline
def _scored(tables: Tables, walker: Walker, responses: Responses, stream: np.ndarray) -> bool:
    """Whether the jump of the latest attempt is to be made."""
    number = np.uint64(walker.now[0].rule)
    if responses.thinned[number]:
        taken = uniform(stream) < 0.5
        _score_offer(tables, walker, responses, taken)
        return taken
    row = np.uint64(responses.rows[number, 0])
    for index in range(responses.first[row], responses.first[row + np.uint64(1)]):
        responses.totals[0, responses.links[index].column] += responses.links[index].slope
    return True


class _Offer(NamedTuple):
    sign: float  # of its part in the score
    beta: float  # 0 without an acceptance
    falling: float  # −∂ ln(acceptance)/∂(β·uphill)
    heat: float  # 1 if quantity 0 takes the heat of this jump
    entropy: float  # or its entropy


@bare
def _score_offer(tables: Tables, walker: Walker, responses: Responses, taken: bool) -> None:
    rules = tables.rules
    levels = walker.levels
    number = walker.now[0].rule
    rule = rules.rules[number]
    place = walker.now[0].cell - rule.first_cell
    set_levels(tables.windows, walker.now, levels)
    beta = uphill = falling = 0.0
    if rule.acceptance:
        foresee(tables, walker)
        heat = weighted(tables, walker, responses.energy_number, walker.change)
        uphill = cleaned(rules, heat - _parameter(tables, rule.force, place, levels))
        beta = beta_of(rules, _parameter(tables, rule.bath, place, levels))
        falling = (
            (1 + np.sign(uphill)) / 2 if rule.acceptance == METROPOLIS else accepted(rule.acceptance, -beta * uphill)
        )
    form = tables.quantities.form[0]
    tallied = taken and form in (HEAT, ENTROPY) and counted(tables, walker, 0)
    offer = _Offer(
        1.0 if taken else -1.0, beta, falling, 1.0 * (tallied and form == HEAT), 1.0 * (tallied and form == ENTROPY)
    )
    row = responses.rows[number, 0] + responses.rows[number, 1] * place
    for index in range(responses.first[row], responses.first[row + 1]):
        link = responses.links[index]
        slope = link.slope * levels[responses.direction[link.column]]
        if link.part == AMPLITUDE:
            responses.totals[0, link.column] += offer.sign * slope / _parameter(tables, rule.amplitude, place, levels)
        elif link.part == FORCE:
            _add_exponent(responses, offer, link.column, -beta * slope)
        elif link.part == BATH:
            _add_exponent(
                responses, offer, link.column, uphill * slope * (-beta * beta if rules.is_temperature else 1.0)
            )
        elif link.part == FORTH:
            responses.totals[1, link.column] += offer.entropy * slope / _parameter(tables, rule.forth, place, levels)
        else:
            responses.totals[1, link.column] -= offer.entropy * slope / _parameter(tables, rule.back, place, levels)
    if len(responses.energy.entries):
        _score_energy(tables, walker, responses, offer)


@bare_inline
def _parameter(tables: Tables, rows: Any, place: int, levels: np.ndarray) -> float:
    return at_levels(tables.rules.parameters[row_of(rows, place)], levels)


@bare_inline
def _add_exponent(responses: Responses, offer: _Offer, column: Any, slope: float) -> None:
    """β·(ΔE − force) has this derivative."""
    responses.totals[0, column] -= offer.sign * offer.falling * slope
    responses.totals[1, column] -= offer.entropy * slope


@bare
def _score_energy(tables: Tables, walker: Walker, responses: Responses, offer: _Offer) -> None:
    """The sites change in turn, and are then put back."""
    terms = responses.energy
    states = walker.states
    for position in range(jump_width(tables, walker)):
        site, step = jump_step(tables, walker, position)
        for index in range(terms.first[site], terms.first[site + 1]):
            entry = terms.entries[index]
            old = table_row(terms, entry, states) + entry.stride * states[site]
            change = entry.strength * (terms.tables[old + entry.stride * step] - terms.tables[old])
            change *= walker.levels[responses.direction[entry.column]]
            _add_exponent(responses, offer, entry.column, offer.beta * change)
            responses.totals[1, entry.column] += offer.heat * change
        states[site] += step
    for position in range(jump_width(tables, walker)):
        site, step = jump_step(tables, walker, position)
        states[site] -= step
