"""Guided paths through one slice of time, and annealing of their starts.

Jumps are proposed at rates that stand still within the slice. Each is weighted by its true rate at its own time over
the proposed one. The escape rates of the middle of the slice are integrated exactly. What the drive adds to them, δ(t),
enters through checks of single cells at a Poisson rate μ, since the mean of Π(1 − δ/μ) is exp(−∫δ dt). So no step in
time is left in the estimate.
"""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.random import exponential, uniform
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.kernels.cells import (
    Index,
    beta_of,
    drifted,
    indices,
    make_move,
    move_of,
    order_change,
    own_row,
    pick,
    refresh,
    row_of,
    shifted,
    transition,
)
from hpcstoch.montecarlo.guided.kernels.tables import Slate, System, Walkers

# Where a guide of n alone underrates a configuration, paths would leave it far too soon, and the rare one that stayed
# would have a weight of infinite variance. So it chooses the jump, but their total rate is at most this many times the
# true one, plus the pace that is usual at that n.
_HASTE = 1.2
# A rare jump that keeps n may be the first step of another way over a barrier. Unless such jumps get this share of the
# rate that the guide adds, paths would miss that way.
_DETOURS = 0.15
# The way up a thermal barrier is a way down played backwards, so it takes costly flips about as often as cheap ones,
# which a guide of n alone cannot tell apart. Where it prefers one way in n to the other by more than _STEEP, some flips
# are picked blindly: this share of the rate that it moves, but at most about _MOST_BLIND across the range of n.
_BLIND, _MOST_BLIND, _STEEP = 0.2, 2.0, 50.0
_CAP = 2.0  # a rate's excess over this many times that of the slice's middle is left to the checks


@bare_inline
def _set_levels(slate: Slate, time: float) -> None:
    for curve in range(len(slate.pieces)):
        shape, x = slate.pieces[curve, 0], slate.pieces[curve, 3] * time + slate.pieces[curve, 4]
        f = x if shape == 0 else math.sin(x) if shape == 1 else 1 - 2 / (1 + math.exp(2 * math.sin(x)))
        slate.now[1 + curve] = slate.pieces[curve, 1] + slate.pieces[curve, 2] * f


@bare_inline
def _check(
    system: System, slate: Slate, z: np.ndarray, codes: np.ndarray, cell: int, mu: float, stream: np.ndarray
) -> tuple[int, float]:
    """Apply 1 + δL/μ of one cell: the slot to jump through, or −1 to stay, and the factor of the weight."""
    row, escape, excess, chosen = codes[cell], 0.0, 0.0, -1
    for slot in range(np.int64(system.cells[cell, t.SLOTS])):
        rate, tilted, _ = transition(system, z, cell, slot, slate.now, slate.delta, 0.0)
        escape += rate
        more = (tilted - _CAP * slate.slots[row, slot, t.TILTED]) / mu
        if more > 0:
            excess += more
            chosen = slot if uniform(stream) * excess < more else chosen
    stay = 1 - (escape - slate.rows[row, t.ESCAPE]) / mu
    if chosen >= 0 and uniform(stream) * (excess + abs(stay)) < excess:
        return chosen, excess + abs(stay)
    return -1, math.copysign(excess + abs(stay), stay)


@bare
def _walk(
    system: System,
    slate: Slate,
    z: np.ndarray,
    codes: np.ndarray,
    cargo: np.ndarray,
    span: np.ndarray,
    stream: np.ndarray,
) -> None:
    time, end, mu, levels = span[0], span[1], span[2], len(slate.now)
    totals, local = refresh(system, slate, z, codes)
    peaks, n, log, checks = totals[:3], int(cargo[t.ORDER]), 0.0, mu * len(codes)
    flips = (len(z) - 1) * (system.d - 1)
    blind_share = min(_BLIND, _MOST_BLIND / len(system.ended)) if system.thermal_rate > 0 else 0.0
    while not system.ended[n]:
        added = totals[0] * (slate.boosts[n, 0] - 1) + totals[2] * (slate.boosts[n, 1] - 1)
        detours = max(1.0, _DETOURS * added / totals[1]) if totals[1] > 0 else 1.0
        weights = (slate.boosts[n, 0], detours, slate.boosts[n, 1])
        wanted = totals[0] * weights[0] + totals[1] * weights[1] + totals[2] * weights[2]
        guided = min(wanted, _HASTE * totals[3] + slate.boosts[n, 2])
        blind = 0.0
        if blind_share and not 1 / _STEEP < weights[2] / weights[0] < _STEEP:
            blind = blind_share * min(guided, totals[0] * abs(weights[0] - 1) + totals[2] * abs(weights[2] - 1))
        wait = exponential(stream) / (guided + checks)
        last = not wait < end - time
        wait = end - time if last else wait
        log += (guided - totals[3]) * wait
        cargo[t.RUNNING] += cargo[t.DIAGONAL + levels] * wait
        cargo[t.COURSE] += n * wait
        time += wait
        if last:
            time = end
            break
        _set_levels(slate, time)
        event = uniform(stream) * (guided + checks)
        checking = event < checks
        if checking:
            cell, column = int(uniform(stream) * len(codes)), t.LEVEL
            slot, factor = _check(system, slate, z, codes, cell, mu, stream)
            log += math.log(abs(factor))
            cargo[t.SIGN] *= -1 if factor < 0 else 1
        elif event < checks + blind:
            cell, slot = divmod(int(uniform(stream) * flips), system.d - 1)
            column = np.sign(order_change(system, z, move_of(system, z, cell, slot))) + 1
        else:
            cell, slot, column = pick(system, slate, z, codes, weights, totals, stream)
        if slot < 0:
            continue
        _, tilted, increment = transition(system, z, cell, slot, slate.now, slate.delta, uniform(stream))
        row, move = codes[cell], move_of(system, z, cell, slot)
        if not checking:
            tilted = min(tilted, _CAP * slate.slots[row, slot, t.TILTED]) if mu > 0 else tilted
            proposed = slate.slots[row, slot, t.GUIDED] * weights[column] * ((guided - blind) / wanted)
            log += math.log(tilted / (proposed + (blind / flips if cell < len(z) - 1 else 0.0)))
        log += system.s * increment
        if system.quantity == t.WORK or system.quantity == t.REDUCED_WORK:  # W = the change of E, less the heat
            for level in range(levels):
                increment -= slate.delta[level] * slate.now[level]
            increment *= beta_of(system, 0, slate.now) if system.quantity == t.REDUCED_WORK else 1.0
        cargo[t.RUNNING] += increment
        cargo[t.JUMPS] += 1
        for part in range(len(slate.delta)):
            cargo[t.DIAGONAL + part] += slate.delta[part]
        local += slate.slots[row, slot, t.GAIN]
        n += order_change(system, z, move)
        totals = make_move(system, slate, z, codes, move, totals)
        peaks = (max(peaks[0], totals[0]), max(peaks[1], totals[1]), max(peaks[2], totals[2]))
        if drifted(totals, peaks):
            totals = refresh(system, slate, z, codes)[0]
            peaks = totals[:3]
    cargo[t.COURSE] += n * (end - time)
    cargo[t.LOG] += log
    cargo[t.ORDER], cargo[t.GUIDE] = n, local + slate.phi[n]


@kernel
def advance(system: System, slate: Slate, walkers: Walkers, span: np.ndarray, stream: np.ndarray) -> None:
    """`span` holds the slice's two ends and μ."""
    for p in range(len(walkers.states)):
        _walk(system, slate, walkers.states[p], walkers.codes[p], walkers.cargo[p], span, stream)


@bare_inline
def _recode(system: System, codes: np.ndarray, site: Index, old: Index, new: Index) -> None:
    readers, lost, gained = system.readers, np.uint64(1 + old), np.uint64(1 + new)
    for link in range(system.cells[site, t.FIRST_READER], system.cells[site, t.END_READER]):
        codes[np.uint32(site + readers[link, 0])] += readers[link, gained] - readers[link, lost]


@bare
def _sweep(
    system: System,
    slate: Slate,
    z: np.ndarray,
    codes: np.ndarray,
    cargo: np.ndarray,
    odds: np.ndarray,
    stream: np.ndarray,
) -> None:
    n, d, order = int(cargo[t.ORDER]), system.d, system.order
    for site in range(np.uint64(len(z) - 1)):
        slot, old = 0 if d == 2 else int(uniform(stream) * (d - 1)), z[site]
        new, own = np.uint64(shifted(d, np.int64(old), slot)), own_row(odds, site)
        new_n = n + order[own_row(order, site), new] - order[own_row(order, site), old]
        ratio = slate.slots[row_of(system, slate, z, codes, site), np.uint64(slot), t.GUIDED] * odds[own, new]
        gain = slate.phi[np.uint64(new_n)] - slate.phi[np.uint64(n)]
        if gain != 0:
            ratio *= math.exp(min(gain, 200.0))
        if uniform(stream) * (ratio + odds[own, old]) < ratio:
            z[site], n = new, new_n
            _recode(system, codes, site, old, new)
    cargo[t.ORDER], cargo[t.GUIDE] = n, refresh(system, slate, z, codes[: len(z) - 1])[1]


@kernel
def sweep(system: System, slate: Slate, walkers: Walkers, odds: np.ndarray, stream: np.ndarray) -> None:
    """Update every site once, leaving ψ·Π odds[site, state] invariant. GUIDE becomes Σ SHARE."""
    for p in range(len(walkers.states)):
        _sweep(system, slate, walkers.states[p], walkers.codes[p], walkers.cargo[p], odds, stream)


@kernel
def encode(system: System, walkers: Walkers) -> None:
    """The codes, from the states."""
    for p in range(len(walkers.states)):
        z, codes = walkers.states[p], walkers.codes[p]
        for cell in range(len(codes)):
            codes[cell] = system.origins[cell]
        for site in range(len(z) - 1):
            if z[site]:
                _recode(system, codes, site, 0, z[site])


@kernel
def read(system: System, slate: Slate, walkers: Walkers, diagonal: bool) -> None:
    """Set ORDER, GUIDE to Σ SHARE, and if asked the diagonal columns."""
    for p in range(len(walkers.states)):
        z, cargo, n = walkers.states[p], walkers.cargo[p], 0
        for site in range(len(z) - 1):
            n += system.order[own_row(system.order, site), z[site]]
        cargo[t.ORDER], cargo[t.GUIDE] = n, refresh(system, slate, z, walkers.codes[p])[1]
        for term in range(len(system.terms) if diagonal else 0):
            index = indices(system.d, system.terms, term, 0, z, (-1, -1, -1, 0, 0, 0))[0]
            for column in range(len(slate.delta)):
                was = cargo[t.DIAGONAL + column] if term else 0.0
                cargo[t.DIAGONAL + column] = was + system.diagonal[index, column]
