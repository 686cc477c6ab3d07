"""The generator in the form that `kernels.propagate` describes, for each kind of space.

In a product space the last few sites vary within a block, and the others number the blocks. Each term shifts a
configuration's number by a constant, so on one block it multiplies a stretch of the vector by a stretch of
coefficients, which depends on the states of only those leading sites that the term touches.
"""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_matrix

from hpcstoch.exact.enumeration.jumps import Jumps
from hpcstoch.exact.spaces.product import ProductSpace
from hpcstoch.operators.terms import Term

_LONGEST_BLOCK = 256  # longer blocks make tables that outgrow the cache
_SHORT_BLOCK = 32  # shorter ones waste vector instructions
_FEWEST_BLOCKS = 16  # with fewer, filling the tables costs more than using them


def of_jumps(jumps: Jumps, transposed: bool) -> tuple:
    """The table has each channel's arrival, and then the diagonal, which one pass applies."""
    channels = jumps.generator.channels
    width = 2 * channels + 1 + len(jumps.accumulating)
    level, configuration = np.nonzero(jumps.accumulating)
    rows = np.concatenate([np.arange(channels), channels + jumps.source, channels + configuration])
    slots = np.concatenate([channels + np.arange(channels), jumps.channel, 2 * channels + 1 + level])
    weights = np.concatenate([np.ones(channels), -np.ones(len(jumps.source)), jumps.accumulating[level, configuration]])
    table = csr_matrix((weights, (rows, slots)), (channels + jumps.size, width))
    ends = (jumps.target, jumps.source) if transposed else (jumps.source, jumps.target)
    listed = np.stack([jumps.channel, *ends], axis=1)[~jumps.fatal]
    return _layout(jumps.size, table, np.arange(2), np.array([[channels, 0, 0, jumps.size, 1]]), jumps.alive, listed)


def of_terms(space: ProductSpace, terms: list[Term], alive: np.ndarray, transposed: bool) -> tuple:
    d = space.d
    inner = 1
    longest = min(_LONGEST_BLOCK, max(_SHORT_BLOCK, space.size // _FEWEST_BLOCKS))
    while inner < space.sites and d ** (inner + 1) <= longest:
        inner += 1
    outer = space.sites - inner
    block = d**inner
    blocks = np.arange(d**outer)
    groups: dict[tuple[int, tuple[int, ...], bool], list[Term]] = defaultdict(list)
    groups[0, (), True] = []  # so that there is a table even if nothing can happen
    for term in map(_transposed, terms) if transposed else terms:
        shift = space.shift(term.sites, term.change)
        leading = tuple(sorted(site for site in term.sites if site < outer))
        varies = len(leading) < len(term.sites)
        groups[(shift, leading, varies) if shift or varies else (0, tuple(range(outer)), False)].append(term)

    entries = [(np.empty(0, int), np.empty(0, int), np.empty(0))]  # row of the table, slot, weight
    plans = []
    filled = 0
    for (shift, leading, varies), members in groups.items():
        axes = leading + (tuple(range(outer, space.sites)) if varies else ())
        states = np.indices((d,) * len(axes), sparse=True)
        used = np.zeros(d ** len(axes), bool)
        for term in members:
            local = tuple(states[axes.index(site)] for site in term.sites)
            slot, weight = (np.broadcast_to(a[local], (d,) * len(axes)).ravel() for a in (term.slot, term.weight))
            nonzero = np.flatnonzero(weight)
            used[nonzero] = True
            entries.append((filled + nonzero, slot[nonzero], weight[nonzero]))
        pattern = np.zeros_like(blocks)
        for site in leading:
            pattern = pattern * d + blocks // d ** (outer - 1 - site) % d
        active = blocks[np.any(used.reshape(d ** len(leading), -1), axis=1).ravel()[pattern]]
        source = active * block - shift
        first = np.clip(-source, 0, block)
        stop = np.clip(space.size - source, 0, block)
        where = filled + (pattern[active] * block + first if varies else pattern[active])
        plans.append(np.stack([active, where, source + first, first, stop - first, np.full_like(first, varies)], 1))
        filled += len(used)

    rows, slots, weights = map(np.concatenate, zip(*entries, strict=True))
    table = csr_matrix((weights, (rows, slots)), (filled, slots.max(initial=0) + 1))
    plan = np.concatenate(plans)
    plan = plan[np.lexsort((plan[:, 5], -plan[:, 4], plan[:, 0]))]  # in each block whole passes first, by kind
    passes = np.searchsorted(plan[:, 0], np.arange(len(blocks) + 1))
    return _layout(block, table, passes, plan[:, 1:], alive, np.empty((0, 3)))


def _transposed(term: Term) -> Term:
    back = tuple(-step for step in term.change)
    axes = tuple(range(len(back)))
    return Term(term.sites, back, np.roll(term.slot, back, axes), np.roll(term.weight, back, axes))


def _layout(
    block: int, table: csr_matrix, passes: np.ndarray, plan: np.ndarray, alive: np.ndarray, listed: np.ndarray
) -> tuple:
    entries, slot, plan, listed = (part.astype(np.uint32) for part in (table.indptr, table.indices, plan, listed))
    return block, entries, slot, table.data, passes, plan, np.empty(0, bool) if alive.all() else alive, listed
