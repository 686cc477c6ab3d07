"""The rates of one cell, and their sums over a configuration."""

import math
from typing import Any

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.kernels.random import uniform
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.kernels.tables import Slate, System

MOST_GAIN = 60.0  # of |ln ψ′/ψ| in a proposed rate; any cap leaves the estimate unbiased
_COLDEST = 1e120
_ROUNDING = 1e-12  # a ΔE below this share of its parts is zero, which decides a rate at zero temperature

Index = Any  # an integer of whichever width and sign the arrays give
Move = tuple[Index, Index, Index, Index, Index, Index]  # three sites, −1 where there is none, and their new states
Totals = tuple[float, float, float, float]  # of the columns DOWN, LEVEL, UP and ESCAPE


@bare_inline
def shifted(d: int, state: Index, step: int) -> int:
    return state + 1 + step - (d if state + 1 + step >= d else 0)


@bare_inline
def move_of(system: System, z: np.ndarray, cell: int, slot: int) -> Move:
    """A slot's digits in base d − 1 say how far each site moves round its states."""
    d, cells = system.d, system.cells
    a, b, c = np.int64(cells[cell, 0]), np.int64(cells[cell, 1]), np.int64(cells[cell, 2])
    if cells[cell, t.CHANGED] == 1:
        return a, -1, -1, shifted(d, np.int64(z[a]), slot), 0, 0
    first, second = shifted(d, np.int64(z[a]), slot % (d - 1)), shifted(d, np.int64(z[b]), slot // (d - 1) % (d - 1))
    if cells[cell, t.CHANGED] == 2:
        return a, b, -1, first, second, 0
    return a, b, c, first, second, shifted(d, np.int64(z[c]), slot // (d - 1) ** 2)


@bare_inline
def indices(d: int, terms: np.ndarray, term: int, origin: Index, z: np.ndarray, move: Move) -> tuple[Index, Index]:
    """Where a term's table is read before and after a move. Its sites count from `origin`."""
    before: Index = 0
    after: Index = 0
    for column in range(t.SITES, t.SITES + terms[term, t.WIDTH]):
        site = np.uint32(origin + terms[term, np.uint64(column)])
        old = np.int64(z[site])
        new = move[3] if site == move[0] else move[4] if site == move[1] else move[5] if site == move[2] else old
        before, after = before * d + old, after * d + new
    return np.uint64(terms[term, t.OFFSET] + before), np.uint64(terms[term, t.OFFSET] + after)


@bare_inline
def own_row(table: np.ndarray, site: Index) -> Index:
    """In a table with one row for each site, or one for all."""
    return min(np.uint64(site), np.uint64(len(table) - 1))


@bare_inline
def _order_step(order: np.ndarray, z: np.ndarray, site: Index, new: Index) -> int:
    return order[own_row(order, site), np.uint64(new)] - order[own_row(order, site), z[np.uint64(site)]]


@bare_inline
def order_change(system: System, z: np.ndarray, move: Move) -> int:
    change = _order_step(system.order, z, move[0], move[3])
    if move[1] >= 0:
        change += _order_step(system.order, z, move[1], move[4])
    if move[2] >= 0:
        change += _order_step(system.order, z, move[2], move[5])
    return change


@bare_inline
def _dot(table: np.ndarray, row: int, first: int, levels: np.ndarray) -> float:
    total = 0.0
    for level in range(len(levels)):
        total += table[row, first + level] * levels[level]
    return total


@bare_inline
def beta_of(system: System, site: int, levels: np.ndarray) -> float:
    value = _dot(system.bath, own_row(system.bath, site), 0, levels)
    return 1 / max(value, 1 / _COLDEST) if system.is_temperature else max(value, 0.0)


@bare_inline
def measure_change(system: System, z: np.ndarray, cell: int, move: Move, delta: np.ndarray) -> None:
    for column in range(len(delta)):
        delta[column] = 0.0
    for link in range(system.cells[cell, t.FIRST_TERM], system.cells[cell, t.END_SHORT]):
        before, after = indices(system.d, system.cell_terms, link, move[0], z, move)
        for column in range(len(delta)):
            delta[column] += system.diagonal[after, column] - system.diagonal[before, column]


@bare_inline
def transition(
    system: System, z: np.ndarray, cell: Index, slot: Index, levels: np.ndarray, delta: np.ndarray, u: float
) -> tuple[float, float, float]:
    """The true rate of a slot, the same with each rule weighted by e^{−s·increment}, and an increment.

    That is of one of the rules, which the uniform number u picks by their weighted rates. `delta` is filled.
    """
    move, count = move_of(system, z, cell, slot), len(levels)
    measure_change(system, z, cell, move, delta)
    energy = size = rate = tilted = picked = 0.0
    for level in range(count):
        energy += delta[level] * levels[level]
        size += abs(delta[level] * levels[level])
    energy = energy if abs(energy) > _ROUNDING * (size + 1e-3) else 0.0
    if system.thermal_rate > 0 and move[1] < 0:
        uphill = beta_of(system, cell, levels) * energy
        rate = system.thermal_rate * (math.exp(-max(uphill, 0.0)) if system.metropolis else 1 / (1 + math.exp(uphill)))
        kind = system.quantity
        picked = energy if kind == t.HEAT else -uphill if kind == t.ENTROPY else system.thermal_increment
        picked *= system.bath[own_row(system.bath, cell), count]
        tilted = rate if picked == 0 or rate == 0 else rate * math.exp(-system.s * picked)
    for entry in range(system.cells[cell, t.FIRST_ENTRY], system.cells[cell, t.END_ENTRY]):
        if system.entries[entry, t.SLOT] != slot:
            continue
        before = indices(system.d, system.terms, system.entries[entry, t.TERM], 0, z, move)[0]
        if before != system.entries[entry, t.BEFORE]:
            continue
        rule = system.entries[entry, t.RULE]
        own = _dot(system.rules, rule, 0, levels)
        if own <= 0:
            continue
        increment = 0.0
        if system.rules[rule, 3 * count]:
            increment = energy if system.quantity == t.HEAT else system.rules[rule, 3 * count + 1]
            if system.quantity == t.ENTROPY:
                increment = math.log(
                    _dot(system.rules, rule, count, levels) / _dot(system.rules, rule, 2 * count, levels)
                )
        weighted = own if increment == 0 else own * math.exp(-system.s * increment)
        rate, tilted = rate + own, tilted + weighted
        if u * tilted < weighted:
            picked, u = increment, u * tilted / weighted
        else:
            u = (u * tilted - weighted) / (tilted - weighted)
    return rate, tilted, picked


@bare
def fill(system: System, slate: Slate, z: np.ndarray, cell: Index, row: Index) -> None:
    """Work out a cell's row from the configuration."""
    down = level = up = escape = share = 0.0
    for slot in range(system.cells[cell, t.SLOTS]):
        move, gain, share, rate, tilted = move_of(system, z, cell, slot), 0.0, 0.0, 0.0, 1.0
        for link in range(system.cells[cell, t.FIRST_TERM], system.cells[cell, t.END_TERM]):
            before, after = indices(system.d, system.cell_terms, link, move[0], z, move)
            gain += slate.theta[after] - slate.theta[before]
            share += slate.shares[before]
        if slate.moving:
            rate, tilted, _ = transition(system, z, cell, np.int64(slot), slate.middle, slate.delta, 0.0)
        guided, change = tilted * math.exp(min(max(gain, -MOST_GAIN), MOST_GAIN)), order_change(system, z, move)
        slate.slots[row, slot, t.GUIDED], slate.slots[row, slot, t.TILTED] = guided, tilted
        slate.slots[row, slot, t.GAIN] = gain
        down, level, up = down + guided * (change < 0), level + guided * (change == 0), up + guided * (change > 0)
        escape += rate
    rows = slate.rows
    rows[row, t.DOWN], rows[row, t.LEVEL], rows[row, t.UP], rows[row, t.ESCAPE] = down, level, up, escape
    rows[row, t.SHARE] = share if system.cells[cell, t.CHANGED] == 1 else 0.0
    rows[row, t.STAMP] = -1.0 if system.cells[cell, t.PRIVATE] else slate.stamp


@bare_inline
def row_of(system: System, slate: Slate, z: np.ndarray, codes: np.ndarray, cell: Index) -> Index:
    """A cell that sees too much to be given codes has a private row, which is never up to date."""
    row = codes[cell]
    if slate.rows[row, t.STAMP] != slate.stamp:
        fill(system, slate, z, np.int64(cell), np.int64(row))
    return row


@bare_inline
def _block_sums(rows: np.ndarray, codes: np.ndarray, first: int, end: int) -> tuple[Totals, float, float]:
    """The totals, Σ SHARE and Σ STAMP of these cells. Without a branch or a call, the sums stay in registers."""
    down = level = up = escape = share = stamps = 0.0
    for cell in range(np.uint64(first), np.uint64(end)):
        row = codes[cell]
        down, level, up = down + rows[row, t.DOWN], level + rows[row, t.LEVEL], up + rows[row, t.UP]
        escape, share, stamps = escape + rows[row, t.ESCAPE], share + rows[row, t.SHARE], stamps + rows[row, t.STAMP]
    return (down, level, up, escape), share, stamps


@bare
def refresh(system: System, slate: Slate, z: np.ndarray, codes: np.ndarray) -> tuple[Totals, float]:
    """Build the tree of rates anew. Returns the totals and Σ SHARE."""
    sums, shift = slate.sums, system.shift
    blocks = ((len(codes) - 1) >> shift) + 1
    for node in range(blocks, len(sums)):
        sums[node, 0] = sums[node, 1] = sums[node, 2] = 0.0
    all_down = all_level = all_up = escape = share = 0.0
    for block in range(blocks):
        first, end = block << shift, min((block + 1) << shift, len(codes))
        totals, part, stamps = _block_sums(slate.rows, codes, first, end)
        if stamps != slate.stamp * (end - first):  # stamps only grow, so some row is old
            for cell in range(np.uint64(first), np.uint64(end)):
                row_of(system, slate, z, codes, cell)
            totals, part, _ = _block_sums(slate.rows, codes, first, end)
        down, level, up, escape, share = totals[0], totals[1], totals[2], escape + totals[3], share + part
        sums[block, 0], sums[block, 1], sums[block, 2] = down, level, up
        _add(sums, np.uint64(blocks + (block >> shift)), down, level, up)
        all_down, all_level, all_up = all_down + down, all_level + level, all_up + up
    return (all_down, all_level, all_up, escape), share


@bare_inline
def _add(sums: np.ndarray, node: np.uint64, down: float, level: float, up: float) -> None:
    sums[node, 0] += down
    sums[node, 1] += level
    sums[node, 2] += up


@bare_inline
def make_move(system: System, slate: Slate, z: np.ndarray, codes: np.ndarray, move: Move, totals: Totals) -> Totals:
    """Change the sites one by one, and keep the codes, the tree and the totals up to date."""
    rows, readers, shift = slate.rows, system.readers, system.shift
    blocks = ((len(codes) - 1) >> shift) + 1
    all_down, all_level, all_up, escape = totals
    for part in range(3):
        if move[part] < 0:
            break
        site, new = np.uint64(move[part]), np.uint64(1 + move[3 + part])
        old = np.uint64(1 + z[site])
        z[site] = move[3 + part]
        for link in range(system.cells[site, t.FIRST_READER], system.cells[site, t.END_READER]):
            cell = np.uint32(site + readers[link, 0])
            row = codes[cell]
            down, level, up = -rows[row, t.DOWN], -rows[row, t.LEVEL], -rows[row, t.UP]
            lost = rows[row, t.ESCAPE]
            codes[cell] = row + readers[link, new] - readers[link, old]
            row = row_of(system, slate, z, codes, cell)
            down, level, up = down + rows[row, t.DOWN], level + rows[row, t.LEVEL], up + rows[row, t.UP]
            _add(slate.sums, np.uint64(cell >> shift), down, level, up)
            _add(slate.sums, np.uint64(blocks + (cell >> 2 * shift)), down, level, up)
            all_down, all_level, all_up = all_down + down, all_level + level, all_up + up
            escape += rows[row, t.ESCAPE] - lost
    return all_down, all_level, all_up, escape


@bare_inline
def _descend(sums: np.ndarray, column: np.uint64, first: int, end: int, u: float) -> tuple[int, float]:
    node = first
    while node < end - 1 and u >= sums[np.uint64(node), column]:
        u -= sums[np.uint64(node), column]
        node += 1
    return node, u


@bare_inline
def pick(
    system: System, slate: Slate, z: np.ndarray, codes: np.ndarray, weights: tuple[float, float, float], totals: Totals,
    stream: np.ndarray,
) -> tuple[int, int, int]:  # fmt: skip
    """A cell, a slot and their column, by guided rate times the column's weight; slot −1 if rounding finds none."""
    shift, down, level = system.shift, totals[0] * weights[0], totals[1] * weights[1]
    blocks, u = ((len(codes) - 1) >> shift) + 1, uniform(stream) * (down + level + totals[2] * weights[2])
    column = t.DOWN if u < down else t.LEVEL if u < down + level else t.UP
    u, at = uniform(stream) * totals[column], np.uint64(column)
    node, u = _descend(slate.sums, at, blocks, len(slate.sums), u)
    node, u = _descend(slate.sums, at, (node - blocks) << shift, min((node - blocks + 1) << shift, blocks), u)
    cell, last = node << shift, min((node + 1) << shift, len(codes)) - 1
    while cell < last and u >= slate.rows[codes[np.uint64(cell)], at]:
        u -= slate.rows[codes[np.uint64(cell)], at]
        cell += 1
    for slot in range(np.int64(system.cells[cell, t.SLOTS])):
        if np.sign(order_change(system, z, move_of(system, z, cell, slot))) + 1 == column:
            u -= slate.slots[codes[cell], slot, t.GUIDED]
            if u < 0 and slate.slots[codes[cell], slot, t.GUIDED] > 0:
                return cell, slot, column
    return cell, -1, column


@bare_inline
def drifted(totals: Totals, peaks: tuple[float, float, float]) -> bool:
    """Whether a total has fallen so far that the rounding of its updates could show."""
    return totals[0] < 1e-7 * peaks[0] or totals[1] < 1e-7 * peaks[1] or totals[2] < 1e-7 * peaks[2]
