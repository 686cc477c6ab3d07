"""How a path's probability and its tallies respond to a change of the drive.

Jumps are offered at SURPLUS times their rates, and one offer in SURPLUS is taken. A change of the rates is then only
a change of the chance of each offer, so no integral of the escape rate is needed.
"""

from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.kernels.random import uniform
from hpcstoch.montecarlo.kernels.clock import at_levels, set_levels
from hpcstoch.montecarlo.kernels.rates import accepted, beta_of, cleaned, row_of
from hpcstoch.montecarlo.kernels.tables import (
    ENTROPY,
    HEAT,
    METROPOLIS,
    NONE,
    REDUCED_WORK,
    WORK,
    Rules,
    Tables,
    Walker,
    Windows,
)
from hpcstoch.montecarlo.kernels.tallies import counted, weighted
from hpcstoch.montecarlo.kernels.walker import foresee

SURPLUS = 3.0  # the score has 1 + 1/(SURPLUS − 1) times the least possible variance, for SURPLUS attempts a jump


class Scores(NamedTuple):
    energy: int  # its number among the quantities
    piece: np.ndarray  # (windows,): between which two breaks of the drive each lies
    # (0 or 1 + quantities, pieces, levels, 2): if a level gained 1, or its shape, within one piece of the drive, the
    # first-order change of ln P(path), and then of what each quantity takes from the jumps. A work takes the heat.
    slopes: np.ndarray
    shapes: Windows  # whose levels are those shapes: t for a straight curve, and otherwise its sine or tanh
    shape: np.ndarray  # (levels,): their values at the latest offer


@bare_inline
def _exponent_slope(
    rules: Rules, bath: np.ndarray, levels: np.ndarray, level: int, energy: float, slope: float
) -> float:
    """∂(β·energy) by a level, from the energy's own slope."""
    beta = beta_of(rules, at_levels(bath, levels))
    return beta * slope + energy * bath[level] * (-beta * beta if rules.is_temperature else 1.0)


@bare_inline
def _add(scores: Scores, walker: Walker, row: int, level: int, slope: float) -> None:
    now = walker.now[0]
    scores.slopes[row, scores.piece[now.window], level, 0] += slope
    scores.slopes[row, scores.piece[now.window], level, 1] += slope * scores.shape[level]


@bare
def take_offer(tables: Tables, walker: Walker, scores: Scores, stream: np.ndarray) -> bool:
    """Decide whether the jump of the latest attempt is made, and score that decision."""
    rules = tables.rules
    levels = walker.levels
    rule = rules.rules[walker.now[0].rule]
    place = walker.now[0].cell - rule.first_cell
    amplitude = rules.parameters[row_of(rule.amplitude, place)]
    bath = rules.parameters[row_of(rule.bath, place)]
    force = rules.parameters[row_of(rule.force, place)]
    forth = rules.parameters[row_of(rule.forth, place)]
    back = rules.parameters[row_of(rule.back, place)]
    foresee(tables, walker)
    set_levels(tables.windows, walker.now, levels)
    set_levels(scores.shapes, walker.now, scores.shape)
    heat = weighted(tables, walker, scores.energy, walker.change)
    uphill = cleaned(rules, heat - at_levels(force, levels))
    if rule.acceptance == METROPOLIS:  # `falling` is −∂ ln(acceptance)/∂(β·uphill)
        falling = (1 + np.sign(uphill)) / 2
    else:
        falling = accepted(rule.acceptance, -beta_of(rules, at_levels(bath, levels)) * uphill)
    taken = uniform(stream) * SURPLUS < 1
    for level in range(1, len(levels)):
        column = tables.quantities.columns[scores.energy, level]
        of_heat = walker.change[column] if column != NONE else 0.0
        of_exponent = (
            _exponent_slope(rules, bath, levels, level, uphill, of_heat - force[level]) if rule.acceptance else 0.0
        )
        of_rate = amplitude[level] / at_levels(amplitude, levels) - falling * of_exponent
        _add(scores, walker, 0, level, of_rate if taken else -of_rate / (SURPLUS - 1))
        for quantity in range(len(walker.tallies) if taken else 0):
            form = tables.quantities.form[quantity]
            slope = 0.0
            if form in (HEAT, WORK):
                slope = of_heat
            elif form == REDUCED_WORK:
                slope = _exponent_slope(rules, rules.parameters[0], levels, level, heat, of_heat)
            elif form == ENTROPY:
                slope = forth[level] / at_levels(forth, levels) - back[level] / at_levels(back, levels) - of_exponent
            if slope and counted(tables, walker, quantity):
                _add(scores, walker, 1 + quantity, level, slope)
    return taken
