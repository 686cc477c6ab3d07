"""`method = "dmrg"`: long-time observables of chains, rings and narrow strips."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from hpcstoch.errors.settings import MOST_BYTES, check_bond_fits, check_bond_settings
from hpcstoch.methods.method import Method
from hpcstoch.model.perturbation import unperturbed
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Observable
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.kinds import LongTime, SpectralGap
from hpcstoch.observables.kinds.drives import TimelessGradient
from hpcstoch.observables.kinds.whole_states import Eigenvectors
from hpcstoch.observables.long_time import check_tilts
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.dmrg import limits, size
from hpcstoch.tensor.dmrg.classes import ReachableClasses
from hpcstoch.tensor.dmrg.convergence import RUNGS
from hpcstoch.tensor.dmrg.gradients import DIFFERENTIATED, gradient_rows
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
            Need.TIMELESS_GRADIENTS,
            Need.EIGENVECTORS,
            Need.QUASI_STATIONARY,
            Need.BATHS,
            Need.GENERAL_COUNTS,
            Need.FIXED_NUMBERS,
        }
    )

    def __post_init__(self) -> None:
        check_bond_settings(self, _MOST_CHI, least_cap=_LEAST_MAX_CHI)

    def check_limits(self, problem: Problem) -> None:
        for name, o in problem.observables.items():
            if isinstance(o, TimelessGradient) and not (isinstance(o.of, LongTime) and o.of.part in DIFFERENTIATED):
                raise InputError(f"observables.{name}", "dmrg differentiates only θ, the rate and the rate function")
        searched = _searched(problem)
        limits.check_process(searched.process)
        limits.check_observables(searched)
        check_tilts(searched)
        check_bond_fits("chi" if self.chi else "max_chi", self._top(problem), _bytes_needed(problem))

    def cautions(self, problem: Problem) -> list[str]:
        searched = _searched(problem)
        likely = size.likely_chi(searched.process, [self.tolerance or _DEFAULT_TOLERANCE])
        chi = self.chi or min(self._top(problem), likely)
        days = size.seconds(searched.process, _order(searched.observables.values()), chi) / _DAY
        if days < 1:
            return []
        remedy = "lower solver.chi" if self.chi else "lower solver.max_chi, or loosen the tolerance"
        return [f"one dmrg search may take {days:,.0f} days, which more ranks cannot shorten; {remedy}"]

    def in_rounds(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem) -> Rounds[Answer]:
        process = _searched(problem).process
        (classes,) = yield [ReachableClasses(process)]
        tolerance = None if self.chi else self.tolerance or _DEFAULT_TOLERANCE
        plan = LongTimePlan(process, classes, tolerance, self._top(problem))
        plans = []
        numbers = {}
        for name, observable in problem.observables.items():
            if isinstance(observable, Eigenvectors):
                plans.append(plan.eigenvectors(name, observable))
            elif isinstance(observable, TimelessGradient):
                plans.append(_as_answer(gradient_rows(plan, problem.process, name, observable)))
            else:
                numbers[name] = observable
        plans += [_as_answer(plan.rows(group)) for group in _groups(numbers, bool(classes["reversible"]))]
        answers = yield from together(plans)
        order = {name: index for index, name in enumerate(problem.observables)}
        rows = sorted((row for answer in answers for row in answer.rows), key=lambda row: order[row.observable])
        return Answer(rows, {name: array for answer in answers for name, array in answer.samples.items()})

    def _top(self, problem: Problem) -> int:
        """The default cap gives way to the memory."""
        needed = _bytes_needed(problem)
        fitting = (chi for chi in range(_DEFAULT_MAX_CHI, _LEAST_MAX_CHI, -1) if needed(chi) <= MOST_BYTES)
        return self.chi or self.max_chi or next(fitting, _LEAST_MAX_CHI)


def _as_answer(plan: Rounds[list[Row]]) -> Rounds[Answer]:
    return Answer((yield from plan))


def _searched(problem: Problem) -> Problem:
    """The numbers whose searches give the observables, for the process without the perturbations of gradients."""
    process = problem.process
    observables = dict(problem.observables)
    for name, observable in problem.observables.items():
        if isinstance(observable, Eigenvectors):
            observables[name] = observable.eigenvalue
        elif isinstance(observable, TimelessGradient):
            observables[name] = observable.of
            process = unperturbed(problem.process)
    return replace(problem, process=process, observables=observables)


def _bytes_needed(problem: Problem) -> Callable[[int], int]:
    """By the largest search, for each bond dimension."""
    searched = _searched(problem)
    order = _order(searched.observables.values())
    keeps = any(isinstance(o, Eigenvectors) for o in problem.observables.values())
    return lambda chi: size.peak_bytes(searched.process, order, chi) + keeps * size.kept_bytes(searched.process, chi)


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
