"""Keeping a walker's codes, classes and sums up to date. With `listed`, each class keeps a list of its channels."""

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.montecarlo.plain.kernels.rates import at_site, band, class_of, set_levels, shifted
from hpcstoch.montecarlo.plain.kernels.tables import (
    ANY,
    Channels,
    Codes,
    Integrals,
    LocalSums,
    PathTables,
    Walker,
    Windows,
)
from hpcstoch.montecarlo.plain.kernels.tallies import tally

_ONE = np.uint32(1)


@bare
def begin(system: PathTables, walker: Walker, start: np.ndarray, t: float, listed: bool) -> None:
    """Put the walker in the configuration `start` at time t, with nothing added up yet."""
    channels, energy, integrals, windows = system.channels, system.energy, system.integrals, system.windows
    for site in range(len(start)):
        walker.states[site] = start[site]
    commonest = _count_states(start, walker.occupation)
    _fill_codes(channels.codes, start, commonest, walker.code)
    if channels.needs_local:
        _fill_local(energy, start, walker.local)
    if listed:
        walker.size.fill(0)
        for channel in range(len(walker.code)):
            _enlist(walker, np.uint32(channel), class_of(channels, windows, walker, np.uint32(channel)))
    walker.energy.fill(0.0)
    walker.integrand.fill(0.0)
    walker.tallies.fill(0.0)
    walker.slopes.fill(0.0)
    walker.passage.fill(np.inf)
    for event in range(len(walker.marks)):
        for site in range(len(start)):
            walker.marks[event, site] = start[site] == system.events.state[event]
    if len(integrals.owner):
        _fill_codes(integrals.codes, start, commonest, walker.integral_code)
        for place in range(len(integrals.owner)):
            walker.integrand[integrals.owner[place], 0] += integrals.value[walker.integral_code[place]]
        for integral in range(len(walker.integrand)):
            walker.integrand[integral, 1] = walker.integrand[integral, 0] * t


@bare_inline
def jump(
    system: PathTables, walker: Walker, channel: np.uint32, kind: np.uint16, window: int, t: float, listed: bool
) -> None:
    """Make the move of a channel whose class is `kind`, at time t."""
    channels, integrals, windows = system.channels, system.integrals, system.windows
    set_levels(windows, walker, window, t)
    for index in range(channels.moves.shape[1]):
        site, shift = channels.moves[channel, index, 0], channels.moves[channel, index, 1]
        if shift == 0:
            break
        old = walker.states[site]
        new = shifted(old, shift, len(walker.occupation))
        walker.states[site] = new
        walker.occupation[old] -= 1
        walker.occupation[new] += 1
        for part in range(0 if system.tallies.need_energy else 1, len(windows.reach)):
            if channels.needs_local:
                change = walker.local[site, part, new] - walker.local[site, part, old]
            else:
                change = channels.changes[kind, part]
            walker.energy[part, 0] += change
            walker.energy[part, 1] += change * walker.levels[part]
            walker.change[part] = walker.change[part] + change if index else change
        for event in range(len(walker.marks)):
            walker.marks[event, site] |= system.events.state[event] == ANY or system.events.state[event] == new
        _update_codes(channels, walker, site, old, new, listed)
        if channels.needs_local:
            _update_local(system, walker, site, old, new, listed)
        if len(integrals.owner):
            _update_integrals(integrals, walker, site, old, new, t)
    if system.tallies.plain:
        rule = channels.rule[channel - channels.thermal] if channel >= channels.thermal else -1
        for count in range(len(walker.tallies)):
            walker.tallies[count] += system.tallies.fixed[rule, count]
    else:
        tally(system, walker, channel, window, t)


@bare_inline
def _count_states(states: np.ndarray, occupation: np.ndarray) -> np.uint8:
    """Returns the commonest."""
    commonest = 0
    for state in range(len(occupation)):
        number = np.uint32(0)
        for site in range(len(states)):
            number = np.uint32(number + np.uint32(states[site] == np.uint8(state)))
        occupation[state] = number
        commonest = state if number > occupation[commonest] else commonest
    return np.uint8(commonest)


@bare_inline
def _fill_codes(codes: Codes, states: np.ndarray, commonest: np.uint8, code: np.ndarray) -> None:
    """From the uniform configuration, so that an ordered one costs little more than a copy."""
    for index in range(len(code)):
        code[index] = codes.uniform[commonest, index]
    for site in range(len(states)):
        state = states[site]
        if state != commonest:
            for entry in range(codes.first[site], codes.first[site + 1]):
                row = codes.row[entry]
                code[codes.target[entry]] += codes.digits[row, state] - codes.digits[row, commonest]


@bare_inline
def _fill_local(energy: LocalSums, states: np.ndarray, local: np.ndarray) -> None:
    for site in range(len(states)):
        for part in range(local.shape[1]):
            for state in range(local.shape[2]):
                local[site, part, state] = at_site(energy, part, states, site, state)


@bare_inline
def _enlist(walker: Walker, channel: np.uint32, kind: np.uint16) -> None:
    position = walker.size[kind]
    walker.members[kind, position] = channel
    walker.position[channel], walker.kind[channel] = position, kind
    walker.size[kind] = position + _ONE


@bare_inline
def _relist(walker: Walker, channel: np.uint32, kind: np.uint16) -> None:
    """Move a channel to the list of this class, unless it is there."""
    old = walker.kind[channel]
    if old != kind:
        last, position = np.uint32(walker.size[old] - _ONE), walker.position[channel]
        moved = walker.members[old, last]
        walker.members[old, position], walker.position[moved], walker.size[old] = moved, position, last
        _enlist(walker, channel, kind)


@bare_inline
def _update_codes(
    channels: Channels, walker: Walker, site: np.uint32, old: np.uint8, new: np.uint8, listed: bool
) -> None:
    codes = channels.codes
    for entry in range(codes.first[site], codes.first[site + _ONE]):
        channel, row = codes.target[entry], codes.row[entry]
        walker.code[channel] = code = np.uint32(walker.code[channel] + codes.digits[row, new] - codes.digits[row, old])
        if listed:
            _relist(walker, channel, channels.class_of[code])


@bare_inline
def _update_local(
    system: PathTables, walker: Walker, site: np.uint32, old: np.uint8, new: np.uint8, listed: bool
) -> None:
    channels, energy, windows = system.channels, system.energy, system.windows
    for entry in range(energy.first[site], energy.first[site + _ONE]):
        neighbour = energy.neighbour[entry]
        way = energy.way[entry] ^ np.uint32(energy.edges.shape[1] > 1)
        for part in range(walker.local.shape[1]):
            table = energy.edges[part, way]
            for state in range(walker.local.shape[2]):
                walker.local[neighbour, part, state] += table[state, new] - table[state, old]
        _reband(channels, windows, walker, neighbour, listed)
    _reband(channels, windows, walker, site, listed)


@bare_inline
def _reband(channels: Channels, windows: Windows, walker: Walker, site: np.uint32, listed: bool) -> None:
    others = len(walker.occupation) - 1 if channels.thermal and listed else 0
    for index in range(others):
        channel = np.uint32(site * others + index)
        _relist(walker, channel, channels.class_of[band(channels, windows, walker, channel)])


@bare_inline
def _update_integrals(
    integrals: Integrals, walker: Walker, site: np.uint32, old: np.uint8, new: np.uint8, t: float
) -> None:
    codes = integrals.codes
    for entry in range(codes.first[site], codes.first[site + _ONE]):
        place, row = codes.target[entry], codes.row[entry]
        before = walker.integral_code[place]
        after = np.uint32(before + codes.digits[row, new] - codes.digits[row, old])
        walker.integral_code[place] = after
        change = integrals.value[after] - integrals.value[before]
        walker.integrand[integrals.owner[place], 0] += change
        walker.integrand[integrals.owner[place], 1] += change * t
