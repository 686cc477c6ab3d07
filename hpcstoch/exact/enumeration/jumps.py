"""Every jump between two configurations, listed, and the generator as a matrix made of them.

That is kept as the untilted jumps, which conserve probability exactly, and what the tilt adds. The small difference
between a large inflow and a large outflow then need not be found by rounding both.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from hpcstoch.exact.enumeration import series
from hpcstoch.exact.enumeration.configurations import index_shift, meets
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Event, Quantity, SiteChanges
from hpcstoch.operators.terms import Generator


class Jumps:
    """Rule j leads from source[j] to target[j] through channel[j]. It is `fatal` if it is the event, or leads to it."""

    def __init__(self, process: Process, quantity: Quantity | None = None, until: Event | None = None) -> None:
        self.generator = Generator(process.lattice, process.model, quantity)
        sites, d = process.lattice.size, process.model.d
        self.size, self.alive = d**sites, ~meets(process, until)
        self._shape, self._states = (d,) * sites, np.indices((d,) * sites, sparse=True)
        watched = until.site if isinstance(until, SiteChanges) else -1
        parts = [(np.empty(0, np.int32),) * 3 + (np.empty(0, bool),)]
        for some in self.generator.transitions:
            for place, pattern in zip(some.sites, some.pattern, strict=True):
                channel = self._spread(some.channel[pattern].astype(np.int32), tuple(place))
                source = np.flatnonzero((channel >= 0) & self.alive).astype(np.int32)
                target = source + np.int32(index_shift(place, some.change, sites, d))
                fatal = ~self.alive[target] | bool(np.compress(place == watched, some.change).any())
                parts.append((source, target, channel[source], fatal))
        self.source, self.target, self.channel, self.fatal = map(np.concatenate, zip(*parts, strict=True))

    @cached_property
    def accumulating(self) -> np.ndarray:
        """The diagonal that each of the last coefficients multiplies, those of an integral and of the work."""
        first = 2 * self.generator.channels
        diagonals = np.zeros((1 + self.generator.basis.size, self.size))
        for term in self.generator.terms:
            if (slot := int(term.slot.flat[0])) >= first:
                diagonals[slot - first] += self._spread(term.weight, term.sites)
        return diagonals

    def rates(self, t: float) -> tuple[csr_matrix, np.ndarray]:
        """The untilted rates [to, from] of jumps that are not fatal, and each configuration's rate of the others."""
        rates = self.generator.rates(self.generator.basis.levels(np.array([t])))[0][0][self.channel]
        kept = (rates > 0) & ~self.fatal
        matrix = csr_matrix((rates[kept], (self.target[kept], self.source[kept])), (self.size,) * 2)
        return matrix, np.bincount(self.source[self.fatal], rates[self.fatal], self.size).astype(float)

    def _spread(self, table: np.ndarray, sites: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(table[tuple(self._states[site] for site in sites)], self._shape).ravel()


class Entries(NamedTuple):
    """At some times. The last two are series in δ, for the tilt s − δ."""

    rates: np.ndarray  # (times, jumps)
    weights: np.ndarray  # (orders, times, jumps): the series of e^{−s·increment}, or 0 for a fatal jump
    gains: np.ndarray  # (times, jumps): the first of those less 1, without cancellation
    diagonal: np.ndarray  # (orders, times, members): −s·dX/dt


class Matrix:
    """The jumps from the configurations `members`. One that leads elsewhere counts as fatal."""

    def __init__(self, jumps: Jumps, members: np.ndarray) -> None:
        self.generator, self.members, self.size = jumps.generator, members, len(members)
        position = np.full(jumps.size, -1)
        position[members] = np.arange(self.size)
        own = position[jumps.source] >= 0
        self.source, self._channel = position[jumps.source[own]], jumps.channel[own]
        self._arrives = ~jumps.fatal[own] & (position[jumps.target[own]] >= 0)
        self.leaks = ~jumps.fatal[own] & ~self._arrives
        self._target = np.where(self._arrives, position[jumps.target[own]], self.source)
        self._accumulating = jumps.accumulating[:, members]
        shape, each = (self.size, len(self.source)), np.arange(len(self.source))
        self._into = csr_matrix((np.ones(len(each)), (self._target, each)), shape)
        self._net = (self._into - csr_matrix((np.ones(len(each)), (self.source, each)), shape)).astype(np.longdouble)

    def entries(self, times: np.ndarray, s: complex, order: int) -> Entries:
        generator = self.generator
        rates, increments = (part[:, self._channel] for part in generator.rates(generator.basis.levels(times)))
        increments = np.where(rates > 0, increments, 0.0)
        slopes = generator.basis.work_slopes(generator.quantity, times)
        speeds = np.hstack([np.ones((len(times), 1)), slopes]) @ self._accumulating
        weights = series.exponential(increments, order) * np.exp(-s * increments) * self._arrives
        gains = np.where(self._arrives, np.expm1(-s * increments), -1.0)
        return Entries(rates, weights, gains, np.multiply.outer([-s, 1.0, *[0.0] * order][: 1 + order], speeds))

    def matrices(self, entries: Entries, time: int = 0) -> list[csr_matrix]:
        """The series of L at one of the times."""
        rates, diagonals, own = entries.rates[time], entries.diagonal[:, time].copy(), np.arange(self.size)
        diagonals[0] -= np.bincount(self.source, rates, self.size)
        where = np.append(self._target, own), np.append(self.source, own)
        parts = zip(entries.weights[:, time], diagonals, strict=True)
        return [
            csr_matrix((np.append(rates * weights, diagonal), where), (self.size,) * 2) for weights, diagonal in parts
        ]

    def column_sums(self, entries: Entries, time: int = 0) -> np.ndarray:
        """Those of L: the rate at which each configuration gains weight."""
        sums = entries.diagonal[0, time].astype(entries.gains.dtype)
        np.add.at(sums, self.source, entries.rates[time] * entries.gains[time])
        return sums

    def apply(self, entries: Entries, q: np.ndarray) -> np.ndarray:
        """L·q at each time, for a series q (orders, times, members). The fluxes are summed in extended precision."""
        fluxes = q[..., self.source] * entries.rates
        tilted = series.product([entries.gains, *entries.weights[1:]], fluxes)
        flat = (q.shape[0] * q.shape[1], -1)
        moved = self._net @ fluxes.reshape(flat).T + self._into @ tilted.reshape(flat).T
        return moved.T.astype(q.dtype).reshape(q.shape) + series.product(entries.diagonal, q)
