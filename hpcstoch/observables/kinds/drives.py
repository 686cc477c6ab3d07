"""Observables of the model's settings: a drive's knots, and the derivatives of another observable by any of them."""

from dataclasses import dataclass, replace

from hpcstoch.model.drive import Knots
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import ENERGY
from hpcstoch.model.rewriting import parts_of
from hpcstoch.model.setting import Setting
from hpcstoch.observables.formula import Formula
from hpcstoch.observables.gradients import ByKnots, moves_energy
from hpcstoch.observables.kinds.free_energy import DissipatedWork, ReversibleRatio
from hpcstoch.observables.kinds.statistics import Mean
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import Keys, Kind, job_kind
from hpcstoch.observables.readouts import CarriedCumulant, StateCumulant


@dataclass(frozen=True, eq=False)
class Sensitivity(Kind):
    """The derivatives of `of` by the entries of a setting; of its logarithm, if a tolerance bounds that.

    No method sees it: `methods.sensitivities` asks for one of the next two kinds in its place, or takes differences.
    """

    of: Kind
    by: Setting
    elastic: bool = False  # they are d ln|of| / d ln|setting|

    @property
    def timeless(self) -> bool:  # type: ignore[override]
        return self.of.timeless

    @property
    def has_places(self) -> bool:  # type: ignore[override]
        return self.by.at != (None,)

    @property
    def needs_start(self) -> bool:
        return self.of.needs_start

    @property
    def rests_on(self) -> tuple[Kind, ...]:
        return (self.of,)

    def row_count(self, process: Process) -> int:
        return len(self.by.at)


@dataclass(frozen=True, eq=False)
class TimelessGradient(Kind):
    """As `Gradient`, for an `of` that belongs to no record time. `at` numbers the values from 0."""

    of: Kind
    knots: tuple[Knots, ...]
    of_logarithm: bool = False

    timeless = has_places = True

    @property
    def needs_start(self) -> bool:
        return self.of.needs_start

    @property
    def rests_on(self) -> tuple[Kind, ...]:
        return (self.of,)

    def row_count(self, process: Process) -> int:
        return sum(len(some.directions) for some in self.knots)

    def needs(self, process: Process) -> set[Need]:
        return self.of.needs(process) | {Need.TIMELESS_GRADIENTS}


@dataclass(frozen=True, eq=False)
class Gradient(Kind):
    """The derivatives of `of` at time t by each knot's value; of its logarithm, if a tolerance bounds that."""

    of: Kind
    knots: tuple[Knots, ...]
    at: tuple[float, ...]  # of each row
    time: float  # the last record time, the only one for which it has rows
    rough: bool = False  # spare the runs that would show the error of a difference in s or a
    of_logarithm: bool = False  # of ln|of|, though no tolerance bounds that

    has_places = True

    @property
    def rests_on(self) -> tuple[Kind, ...]:
        return (self.of,)

    def formula(self, process: Process) -> Formula:
        inner = self.of.formula(process)
        assert inner is not None
        named = {curve.name: curve for curve in process.model.curves if curve.name}
        knots = tuple(replace(some, curve=named.get(some.curve.name, some.curve)) for some in self.knots)
        return ByKnots(inner, knots, self.at, process, self.time, self.rough, self.of_logarithm)


def without_gradient(of: Kind, knots: tuple[Knots, ...], process: Process, time: float) -> str | None:
    """Why this observable has no gradient by these knots, or None if it has one."""
    if of.timeless:
        return "it belongs to no record time; name an observable that does, such as a survival or a count's mean"
    if of.has_places:
        return "it has a row for each of many places or values; name one number, such as a probability"
    formula = of.formula(process)
    if formula is None:
        return "it does not depend on the course of the drive"
    if not isinstance(formula, StateCumulant | CarriedCumulant) and any(
        source.probe.moments or source.tilt.order for source in formula.sources
    ):
        return "a covariance has none"
    directions = [direction for some in knots for direction in some.directions]
    moves_start = any(direction.initial for direction in directions)
    if isinstance(of, DissipatedWork | ReversibleRatio) and (moves_start or any(d(time) for d in directions)):
        return "its equilibrium term would change with the knots too; use work_mean or exp_work"
    is_mean = isinstance(of, Mean) and of.quantity == ENERGY and ENERGY not in parts_of(of.given)
    if _reads_energy(formula) and not is_mean and moves_energy(process, knots):
        return "of an energy that changes with the drive, only the mean has one"
    return None


def _reads_energy(formula: Formula) -> bool:
    """Whether a sum depends on the drive through the energy's own value, and not only through the rates."""
    for source in formula.sources:
        parts = (source.probe, source.tilt.quantity, source.tilt.until, *source.probe.factors)
        parts += tuple(factor for _, factor in source.tilt.inserted)
        if any(getattr(part, "of", None) == ENERGY for part in parts):
            return True
    return False


@dataclass(frozen=True, eq=False)
class Supplied(Kind):
    """A kind whose rows come from the job or from the optimiser, and need no sum."""

    has_places = True

    def needs(self, process: Process) -> set[Need]:
        return set()


@dataclass(frozen=True, eq=False)
class Protocol(Supplied):
    """The value of each knot of a drive, with the knot's time in `at`."""

    key: str  # of a free drive; empty for a table
    at: tuple[float, ...]
    values: tuple[float, ...]
    tau: float


@dataclass(frozen=True, eq=False)
class Descent(Supplied):
    """The best value of the objective after each evaluation on the way to the optimum."""


@dataclass(frozen=True, eq=False)
class LinearRamp(Supplied):
    """The objective for drives that run straight from `from` to `to`."""

    has_places = False


def _gradient(keys: Keys) -> Kind:
    of = keys.sibling()
    elastic = keys.flag("logarithmic")
    if of.has_places:
        raise keys.refuse("has a row for each of many places or values; name one number, such as a probability", "of")
    if isinstance(of, Sensitivity | Supplied):
        raise keys.refuse("is derived from the model's settings itself, and has no gradient", "of")
    by_knots = _by_knots(keys, of) if keys.names_drive("by") and not elastic else None
    return by_knots or Sensitivity(of, keys.setting("by"), elastic)


def _by_knots(keys: Keys, of: Kind) -> Gradient | None:
    """None where the values of a table must be varied as any other list is."""
    knots, times, _ = keys.drive("by")
    cause = without_gradient(of, (knots,), keys.process, keys.last_time)
    if cause and knots.curve.name:
        raise keys.refuse(f"has no gradient by a free drive: {cause}", "of")
    gradient = Gradient(of, (knots,), _row_places(times), keys.last_time)
    weighted = not cause and not knots.curve.name and Need.WEIGHTED_GRADIENTS in gradient.needs(keys.process)
    return None if cause or weighted else gradient


def _protocol(keys: Keys) -> Protocol:
    knots, times, values = keys.drive("of")
    return Protocol(knots.curve.name, _row_places(times), tuple(values), float(knots.curve.times[-1]))


def _row_places(times: list[float]) -> tuple[float, ...]:
    """The knots' times; their numbers instead if a table has a jump, and so a time twice."""
    return tuple(times if len(set(times)) == len(times) else range(len(times)))


job_kind("gradient", "of by logarithmic", _gradient, derived=True)
job_kind("protocol", "of", _protocol)
job_kind("descent", "", lambda keys: Descent())
job_kind("linear_ramp", "", lambda keys: LinearRamp())
