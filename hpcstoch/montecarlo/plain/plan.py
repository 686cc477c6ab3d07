"""The settings and the plan of plain paths, for every method that samples them."""

from dataclasses import dataclass, replace

from hpcstoch.errors.settings import check_positive
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Observable
from hpcstoch.model.refusals import InputError
from hpcstoch.montecarlo.pace import cell_count, most_jumps
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import WITH_OWN_ESTIMATOR, PathEnsemble, formula_of
from hpcstoch.montecarlo.plain.finite_times import finite_time_rows, has_automatic_range
from hpcstoch.montecarlo.plain.obstacles import obstacle
from hpcstoch.montecarlo.plain.passage import Passage, passage_rows
from hpcstoch.montecarlo.plain.precision import Precision, Sampled
from hpcstoch.montecarlo.plain.stationary import stationary_rows
from hpcstoch.montecarlo.plain.timeless_gradients import gradients_in, solve_timeless, timeless_obstacle
from hpcstoch.montecarlo.plain.units import Trajectories, explosion_in
from hpcstoch.montecarlo.starts.structure import with_known_start
from hpcstoch.observables.kinds import LongTime
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import BULK, Answer, Rounds, together

_USUAL_PATHS = 10_000
_MOST_PATHS = 10**15
_MOST_CELLS = 1 << 25
_MOST_STATES = 255  # a state is a byte, unless it is an occupation number
_MOST_JUMPS = 1e13  # in one path; beyond, the waits between them are lost in the rounding of t
_MOST_KEPT = 10**10  # numbers
_MOST_TRAJECTORY_SITES = 10**8  # in one frame of all of them
_YEAR = 3.156e7  # seconds


@dataclass(frozen=True)
class PlainSampling:
    """Either so many `paths`, or a `tolerance` and its cap `max_paths`."""

    paths: int | None = None
    keep_paths: bool = False  # store each path's W and M at each record time
    equilibration: int | None = None  # the most updates to spend on a run that tests for equilibrium
    keep_trajectories: int = 0
    tolerance: float | None = None
    max_paths: int | None = None

    def __post_init__(self) -> None:
        check_positive(self, "tolerance")
        for key in ("paths", "max_paths"):
            if (paths := getattr(self, key)) is not None and not 1 <= paths <= _MOST_PATHS:
                raise InputError(f"solver.{key}", f"must be from 1 to {_MOST_PATHS:.0e}, not {paths}")
        has_tolerance = self.tolerance is not None or getattr(self, "relative_tolerance", None) is not None
        if has_tolerance and self.paths is not None:
            raise InputError(
                "solver.paths", "a tolerance picks it; give either that, with max_paths as a cap, or paths"
            )
        if not has_tolerance and self.max_paths is not None:
            raise InputError("solver.max_paths", "caps the paths that a tolerance takes, and has no use without one")
        if self.equilibration is not None and not 1 <= self.equilibration <= 10**9:
            raise InputError("solver.equilibration", f"must be from 1 to 1e9 updates, not {self.equilibration}")
        if self.keep_trajectories < 0:
            raise InputError("solver.keep_trajectories", f"must be 0 or more, not {self.keep_trajectories}")

    @property
    def _precision(self) -> Precision:
        return Precision(self.paths or _USUAL_PATHS, self.tolerance, self.max_paths)

    def check_limits(self, problem: Problem) -> None:
        process = problem.process
        lattice = process.lattice
        if lattice.infinite:
            raise InputError("lattice.size", "kmc needs a finite lattice")
        if max(cell_count(process), lattice.size) > _MOST_CELLS:
            raise InputError("lattice.size", f"kmc takes at most {_MOST_CELLS} sites and as many places of rules")
        if not 2 <= process.model.d <= _MOST_STATES:
            raise InputError("model", f"kmc takes from 2 to {_MOST_STATES} states a site, not {process.model.d}")
        if not (jumps := most_jumps(process, problem.times[-1])) <= _MOST_JUMPS:
            raise InputError("time", f"a path may hold {jumps:.0e} jumps, and kmc takes {_MOST_JUMPS:.0e}; shorten it")
        if self.keep_paths and self.tolerance is not None and self.max_paths is None:
            raise InputError("solver.keep_paths", "needs paths, or max_paths beside a tolerance, to bound what is kept")
        if self.keep_paths and (self.max_paths or self._precision.paths) * len(problem.times) > _MOST_KEPT:
            raise InputError("solver.keep_paths", f"paths × record times must be at most {_MOST_KEPT:.0e}")
        if self.keep_trajectories * lattice.size > _MOST_TRAJECTORY_SITES:
            most = f"{_MOST_TRAJECTORY_SITES:.0e}"
            raise InputError("solver.keep_trajectories", f"times the sites must be at most {most}")
        gradients = gradients_in(problem)
        for name, kind in problem.observables.items():
            if cause := timeless_obstacle(gradients[name], problem) if name in gradients else obstacle(kind, problem):
                raise InputError(f"observables.{name}", cause)

    def cautions(self, problem: Problem) -> list[str]:
        paths = self._precision.paths if self.tolerance is None else 0
        share = sizing.path_share(problem.process, problem.times, 1, most_jumps(problem.process, problem.times[-1]))
        years = sizing.seconds(paths * share) / _YEAR
        caution = f"{paths:.3g} paths may take up to {years:.2g} years on one core; lower solver.paths"
        return [caution] if years > 1 else []

    def in_rounds(self, problem: Problem) -> bool:
        kinds = problem.observables.values()
        return self.tolerance is not None or any(has_automatic_range(kind) or kind_of(kind).timeless for kind in kinds)

    def ensemble(self, problem: Problem) -> PathEnsemble:
        """Of the observables that are read from paths of a fixed length."""
        process = with_known_start(problem.process)
        read = {kind for kind in problem.observables.values() if _is_read(kind, problem)}
        observables = tuple(sorted(read, key=lambda kind: kind.digest))
        return PathEnsemble(process, problem.times, observables, problem.seed, self.equilibration, self.keep_paths)

    def solve(self, problem: Problem) -> Rounds[Answer]:
        if gradients_in(problem):
            return (yield from solve_timeless(problem, self.equilibration, self._precision))
        kinds = problem.observables
        ensemble = self.ensemble(problem)
        bare = PathEnsemble(ensemble.process, (0.0,), (), problem.seed, self.equilibration)
        timed = replace(problem, observables={name: kind for name, kind in kinds.items() if not kind_of(kind).timeless})
        plans = [finite_time_rows(timed, ensemble, self._precision)]
        plans += [
            passage_rows(n, kind, bare, self._precision) for n, kind in kinds.items() if isinstance(kind, Passage)
        ]
        if long_times := {name: kind for name, kind in kinds.items() if isinstance(kind, LongTime)}:
            plans.append(stationary_rows(long_times, bare, self._precision))
        if self.keep_trajectories:
            plans.append(_kept(Trajectories(replace(bare, times=problem.times[-1:]), self.keep_trajectories)))
        parts = yield from together(plans)
        order = {name: index for index, name in enumerate(kinds)}
        rows = sorted((row for part in parts for row in part.rows), key=lambda row: order[row.observable])
        return Answer(rows, {name: sample for part in parts for name, sample in part.samples.items()})


def _kept(unit: Trajectories) -> Rounds[Sampled]:
    names = () if explosion_in((yield [unit])) else ("trajectories", "trajectory_times")
    return Sampled([], 0.0, {name: [(unit.key, BULK + name)] for name in names})


def _is_read(kind: Observable, problem: Problem) -> bool:
    if isinstance(kind, WITH_OWN_ESTIMATOR):
        return kind_of(kind).row_count(problem.process) > 0
    formula = formula_of(kind, with_known_start(problem.process))
    return formula is not None and len(formula.at) > 0
