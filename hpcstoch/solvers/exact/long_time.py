"""Long-time observables from the generator on all configurations."""

from dataclasses import dataclass

from hpcstoch.enumeration.configurations import refusal
from hpcstoch.measure import long_time as leading
from hpcstoch.planning.protocol import Arrays, Rounds, Slice, Unit
from hpcstoch.planning.rows import Row
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.problem import Problem
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Count, Integral

_MAX_CONFIGURATIONS = 2**21
_DOUBTFUL = 1e-6  # an error beyond this, relative to the value or to 1, is flagged


@dataclass(frozen=True, eq=False)
class ExactLongTime(Unit):
    """Gives `value`, `error` and `ambiguity`, each (θ, x, profile…), as `leading.greatest` defines them."""

    process: Process
    quantity: Count | Integral
    s: float

    @property
    def label(self) -> str:
        return f"exact leading eigenvalue of {self.process.lattice.size} sites, s = {self.s:.4g}"

    @property
    def cost(self) -> float:
        return 0.05 + 3e-6 * self._entries

    @property
    def memory(self) -> int:
        return 100 * self._entries

    @property
    def _entries(self) -> int:
        d, size = self.process.model.d, self.process.lattice.size
        return d**size * ((d - 1) * size + 4)

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.solvers.exact.spectrum import Spectrum

        value, error, ambiguity = Spectrum(self.process, self.quantity, self.s).solve()
        return Slice({"value": value, "error": error, "ambiguity": ambiguity}, True, 1.0)


def check_long_time(problem: Problem) -> None:
    process = problem.process
    cause = refusal(process)
    if cause is None and process.model.d**process.lattice.size > _MAX_CONFIGURATIONS:
        cause = f"{process.model.d}^{process.lattice.size} configurations are more than {_MAX_CONFIGURATIONS:,}"
    if cause is not None:
        raise InputError("lattice.size", f'too large for exact long-time observables: {cause}; use method = "dmrg"')
    leading.check_tilts(problem)


def long_time_rows(problem: Problem) -> Rounds[list[Row]]:
    """The rows of the problem's `LongTime` observables."""
    asked = leading.long_time_observables(problem)
    units = {(o.quantity, o.s): ExactLongTime(problem.process, o.quantity, o.s) for o in asked.values()}
    results = dict(zip(units, (yield list(units.values())) if units else (), strict=True))
    rows = []
    for name, observable in asked.items():
        result = results[observable.quantity, observable.s]
        tied = leading.select(observable, result["ambiguity"], is_error=True).max() > 0
        for row in leading.rows_of(name, observable, result["value"], result["error"]):
            if row.value is None or row.error is None:
                row = Row(name, None, row.at).flagged("the search for the leading eigenvalue did not converge")
            elif row.error > _DOUBTFUL * max(1.0, abs(row.value)):
                row = row.flagged(leading.TIED if tied else "the two leading eigenvalues are too close for rounding")
            rows.append(row)
    return rows
