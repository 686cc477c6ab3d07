"""The statistics of any quantity: ⟨e^{−sX}⟩, and the cumulants, which are the derivatives of its logarithm by −s."""

from dataclasses import dataclass, replace

from hpcstoch.model.model import Bath
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Condition, Quantity, Work
from hpcstoch.observables.formula import Formula, Source
from hpcstoch.observables.observable import ANYTHING, Keys, Kind, job_kind
from hpcstoch.observables.ranges import extremes, known_mean, scaled
from hpcstoch.observables.readouts import LogSums, cumulant_formula, exponential_source

HIGHEST_ORDER = 4


class _OfOrder(Kind):
    quantity: Quantity
    given: Condition | None
    order: int
    s: float

    names_all_it_reads = True

    def formula(self, process: Process) -> Formula:
        return cumulant_formula(self.quantity, self.order, self.s, self.given)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        low, high = extremes(process, self.quantity, t)
        if self.order == 1:
            mean = None if self.given or self.s else known_mean(process, self.quantity, t)
            return (low, high) if mean is None else (mean, mean)
        if self.order == 2:
            return 0.0, (high - low) ** 2 / 4
        return (0.0, 0.0) if low == high else ANYTHING


@dataclass(frozen=True, eq=False)
class Mean(_OfOrder):
    quantity: Quantity
    given: Condition | None = None

    order = 1
    s = 0.0


@dataclass(frozen=True, eq=False)
class Cumulant(_OfOrder):
    """The cumulant of this order, over paths weighted by e^{−sX}."""

    quantity: Quantity
    order: int
    s: float = 0.0
    given: Condition | None = None


@dataclass(frozen=True, eq=False)
class Exponential(Kind):
    """⟨e^{−sX}⟩, which a few rare paths dominate. For the work, s = kβ; for the reduced work, s = k."""

    quantity: Quantity
    s: float
    given: Condition | None = None

    logarithmic = names_all_it_reads = True

    def squared(self) -> "Exponential":
        return replace(self, s=2 * self.s)

    @property
    def source(self) -> Source:
        return exponential_source(self.quantity, self.s).given(self.given)

    def formula(self, process: Process) -> Formula:
        return LogSums.given([(1, self.source)], self.given, -1)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return scaled(-self.s, extremes(process, self.quantity, t))


def _cumulant(keys: Keys) -> Kind:
    quantity = keys.quantity()
    order = keys.integer("order", least=1, most=HIGHEST_ORDER)
    s = keys.number("s", 0)
    return Mean(quantity, keys.given()) if (order, s) == (1, 0) else Cumulant(quantity, order, s, keys.given())


def exp_work(keys: Keys) -> Exponential:
    """⟨e^{−kβW}⟩."""
    work, k, model = keys.quantity(), keys.number("k", 1), keys.process.model
    if not isinstance(model.beta, Bath):
        return Exponential(work, k * model.beta, keys.given())
    if model.freezes or not model.beta.parameter.uniform:
        why = "reaches 0" if model.freezes else "differs between sites"
        raise keys.refuse(f"exp_work weights by βE, which has no meaning where the temperature {why}")
    return Exponential(Work(reduced=True), k, keys.given())


def exp_magnetization(keys: Keys) -> Exponential:
    """⟨e^{aM}⟩."""
    return Exponential(keys.quantity(), 0.0 - keys.number("a", 1), keys.given())


job_kind("mean", "of sites given", lambda keys: Mean(keys.quantity(), keys.given()))
job_kind("variance", "of sites given", lambda keys: Cumulant(keys.quantity(), 2, 0.0, keys.given()))
job_kind("cumulant", "of sites order s given", _cumulant)
job_kind("exp", "of sites s given", lambda keys: Exponential(keys.quantity(), keys.number("s"), keys.given()))
