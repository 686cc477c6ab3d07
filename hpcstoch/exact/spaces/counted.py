"""Configurations together with how far a count has come, so that an event of the count is one of the space."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.exact.spaces.space import JumpList, Space, Table
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import Count, PathQuantity, Quantity, Threshold
from hpcstoch.model.rewriting import parts_of
from hpcstoch.operators.jumps import fixed_increments


def path_events(*asked: object) -> list[Threshold]:
    """The events of the work, a count or an integral, anywhere within what is asked."""
    return [part for part in parts_of(asked) if isinstance(part, Threshold) and isinstance(part.of, PathQuantity)]


def direction(model: Model, quantity: Quantity) -> int | None:
    """+1 for a count that only rises by whole numbers, −1 for one that only falls so, and otherwise None."""
    increments = fixed_increments(model, quantity) if isinstance(quantity, Count) else None
    if increments is None or (increments != np.rint(increments)).any() or increments.min() < 0 < increments.max():
        return None
    return -1 if increments.min() < 0 else 1


def counters(model: Model, events: Iterable[Threshold]) -> dict[Quantity, int]:
    """For each count that has a direction, how many of its values settle all its events."""
    lengths: dict[Quantity, int] = {}
    for event in events:
        way = direction(model, event.of)
        assert way
        towards = event.at_least == (way > 0)
        last = (
            math.ceil(way * event.level - event.slack) if towards else math.floor(way * event.level + event.slack) + 1
        )
        lengths[event.of] = max(lengths.get(event.of, 1), last + 1)
    return lengths


@dataclass(frozen=True, eq=False)
class CountedSpace(Space):
    """A copy of `base` for each of the first values of a count. The last copy stands for all further ones."""

    base: Space  # whose jumps come in one order for every quantity
    count: Quantity
    copies: int

    @property
    def size(self) -> int:
        return self.copies * self.base.size

    def configurations(self, numbers: np.ndarray) -> np.ndarray:
        return self.base.configurations(numbers % self.base.size)

    def states(self, site: int) -> np.ndarray:
        return np.tile(self.base.states(site), self.copies)

    def summed(self, tables: Iterable[Table]) -> np.ndarray:
        return np.tile(self.base.summed(tables), self.copies)

    def marginal(self, weights: np.ndarray, sites: tuple[int, ...]) -> np.ndarray:
        return self.base.marginal(weights.reshape(self.copies, -1).sum(axis=0), sites)

    def values(self, quantity: Quantity, t: float = 0.0) -> np.ndarray:
        if quantity != self.count:
            return np.tile(self.base.values(quantity, t), self.copies)
        return np.repeat(np.arange(self.copies) * float(direction(self.process.model, quantity) or 0), self.base.size)

    def jumps(self, quantity: Quantity | None) -> JumpList:
        base = replace(self.base, process=self.process)
        counting = base.jumps(self.count)
        increments = counting.generator.rates(counting.generator.basis.levels(0.0))[1]
        steps = np.abs(increments).clip(max=self.copies).astype(np.int32)[counting.channel]
        jumps = base.jumps(quantity)
        copy = np.arange(self.copies, dtype=np.int32)[:, None]
        source = copy * base.size + jumps.source
        target = np.minimum(copy + steps, self.copies - 1) * base.size + jumps.target
        return JumpList(jumps.generator, source.ravel(), target.ravel(), np.tile(jumps.channel, self.copies))
