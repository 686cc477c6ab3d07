"""The `exact` method: its settings, what it refuses, and its plan."""

from dataclasses import dataclass, replace

from hpcstoch.errors.settings import MOST_BYTES, check_positive, too_large
from hpcstoch.errors.tolerance import held_to
from hpcstoch.exact.compression import compression_rows
from hpcstoch.exact.enumeration.backend import AllConfigurations
from hpcstoch.exact.enumeration.configurations import refusal
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.long_time import check_listable, long_time_rows, relaxation_rows
from hpcstoch.exact.passage import passage_rows
from hpcstoch.methods.method import Method
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Stationary
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.evolution import Evolution
from hpcstoch.observables.kinds import CompressionError, LongTime, PassageTime, QuasiStationary, SpectralGap
from hpcstoch.observables.long_time import check_tilts
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import kind_of, needs_rounds, observable_rows, shared_probes
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row

_ACCURACY = 1e-9  # at which contours aim without a tolerance
_DOUBTFUL, _DOUBTFUL_SHARE = 1e-3, 1e-6  # without one, a row is flagged if its error exceeds this, and this share of it
_HOUR, _PATIENCE = 3600.0, 10  # a user is warned of an evolution of more than this many hours


@dataclass(frozen=True)
class Exact(Method):
    """Always as accurate as it can be. A `tolerance` flags the rows that miss it, and shortens contours."""

    tolerance: float | None = None

    gives = frozenset(
        {Need.SUMS, Need.CUMULANTS, Need.DISTRIBUTIONS, Need.ENERGY, Need.TWO_TIMES, Need.SURVIVAL, Need.GRADIENTS}
        | {Need.PARTITION_FUNCTIONS, Need.COMPRESSION, Need.LONG_TIMES, Need.LONG_TIME_CUMULANTS, Need.PASSAGE_TIMES}
        | {Need.GAPS, Need.QUASI_STATIONARY, Need.BATHS, Need.STATIONARY_STARTS, Need.GENERAL_COUNTS}
    )

    def __post_init__(self) -> None:
        check_positive(self, "tolerance")

    def check_limits(self, problem: Problem) -> None:
        process = problem.process
        if why := refusal(process):
            raise InputError("lattice.size", why)
        if any(kind_of(observable).timeless for observable in problem.observables.values()):
            check_listable(process, "long-time observables")
        if isinstance(process.start, Stationary):
            check_listable(process, "a stationary start")
        check_tilts(problem)
        if (needed := max((unit.memory for unit in _evolutions(problem)), default=0)) > MOST_BYTES:
            raise InputError("lattice.size", f"an evolution of {process.lattice.size} sites {too_large(needed)}")

    def cautions(self, problem: Problem) -> list[str]:
        hours = max((unit.cost for unit in _evolutions(problem)), default=0.0) / _HOUR
        if hours <= _PATIENCE:
            return []
        time = f"{hours:.0f} hours" if hours < 48 else f"{hours / 24:,.0f} days"
        return [
            f"one exact evolution may take about {time}, as it follows the fastest rate for the whole time; "
            "it ends sooner only if nothing is driven and the distribution comes to rest"
        ]

    def in_rounds(self, problem: Problem) -> bool:
        driven = bool(problem.process.model.curves)
        return needs_rounds(problem) or (driven and bool(_only(problem, PassageTime).observables))

    def solve(self, problem: Problem) -> Rounds[Answer]:
        limits = (self.tolerance, self.tolerance) if self.tolerance else (_ACCURACY, _DOUBTFUL, _DOUBTFUL_SHARE)
        backend = AllConfigurations(problem.process, shared_probes(problem), *limits)
        plans = [compression_rows(_only(problem, CompressionError)), long_time_rows(problem)]
        for name, kind in problem.observables.items():
            if isinstance(kind, PassageTime):
                plans.append(self._doubted(passage_rows(problem.process, name, kind.until)))
            elif isinstance(kind, SpectralGap | QuasiStationary):
                plans.append(relaxation_rows(problem.process, name, kind))
            elif not isinstance(kind, CompressionError | LongTime):
                plans.append(observable_rows(backend, problem, name, self.tolerance))
        order = {name: index for index, name in enumerate(problem.observables)}
        found = sorted(
            (row for rows in (yield from together(plans)) for row in rows), key=lambda r: order[r.observable]
        )
        return Answer(
            [held_to(self.tolerance, kind_of(problem.observables[r.observable]).logarithmic, r) for r in found]
        )

    def _doubted(self, plan: Rounds[list[Row]]) -> Rounds[list[Row]]:
        return [held_to(self.tolerance or _DOUBTFUL, True, row) for row in (yield from plan)]


def _only(problem: Problem, kind: type) -> Problem:
    return replace(problem, observables={name: o for name, o in problem.observables.items() if isinstance(o, kind)})


def _evolutions(problem: Problem) -> list[ExactEvolution]:
    """Those that are known in advance. An untilted one stands for those that are chosen later."""
    tilts, times = list(shared_probes(problem)), problem.times
    if needs_rounds(problem) or _only(problem, CompressionError).observables:
        tilts.append(PathWeight())
    evolutions = [Evolution(problem.process, tilt, times, ()) for tilt in tilts]
    if _only(problem, PassageTime).observables:
        evolutions.append(Evolution(problem.process, PathWeight(), (float(problem.process.model.breaks()[-1]),), ()))
    return [ExactEvolution(evolution) for evolution in evolutions]
