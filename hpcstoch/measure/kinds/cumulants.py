"""The mean, the variance and higher cumulants of a quantity X: derivatives of ln⟨e^{−sX}⟩ by −s."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from hpcstoch.measure.evolution import Probe, Tilt
from hpcstoch.measure.formula import Formula, Reading, Source, Value
from hpcstoch.measure.observable import ANYTHING, Keys, Kind, job_kinds_of_quantities
from hpcstoch.measure.ranges import extremes
from hpcstoch.measure.readouts import pins_of
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Pin, Quantity

HIGHEST_ORDER = 4


class CarriedCumulant(Formula):
    """The cumulant that an evolution has carried along."""

    def __init__(self, quantity: Quantity, order: int, s: float, given: Pin | None) -> None:
        self.sources, self.order = (Source(Tilt(quantity, s, order), Probe(pins=pins_of(given))),), order

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (reading,), column = readings, [self.order - 1]
        return reading.as_mean(reading.cumulants[:, column], reading.cumulant_error[:, column])


@dataclass(frozen=True, eq=False)
class Mean(Kind):
    quantity: Quantity
    given: Pin | None = None

    order: ClassVar[int] = 1
    s: ClassVar[float] = 0.0

    def formula(self, process: Process) -> Formula:
        return CarriedCumulant(self.quantity, self.order, self.s, self.given)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return _bounds(self.order, *extremes(process, self.quantity, t))


@dataclass(frozen=True, eq=False)
class Variance(Mean):
    order = 2


@dataclass(frozen=True, eq=False)
class Cumulant(Kind):
    """The cumulant of this order, over paths weighted by e^{−sX}."""

    quantity: Quantity
    order: int
    s: float = 0.0
    given: Pin | None = None

    def formula(self, process: Process) -> Formula:
        return CarriedCumulant(self.quantity, self.order, self.s, self.given)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return _bounds(self.order, *extremes(process, self.quantity, t))


def _bounds(order: int, low: float, high: float) -> tuple[float, float]:
    if order > 1 and low == high:
        return 0.0, 0.0
    if order == 2:
        return 0.0, (high - low) ** 2 / 4 if math.isfinite(high - low) else math.inf
    return (low, high) if order == 1 else ANYTHING


def _cumulant(keys: Keys, quantity: Quantity) -> Kind:
    order, s = keys.integer("order", least=1, most=HIGHEST_ORDER), keys.number("s", 0)
    if s == 0 and order <= 2:
        return (Mean if order == 1 else Variance)(quantity, keys.given())
    return Cumulant(quantity, order, s, keys.given())


job_kinds_of_quantities("{}_mean", "given", lambda keys, quantity: Mean(quantity, keys.given()))
job_kinds_of_quantities("{}_variance", "given", lambda keys, quantity: Variance(quantity, keys.given()))
job_kinds_of_quantities("{}_cumulant", "order s given", _cumulant)
