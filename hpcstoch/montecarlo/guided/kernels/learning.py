"""What learning a guide needs to know of sampled configurations."""

import numpy as np

from hpcstoch.kernels.compiler import kernel
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.kernels.cells import (
    drifted,
    indices,
    make_move,
    measure_change,
    move_of,
    order_change,
    pick,
    refresh,
)
from hpcstoch.montecarlo.guided.kernels.tables import Slate, System, Walkers

_WIDEST = 1e100  # of a ratio of the collective guide's values


@kernel
def all_rates(system: System, slate: Slate, walkers: Walkers, rates: np.ndarray) -> None:
    """The guided rate of every slot, into (walkers, cells, slots)."""
    for p in range(len(walkers.states)):
        refresh(system, slate, walkers.states[p], walkers.codes[p])
        for cell in range(len(system.cells)):
            for slot in range(system.cells[cell, t.SLOTS]):
                rates[p, cell, slot] = slate.slots[walkers.codes[p, cell], slot, t.GUIDED]


@kernel
def table_changes(system: System, walkers: Walkers, jumps: np.ndarray, found: np.ndarray) -> None:
    """For each (walker, cell, slot) of `jumps`, and each term of that cell, the index before and the index after."""
    count = 0
    for jump in range(len(jumps)):
        z, cell = walkers.states[jumps[jump, 0]], jumps[jump, 1]
        move = move_of(system, z, cell, jumps[jump, 2])
        for link in range(system.cells[cell, t.FIRST_TERM], system.cells[cell, t.END_TERM]):
            found[count, 0], found[count, 1] = indices(system.d, system.cell_terms, link, move[0], z, move)
            count += 1


@kernel
def excess_changes(system: System, slate: Slate, walkers: Walkers, jumps: np.ndarray, changes: np.ndarray) -> None:
    """How each of the `jumps` would change the total guided rate less the total true one."""
    for jump in range(len(jumps)):
        z, codes = walkers.states[jumps[jump, 0]], walkers.codes[jumps[jump, 0]]
        if jump == 0 or jumps[jump, 0] != jumps[jump - 1, 0]:
            refresh(system, slate, z, codes)
        move = move_of(system, z, jumps[jump, 1], jumps[jump, 2])
        back = (move[0], move[1], move[2], np.int64(z[move[0]]), np.int64(z[move[1]]), np.int64(z[move[2]]))
        totals = make_move(system, slate, z, codes, move, (0.0, 0.0, 0.0, 0.0))
        changes[jump] = totals[0] + totals[1] + totals[2] - totals[3]
        make_move(system, slate, z, codes, back, totals)


@kernel
def survey(
    system: System, slate: Slate, walkers: Walkers, drift: float, steps: int, means: np.ndarray, stream: np.ndarray
) -> None:
    """Walk up and down the whole range of n, and add time, and time × (totals, diagonal columns), to means[n].

    The rates that lower, keep and raise n are each divided by their mean so far, which levels every barrier. Under
    detailed balance that leaves the distribution at each n as it was. A walker that can go neither way gives way to
    the next.
    """
    direction, p, fresh, totals, peaks = 1.0, 0, True, (0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    for _ in range(steps):
        z, codes, cargo = walkers.states[p], walkers.codes[p], walkers.cargo[p]
        if fresh or drifted(totals, peaks):
            totals = refresh(system, slate, z, codes)[0]
            peaks, fresh = totals[:3], False
        n = int(cargo[t.ORDER])
        direction = -1.0 if totals[2] <= 0 else 1.0 if totals[0] <= 0 else direction
        seen = means[n, 0] + 1
        down, level, up = (
            (means[n, 1] + totals[0]) / seen,
            (means[n, 2] + totals[1]) / seen,
            (means[n, 3] + totals[2]) / seen,
        )
        weights = (
            (1 - direction * drift) / (down + 1e-300),
            1 / (level + 1e-300),
            (1 + direction * drift) / (up + 1e-300),
        )
        rate = totals[0] * weights[0] + totals[1] * weights[1] + totals[2] * weights[2]
        wait = min(1 / rate, 1e6) if rate > 0 else 1e-3
        means[n, 0] += wait
        for column in range(4):
            means[n, 1 + column] += wait * totals[column]
        for column in range(len(slate.delta)):
            means[n, 5 + column] += wait * cargo[t.DIAGONAL + column]
        if not rate > 0:
            p, fresh, direction = p + 1, True, 1.0 if p % 2 == 0 else -1.0
            if p == len(walkers.states):
                return
            continue
        cell, slot, _ = pick(system, slate, z, codes, weights, totals, stream)
        if slot >= 0:
            move = move_of(system, z, cell, slot)
            measure_change(system, z, cell, move, slate.delta)
            for column in range(len(slate.delta)):
                cargo[t.DIAGONAL + column] += slate.delta[column]
            cargo[t.ORDER] += order_change(system, z, move)
            totals = make_move(system, slate, z, codes, move, totals)
            peaks = (max(peaks[0], totals[0]), max(peaks[1], totals[1]), max(peaks[2], totals[2]))


@kernel
def birth_and_death(ratios: np.ndarray, down: np.ndarray, stay: np.ndarray, up: np.ndarray, steps: int) -> None:
    """Apply u[n] ← down·u[n − 1] + stay·u[n] + up·u[n + 1] to ratios[n] = u[n + 1]/u[n]."""
    factors = np.empty(len(stay))
    for _ in range(steps):
        factors[-1] = stay[-1]
        for n in range(len(ratios)):
            factors[n] = stay[n] + up[n] * ratios[n]
        for n in range(len(ratios)):
            factors[n + 1] += down[n + 1] / ratios[n]
        for n in range(len(ratios)):
            ratios[n] = min(max(ratios[n] * factors[n + 1] / factors[n], 1 / _WIDEST), _WIDEST)
