"""The `tebd` method: its settings, what it refuses, and its plan."""

from dataclasses import dataclass
from typing import Literal

from hpcstoch.measure import kinds
from hpcstoch.measure.answer import needs_rounds, observable_rows, shared_probes
from hpcstoch.measure.formula import Backend
from hpcstoch.measure.needs import Need
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.problem import Problem
from hpcstoch.solvers.method import Method
from hpcstoch.solvers.tebd.backends import AtFixedSettings, ToTolerance
from hpcstoch.solvers.tebd.limits import check_problem

_MOST_CHI = 4096


@dataclass(frozen=True)
class Tebd(Method):
    """Either `chi` and `dt`, or a `tolerance` (1e-6 if none of the three is given) and its cap `max_chi`."""

    tolerance: float | None = None
    max_chi: int | None = None
    chi: int | None = None
    dt: float | None = None
    scheme: Literal["sweep", "supernodes"] = "sweep"

    gives = frozenset({Need.SUMS, Need.CUMULANTS, Need.DISTRIBUTIONS, Need.PARTITION_FUNCTIONS})

    def __post_init__(self) -> None:
        for key in ("tolerance", "dt"):
            if (value := getattr(self, key)) is not None and not value > 0:
                raise InputError(f"solver.{key}", f"must be positive, not {value:g}")
        for key, least in (("chi", 1), ("max_chi", 2)):
            if (value := getattr(self, key)) is not None and not least <= value <= _MOST_CHI:
                raise InputError(f"solver.{key}", f"must be from {least} to {_MOST_CHI}, not {value}")
        if self.chi is None and self.dt is None:
            object.__setattr__(self, "tolerance", self.tolerance or (None if self.relative_tolerance else 1e-6))
            object.__setattr__(self, "max_chi", self.max_chi or 128)
        elif self.tolerance is not None or self.relative_tolerance is not None:
            key = "dt" if self.chi is None else "chi"
            raise InputError(
                f"solver.{key}", "tolerance picks chi and dt; give either it, with max_chi as a cap, or both of them"
            )
        elif self.chi is None or self.dt is None:
            raise InputError(
                "solver.chi" if self.chi is None else "solver.dt", "give both chi and dt, or a tolerance instead"
            )
        elif self.max_chi is not None:
            raise InputError("solver.max_chi", "caps the chi that a tolerance picks, and has no use beside a fixed chi")

    def check_limits(self, problem: Problem) -> None:
        for name, observable in problem.observables.items():
            if isinstance(observable, kinds.LongTime):
                raise InputError(
                    f"observables.{name}", 'tebd follows finite times; for t → ∞ use method = "dmrg" or "exact"'
                )
            if isinstance(observable, kinds.CompressionError):
                raise InputError(f"observables.{name}", 'this compresses the whole distribution; use method = "exact"')
        check_problem(problem, self.chi, self.dt, self.scheme == "supernodes")

    def in_rounds(self, problem: Problem) -> bool:
        return self.tolerance is not None or needs_rounds(problem)

    def solve(self, problem: Problem) -> Rounds[Answer]:
        common = problem.process, shared_probes(problem), self.scheme == "supernodes"
        backend: Backend
        if self.chi and self.dt:
            backend = AtFixedSettings(*common, self.chi, self.dt)
        else:
            assert self.tolerance and self.max_chi
            backend = ToTolerance(*common, self.tolerance, self.max_chi)
        found = yield from together(
            observable_rows(backend, problem, name, self.tolerance) for name in problem.observables
        )
        return Answer([row for rows in found for row in rows])
