"""The rows of all spots of one configuration: their sums, keeping those up to date, and picking by them."""

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.kernels.random import uniform
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.kernels.memory import forget, recall, rekey
from hpcstoch.montecarlo.guided.kernels.rates import NOW, allowed, column_of, entries_of, rate_between, remember
from hpcstoch.montecarlo.guided.kernels.tables import Engine, Paths
from hpcstoch.montecarlo.kernels.clock import set_time
from hpcstoch.montecarlo.kernels.tables import NONE, integer

Totals = tuple[float, float, float, float, float, float, float, float]  # of each column of the rows
NOTHING = (0.0,) * 8
_ROUNDING_SHOWS = 1e-7  # a total that has fallen to this share of its peak keeps only nine digits


@bare_inline
def _plus(a: Totals, b: Totals) -> Totals:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5], a[6] + b[6], a[7] + b[7]


@bare_inline
def _minus(a: Totals, b: Totals) -> Totals:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3], a[4] - b[4], a[5] - b[5], a[6] - b[6], a[7] - b[7]


@bare_inline
def _read(rows: np.ndarray, r: np.uint32) -> Totals:
    return rows[r, 0], rows[r, 1], rows[r, 2], rows[r, 3], rows[r, 4], rows[r, 5], rows[r, 6], rows[r, 7]


@bare_inline
def _add_to_node(nodes: np.ndarray, node: int, totals: Totals) -> None:
    at = np.uint64(node)
    nodes[at, t.DOWN] += totals[t.DOWN]
    nodes[at, t.LEVEL] += totals[t.LEVEL]
    nodes[at, t.UP] += totals[t.UP]
    nodes[at, t.CHECKS] += totals[t.CHECKS]


@bare_inline
def _blocks(engine: Engine) -> int:
    return ((len(engine.memory.row_of) - 1) >> engine.memory.branching) + 1


@bare
def load(engine: Engine, paths: Paths, path: int) -> None:
    """Put the walker where a path is, at the start of the slice."""
    walker = engine.walker
    states = walker.states
    stored = paths.states[path]
    for site in range(len(states)):
        states[site] = stored[site]
    for column in range(len(walker.sums)):
        walker.sums[column] = paths.sums[path, column]
    for counter in range(len(walker.counters)):
        walker.counters[counter] = paths.counters[path, counter]
    walker.tallies.fill(0.0)
    set_time(engine.tables.windows, walker.now, engine.steering.start)
    engine.memory.counts[t.STALE] = t.ALL


@bare
def note_change(engine: Engine, keys: np.ndarray, site: int, step: int) -> None:
    """After this has been added to a site's state."""
    layout = engine.keys
    memory = engine.memory
    new = engine.walker.states[site]
    rekey(layout, keys, site, new - step, new)
    stale = memory.stale[0]
    count = memory.counts[t.STALE]
    for link in range(layout.first[site], layout.first[site + 1]):
        stale[np.uint64(count)] = layout.readers[link]
        count += 1
    memory.counts[t.STALE] = count


@bare_inline
def _sum_afresh(engine: Engine) -> Totals:
    memory = engine.memory
    rows = memory.rows
    row_of = memory.row_of
    nodes = memory.nodes
    branching = memory.branching
    blocks = _blocks(engine)
    nodes.fill(0.0)
    totals = NOTHING
    for block in range(blocks):
        within = NOTHING
        for spot in range(np.uint64(block << branching), np.uint64(min((block + 1) << branching, len(row_of)))):
            within = _plus(within, _read(rows, row_of[spot]))
        _add_to_node(nodes, block, within)
        _add_to_node(nodes, blocks + (block >> branching), within)
        totals = _plus(totals, within)
    memory.counts[t.WALKING] += len(row_of)
    return totals


@bare_inline
def _add_changes(engine: Engine, spots: np.ndarray, found: np.ndarray, totals: Totals) -> Totals:
    memory = engine.memory
    rows = memory.rows
    row_of = memory.row_of
    nodes = memory.nodes
    branching = memory.branching
    blocks = _blocks(engine)
    for index in range(len(spots)):
        spot = spots[index]
        change = _minus(_read(rows, found[index]), _read(rows, row_of[spot]))
        row_of[spot] = found[index]
        _add_to_node(nodes, integer(spot) >> branching, change)
        _add_to_node(nodes, blocks + (integer(spot) >> 2 * branching), change)
        totals = _plus(totals, change)
    memory.counts[t.WALKING] += 30 + 3 * len(spots)
    return totals


@bare_inline
def _peaks(a: Totals, b: Totals) -> Totals:
    return max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2]), max(a[3], b[3]), 0.0, 0.0, 0.0, 0.0


@bare
def update(engine: Engine, keys: np.ndarray, totals: Totals, peaks: Totals) -> tuple[Totals, Totals]:
    """Look up the stale spots. Returns the new totals, and the greatest since they were last summed afresh."""
    memory = engine.memory
    stale = memory.counts[t.STALE]
    memory.counts[t.STALE] = 0
    room = len(memory.rows) - memory.counts[t.USED]
    afresh = stale == t.ALL or room < stale + len(keys)
    if afresh and room < 2 * len(keys):
        forget(memory)
    table = memory.table
    shift = memory.shift
    stamp = memory.counts[t.STAMP]
    while True:
        spots = memory.every if afresh else memory.stale[0, :stale]
        found = memory.row_of if afresh else memory.stale[1]
        for index in range(len(spots)):
            key = keys[spots[index]]
            row = recall(table, shift, stamp, key)
            found[index] = row if row != NONE else remember(engine, integer(spots[index]), key)
        if afresh:
            totals = _sum_afresh(engine)
            return totals, totals
        totals = _add_changes(engine, spots, found, totals)
        peaks = _peaks(peaks, totals)
        for column in range(t.CHECKS + 1):
            afresh |= totals[column] < _ROUNDING_SHOWS * peaks[column]
        if not afresh:
            return totals, peaks


@bare_inline
def _descend(nodes: np.ndarray, column: np.uint64, first: int, stop: int, drawn: float) -> tuple[int, float]:
    node = first
    while node < stop - 1 and drawn >= nodes[np.uint64(node), column]:
        drawn -= nodes[np.uint64(node), column]
        node += 1
    return node, drawn


@bare
def pick_spot(engine: Engine, column: int, drawn: float) -> tuple[int, float]:
    """The spot at which the running sum of a column passes `drawn`, and what is left of that."""
    memory = engine.memory
    rows = memory.rows
    row_of = memory.row_of
    branching = memory.branching
    at = np.uint64(column)
    spot = integer(0)
    last = len(row_of) - 1
    if column <= t.CHECKS:  # blind picks are too few to deserve nodes
        blocks = _blocks(engine)
        node, drawn = _descend(memory.nodes, at, blocks, len(memory.nodes), drawn)
        first = (node - blocks) << branching
        node, drawn = _descend(memory.nodes, at, first, min(first + (1 << branching), blocks), drawn)
        spot = node << branching
        last = min(spot + (1 << branching) - 1, last)
    while spot < last and drawn >= rows[row_of[np.uint64(spot)], at]:
        drawn -= rows[row_of[np.uint64(spot)], at]
        spot += 1
    return spot, drawn


@bare
def pick_slot(engine: Engine, column: int, drawn: float) -> tuple[int, int]:
    """A spot and a slot by their part of a column; the slot is NONE if rounding leads to none."""
    spot, drawn = pick_spot(engine, column, drawn)
    slots = engine.memory.slots[engine.memory.row_of[spot]]
    for slot in range(len(slots)):
        if column == t.BLIND:
            part = slots[slot, t.IS_BLIND]
        else:
            part = slots[slot, t.GUIDED] if column_of(slots[slot, t.STEP]) == column else 0.0
        drawn -= part
        if drawn < 0 < part:
            return spot, slot
    return spot, integer(NONE)


@bare_inline
def pick_column(totals: Totals, factors: tuple[float, float, float], drawn: float) -> int:
    """DOWN, LEVEL or UP, by their totals times these factors."""
    down = totals[t.DOWN] * factors[t.DOWN]
    return integer(drawn >= down) + integer(drawn >= down + totals[t.LEVEL] * factors[t.LEVEL])


@bare
def pick_entry(engine: Engine, spot: int, slot: int, stream: np.ndarray) -> tuple[int, float]:
    """One of a slot's entries, and its true rate now over its chance to be picked. NONE if none can jump now."""
    picked = integer(NONE)
    tilt = 1.0
    total = 0.0
    first, stop = entries_of(engine, spot, slot)
    for entry in range(first, stop):
        factor = allowed(engine, entry)
        if factor > 0:
            own = engine.steering.rule_tilt[engine.spots.entries[entry, 0]]
            weight = own * factor * rate_between(engine, entry, NOW, NOW)
            total += weight
            if weight > 0 and (picked == NONE or uniform(stream) * total < weight):
                picked = entry
                tilt = own
    engine.memory.counts[t.WALKING] += stop - first
    return picked, total / tilt


@bare_inline
def coordinate_index(engine: Engine) -> int:
    steering = engine.steering
    if steering.column == NONE:
        return integer(0)
    return min(max(integer(engine.walker.sums[steering.column] - steering.low + 0.5), 0), len(steering.phi) - 1)
