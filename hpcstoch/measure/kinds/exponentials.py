"""Exponential averages, which a few rare paths dominate."""

from dataclasses import dataclass, replace

from hpcstoch.measure.evolution import Probe, Tilt
from hpcstoch.measure.formula import Formula, Source
from hpcstoch.measure.observable import Keys, Kind, job_kind, job_kinds_of_quantities
from hpcstoch.measure.ranges import extremes
from hpcstoch.measure.readouts import LogSums, pins_of, tilt_of
from hpcstoch.problem.model import Bath
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Pin, Quantity, Work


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
        return _scaled(self.a, extremes(process, None, t))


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
        return _scaled(-self.s, extremes(process, self.quantity, t))


def _scaled(factor: float, ends: tuple[float, float]) -> tuple[float, float]:
    low, high = sorted(factor * end if factor else 0.0 for end in ends)
    return low, high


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
job_kinds_of_quantities(
    "exp_{}", "s given", lambda keys, x: Exponential(x, keys.number("s"), keys.given()), "count", "integral"
)
