"""`method = "dmrg"`: long-time observables of chains, rings and narrow strips."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcstoch.errors.settings import MOST_BYTES, check_bond_fits, check_bond_settings
from hpcstoch.methods.method import Method
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Observable
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import ACTIVITY
from hpcstoch.observables import long_time as leading
from hpcstoch.observables.kinds import LongTime, SpectralGap
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Answer, Arrays, Rounds, together
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.dmrg import size
from hpcstoch.tensor.dmrg.classes import ReachableClasses, most_classes
from hpcstoch.tensor.dmrg.convergence import HEAD, RUNGS
from hpcstoch.tensor.dmrg.phases import Contenders, Phase, leading_phases
from hpcstoch.tensor.dmrg.search import EigenSearch, Equilibrium, Goal
from hpcstoch.tensor.dmrg.starts import is_single, starts
from hpcstoch.tensor.dmrg.verdict import Verdict

_TOLERANCE, _MAX_CHI = 1e-6, 200  # the defaults
_CHI_LIMIT, _SITE_LIMIT = 2048, 10_000
_CUT_LIMIT = 3**8  # the states of as many sites as the longest edge spans on the line
_SETTLED = 1e-10  # at fixed χ, sweeps that change less than this are not repeated
_THETA_SHARE = 0.2  # of the error of a rate function; x has the rest
_NO_MASS = 1e-18  # a class in which the start is less likely to lie changes no mean
_TOO_LONG = 86_400.0  # seconds of one search, which no number of ranks shortens
_UNTILTED = LongTime("scgf", Count(ACTIVITY), 0.0)
_Rows = dict[str, list[Row]]


@dataclass(frozen=True)
class Dmrg(Method):
    tolerance: float | None = None
    chi: int | None = None
    max_chi: int | None = None

    gives = frozenset(
        {Need.LONG_TIMES, Need.LONG_TIME_CUMULANTS, Need.GAPS, Need.QUASI_STATIONARY, Need.BATHS, Need.GENERAL_COUNTS}
    )

    def __post_init__(self) -> None:
        check_bond_settings(self, _CHI_LIMIT, least_cap=RUNGS[2])

    def check_limits(self, problem: Problem) -> None:
        lattice, d = problem.process.lattice, problem.process.model.d
        if lattice.infinite or lattice.size > _SITE_LIMIT:
            raise InputError("lattice.size", f"dmrg takes a finite lattice of at most {_SITE_LIMIT:,} sites")
        if d ** (span := size.span(problem.process)) > _CUT_LIMIT:
            cause = f"too wide for dmrg: laid on a line, neighbours are {span} sites apart"
            widest = int(math.log(_CUT_LIMIT + 0.5, d))
            raise InputError("lattice.size", f"{cause}, and the limit for {d} states is {widest}")
        needed = partial(size.peak_bytes, problem.process, _order(problem.observables.values()))
        check_bond_fits("chi" if self.chi else "max_chi", self._top(problem), needed)
        leading.check_tilts(problem)

    def cautions(self, problem: Problem) -> list[str]:
        seconds = self._search_seconds(problem)
        if seconds < _TOO_LONG:
            return []
        remedy = "lower solver.chi" if self.chi else "lower solver.max_chi, or loosen the tolerance"
        return [f"one dmrg search may take {seconds / 86_400:,.0f} days, which more ranks cannot shorten; {remedy}"]

    def in_rounds(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem) -> Rounds[Answer]:
        (classes,) = yield [ReachableClasses(problem.process)]
        plan = _LongTimePlan(
            problem.process, classes, None if self.chi else self.tolerance or _TOLERANCE, self._top(problem)
        )
        answers = yield from together(map(plan.rows, _groups(problem, bool(classes["reversible"]))))
        rows = {name: some for answer in answers for name, some in answer.items()}
        return Answer([row for name in problem.observables for row in rows[name]])

    def _top(self, problem: Problem) -> int:
        """The default cap gives way to the memory."""
        order = _order(problem.observables.values())
        fits = (
            chi for chi in range(_MAX_CHI, RUNGS[2], -1) if size.peak_bytes(problem.process, order, chi) <= MOST_BYTES
        )
        return self.chi or self.max_chi or next(fits, RUNGS[2])

    def _search_seconds(self, problem: Problem) -> float:
        likely = self.chi or min(self._top(problem), size.likely_chi(problem.process, [self.tolerance or _TOLERANCE]))
        return size.seconds(problem.process, _order(problem.observables.values()), likely)


def _order(observables: Iterable[Observable]) -> int:
    """How many vectors are sought beside the leading one."""
    orders = (
        o.order or o.part.startswith("rate") if isinstance(o, LongTime) else isinstance(o, SpectralGap)
        for o in observables
    )
    return int(max(orders))


def _groups(problem: Problem, reversible: bool) -> list[dict[str, Observable]]:
    """The observables that share their searches."""
    groups: dict[object, dict[str, Observable]] = {}
    for name, o in sorted(problem.observables.items(), key=lambda item: kind_of(item[1]).has_places):
        key: object = type(o)
        if isinstance(o, LongTime) and (o.s or o.order):
            key = o.quantity, o.s
        elif isinstance(o, LongTime):  # θ is 0, equilibrium needs no search, and any search gives the profile
            key = "zero" if o.part == "scgf" else (o.quantity, None if reversible else 0.0)
            if o.part == "profile" and not reversible:
                key = next((other for other in groups if isinstance(other, tuple) and other[1] == 0), key)
        groups.setdefault(key, {})[name] = o
    return list(groups.values())


@dataclass(frozen=True)
class _LongTimePlan:
    process: Process
    classes: Arrays
    tolerance: float | None  # None at fixed χ
    top: int

    def rows(self, asked: dict[str, Observable]) -> Rounds[_Rows]:
        first = next(iter(asked.values()))
        if isinstance(first, LongTime) and first.s == 0 and first.part == "scgf":
            return {name: [Row.from_value(name, None, 0.0, 0.0)] for name in asked}  # probability is conserved
        if not len(self.classes["rows"]):
            cause = f"the start reaches over {most_classes(self.process.lattice.size)} classes of configurations"
            return self._failed(asked, f'{cause}, or ones too intricate for dmrg; use method = "exact"')
        if not isinstance(first, LongTime):
            return (yield from self._relaxation(asked))
        return (yield from self._tilted({name: o for name, o in asked.items() if isinstance(o, LongTime)}, first))

    def _tilted(self, asked: dict[str, LongTime], first: LongTime) -> Rounds[_Rows]:
        tables, targets, masses = self._tables(), self._targets(asked.values()), None
        closed = self.classes["closed"]
        if first.s != 0:
            searches = [search for table in tables for search in self._searches(first, table, "leading", targets)]
            outcomes = [(yield from leading_phases(searches))]
            ends = [phase.search.table for phase in outcomes[0].phases[:1]]
            stuck = [table for table, stays in zip(tables, closed, strict=True) if stays and is_single(table)]
            absorbed = float(any(np.array_equal(table, end) for table in stuck for end in ends))
        else:
            chosen = np.flatnonzero(self.classes["masses"] > _NO_MASS if closed.all() else closed)
            masses, ends = self.classes["masses"][chosen], [tables[index] for index in chosen]
            by_class = [self._searches(first, table, "stationary", targets) for table in ends]
            if self.classes["reversible"] and not first.order:
                results = yield [Equilibrium(self.process, first.quantity, table) for table in ends]
                outcomes = [
                    Contenders([Phase(some[0], result)]) for some, result in zip(by_class, results, strict=True)
                ]
            else:
                outcomes = yield from together(map(leading_phases, by_class))
            single = np.array([is_single(table) for table in ends])
            absorbed = 1.0 if single.all() else float(masses[single].sum())
        if not all(outcome.phases for outcome in outcomes):
            return self._failed(asked, "every search broke down in rounding errors")
        verdict, absorbed = Verdict(outcomes, self.tolerance, masses), absorbed * (len(tables) > 1)
        return {name: verdict.rows(name, o, leading.absorption_note(o, absorbed)) for name, o in asked.items()}

    def _relaxation(self, asked: dict[str, Observable]) -> Rounds[_Rows]:
        """The slowest decay of a class that can be left; for the gap, also that within a class that cannot."""
        is_gap = isinstance(next(iter(asked.values())), SpectralGap)
        views = {
            name: LongTime("profile", _UNTILTED.quantity, 0.0) if kind_of(o).has_places else _UNTILTED
            for name, o in asked.items()
        }
        tables, targets, searches = self._tables(), self._targets(views.values()), []
        for table, closed in zip(tables, self.classes["closed"], strict=True):
            if not closed or (is_gap and not is_single(table)):
                goal: Goal = "gap" if closed else "leading" if is_gap else "surviving"
                searches += self._searches(_UNTILTED, table, goal, targets)
        if not searches:
            return self._failed(asked, "nothing relaxes" if is_gap else "no path is ever absorbed")
        outcome = yield from leading_phases(searches)
        if not outcome.phases:
            return self._failed(asked, "every search broke down in rounding errors")
        verdict = Verdict([outcome], self.tolerance)
        rows = {name: verdict.rows(name, view, sign=-1.0 if view is _UNTILTED else 1.0) for name, view in views.items()}
        feeding = [table for table, last in zip(tables, self.classes["last"], strict=True) if not last]
        if any(np.array_equal(table, phase.search.table) for table in feeding for phase in outcome.phases):
            profiles = {name: o for name, o in asked.items() if views[name] is not _UNTILTED}
            rows |= self._failed(profiles, 'the surviving paths spread over several classes; use method = "exact"')
        return rows

    def _tables(self) -> list[np.ndarray]:
        return np.split(self.classes["tables"], np.cumsum(self.classes["rows"])[:-1])

    def _searches(self, tilt: LongTime, table: np.ndarray, goal: Goal, targets: tuple[float, ...]) -> list[EigenSearch]:
        settings = goal, targets, self.top, None if self.tolerance else self.top
        return [EigenSearch(self.process, tilt.quantity, tilt.s, table, start, *settings) for start in starts(table)]

    def _targets(self, observables: Iterable[LongTime]) -> tuple[float, ...]:
        """The errors of θ, each cumulant and the profile that keep every observable within the tolerance."""
        shares = [1.0] + [math.inf] * HEAD
        for o in observables:
            wanted = {{"scgf": 0, "rate": 1, "profile": HEAD}.get(o.part, o.order): 1.0}
            if o.part == "rate_function":
                wanted = {0: _THETA_SHARE, 1: (1 - _THETA_SHARE) / abs(o.s) if o.s else 1.0}
            for index, share in wanted.items():
                shares[index] = min(shares[index], share)
        return tuple(share * (self.tolerance or _SETTLED) for share in shares)

    def _failed(self, asked: Mapping[str, Observable], reason: str) -> _Rows:
        sites = range(self.process.lattice.size)
        return {
            name: [Row(name, None, at).flagged(reason) for at in (sites if kind_of(o).has_places else [None])]
            for name, o in asked.items()
        }
