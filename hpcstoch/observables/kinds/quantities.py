"""Exponential averages, which a few rare paths dominate, and cumulants: the derivatives of ln⟨e^{−sX}⟩ by −s."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hpcstoch.model.model import Bath
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Pin, Quantity, Work
from hpcstoch.observables.evolution import Probe, Tilt
from hpcstoch.observables.formula import Formula, Reading, Source, Value
from hpcstoch.observables.observable import ANYTHING, Keys, Kind, job_kind, job_kinds_of_quantities
from hpcstoch.observables.ranges import extremes, scaled
from hpcstoch.observables.readouts import LogSums, pins_of, tilt_of

HIGHEST_ORDER = 4


class CarriedCumulant(Formula):
    """The cumulant that an evolution has carried along."""

    def __init__(self, quantity: Quantity, order: int, s: float, given: Pin | None) -> None:
        self.sources, self.order = (Source(Tilt(quantity, s, order), Probe(pins=pins_of(given))),), order

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (reading,), column = readings, [self.order - 1]
        return reading.as_mean(reading.cumulants[:, column], reading.cumulant_error[:, column])


class _OfOrder(Kind):
    quantity: Quantity
    given: Pin | None
    order: int
    s: float

    def formula(self, process: Process) -> Formula:
        return CarriedCumulant(self.quantity, self.order, self.s, self.given)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        low, high = extremes(process, self.quantity, t)
        if self.order == 1:
            return low, high
        if self.order == 2:
            return 0.0, (high - low) ** 2 / 4
        return (0.0, 0.0) if low == high else ANYTHING


@dataclass(frozen=True, eq=False)
class Mean(_OfOrder):
    quantity: Quantity
    given: Pin | None = None

    order, s = 1, 0.0


@dataclass(frozen=True, eq=False)
class Variance(Mean):
    order = 2


@dataclass(frozen=True, eq=False)
class Cumulant(_OfOrder):
    """The cumulant of this order, over paths weighted by e^{−sX}."""

    quantity: Quantity
    order: int
    s: float = 0.0
    given: Pin | None = None


def _cumulant(keys: Keys, quantity: Quantity) -> Kind:
    order, s = keys.integer("order", least=1, most=HIGHEST_ORDER), keys.number("s", 0)
    if s == 0 and order <= 2:
        return (Mean if order == 1 else Variance)(quantity, keys.given())
    return Cumulant(quantity, order, s, keys.given())


@dataclass(frozen=True, eq=False)
class ExpMagnetization(Kind):
    """⟨e^{aM}⟩."""

    a: float
    given: Pin | None = None

    logarithmic = True

    def squared(self) -> "ExpMagnetization":
        return replace(self, a=2 * self.a)

    @property
    def source(self) -> Source:
        return Source(Tilt(), Probe(self.a, pins_of(self.given)))

    def formula(self, process: Process) -> Formula:
        return LogSums.given([(1, self.source)], self.given, -1)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return scaled(self.a, extremes(process, None, t))


@dataclass(frozen=True, eq=False)
class Exponential(Kind):
    """⟨e^{−sX}⟩ of a quantity X; for the work, s = kβ, and for the reduced work, s = k."""

    quantity: Quantity
    s: float
    given: Pin | None = None

    logarithmic = True

    def squared(self) -> "Exponential":
        return replace(self, s=2 * self.s)

    @property
    def source(self) -> Source:
        return Source(tilt_of(self.quantity, self.s), Probe(pins=pins_of(self.given)))

    def formula(self, process: Process) -> Formula:
        return LogSums.given([(1, self.source)], self.given, -1)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return scaled(-self.s, extremes(process, self.quantity, t))


def _exponential(keys: Keys, quantity: Quantity) -> Exponential:
    return Exponential(quantity, keys.number("s"), keys.given())


def _exp_work(keys: Keys) -> Exponential:
    work, k, model = keys.work(), keys.number("k", 1), keys.process.model
    if not isinstance(model.beta, Bath):
        return Exponential(work, k * model.beta, keys.given())
    if model.freezes or not model.beta.parameter.uniform:
        why = "reaches 0" if model.freezes else "differs between sites"
        raise keys.refuse(f"exp_work weights by βE, which has no meaning where the temperature {why}")
    return Exponential(Work(reduced=True), k, keys.given())


job_kind("exp_magnetization", "a given", lambda keys: ExpMagnetization(keys.number("a", 1), keys.given()))
job_kind("exp_work", "k given", _exp_work)
job_kinds_of_quantities("exp_{}", "s given", _exponential, "count", "integral")
job_kinds_of_quantities("{}_mean", "given", lambda keys, quantity: Mean(quantity, keys.given()))
job_kinds_of_quantities("{}_variance", "given", lambda keys, quantity: Variance(quantity, keys.given()))
job_kinds_of_quantities("{}_cumulant", "order s given", _cumulant)
