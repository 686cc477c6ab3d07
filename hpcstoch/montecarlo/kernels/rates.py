"""The rate of one rule at one place: its amplitude, its constraint and its acceptance."""

import math
from typing import Any

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.montecarlo.kernels.clock import at_levels, greatest
from hpcstoch.montecarlo.kernels.sums import add_change
from hpcstoch.montecarlo.kernels.tables import METROPOLIS, NONE, Classes, Index, Rules, Terms

_LEAST_TEMPERATURE = 1e-120  # stands for 0, as in the model's `COLDEST`
MOST_GAIN = 300.0  # of the exponent of a guide's factor, so that sums of rates stay finite


@bare_inline
def site_at(rules: Rules, rule: Any, place: Index, position: int) -> Index:
    return np.int64(rules.sites[np.uint64(rule.first_site + place * rule.width + position)])


@bare_inline
def row_of(rows: np.ndarray, place: Index) -> np.uint64:
    return np.uint64(rows[0] + rows[1] * place)


@bare_inline
def beta_of(rules: Rules, bath: float) -> float:
    return 1 / max(bath, _LEAST_TEMPERATURE) if rules.is_temperature else max(bath, 0.0)


@bare_inline
def cleaned(rules: Rules, uphill: float) -> float:
    return uphill if abs(uphill) > rules.negligible else 0.0


@bare_inline
def accepted(acceptance: int, exponent: float) -> float:
    if acceptance == METROPOLIS:
        return math.exp(-exponent) if exponent > 0 else 1.0
    return 1 / (1 + math.exp(exponent))


@bare
def past_the_table(factor: Any, n: Index) -> float:
    value = factor.last
    for chosen in range(factor.order):
        value *= (n - chosen) / (chosen + 1)
    return value / (1 + (n / factor.threshold) ** -factor.power) if factor.power else value


@bare_inline
def constraint(
    rules: Rules, rule: Any, place: Index, first: int, stop: int, states: np.ndarray, counters: np.ndarray
) -> float:
    """The product of a range of the factors."""
    product = 1.0
    for index in range(np.uint64(first), np.uint64(stop)):
        factor = rules.factors[index]
        if factor.position == NONE:
            n = np.int64(counters[np.uint64(factor.counter + place)])
        else:
            n = states[np.uint64(site_at(rules, rule, place, factor.position))]
        product *= rules.values[np.uint64(factor.table + n)] if n < factor.length else past_the_table(factor, n)
    return product


@bare
def fill_change(
    rules: Rules, rule: Any, place: Index, terms: Terms, states: np.ndarray, fields: np.ndarray, change: np.ndarray
) -> None:
    """What a jump would add to each column.

    Its sites change in turn. The one with the most terms goes first and is read off its field, if there are `fields`,
    so that a hub costs no more than any site.
    """
    change.fill(0.0)
    busiest = NONE
    most: Index = -1
    for step in range(rule.first_step, rule.stop_step if len(fields) else rule.first_step):
        site = site_at(rules, rule, place, rules.steps[step, 0])
        entries = np.int64(terms.first[site + 1]) - np.int64(terms.first[site])
        if entries > most:
            most = entries
            busiest = step
    if busiest != NONE:
        site = site_at(rules, rule, place, rules.steps[busiest, 0])
        old = states[site]
        new = old + rules.steps[busiest, 1]
        for column in range(len(change)):
            change[column] = fields[site, column, new] - fields[site, column, old]
        if rule.stop_step - rule.first_step == 1:
            return
        states[site] = new
    for step in range(rule.first_step, rule.stop_step):
        if step != busiest:
            site = site_at(rules, rule, place, rules.steps[step, 0])
            add_change(terms, states, site, states[site], states[site] + rules.steps[step, 1], change)
            states[site] += rules.steps[step, 1]
    for step in range(rule.first_step, rule.stop_step):
        states[site_at(rules, rule, place, rules.steps[step, 0])] -= rules.steps[step, 1]


@bare_inline
def greatest_rate(rules: Rules, rule: Any, place: Index, delta: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """Of the amplitude times the acceptance, while the levels stay in a range. `delta` begins with the parts of ΔE."""
    amplitude = max(greatest(rules.parameters[row_of(rule.amplitude, place)], low, high, 1.0), 0.0)
    if not rule.acceptance:
        return amplitude
    force = rules.parameters[row_of(rule.force, place)]
    uphill = delta[0] - force[0]
    for level in range(1, len(low)):
        slope = delta[level] - force[level]
        uphill += slope * (low[level] if slope > 0 else high[level])
    hottest = (uphill > 0) == rules.is_temperature  # whether the greatest value of the bath favours the jump
    beta = beta_of(rules, greatest(rules.parameters[row_of(rule.bath, place)], low, high, 1.0 if hottest else -1.0))
    return amplitude * accepted(rule.acceptance, beta * cleaned(rules, uphill))


@bare
def outcome_rate(rules: Rules, classes: Classes, outcome: Index, levels: np.ndarray) -> float:
    parameters = classes.parameters[outcome]
    amplitude = at_levels(parameters[0], levels)
    acceptance = rules.rules[classes.rule[outcome]].acceptance
    if not acceptance:
        return amplitude
    beta = beta_of(rules, at_levels(parameters[1], levels))
    return amplitude * accepted(acceptance, beta * cleaned(rules, at_levels(parameters[2], levels)))
