"""What a jump adds to a path's counts, and how those and the path's probability respond to a change of the drive."""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare_inline
from hpcstoch.montecarlo.plain.kernels.rates import at_levels, bath_of, beta_and_change
from hpcstoch.montecarlo.plain.kernels.tables import ENTROPY, FIXED, HEAT, Channels, PathTables, Walker


@bare_inline
def tally(system: PathTables, walker: Walker, channel: np.uint32, window: int, t: float) -> None:
    """Count the jump that has just been made, whose `levels` and `change` the walker holds."""
    channels, tallies, piece = system.channels, system.tallies, system.windows.piece[window]
    explicit = np.int64(channel) - channels.thermal
    for index in range(len(walker.tallies)):
        form, parts = tallies.form[index], range(1, len(walker.levels) if len(walker.slopes) else 0)
        if not tallies.counted[index, min(channel, tallies.counted.shape[1] - 1)]:
            continue
        if form == FIXED:
            walker.tallies[index] += tallies.fixed[np.int64(channels.rule[explicit]) if explicit >= 0 else -1, index]
        elif form == ENTROPY and explicit >= 0:
            forth, back = tallies.both_ways[explicit, 0], tallies.both_ways[explicit, 1]
            there, home = at_levels(walker, forth), at_levels(walker, back)
            walker.tallies[index] += math.log(there / home)
            for part in parts:
                _add_slope(walker, 1 + index, piece, part, t, forth[part] / there - back[part] / home)
        else:
            beta, change = beta_and_change(channels, walker, channel)
            sign = -1.0 if form == ENTROPY else 1.0
            walker.tallies[index] += change if form == HEAT else sign * beta * change
            for part in parts:
                reduced = sign * _uphill_slope(channels, walker, channel, part, beta, change)
                _add_slope(walker, 1 + index, piece, part, t, walker.change[part] if form == HEAT else reduced)


@bare_inline
def score(
    system: PathTables, walker: Walker, channel: np.uint32, window: int, t: float, rate: float, made: bool
) -> None:
    """A direct attempt succeeds with probability rate/ceiling. Add the derivative of ln P(its outcome) by each λ_c."""
    channels, piece = system.channels, system.windows.piece[window]
    by_rate = 1 / (rate if made else rate - system.windows.ceiling[window])
    if channel >= channels.thermal:
        index = channel - channels.thermal
        part = channels.rule_part[channels.rule[index]]
        _add_slope(walker, 0, piece, part, t, by_rate * channels.jump_rate[index, 1])
        return
    beta, change = beta_and_change(channels, walker, channel)
    decay = (1 + np.sign(change)) / 2 if channels.metropolis else 1 - rate / channels.rate  # −∂ ln rate/∂(βΔE)
    for part in range(1, len(walker.levels)):
        slope = _uphill_slope(channels, walker, channel, part, beta, change)
        _add_slope(walker, 0, piece, part, t, -by_rate * rate * decay * slope)


@bare_inline
def _uphill_slope(
    channels: Channels, walker: Walker, channel: np.uint32, part: int, beta: float, change: float
) -> float:
    """∂(βΔE)/∂λ_part."""
    by_bath = -beta * beta if channels.is_temperature else 1.0
    return beta * walker.change[part] + change * by_bath * channels.bath[bath_of(channels, channel), part]


@bare_inline
def _add_slope(walker: Walker, row: int, piece: int, part: int, t: float, slope: float) -> None:
    walker.slopes[row, piece, part, 0] += slope
    walker.slopes[row, piece, part, 1] += slope * t
