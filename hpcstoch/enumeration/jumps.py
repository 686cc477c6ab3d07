"""Every jump between two configurations, listed, for the methods that need the generator as a matrix."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from hpcstoch.enumeration.configurations import meets
from hpcstoch.generator.terms import Generator
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Event, Quantity, SiteChanges


class Jumps:
    """Jump j leads from source[j] to target[j] through channel[j]. It is `fatal` if it is the event, or leads to it."""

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
                target = source + np.int32(np.dot(some.change, d ** (sites - 1 - place)))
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

    def rates(self, t: float, before: bool = False) -> tuple[csr_matrix, np.ndarray]:
        """The untilted rates [to, from] of jumps that are not fatal, and each configuration's rate of the others."""
        rates = self.generator.rates(self.generator.basis.levels(np.array([t]), before))[0][0][self.channel]
        kept = (rates > 0) & ~self.fatal
        matrix = csr_matrix((rates[kept], (self.target[kept], self.source[kept])), (self.size,) * 2)
        return matrix, np.bincount(self.source[self.fatal], rates[self.fatal], self.size).astype(float)

    def _spread(self, table: np.ndarray, sites: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(table[tuple(self._states[site] for site in sites)], self._shape).ravel()
