"""The `exact` method: its settings, what it refuses, and its plan."""

from dataclasses import dataclass, replace

from hpcstoch.accuracy.flags import held_to
from hpcstoch.enumeration.backend import AllConfigurations
from hpcstoch.enumeration.configurations import refusal
from hpcstoch.measure.answer import needs_rounds, observable_rows, shared_probes
from hpcstoch.measure.kinds import CompressionError, LongTime, bounds_logarithm
from hpcstoch.measure.needs import Need
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.problem import Problem
from hpcstoch.solvers.exact.compression import check_compression, compression_rows
from hpcstoch.solvers.exact.long_time import check_long_time, long_time_rows
from hpcstoch.solvers.method import Method

_DOUBTFUL = 1e-3  # without a tolerance, a row is flagged if its error exceeds this


@dataclass(frozen=True)
class Exact(Method):
    """Always as accurate as it can be. A `tolerance` flags the rows that miss it, and shortens contours."""

    tolerance: float | None = None

    gives = frozenset(Need) - {Need.LONG_TIME_CUMULANTS, Need.PASSAGE_TIMES, Need.GAPS, Need.QUASI_STATIONARY}

    def __post_init__(self) -> None:
        if self.tolerance is not None and not self.tolerance > 0:
            raise InputError("solver.tolerance", f"must be positive, not {self.tolerance:g}")

    def check_limits(self, problem: Problem) -> None:
        if why := refusal(problem.process):
            raise InputError("lattice.size", why)
        for kind, check in ((CompressionError, check_compression), (LongTime, check_long_time)):
            if (part := _only(problem, kind)).observables:
                check(part)

    def in_rounds(self, problem: Problem) -> bool:
        return needs_rounds(problem)

    def solve(self, problem: Problem) -> Rounds[Answer]:
        backend = AllConfigurations(
            problem.process, shared_probes(problem), self.tolerance or 1e-9, self.tolerance or _DOUBTFUL
        )
        others = ((CompressionError, compression_rows), (LongTime, long_time_rows))
        plans = [rows(part) for kind, rows in others if (part := _only(problem, kind)).observables]
        plans += [
            observable_rows(backend, problem, name, self.tolerance)
            for name, observable in problem.observables.items()
            if not isinstance(observable, CompressionError | LongTime)
        ]
        order = {name: index for index, name in enumerate(problem.observables)}
        found = yield from together(plans)
        held = (
            held_to(self.tolerance, bounds_logarithm(problem.observables[row.observable]), row)
            for rows in found
            for row in rows
        )
        return Answer(sorted(held, key=lambda row: order[row.observable]))


def _only(problem: Problem, kind: type) -> Problem:
    return replace(problem, observables={name: o for name, o in problem.observables.items() if isinstance(o, kind)})
