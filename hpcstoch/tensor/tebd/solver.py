"""The `tebd` method: its settings, what it refuses, and its plan."""

from dataclasses import dataclass
from typing import Literal

from hpcstoch.errors.settings import check_bond_settings, check_positive
from hpcstoch.methods.method import Method
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.formula import Backend
from hpcstoch.observables.kinds import LongTime
from hpcstoch.observables.kinds.whole_states import State
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import needs_rounds, observable_rows, shared_probes
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.tensor.tebd.backends import AtFixedSettings, ToTolerance
from hpcstoch.tensor.tebd.limits import check_problem, slow_observables
from hpcstoch.tensor.tebd.periodic import RUNS_SHARE, periodic_rows
from hpcstoch.tensor.tebd.start import with_closed_start
from hpcstoch.tensor.tebd.supernodes import Supernodes, check_supernodes
from hpcstoch.tensor.tebd.whole_state import state_answer

_MOST_CHI = 4096  # no lattice that needs more fits in memory
_USUAL_TOLERANCE = 1e-6
_USUAL_CAP = 128


@dataclass(frozen=True)
class Tebd(Method):
    """Either `chi` and `dt`, or a `tolerance` (1e-6 if none of the three is given) and its cap `max_chi`."""

    tolerance: float | None = None
    max_chi: int | None = None
    chi: int | None = None
    dt: float | None = None
    scheme: Literal["sweep", "supernodes"] = "sweep"

    gives = frozenset(
        {Need.SUMS, Need.CUMULANTS, Need.DISTRIBUTIONS, Need.ENERGY, Need.TWO_TIMES, Need.SURVIVAL, Need.GRADIENTS}
        | {Need.PARTITION_FUNCTIONS, Need.BATHS, Need.STATIONARY_STARTS, Need.GENERAL_COUNTS}
        | {Need.HIGHER_MOMENTS, Need.CONDITIONAL_DISTRIBUTIONS, Need.COVARIANCES, Need.STRUCTURE_FACTORS}
        | {Need.OBSERVATIONS, Need.FORESIGHT, Need.GIVEN_EVENTS, Need.FIXED_NUMBERS}
        | {Need.LONG_TIMES, Need.LONG_TIME_CUMULANTS, Need.PERIODIC_STATES, Need.STATES}
    )

    def __post_init__(self) -> None:
        check_positive(self, "dt")
        check_bond_settings(self, _MOST_CHI)
        if self.chi is None and self.dt is None:
            usual = None if self.relative_tolerance else _USUAL_TOLERANCE
            object.__setattr__(self, "tolerance", self.tolerance or usual)
            object.__setattr__(self, "max_chi", self.max_chi or _USUAL_CAP)
        elif self.tolerance is not None or self.relative_tolerance is not None:
            raise InputError("solver.dt", "a tolerance picks chi and dt; give either it, or both of them")
        elif self.chi is None or self.dt is None:
            missing = "solver.chi" if self.chi is None else "solver.dt"
            raise InputError(missing, "give both chi and dt, or a tolerance instead")

    def check_limits(self, problem: Problem) -> None:
        check_problem(problem, self.chi, self.dt)
        if self.scheme == "supernodes":
            check_supernodes(problem.process)

    def cautions(self, problem: Problem) -> list[str]:
        return slow_observables(problem, self.chi, self.dt)

    def in_rounds(self, problem: Problem) -> bool:
        return self.tolerance is not None or needs_rounds(problem)

    def solve(self, problem: Problem) -> Rounds[Answer]:
        process = with_closed_start(problem.process)
        backend: AtFixedSettings | ToTolerance
        if self.chi and self.dt:
            backend = AtFixedSettings(process, shared_probes(problem), self.chi, self.dt)
        else:
            assert self.tolerance and self.max_chi
            backend = ToTolerance(process, shared_probes(problem), self.tolerance, self.max_chi)
        answers = yield from together(self._answer(backend, problem, name) for name in problem.observables)
        samples = {name: array for answer in answers for name, array in answer.samples.items()}
        return Answer([row for answer in answers for row in answer.rows], samples)

    def _answer(self, backend: AtFixedSettings | ToTolerance, problem: Problem, name: str) -> Rounds[Answer]:
        observable = problem.observables[name]
        if isinstance(observable, State):
            return (yield from state_answer(backend, problem.times, name, observable))
        if isinstance(observable, LongTime):
            assert self.tolerance
            return Answer(
                (yield from periodic_rows(self._for_periods, problem.process, name, observable, self.tolerance))
            )
        chosen = Supernodes(backend) if self.scheme == "supernodes" else backend
        return Answer((yield from observable_rows(chosen, problem, name, self.tolerance)))

    def _for_periods(self, process: Process) -> Backend:
        assert self.tolerance and self.max_chi
        return ToTolerance(process, {}, RUNS_SHARE * self.tolerance, self.max_chi)
