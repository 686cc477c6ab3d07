"""Every jump between two configurations, and the generator as a matrix made of them.

That is kept as the untilted jumps, which conserve probability exactly, and what the tilt adds. The small difference
between a large inflow and a large outflow then need not be found by rounding both.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from hpcstoch.exact.enumeration import series
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.quantities import Event, Quantity, SiteChanges


class Jumps:
    """Jump j leads from source[j] to target[j] through channel[j]. It is `fatal` if it is the event, or leads to it.

    None leaves a configuration that is the event.
    """

    def __init__(self, space: Space, quantity: Quantity | None = None, until: Event | None = None) -> None:
        found = space.jumps(quantity)
        self.space = space
        self.size = space.size
        self.generator = found.generator
        self.alive = ~space.meets(until)
        kept = slice(None) if self.alive.all() else self.alive[found.source]
        self.source = found.source[kept]
        self.target = found.target[kept]
        self.channel = found.channel[kept]
        self.fatal = self.cause(until)

    def cause(self, event: Event | None) -> np.ndarray:
        """Whether each jump is the event, or leads to it."""
        if isinstance(event, SiteChanges):
            states = self.space.states(event.site)
            return states[self.source] != states[self.target]
        return np.zeros(len(self.source), bool) if event is None else self.space.meets(event)[self.target]

    @cached_property
    def accumulating(self) -> np.ndarray:
        return self.space.accumulating(self.generator.quantity)

    def channel_rates(self, t: float) -> np.ndarray:
        return self.generator.rates(self.generator.basis.levels(t))[0]

    def rates(self, t: float) -> tuple[csr_matrix, np.ndarray]:
        """The untilted rates [to, from] of jumps that are not fatal, and each configuration's rate of the others."""
        return self.rates_from(self.channel_rates(t))

    def rates_from(self, of_channels: np.ndarray) -> tuple[csr_matrix, np.ndarray]:
        rates = of_channels[self.channel]
        kept = (rates > 0) & ~self.fatal & (self.source != self.target)
        matrix = csr_matrix((rates[kept], (self.target[kept], self.source[kept])), (self.size,) * 2)
        return matrix, np.bincount(self.source[self.fatal], rates[self.fatal], self.size).astype(float)

    def coefficients(self, t: float | np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        """The generator's, as Taylor coefficients of this order in δ for the tilt s − δ; (*t.shape, coefficients)."""
        derivatives = self.generator.coefficients(np.atleast_1d(t), s, order).reshape(*np.shape(t), -1)
        return derivatives * (-1) ** order / math.factorial(order)

    def matrix(self, coefficients: np.ndarray) -> csr_matrix:
        """L[to, from] for these coefficients, with no zeros stored."""
        escapes, arrivals, accumulating = np.split(coefficients, np.array([1, 2]) * self.generator.channels)
        diagonal = accumulating[1 : 1 + len(self.accumulating)] @ self.accumulating
        if escapes.any():
            diagonal -= np.bincount(self.source, escapes.real[self.channel], self.size)
        own = np.arange(self.size, dtype=np.int32)
        entries = np.append(arrivals[self.channel] * ~self.fatal, diagonal)
        matrix = csr_matrix((entries, (np.append(self.target, own), np.append(self.source, own))), (self.size,) * 2)
        matrix.eliminate_zeros()
        return matrix


class Race(Jumps):
    """Jumps until either of two events. The paths that meet `until` no later than `before` gather in one more state."""

    def __init__(self, space: Space, until: Event | None, before: Event) -> None:
        super().__init__(space, None, until)
        running = ~space.meets(before)
        kept = running[self.source]
        self.winners = self.size
        lost = self.cause(before) & ~self.fatal
        self.source = self.source[kept]
        self.target = np.where(self.fatal, np.int32(self.winners), self.target)[kept]
        self.channel = self.channel[kept]
        self.fatal = lost[kept]
        self.alive = np.append(self.alive & running, True)
        self.size += 1
        self.accumulating = np.empty((0, self.size))


class Entries(NamedTuple):
    """At some times. `weights` and `diagonal` are series in δ, for the tilt s − δ."""

    rates: np.ndarray  # (times, jumps)
    weights: np.ndarray  # (orders, times, jumps): the series of e^{−s·increment}, or 0 for a fatal jump
    gains: np.ndarray  # (times, jumps): the first of those less 1, without cancellation
    diagonal: np.ndarray  # (orders, times, members): −s·dX/dt


class Matrix:
    """The jumps from the configurations `members`. One that leads elsewhere counts as fatal.

    The transpose of an untilted generator is that of the jumps turned round, plus inflow − outflow on its diagonal.
    """

    def __init__(self, jumps: Jumps, members: np.ndarray, transposed: bool = False) -> None:
        self.generator = jumps.generator
        self.members = members
        self.size = len(members)
        position = np.full(jumps.size, -1)
        position[members] = np.arange(self.size)
        source, target = position[np.array([jumps.source, jumps.target])[:: -1 if transposed else 1]]
        own = source >= 0
        self.source = source[own]
        self._channel = jumps.channel[own]
        self._arrives = ~jumps.fatal[own] & (target[own] >= 0)
        self.leaks = ~jumps.fatal[own] & ~self._arrives
        self._target = np.where(self._arrives, target[own], self.source)
        self._accumulating = jumps.accumulating[:, members]
        self._into = self._counting(self._target, np.arange(len(self.source)), len(self.source))
        leaving = self._counting(self.source, np.arange(len(self.source)), len(self.source))
        self._net = (self._into - leaving).astype(np.longdouble)
        self._imbalance = None
        if transposed:
            inflow = self._counting(self.source, self._channel, self.generator.channels)
            outflow = self._counting(target[target >= 0], jumps.channel[target >= 0], self.generator.channels)
            self._imbalance = inflow - outflow

    def entries(self, times: np.ndarray, s: complex, order: int) -> Entries:
        generator = self.generator
        levels = generator.basis.levels(times)
        of_channels, increments = generator.rates(levels)
        rates = of_channels[:, self._channel]
        increments = np.where(rates > 0, increments[:, self._channel], 0.0)
        weights = series.exponential(increments, order) * np.exp(-s * increments) * self._arrives
        gains = np.where(self._arrives, np.expm1(-s * increments), -1.0)
        speeds = np.zeros((len(times), self.size))
        if len(self._accumulating):
            speeds -= generator.coefficients(times, 0.0, 1)[:, -len(self._accumulating) :] @ self._accumulating
        diagonal = np.multiply.outer([-s, 1.0, *[0.0] * order][: 1 + order], speeds)
        if self._imbalance is not None:
            diagonal[0] += (self._imbalance @ of_channels.T).T
        return Entries(rates, weights, gains, diagonal)

    def matrices(self, entries: Entries, time: int = 0) -> list[csr_matrix]:
        """The series of L at one of the times."""
        rates = entries.rates[time]
        diagonals = entries.diagonal[:, time].copy()
        diagonals[0] -= np.bincount(self.source, rates, self.size)
        own = np.arange(self.size)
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

    def _counting(self, rows: np.ndarray, columns: np.ndarray, width: int) -> csr_matrix:
        return csr_matrix((np.ones(len(rows)), (rows, columns)), (self.size, width))
