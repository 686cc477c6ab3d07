"""The generator for the sum of two quantities that add up along the path."""

import numpy as np

from hpcstoch.exact.enumeration.jumps import Jumps
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.quantities import Quantity
from hpcstoch.operators.distinct import distinct_rows
from hpcstoch.operators.terms import Coefficients


class SummedJumps(Jumps):
    """The space must give its jumps in one order for every quantity."""

    def __init__(self, space: Space, first: Quantity | None, second: Quantity | None) -> None:
        super().__init__(space, first)
        other = Jumps(space, second)
        pairs, channel = distinct_rows(np.stack([self.channel, other.channel], axis=1))
        self.channel = channel.astype(np.int32)
        blank = np.zeros((self.generator.basis.size, self.size))
        self.accumulating = np.vstack(
            [each.accumulating if len(each.accumulating) else blank for each in (self, other)]
        )
        self.generator = _Summed(self.generator, other.generator, pairs)


class _Summed(Coefficients):
    """A channel is a pair of channels, and the last coefficients are those of the first and then of the second."""

    def __init__(self, first: Coefficients, second: Coefficients, pairs: np.ndarray) -> None:
        self.basis = first.basis
        self.model = first.model
        self.quantity = first.quantity or second.quantity
        self.channels = len(pairs)
        self._parts = (first, second)
        self._pairs = pairs

    def rates(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (rates, first), (_, second) = (part.rates(levels) for part in self._parts)
        own, other = self._pairs.T
        return rates[..., own], first[..., own] + second[..., other]

    def coefficients(self, times: np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        rates, increments = self.rates(self.basis.levels(times))
        arrivals = rates * np.exp(-s * increments) * (-increments) ** order
        first, second = (part.coefficients(times, s, order)[:, 2 * part.channels :] for part in self._parts)
        return np.hstack([rates * (order == 0), arrivals, first, second[:, 1:]])

    def kinks(self, end: float = np.inf, most: float = np.inf) -> np.ndarray | None:
        return self._parts[0].kinks(end, most)
