"""The tilted generator of the paths to which an event has not happened, applied to vectors without being a matrix.

A configuration's index has site 0 as its leading digit. The last few sites vary within a block, and the others number
the blocks. Each term shifts the index by a constant, so on one block it multiplies a stretch of the vector by a
stretch of coefficients, which depends on the states of only those leading sites that the term touches.
"""

import math
from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from hpcstoch.exact.enumeration.configurations import index_shift, meets
from hpcstoch.exact.kernels import propagate
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, SiteChanges
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.operators.terms import Generator, Term

_LONGEST_BLOCK = 256  # longer blocks make tables that outgrow the cache
_SHORT_BLOCK = 32  # shorter ones waste vector instructions
_FEWEST_BLOCKS = 16  # with fewer, filling the tables costs more than using them


class Operator:
    """A series is a quantity with its Taylor coefficients in δ, for the tilt s − δ; its first axis is the order."""

    def __init__(self, process: Process, tilt: PathWeight) -> None:
        self.process, self.tilt = process, tilt
        self.generator = Generator(process.lattice, process.model, tilt.quantity)
        self.alive, self.s = ~meets(process, tilt.until), complex(tilt.s) if tilt.s.imag else float(tilt.s.real)

    @cached_property
    def layout(self) -> tuple:
        terms, until = self.generator.terms, self.tilt.until
        if isinstance(until, SiteChanges):  # such a jump leaves its configuration and arrives nowhere
            terms = [t for t in terms if not any(np.equal(t.sites, until.site) & np.not_equal(t.change, 0))]
        alive = np.empty(0, bool) if self.alive.all() else self.alive
        return _arrange(terms, self.process.lattice.size, self.process.model.d, alive)

    def coefficients(self, times: np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        """Their series at each time, (times, orders, coefficients). It ends early where L is linear in s."""
        generator = self.generator
        levels, slopes = generator.basis.levels(times), generator.basis.work_slopes(generator.quantity, times)
        if not order:
            return generator.coefficients_at(levels, slopes, s)[:, None]
        orders = range(1 + (order if isinstance(generator.quantity, Count) else min(order, 1)))
        series = [generator.coefficients_at(levels, slopes, s, n) * ((-1) ** n / math.factorial(n)) for n in orders]
        return np.stack(series, axis=1)

    def tables(self, coefficients: np.ndarray) -> np.ndarray:
        """The series of L, in the form that the kernels take, from a series of coefficients."""
        return propagate.tabulate(self.layout, coefficients)

    def multiply(self, table: np.ndarray, q: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """(L + shift)·q."""
        out = np.empty_like(q)
        propagate.multiply(self.layout, table[None], np.array([shift]), 1.0, q[None], out[None])
        return out

    def diagonal(self, coefficients: np.ndarray) -> np.ndarray:
        staying = coefficients.copy()
        staying[self.generator.channels : 2 * self.generator.channels] = 0
        return self.multiply(self.tables(staying[None])[0], self.alive.astype(coefficients.dtype))

    def shift_and_norm(self, coefficients: np.ndarray) -> tuple[float, float]:
        """The least shift that leaves L no negative entry, and the norm of the shifted L."""
        shift = -float(self.diagonal(coefficients)[self.alive].min())
        return shift, float(self.multiply(self.tables(coefficients[None])[0], self.alive.astype(float), shift).max())


def _arrange(terms: list[Term], size: int, d: int, alive: np.ndarray) -> tuple:
    """The `layout` that `kernels.exact.propagate` describes."""
    inner = 1
    while inner < size and d ** (inner + 1) <= min(_LONGEST_BLOCK, max(_SHORT_BLOCK, d**size // _FEWEST_BLOCKS)):
        inner += 1
    outer, block = size - inner, d**inner
    blocks = np.arange(d**outer)
    groups: dict[tuple[int, tuple[int, ...], bool], list[Term]] = defaultdict(list)
    groups[0, (), True] = []  # so that there is a table even if nothing can happen
    for term in terms:
        shift = index_shift(term.sites, term.change, size, d)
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
    return block, entries, slot, table.data, passes, plan[:, 1:].astype(np.uint32), alive
