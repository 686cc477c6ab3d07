"""All d^N configurations. A configuration's number has site 0 as its leading digit, so none is written out."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpcstoch.exact.spaces.space import JumpList, Space, Table
from hpcstoch.model.quantities import Quantity
from hpcstoch.operators.terms import Generator


@dataclass(frozen=True, eq=False)
class ProductSpace(Space):
    @property
    def d(self) -> int:
        return self.process.model.d

    @property
    def sites(self) -> int:
        return self.process.lattice.size

    @property
    def size(self) -> int:
        return self.d**self.sites

    def shift(self, sites: Iterable[int], change: Iterable[int]) -> int:
        """What a change of these sites' states adds to the number."""
        return sum(step * self.d ** (self.sites - 1 - site) for site, step in zip(sites, change, strict=True))

    def configurations(self, numbers: np.ndarray) -> np.ndarray:
        digits = self.d ** np.arange(self.sites)[::-1]
        return (numbers[:, None] // digits % self.d).astype(np.min_scalar_type(self.d))

    def states(self, site: int) -> np.ndarray:
        return self._spread((site,), np.arange(self.d, dtype=np.min_scalar_type(self.d)))

    def summed(self, tables: Iterable[Table]) -> np.ndarray:
        """From the last site to the first, so that a table is added only over the sites from its own on."""
        beginning_at = defaultdict(list)
        for sites, table in tables:
            beginning_at[min(sites)].append((sites, table))
        total = np.zeros(1)
        for site in reversed(range(self.sites)):
            own = sum((table for sites, table in beginning_at[site] if len(sites) == 1), np.zeros(self.d))
            total = (own[:, None] + total).ravel()
            for sites, table in beginning_at[site]:
                if len(sites) > 1:
                    shape, aligned = self._aligned(sites, table, site)
                    total.reshape(shape)[...] += aligned
        return total

    def marginal(self, weights: np.ndarray, sites: tuple[int, ...]) -> np.ndarray:
        d = self.d
        first = min(sites)
        rest = weights.reshape(d**first, -1).sum(axis=0)
        if len(sites) == 1:
            return rest.reshape(d, -1).sum(axis=1)
        pair = rest.reshape(d, d ** (max(sites) - first - 1), d, -1).sum(axis=(1, 3))
        return pair if sites[0] == first else pair.T

    def jumps(self, quantity: Quantity | None) -> JumpList:
        generator = Generator(self.process.lattice, self.process.model, quantity)
        parts = [(np.empty(0, np.int32),) * 3]
        for some in generator.transitions:
            for sites, pattern in zip(some.sites.tolist(), some.pattern, strict=True):
                channel = self._spread(tuple(sites), some.channel[pattern].astype(np.int32))
                source = np.flatnonzero(channel >= 0).astype(np.int32)
                parts.append((source, source + np.int32(self.shift(sites, some.change)), channel[source]))
        return JumpList(generator, *map(np.concatenate, zip(*parts, strict=True)))

    def _spread(self, sites: tuple[int, ...], table: np.ndarray) -> np.ndarray:
        shape, aligned = self._aligned(sites, table, 0)
        return np.broadcast_to(aligned, shape).ravel()

    def _aligned(self, sites: tuple[int, ...], table: np.ndarray, first: int) -> tuple[list[int], np.ndarray]:
        """A shape for the sites from `first` on, with an axis for each of `sites`; and the table to broadcast to it."""
        gaps = np.diff([first - 1, *sorted(sites), self.sites]) - 1
        shape = [length for gap in gaps.tolist() for length in (self.d**gap, self.d)][:-1]
        return shape, table.transpose(np.argsort(sites)).reshape([1, self.d] * len(sites) + [1])
