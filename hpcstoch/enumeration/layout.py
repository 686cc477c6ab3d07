"""Local terms arranged so that applying their sum needs only loops over contiguous numbers.

A configuration's index has site 0 as its leading digit. The last few sites vary within a block, and the others number
the blocks. Each term shifts the index by a constant, so on one block it multiplies a stretch of the vector by a
stretch of coefficients, which depends on the states of only those leading sites that the term touches.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from hpcstoch.generator.terms import Term

_LONGEST_BLOCK = 256  # longer blocks make tables that outgrow the cache
_SHORT_BLOCK = 32  # shorter ones waste vector instructions
_FEWEST_BLOCKS = 16  # with fewer, filling the tables costs more than using them


class Layout(NamedTuple):
    """table[e] = Σ weight·coefficient[slot] over entries[e]:entries[e + 1]. Block b does passes[b]:passes[b + 1]."""

    block: int
    entries: np.ndarray
    slot: np.ndarray
    weight: np.ndarray
    passes: np.ndarray
    # (passes, 5): where in the table, the source's index, the first target in the block, how many, and the table's step
    plan: np.ndarray
    alive: np.ndarray  # for each configuration, whether a path may be in it; empty if it may be in all


def arrange(terms: list[Term], size: int, d: int, alive: np.ndarray) -> Layout:
    inner = 1
    while inner < size and d ** (inner + 1) <= min(_LONGEST_BLOCK, max(_SHORT_BLOCK, d**size // _FEWEST_BLOCKS)):
        inner += 1
    outer, block = size - inner, d**inner
    blocks = np.arange(d**outer)
    groups: dict[tuple[int, tuple[int, ...], bool], list[Term]] = defaultdict(list)
    groups[0, (), True] = []  # so that there is a table even if nothing can happen
    for term in terms:
        shift = sum(step * d ** (size - 1 - site) for site, step in zip(term.sites, term.change, strict=True))
        leading = tuple(sorted(site for site in term.sites if site < outer))
        key = (shift, leading, len(leading) < len(term.sites))
        groups[key if shift or key[2] else (0, tuple(range(outer)), False)].append(term)

    rows, slots, weights, plans, filled = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)], [], 0
    for (shift, leading, varies), members in groups.items():
        axes = leading + (tuple(range(outer, size)) if varies else ())
        states = np.indices((d,) * len(axes), sparse=True)
        used = np.zeros(d ** len(axes), bool)
        for term in members:
            local = tuple(states[axes.index(site)] for site in term.sites)
            slot, weight = (np.broadcast_to(a[local], (d,) * len(axes)).ravel() for a in (term.slot, term.weight))
            nonzero = np.flatnonzero(weight)
            used[nonzero] = True
            rows.append(filled + nonzero)
            slots.append(slot[nonzero])
            weights.append(weight[nonzero])
        pattern = np.zeros_like(blocks)
        for site in leading:
            pattern = pattern * d + blocks // d ** (outer - 1 - site) % d
        active = blocks[np.any(used.reshape(d ** len(leading), -1), axis=1).ravel()[pattern]]
        source = active * block - shift
        first, stop = np.clip(-source, 0, block), np.clip(d**size - source, 0, block)
        where = filled + (pattern[active] * block + first if varies else pattern[active])
        plans.append(np.stack([active, where, source + first, first, stop - first, np.full_like(first, varies)], 1))
        filled += len(used)

    slot = np.concatenate(slots)
    table = csr_matrix((np.concatenate(weights), (np.concatenate(rows), slot)), (filled, slot.max(initial=0) + 1))
    plan = np.concatenate(plans)
    plan = plan[np.lexsort((plan[:, 5], -plan[:, 4], plan[:, 0]))]  # in each block whole passes first, by kind
    passes = np.searchsorted(plan[:, 0], np.arange(len(blocks) + 1))
    entries, slot = table.indptr.astype(np.uint32), table.indices.astype(np.uint32)
    return Layout(block, entries, slot, table.data, passes, plan[:, 1:].astype(np.uint32), alive)
