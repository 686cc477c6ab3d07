"""`method = "dmrg"`: long-time observables of chains, rings and narrow strips."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

from hpcstoch.errors.settings import MOST_BYTES, check_bond_fits, check_bond_settings
from hpcstoch.methods.method import Method
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Observable
from hpcstoch.observables.kinds import LongTime, SpectralGap
from hpcstoch.observables.kinds.whole_states import Eigenvectors
from hpcstoch.observables.long_time import check_tilts
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.tensor.dmrg import limits, size
from hpcstoch.tensor.dmrg.classes import ReachableClasses
from hpcstoch.tensor.dmrg.convergence import RUNGS
from hpcstoch.tensor.dmrg.plan import LongTimePlan

_DEFAULT_TOLERANCE = 1e-6
_DEFAULT_MAX_CHI = 200
_MOST_CHI = 2048
_LEAST_MAX_CHI = RUNGS[2]  # an error takes three rungs
_DAY = 86_400.0  # seconds; a longer search is warned of, since no number of ranks shortens it


@dataclass(frozen=True)
class Dmrg(Method):
    tolerance: float | None = None
    chi: int | None = None
    max_chi: int | None = None

    gives = frozenset(
        {
            Need.LONG_TIMES,
            Need.LONG_TIME_CUMULANTS,
            Need.GAPS,
            Need.EIGENVECTORS,
            Need.QUASI_STATIONARY,
            Need.BATHS,
            Need.GENERAL_COUNTS,
            Need.FIXED_NUMBERS,
            Need.GENERAL_CORE,
        }
    )

    def __post_init__(self) -> None:
        check_bond_settings(self, _MOST_CHI, least_cap=_LEAST_MAX_CHI)

    def check_limits(self, problem: Problem) -> None:
        limits.check_process(problem.process)
        tilts = {name: o.eigenvalue if isinstance(o, Eigenvectors) else o for name, o in problem.observables.items()}
        limits.check_observables(replace(problem, observables=tilts))
        check_tilts(replace(problem, observables=tilts))
        needed = partial(_bytes, problem)
        check_bond_fits("chi" if self.chi else "max_chi", self._top(problem), needed)

    def cautions(self, problem: Problem) -> list[str]:
        likely = size.likely_chi(problem.process, [self.tolerance or _DEFAULT_TOLERANCE])
        chi = self.chi or min(self._top(problem), likely)
        days = size.seconds(problem.process, _order(problem.observables.values()), chi) / _DAY
        if days < 1:
            return []
        remedy = "lower solver.chi" if self.chi else "lower solver.max_chi, or loosen the tolerance"
        return [f"one dmrg search may take {days:,.0f} days, which more ranks cannot shorten; {remedy}"]

    def in_rounds(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem) -> Rounds[Answer]:
        (classes,) = yield [ReachableClasses(problem.process)]
        tolerance = None if self.chi else self.tolerance or _DEFAULT_TOLERANCE
        plan = LongTimePlan(problem.process, classes, tolerance, self._top(problem))
        vectors = {name: o for name, o in problem.observables.items() if isinstance(o, Eigenvectors)}
        numbers = {name: o for name, o in problem.observables.items() if name not in vectors}
        plans: list[Rounds] = [
            together(map(plan.rows, _groups(numbers, bool(classes["reversible"])))),
            *(plan.eigenvectors(name, kind) for name, kind in vectors.items()),
        ]
        groups, *answers = yield from together(plans)
        rows = {name: some for group in groups for name, some in group.items()}
        rows |= {name: answer.rows for name, answer in zip(vectors, answers, strict=True)}
        samples = {name: array for answer in answers for name, array in answer.samples.items()}
        return Answer([row for name in problem.observables for row in rows[name]], samples)

    def _top(self, problem: Problem) -> int:
        """The default cap gives way to the memory."""
        needed = partial(_bytes, problem)
        fitting = (chi for chi in range(_DEFAULT_MAX_CHI, _LEAST_MAX_CHI, -1) if needed(chi) <= MOST_BYTES)
        return self.chi or self.max_chi or next(fitting, _LEAST_MAX_CHI)


def _bytes(problem: Problem, chi: int) -> int:
    observables = problem.observables.values()
    kept = size.kept_bytes(problem.process, chi) if any(isinstance(o, Eigenvectors) for o in observables) else 0
    return size.peak_bytes(problem.process, _order(observables), chi) + kept


def _order(observables: Iterable[Observable]) -> int:
    """How many vectors are sought beside the leading one."""
    orders = (
        o.order or o.part.startswith("rate") if isinstance(o, LongTime) else isinstance(o, SpectralGap)
        for o in observables
    )
    return int(max(orders))


def _groups(observables: dict[str, Observable], reversible: bool) -> list[dict[str, Observable]]:
    """The observables that share their searches."""
    groups: dict[object, dict[str, Observable]] = {}
    for name, o in sorted(observables.items(), key=lambda item: kind_of(item[1]).has_places):
        key: object = type(o)
        if isinstance(o, LongTime) and (o.s or o.order):
            key = o.quantity, o.s
        elif isinstance(o, LongTime):  # θ is 0, equilibrium needs no search, and any search gives the profile
            key = "zero" if o.part == "scgf" else (o.quantity, None if reversible else 0.0)
            if o.part == "profile" and not reversible:
                key = next((other for other in groups if isinstance(other, tuple) and other[1] == 0), key)
        groups.setdefault(key, {})[name] = o
    return list(groups.values())
