"""Whole distributions and eigenvectors. A method keeps them as arrays, beside a row that has their error and flag."""

from dataclasses import dataclass

from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Condition, Count, Integral, PathQuantity
from hpcstoch.observables.formula import EVERYTHING, Formula, Source
from hpcstoch.observables.kinds.long_times import LongTime
from hpcstoch.observables.kinds.statistics import Cumulant
from hpcstoch.observables.needs import Need, quantity_needs, source_needs
from hpcstoch.observables.observable import Keys, Kind, job_kind
from hpcstoch.observables.readouts import LogSums, exponential_source


@dataclass(frozen=True, eq=False)
class State(Kind):
    """The distribution of the configuration at each time, over paths weighted by e^{−sX}. Its row is ⟨e^{−sX}⟩."""

    quantity: PathQuantity | None = None
    s: float = 0.0
    given: Condition | None = None

    logarithmic = True

    @property
    def source(self) -> Source:
        return (EVERYTHING if self.quantity is None else exponential_source(self.quantity, self.s)).given(self.given)

    @property
    def norm(self) -> Formula:
        return LogSums.given([(1, self.source)], self.given, -1)

    @property
    def spread(self) -> Kind:
        """The variance of the number of molecules, which feels a cap as the row need not."""
        return Cumulant(LocalSum((Term.of([0.0, 1.0]),)), 2, 0.0, self.given)

    def needs(self, process: Process) -> set[Need]:
        return {Need.STATES} | source_needs(process, self.source)


@dataclass(frozen=True, eq=False)
class Eigenvectors(Kind):
    """The leading left and right ones of the final generator under the tilt e^{−sX}. Its row is θ(s)."""

    quantity: Count | Integral
    s: float

    timeless = True

    @property
    def eigenvalue(self) -> LongTime:
        return LongTime("scgf", self.quantity, self.s)

    @property
    def spread(self) -> Kind:
        return LongTime("profile", self.quantity, self.s)

    def needs(self, process: Process) -> set[Need]:
        return {Need.EIGENVECTORS, Need.LONG_TIMES} | quantity_needs(process, self.quantity)


def _state(keys: Keys) -> State:
    if "of" not in keys and "s" not in keys:
        return State(given=keys.given())
    quantity = keys.quantity()
    if not isinstance(quantity, PathQuantity):
        raise keys.refuse("only the work, a count or an integral can tilt a state", "of")
    return State(quantity, keys.number("s"), keys.given())


def _eigenvectors(keys: Keys) -> Eigenvectors:
    return Eigenvectors(keys.accumulating(optional=True), keys.number("s", 0))


job_kind("state", "of sites s given", _state)
job_kind("eigenvectors", "of count sites integral s", _eigenvectors)
