"""Long-time observables from the generator on all configurations."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.errors.flags.exact import CloseEigenvalues, EigenvalueNotFound, LostInRounding
from hpcstoch.errors.flags.long_times import CumulantDiverges, NeverAbsorbed, NothingRelaxes, Tied
from hpcstoch.exact.enumeration.costs import Costs
from hpcstoch.exact.periodic.halving import halved
from hpcstoch.exact.spaces.reach import reach_of
from hpcstoch.exact.spaces.search import space_of
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.observables import long_time as leading
from hpcstoch.observables.evolution import Evolution
from hpcstoch.observables.kinds import LongTime, QuasiStationary, SpectralGap
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays, Rounds, Slice, Unit
from hpcstoch.planning.rows import Row

_PER_JUMP = 3e-6  # seconds, where all jumps are held as a sparse matrix
_BYTES_PER_JUMP = 100
_PERIODS = 30  # adaptive evolutions through one period that cost as much as a periodic state
_STEPS_PER_JUMP = 10  # at which a periodic state is kept
_DOUBTFUL = 1e-6  # an error beyond this is flagged; it is relative to the value, or to 1 if that may well be 0


def listing_cost(process: Process) -> tuple[float, int]:
    """Rough seconds and bytes for work on a list of all jumps. A few more jumps stand for the vectors."""
    reach = reach_of(process)
    jumps = reach.expected(matrix=True) * (reach.jumps_each + 4)
    seconds = 0.05 + _PER_JUMP * jumps
    memory = _BYTES_PER_JUMP * jumps
    if period := process.model.period:
        costs = Costs.expected(Evolution(process, PathWeight(), (period,), ()))
        each_period = costs.fastest_rate() * period
        seconds += _PERIODS * costs.explicit(each_period)
        memory += int(8 * costs.configurations * _STEPS_PER_JUMP * (each_period + 10))
    return seconds, memory


@dataclass(frozen=True, eq=False)
class ListedWork(Unit):
    """Work on a sparse matrix of all jumps."""

    process: Process

    @property
    def cost(self) -> float:
        return listing_cost(self.process)[0]

    @property
    def memory(self) -> int:
        return listing_cost(self.process)[1]


@dataclass(frozen=True, eq=False)
class ExactLongTime(ListedWork):
    """Gives `value`, `error` and `ambiguity`, each (θ, cumulants up to `order`…, profile…), as `leading.greatest`
    defines them; the share of paths that is `absorbed`; and whether a higher cumulant `diverges`."""

    quantity: Count | Integral
    s: float
    order: int = 1

    @property
    def label(self) -> str:
        return f"exact leading eigenvalue of {self.process.lattice.size} sites, s = {self.s:.4g}"

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.exact.spectrum import Spectrum

        if self.process.model.period:
            return halved(self._periodic, state, "value", "error")
        with np.errstate(all="ignore"):
            spectrum = Spectrum(space_of(self.process, matrix=True), self.quantity, self.s, self.order)
            return Slice(spectrum.solve(), True, 1.0)

    def _periodic(self, halvings: int) -> Arrays:
        from hpcstoch.exact.periodic.floquet import FloquetSpectrum

        return FloquetSpectrum(space_of(self.process, matrix=True), self.quantity, self.s, self.order, halvings).solve()


@dataclass(frozen=True, eq=False)
class ExactRelaxation(ListedWork):
    """Gives `value` and `error`: (gap,), or else (decay rate, profile…). Both are empty if there is no such thing."""

    gap: bool

    @property
    def label(self) -> str:
        return f"exact {'spectral gap' if self.gap else 'quasi-stationary state'} of {self.process.lattice.size} sites"

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.exact.relaxation import quasi_stationary, spectral_gap

        if self.process.model.period:
            return halved(self._periodic, state, "value", "error")
        with np.errstate(all="ignore"):
            found = (spectral_gap if self.gap else quasi_stationary)(space_of(self.process, matrix=True))
        return Slice(self._result(found), True, 1.0)

    def _periodic(self, halvings: int) -> Arrays:
        from hpcstoch.exact.periodic.floquet import relaxation

        return self._result(relaxation(space_of(self.process, matrix=True), self.gap, halvings))

    @staticmethod
    def _result(found: tuple | None) -> Arrays:
        value, error = found or (np.empty(0), np.empty(0))
        return {"value": np.atleast_1d(value), "error": np.atleast_1d(error)}


def long_time_rows(problem: Problem) -> Rounds[list[Row]]:
    """The rows of the problem's `LongTime` observables. Those with one X and one s share a unit."""
    asked = leading.long_time_observables(problem)
    orders = {(o.quantity, o.s): max(o.order, 1) for o in sorted(asked.values(), key=lambda o: o.order)}
    units = {tilt: ExactLongTime(problem.process, *tilt, order) for tilt, order in orders.items()}
    results = dict(zip(units, (yield list(units.values())) if units else (), strict=True))
    return [row for name, o in asked.items() for row in rows_from(name, o, results[o.quantity, o.s], problem.process)]


def rows_from(name: str, observable: LongTime, result: Arrays, process: Process) -> list[Row]:
    if observable.part == "cumulant" and result["diverges"]:
        return [Row(name, None).flagged(CumulantDiverges())]
    columns = [0, 1, *([observable.order] if observable.part == "cumulant" else range(-process.lattice.size, 0))]
    value, error, ambiguity = (result[key][columns] for key in ("value", "error", "ambiguity"))
    cause = Tied() if leading.select(observable, ambiguity, is_error=True).max() > 0 else CloseEigenvalues()
    note = leading.absorption_note(observable, float(result["absorbed"]))
    return [_judged(row, 1.0, cause) for row in leading.rows_of(name, observable, value, error, note=note)]


def relaxation_rows(process: Process, name: str, observable: SpectralGap | QuasiStationary) -> Rounds[list[Row]]:
    (result,) = yield [ExactRelaxation(process, isinstance(observable, SpectralGap))]
    places = list(range(process.lattice.size)) if observable.has_places else [None]
    if not result["value"].size:
        none = NothingRelaxes() if isinstance(observable, SpectralGap) else NeverAbsorbed()
        return [Row(name, None, at).flagged(none) for at in places]
    numbers = zip(places, *(result[key][int(observable.has_places) :] for key in ("value", "error")), strict=False)
    rows = (Row.from_value(name, None, value, error, at=at) for at, value, error in numbers)
    return [_judged(row, float(observable.has_places), LostInRounding()) for row in rows]


def _judged(row: Row, least_size: float, cause: Flag) -> Row:
    if row.value is None or row.error is None:
        return Row(row.observable, None, row.at).flagged(EigenvalueNotFound())
    return row.flagged(cause) if row.error > _DOUBTFUL * max(least_size, abs(row.value)) else row
