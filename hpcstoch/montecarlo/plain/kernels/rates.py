"""Exact rates, for the few attempts that the tabulated bounds cannot decide."""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare_inline
from hpcstoch.montecarlo.plain.kernels.tables import Channels, LocalSums, Walker, Windows

_LEAST_TEMPERATURE = 1e-120  # stands for 0, as in the model's `COLDEST`


@bare_inline
def polynomial(c: np.ndarray | tuple[float, ...], x: float) -> float:
    """Twelve terms by Estrin's scheme, which keeps the chain of dependent operations short."""
    x2 = x * x
    x4 = x2 * x2
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * x2
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * x2
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * x2
    return low + (middle + high * x4) * x4


@bare_inline
def shifted(state: np.uint8, shift: int, d: int) -> np.uint8:
    total = np.int64(state) + np.int64(shift)
    return np.uint8(total - d if total >= d else total)


@bare_inline
def at_site(energy: LocalSums, part: int, states: np.ndarray, site: int, state: int) -> float:
    """The terms of a site and its edges, were it in that state."""
    total = energy.sites[part, min(site, energy.sites.shape[1] - 1), state]
    for entry in range(energy.first[site], energy.first[site + 1]):
        total += energy.edges[part, energy.way[entry], state, states[energy.neighbour[entry]]]
    return total


@bare_inline
def _energy_change(channels: Channels, walker: Walker, channel: np.uint32, part: int) -> float:
    """ΔE_part of a thermal move, from the energies of its site."""
    site = channels.moves[channel, 0, 0]
    old = walker.states[site]
    new = shifted(old, channels.moves[channel, 0, 1], len(walker.occupation))
    return walker.local[site, part, new] - walker.local[site, part, old]


@bare_inline
def band(channels: Channels, windows: Windows, walker: Walker, channel: np.uint32) -> np.uint32:
    """The greatest b with b·band_width ≤ βΔE at all times, or 0."""
    least = 0.0
    for part in range(len(windows.reach)):
        change = _energy_change(channels, walker, channel, part)
        least += min(change * windows.reach[part, 0], change * windows.reach[part, 1])
    beta = channels.least_beta[bath_of(channels, channel)]
    return np.uint32(min(max(beta * (least - channels.negligible) / channels.band_width, 0.0), channels.bands - 1.0))


@bare_inline
def class_of(channels: Channels, windows: Windows, walker: Walker, channel: np.uint32) -> np.uint16:
    banded = not channels.tabulated and channel < channels.thermal
    return channels.class_of[band(channels, windows, walker, channel) if banded else walker.code[channel]]


@bare_inline
def set_levels(windows: Windows, walker: Walker, window: int, t: float) -> None:
    for part in range(1, len(walker.levels)):
        start, end = windows.times[window], windows.times[window + 1]
        walker.levels[part] = polynomial(windows.series[window, part], 2 * (t - start) / (end - start) - 1)


@bare_inline
def at_levels(walker: Walker, parts: np.ndarray) -> float:
    """Σ parts[c]·λ_c."""
    total = parts[0]
    for part in range(1, len(parts)):
        total += parts[part] * walker.levels[part]
    return total


@bare_inline
def bath_of(channels: Channels, channel: np.uint32) -> int:
    """The row of `bath` and of `least_beta` for the channel's first site."""
    return min(channels.moves[channel, 0, 0], len(channels.bath) - 1)


@bare_inline
def beta_and_change(channels: Channels, walker: Walker, channel: np.uint32) -> tuple[float, float]:
    """β at the channel's site, and ΔE, from the walker's `levels` and `change`."""
    bath, change = at_levels(walker, channels.bath[bath_of(channels, channel)]), at_levels(walker, walker.change)
    beta = 1 / max(bath, _LEAST_TEMPERATURE) if channels.is_temperature else max(bath, 0.0)
    return beta, change if abs(change) > channels.negligible else 0.0


@bare_inline
def exact_rate(
    channels: Channels, windows: Windows, walker: Walker, channel: np.uint32, kind: np.uint16, window: int, t: float
) -> float:
    """The rate at time t of a channel whose class is `kind`. Sets the walker's `levels`, and if thermal `change`."""
    set_levels(windows, walker, window, t)
    if channel >= channels.thermal:
        index = channel - channels.thermal
        part = channels.rule_part[channels.rule[index]]
        return channels.jump_rate[index, 0] + channels.jump_rate[index, 1] * walker.levels[part]
    for part in range(len(walker.change)):
        tabulated = channels.changes[kind, part]
        walker.change[part] = tabulated if channels.tabulated else _energy_change(channels, walker, channel, part)
    beta, change = beta_and_change(channels, walker, channel)
    factor = math.exp(beta * change)
    return channels.rate / (max(factor, 1.0) if channels.metropolis else 1.0 + factor)
