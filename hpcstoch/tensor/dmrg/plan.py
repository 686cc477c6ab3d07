"""The searches behind a group of observables that share them, in each class that matters."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.errors.flags.dmrg import BrokeDown, SurvivorsSpread, TooManyClasses
from hpcstoch.errors.flags.long_times import NeverAbsorbed, NothingRelaxes
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Observable
from hpcstoch.model.rule import ACTIVITY
from hpcstoch.observables.kinds import LongTime, SpectralGap
from hpcstoch.observables.long_time import absorption_note
from hpcstoch.observables.observable import kind_of
from hpcstoch.observables.readouts import tilt_of
from hpcstoch.phases.candidates import candidates
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays, Rounds, together
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.dmrg.classes import most_classes
from hpcstoch.tensor.dmrg.contenders import Contenders, Phase, leading_phases
from hpcstoch.tensor.dmrg.convergence import HEAD, RUNGS
from hpcstoch.tensor.dmrg.search import Goal
from hpcstoch.tensor.dmrg.sector import is_single, levels
from hpcstoch.tensor.dmrg.size import span
from hpcstoch.tensor.dmrg.starts import starts
from hpcstoch.tensor.dmrg.units import EigenSearch, Equilibrium
from hpcstoch.tensor.dmrg.verdict import Verdict

_SETTLED = 1e-10  # at fixed χ, sweeps that change less than this are not repeated
_THETA_SHARE = 0.2  # of the error of a rate function; x has the rest
_NO_MASS = 1e-18  # a class in which the start is less likely to lie changes no mean
_UNTILTED = LongTime("scgf", Count(ACTIVITY), 0.0)
_UNTILTED_PROFILE = LongTime("profile", Count(ACTIVITY), 0.0)

Rows = dict[str, list[Row]]


@dataclass(frozen=True)
class LongTimePlan:
    process: Process
    classes: Arrays  # the result of `ReachableClasses`
    tolerance: float | None  # None at fixed χ
    top: int

    def rows(self, asked: dict[str, Observable]) -> Rounds[Rows]:
        first = next(iter(asked.values()))
        if isinstance(first, LongTime) and first.s == 0 and first.part == "scgf":
            return {name: [Row.from_value(name, None, 0.0, 0.0)] for name in asked}  # probability is conserved
        if not len(self.classes["rows"]):
            return self._failed(asked, TooManyClasses(most_classes(self.process.lattice.size)))
        if not isinstance(first, LongTime):
            return (yield from self._relaxation(asked))
        long_times = {name: o for name, o in asked.items() if isinstance(o, LongTime)}
        return (yield from (self._tilted if first.s else self._stationary)(long_times, first))

    def _tilted(self, asked: dict[str, LongTime], first: LongTime) -> Rounds[Rows]:
        """The class with the greatest θ gives every row."""
        goals: list[tuple[np.ndarray, Goal]] = [(table, "leading") for table in self._tables]
        outcome = yield from self._leading(first, goals, asked.values())
        if not outcome.phases:
            return self._failed(asked, BrokeDown())
        leader = outcome.phases[0].search.table
        closed = (table for table, stays in zip(self._tables, self.classes["closed"], strict=True) if stays)
        absorbed = is_single(leader) and any(np.array_equal(table, leader) for table in closed)
        return self._rows(asked, Verdict([outcome], self.tolerance), float(absorbed))

    def _stationary(self, asked: dict[str, LongTime], first: LongTime) -> Rounds[Rows]:
        """Each class that cannot be left counts with the probability of ending in it."""
        closed = self.classes["closed"]
        chosen = np.flatnonzero(self.classes["masses"] > _NO_MASS if closed.all() else closed)
        masses = self.classes["masses"][chosen]
        ends = [self._tables[index] for index in chosen]
        if self.classes["reversible"] and not first.order:
            results = yield [Equilibrium(self.process, first.quantity, table) for table in ends]
            targets = self._targets(asked.values())
            searches = [EigenSearch(self.process, first.quantity, 0.0, t, None, "stationary", targets, 0) for t in ends]
            outcomes = [Contenders([Phase(*pair)]) for pair in zip(searches, results, strict=True)]
        else:
            plans = (self._leading(first, [(table, "stationary")], asked.values()) for table in ends)
            outcomes = yield from together(plans)
        if not all(outcome.phases for outcome in outcomes):
            return self._failed(asked, BrokeDown())
        single = np.array([is_single(table) for table in ends])
        absorbed = 1.0 if single.all() else float(masses[single].sum())
        return self._rows(asked, Verdict(outcomes, self.tolerance, masses), absorbed)

    def _rows(self, asked: dict[str, LongTime], verdict: Verdict, absorbed: float) -> Rows:
        absorbed *= len(self._tables) > 1
        return {name: verdict.rows(name, o, absorption_note(o, absorbed)) for name, o in asked.items()}

    def _relaxation(self, asked: dict[str, Observable]) -> Rounds[Rows]:
        """The slowest decay of a class that can be left; for the gap, also that within a class that cannot."""
        is_gap = isinstance(next(iter(asked.values())), SpectralGap)
        views = {name: _UNTILTED_PROFILE if kind_of(o).has_places else _UNTILTED for name, o in asked.items()}
        goals: list[tuple[np.ndarray, Goal]] = []
        for table, closed in zip(self._tables, self.classes["closed"], strict=True):
            if not closed:
                goals.append((table, "leading" if is_gap else "surviving"))
            elif is_gap and not is_single(table):
                goals.append((table, "gap"))
        if not goals:
            return self._failed(asked, NothingRelaxes() if is_gap else NeverAbsorbed())
        outcome = yield from self._leading(_UNTILTED, goals, views.values())
        if not outcome.phases:
            return self._failed(asked, BrokeDown())
        verdict = Verdict([outcome], self.tolerance)
        rows = {name: verdict.rows(name, view, sign=-1.0 if view is _UNTILTED else 1.0) for name, view in views.items()}
        feeding = [table for table, last in zip(self._tables, self.classes["last"], strict=True) if not last]
        if any(np.array_equal(table, phase.search.table) for table in feeding for phase in outcome.phases):
            profiles = {name: o for name, o in asked.items() if views[name] is _UNTILTED_PROFILE}
            rows |= self._failed(profiles, SurvivorsSpread())
        return rows

    def _leading(
        self, tilt: LongTime, goals: list[tuple[np.ndarray, Goal]], observables: Iterable[LongTime]
    ) -> Rounds[Contenders]:
        """The best of the searches from every start, in these classes and with these goals."""
        process = self.process
        targets = self._targets(observables)
        fixed = None if self.tolerance else self.top
        first = self._first_rung([table for table, _ in goals])
        found = yield from candidates(process, math.inf, tilt_of(tilt.quantity, tilt.s))
        searches = [
            EigenSearch(process, tilt.quantity, tilt.s, table, start, goal, targets, self.top, fixed, first)
            for table, goal in goals
            for start in starts(process.lattice, table, found)
        ]
        return (yield from leading_phases(searches, found))

    def _first_rung(self, tables: list[np.ndarray]) -> int:
        """A rod can pass a bond only if the left and the right vector have a state there for each of its positions."""
        labels = max(len(step) for table in tables for step in levels(table))
        return next(chi for chi in RUNGS if chi >= 2 * min(labels, span(self.process)))

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        return np.split(self.classes["tables"], np.cumsum(self.classes["rows"])[:-1])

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

    def _failed(self, asked: Mapping[str, Observable], flag: Flag) -> Rows:
        sites = range(self.process.lattice.size)
        return {
            name: [Row(name, None, at).flagged(flag) for at in (sites if kind_of(o).has_places else [None])]
            for name, o in asked.items()
        }
