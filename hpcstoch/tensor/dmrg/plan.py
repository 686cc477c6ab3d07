"""The searches behind a group of observables that share them, in each class that matters."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcstoch.errors.flags.dmrg import BrokeDown, SurvivorsSpread, TooManyClasses
from hpcstoch.errors.flags.long_times import NeverAbsorbed, NothingRelaxes, Tied
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Observable
from hpcstoch.model.rule import ACTIVITY
from hpcstoch.observables.families import in_users_names
from hpcstoch.observables.kinds import LongTime, SpectralGap
from hpcstoch.observables.kinds.whole_states import Eigenvectors
from hpcstoch.observables.long_time import absorption_note
from hpcstoch.observables.observable import kind_of
from hpcstoch.observables.readouts import tilt_of
from hpcstoch.phases.candidates import candidates
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import BULK, Answer, Arrays, Rounds, StateArray, together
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

SETTLED = 1e-10  # at fixed χ, sweeps that change less than this are not repeated
_THETA_SHARE = 0.2  # of the error of a rate function; x has the rest
_NO_MASS = 1e-18  # a class in which the start is less likely to lie changes no mean
_UNTILTED = LongTime("scgf", Count(ACTIVITY), 0.0)
_UNTILTED_PROFILE = LongTime("profile", Count(ACTIVITY), 0.0)


@dataclass(frozen=True)
class LongTimePlan:
    process: Process
    classes: Arrays  # the result of `ReachableClasses`
    tolerance: float | None  # None at fixed χ
    top: int
    keeps_vectors: bool = False

    @property
    def obstacle(self) -> Flag | None:
        """Why nothing can be searched for."""
        return None if len(self.classes["rows"]) else TooManyClasses(most_classes(self.process.lattice.size))

    def rows(self, asked: dict[str, Observable]) -> Rounds[list[Row]]:
        first = next(iter(asked.values()))
        if isinstance(first, LongTime) and first.s == 0 and first.part == "scgf":
            return [Row.from_value(name, None, 0.0, 0.0) for name in asked]  # probability is conserved
        if self.obstacle:
            return self._failed(asked, self.obstacle)
        if not isinstance(first, LongTime):
            return (yield from self._relaxation(asked))
        long_times = {name: o for name, o in asked.items() if isinstance(o, LongTime)}
        verdict = yield from self.verdict(list(long_times.values()))
        if verdict is None:
            return self._failed(asked, BrokeDown())
        absorbed = self._absorbed(verdict) * (len(self._tables) > 1)
        return [row for name, o in long_times.items() for row in verdict.rows(name, o, absorption_note(o, absorbed))]

    def eigenvectors(self, name: str, kind: Eigenvectors) -> Rounds[Answer]:
        """Those within the leading class. They have converged once θ and the profile have."""
        if self.obstacle:
            return Answer([Row(name, None).flagged(self.obstacle)])
        profile = LongTime("profile", kind.quantity, kind.s)
        verdict = yield from replace(self, keeps_vectors=True).verdict([kind.eigenvalue, profile], searched=True)
        if verdict is None:
            return Answer([Row(name, None).flagged(BrokeDown())])
        (row,) = verdict.rows(name, kind.eigenvalue)
        flags = [flag for each in verdict.rows(name, profile) for flag in each.flags]
        if len(verdict.outcomes) > 1:
            flags.append(Tied())
        key = verdict.best.search.key
        shown = in_users_names(name)
        axes = ("position", f"{shown}.left", "state", f"{shown}.right")
        arrays = {"left": axes, "right": axes, "order": axes[:1]}
        samples = {f"{array}.{name}": StateArray([(key, BULK + array)], some) for array, some in arrays.items()}
        return Answer([row.flagged(flags[0]) if flags and row.reliable else row], samples)

    def verdict(self, observables: list[LongTime], searched: bool = False) -> Rounds[Verdict | None]:
        """None if the searches broke down. Unless it must be `searched`, an equilibrium is written down.

        Under a tilt, the class with the greatest θ gives every row. Without one, each class that cannot be left
        counts with the probability of ending in it.
        """
        first = observables[0]
        if first.s:
            outcome = yield from self._leading(first, [(table, "leading") for table in self._tables], observables)
            return Verdict([outcome], self.tolerance) if outcome.phases else None
        closed = self.classes["closed"]
        chosen = np.flatnonzero(self.classes["masses"] > _NO_MASS if closed.all() else closed)
        ends = [self._tables[index] for index in chosen]
        if self.classes["reversible"] and not (first.order or searched):
            results = yield [Equilibrium(self.process, first.quantity, table) for table in ends]
            targets = self.targets(observables)
            searches = [EigenSearch(self.process, first.quantity, 0.0, t, None, "stationary", targets, 0) for t in ends]
            outcomes = [Contenders([Phase(*pair)]) for pair in zip(searches, results, strict=True)]
        else:
            outcomes = yield from together(self._leading(first, [(table, "stationary")], observables) for table in ends)
        if not all(outcome.phases for outcome in outcomes):
            return None
        return Verdict(outcomes, self.tolerance, self.classes["masses"][chosen])

    def _absorbed(self, verdict: Verdict) -> float:
        """The share of the weight that lies in configurations which no jump leaves."""
        ends = [outcome.phases[0].search.table for outcome in verdict.outcomes]
        if verdict.masses is None:
            closed = (table for table, stays in zip(self._tables, self.classes["closed"], strict=True) if stays)
            return float(is_single(ends[0]) and any(np.array_equal(table, ends[0]) for table in closed))
        single = np.array([is_single(table) for table in ends])
        return 1.0 if single.all() else float(verdict.masses[single].sum())

    def _relaxation(self, asked: dict[str, Observable]) -> Rounds[list[Row]]:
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
        feeding = [table for table, last in zip(self._tables, self.classes["last"], strict=True) if not last]
        spread = any(np.array_equal(table, phase.search.table) for table in feeding for phase in outcome.phases)
        rows = []
        for name, view in views.items():
            if view is _UNTILTED:
                rows += verdict.rows(name, view, sign=-1.0)
            else:
                rows += self._failed({name: asked[name]}, SurvivorsSpread()) if spread else verdict.rows(name, view)
        return rows

    def _leading(
        self, tilt: LongTime, goals: list[tuple[np.ndarray, Goal]], observables: Iterable[LongTime]
    ) -> Rounds[Contenders]:
        """The best of the searches from every start, in these classes and with these goals."""
        process = self.process
        targets = self.targets(observables)
        fixed = None if self.tolerance else self.top
        keeps = self.keeps_vectors
        first = self._first_rung([table for table, _ in goals])
        found = yield from candidates(process, math.inf, tilt_of(tilt.quantity, tilt.s))
        searches = [
            EigenSearch(process, tilt.quantity, tilt.s, table, start, goal, targets, self.top, fixed, first, keeps)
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

    def targets(self, observables: Iterable[LongTime]) -> tuple[float, ...]:
        """The errors of θ, each cumulant and the profile that keep every observable within the tolerance."""
        shares = [1.0] + [math.inf] * HEAD
        for o in observables:
            wanted = {{"scgf": 0, "rate": 1, "profile": HEAD}.get(o.part, o.order): 1.0}
            if o.part == "rate_function":
                wanted = {0: _THETA_SHARE, 1: (1 - _THETA_SHARE) / abs(o.s) if o.s else 1.0}
            for index, share in wanted.items():
                shares[index] = min(shares[index], share)
        return tuple(share * (self.tolerance or SETTLED) for share in shares)

    def _failed(self, asked: Mapping[str, Observable], flag: Flag) -> list[Row]:
        sites = range(self.process.lattice.size)
        places = {name: sites if kind_of(o).has_places else [None] for name, o in asked.items()}
        return [Row(name, None, at).flagged(flag) for name in asked for at in places[name]]
