"""The sum that one guide serves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process, Product
from hpcstoch.model.quantities import AllIn, Event, Integral, Pin, Quantity, Threshold

_MOST_LEVELS = 8  # that one site adds to the order parameter


@dataclass(frozen=True, eq=False)
class Target(Content):
    """⟨e^{−sX + aM}⟩ at one time; with `until`, over the paths that have `met` that event, or that have not."""

    process: Process
    time: float
    quantity: Quantity | None = None
    s: float = 0.0
    a: float = 0.0
    until: Event | None = None  # but not that a site changes
    met: bool = False

    @property
    def tilted(self) -> bool:
        return bool(self.s or self.a or self.until)

    @property
    def fixed_start(self) -> bool:
        start = self.process.start
        return isinstance(start, Product) and bool(((start.probabilities > 0).sum(axis=1) == 1).all())

    @cached_property
    def order(self) -> np.ndarray:
        """What each state adds to the order parameter n, (1 or sites, d).

        It is what the event needs; or else an integrand that tells more than two ordered phases apart, or M, in steps.
        """
        model, event = self.process.model, self.until
        if isinstance(event, AllIn):
            return np.eye(model.d, dtype=np.int64)[event.state][None]
        if isinstance(event, Pin):
            return np.outer(np.arange(self.process.lattice.size) == event.site, np.arange(model.d) == event.state) * 1
        if event is None and model.d > 2 and isinstance(self.quantity, Integral):
            ordered = self.quantity.table[(np.arange(model.d),) * self.quantity.places.width]
            if np.ptp(ordered):
                return steps_of(tuple(ordered))[0][None]
        return steps_of(model.values)[0][None]

    @property
    def most_order(self) -> int:
        return int(self.order.max(axis=1).sum()) * (self.process.lattice.size if len(self.order) == 1 else 1)

    @property
    def over_at_once(self) -> bool:
        """Whether a fixed start has already met the event."""
        if not self.fixed_start:
            return False
        at_start = (self.order * np.exp(self.process.start_log_weights()[0])).sum(axis=1)
        return bool(self.ended[round(at_start.mean() * self.process.lattice.size)])

    @cached_property
    def ended(self) -> np.ndarray:
        """For each n, whether the event holds."""
        n, values = np.arange(self.most_order + 1), self.process.model.values
        if isinstance(self.until, Threshold):
            return self.until.met(self.process.lattice.size * min(values) + n * steps_of(values)[1])
        return (n == self.most_order) & (self.until is not None)


def steps_of(values: tuple[float, ...]) -> tuple[np.ndarray, float, bool]:
    """The values as whole steps above the least, the size of a step, and whether that is exact."""
    heights = np.array(values) - min(values)
    for levels in range(1, _MOST_LEVELS + 1):
        step = heights.max() / levels or 1.0
        if exact := np.allclose(heights / step, (heights / step).round(), rtol=0, atol=1e-9):
            break
    return (heights / step).round().astype(np.int64), step, exact
