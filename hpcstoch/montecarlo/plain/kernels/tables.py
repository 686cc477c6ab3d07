"""The arrays that describe a process to the kernels, and those that they fill.

A *channel* is one possible move at one place. Its *class* fixes, or at least bounds, its rate. Time is cut into
*windows*, short enough for the bounds to be tight. An axis of length "1 or …" has length 1 if all places are alike.
"""

from typing import NamedTuple

import numpy as np

FIXED, HEAT, ENTROPY, REDUCED_HEAT = range(4)  # a jump adds a number of its rule's, ΔE, ln(rate/rate back) or βΔE
ANY = -1  # state or site


class Codes(NamedTuple):
    """Integers that are sums of one digit for each of a few sites, and so are cheap to keep up to date."""

    uniform: np.ndarray  # (d, codes): their values when all sites are in one state
    first: np.ndarray  # (sites + 1,): each site's range of the next two
    target: np.ndarray  # the code that the site is part of
    row: np.ndarray  # and the row of `digits` that it uses there
    digits: np.ndarray  # (rows, d)


class LocalSums(NamedTuple):
    """Several sums over sites and edges. For paths they are the parts of E = E₀ + Σ λ_c(t)·E_c, one for each curve."""

    sites: np.ndarray  # (parts, 1 or sites, d)
    edges: np.ndarray  # (parts, 1 or 2·edges, d, d): own state, then the neighbour's; edge e both ways at 2e, 2e + 1
    ends: np.ndarray  # (edges, 2)
    first: np.ndarray  # (sites + 1,): each site's range of the next two
    neighbour: np.ndarray
    way: np.ndarray  # the index into `edges` as seen from the site


class Channels(NamedTuple):
    """Thermal moves come first: channel site·(d − 1) + k − 1 adds k to the site's state, modulo d."""

    codes: Codes  # one for each channel
    class_of: np.ndarray  # by code; class 0 has no rate
    moves: np.ndarray  # (channels, widest, 2): a site and what is added to its state; adding 0 ends the list
    thermal: int  # the number of thermal channels
    rate: float  # h
    bath: np.ndarray  # (1 or sites, parts): β, or the temperature, as multiples of the levels λ_c
    is_temperature: bool
    least_beta: np.ndarray  # (1 or sites,)
    negligible: float  # a smaller ΔE is rounding, which must not decide a rate at zero temperature
    metropolis: bool
    tabulated: bool  # a thermal channel's class fixes ΔE; otherwise its code is the band in which βΔE lies
    changes: np.ndarray  # (classes, parts): ΔE by class, if tabulated
    band_width: float
    bands: int
    needs_local: bool  # whether `Walker.local` must be kept up to date
    rule: np.ndarray  # (jump channels,)
    rule_part: np.ndarray  # (rules,): which curve drives the rate
    jump_rate: np.ndarray  # (jump channels, 2): base and amplitude


class Windows(NamedTuple):
    times: np.ndarray  # (windows + 1,)
    records: np.ndarray  # (records,): how many windows come before each
    series: np.ndarray  # (windows, parts, 12): λ_c to rounding, in powers of x, which runs from −1 to 1; λ₀ = 1
    reach: np.ndarray  # (parts, 2): the least and greatest λ_c ever
    lower: np.ndarray  # (windows, classes): bounds on the rates
    upper: np.ndarray
    ceiling: np.ndarray  # (windows,): the rate at which a direct path attempts each channel
    piece: np.ndarray  # (windows,): between which two breaks of the drive each lies


class Tallies(NamedTuple):
    """Sums over a path's jumps."""

    form: np.ndarray  # (tallies,): FIXED, HEAT, ENTROPY or REDUCED_HEAT
    fixed: np.ndarray  # (rules + 1, tallies); the last row is for thermal moves
    counted: np.ndarray  # (tallies, 1 or channels)
    both_ways: np.ndarray  # (0 or jump channels, 2, parts): the rates forth and back, as multiples of the levels
    need_energy: bool  # whether any form is not FIXED
    plain: bool  # all are FIXED, and count every channel


class Events(NamedTuple):
    """A local event is that a site enters a state. Any other is that weights·occupation reaches a threshold."""

    site: np.ndarray  # (events,): ANY unless it is local
    state: np.ndarray  # (events,): ANY if every change counts
    weights: np.ndarray  # (events, d)
    threshold: np.ndarray  # (events, records): for the time up to each record
    stopping: bool  # a path ends at its first event


class Integrals(NamedTuple):
    codes: Codes  # one for each place of each integral
    owner: np.ndarray  # (codes,): which integral
    value: np.ndarray  # by code


class Walker(NamedTuple):
    """One path as it is being sampled."""

    states: np.ndarray  # (sites,)
    occupation: np.ndarray  # (d,): how many sites are in each state
    code: np.ndarray  # (channels,)
    integral_code: np.ndarray
    local: np.ndarray  # (sites, parts, d): the energy of a site and its edges, were it in each state
    members: np.ndarray  # (classes, channels): the channels of each class, in any order
    size: np.ndarray  # (classes,)
    kind: np.ndarray  # (channels,): in which row of `members`
    position: np.ndarray  # and where in it
    cumulative: np.ndarray  # (classes,)
    energy: np.ndarray  # (parts, 2): Σ ΔE_c and Σ ΔE_c·λ_c over the jumps so far
    integrand: np.ndarray  # (integrals, 2): its value, and Σ change·t over the start and the jumps so far
    tallies: np.ndarray  # (tallies,)
    change: np.ndarray  # (parts,): ΔE_c of the latest jump or attempt
    levels: np.ndarray  # (parts,): λ_c at its time, if that was needed
    passage: np.ndarray  # (events,): when each first happened; infinite if it has not
    marks: np.ndarray  # (0 or events, sites): at which sites a local event's like has happened
    # (0 or 1 + tallies, pieces, parts, 2): if λ_c gained 1, or t, within one piece of the drive, the first-order
    # change of ln P(path), and then of each tally. With no rows, none of this is worked out.
    slopes: np.ndarray


class PathTables(NamedTuple):
    channels: Channels
    energy: LocalSums
    integrals: Integrals
    tallies: Tallies
    events: Events
    windows: Windows


class Legs(NamedTuple):
    """The stretches of time through which some paths are to be advanced."""

    starts: np.ndarray  # (paths, sites)
    since: np.ndarray  # (paths,)
    until: np.ndarray  # (paths,): lowered to the time at which a path was ended early
    most_attempts: int  # a path that has used these up ends there


class Readings(NamedTuple):
    """Those fields of the walker at each record time; all have the leading axes (paths, records)."""

    states: np.ndarray  # no paths if not wanted
    occupation: np.ndarray
    energy: np.ndarray
    integrand: np.ndarray
    tallies: np.ndarray
    passage: np.ndarray
    marks: np.ndarray
    slopes: np.ndarray
