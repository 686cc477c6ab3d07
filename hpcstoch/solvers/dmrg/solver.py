"""`method = "dmrg"`: long-time observables of chains, rings and narrow strips."""

import math
from dataclasses import dataclass

import numpy as np

from hpcstoch.measure import long_time as leading
from hpcstoch.measure.kinds import LongTime
from hpcstoch.measure.needs import Need
from hpcstoch.planning.protocol import Answer, Arrays, Rounds, together
from hpcstoch.planning.rows import Row
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.problem import Problem
from hpcstoch.problem.process import Process
from hpcstoch.solvers.dmrg.classes import Classes, most_classes
from hpcstoch.solvers.dmrg.race import race
from hpcstoch.solvers.dmrg.search import Search
from hpcstoch.solvers.dmrg.starts import starts
from hpcstoch.solvers.dmrg.verdict import Verdict
from hpcstoch.solvers.method import Method

_TOLERANCE, _MAX_CHI = 1e-6, 200  # the defaults
_CHI_LIMIT, _SITE_LIMIT = 2048, 10_000
_CUT_LIMIT = 3**8  # the states of as many sites as the longest edge spans on the line
_SETTLED = 1e-10  # at fixed χ, sweeps that change less than this are not repeated


@dataclass(frozen=True)
class Dmrg(Method):
    tolerance: float | None = None
    chi: int | None = None
    max_chi: int | None = None

    gives = frozenset({Need.LONG_TIMES})

    def __post_init__(self) -> None:
        if self.tolerance is not None and not self.tolerance > 0:
            raise InputError("solver.tolerance", f"must be positive, not {self.tolerance:g}")
        for key, least in (("chi", 1), ("max_chi", 12)):
            if (chi := getattr(self, key)) is not None and not least <= chi <= _CHI_LIMIT:
                raise InputError(f"solver.{key}", f"must be from {least} to {_CHI_LIMIT}, not {chi}")
        if self.chi is not None and (self.tolerance is not None or self.max_chi is not None):
            raise InputError("solver.chi", "fixes the bond dimension; leave it out to use tolerance and max_chi")

    def check_limits(self, problem: Problem) -> None:
        for name, observable in problem.observables.items():
            if not isinstance(observable, LongTime):
                kinds = "scgf, stationary_rate, rate_function and stationary_profile"
                raise InputError(f"observables.{name}", f'dmrg gives only {kinds}; use method = "tebd" or "exact"')
        lattice, d = problem.process.lattice, problem.process.model.d
        if lattice.infinite or lattice.size > _SITE_LIMIT:
            raise InputError("lattice.size", f"dmrg takes a finite lattice of at most {_SITE_LIMIT:,} sites")
        span = int(np.ptp(lattice.line_positions()[lattice.edges], axis=1).max(initial=0))
        if d**span > _CUT_LIMIT:
            cause = f"too wide for dmrg: laid on a line, neighbours are {span} sites apart"
            limit = f"the limit for {d} states is {int(math.log(_CUT_LIMIT + 0.5, d))}"
            raise InputError("lattice.size", f'{cause}, and {limit}; method = "exact" takes any small lattice')
        leading.check_tilts(problem)

    def in_rounds(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem) -> Rounds[Answer]:
        asked = leading.long_time_observables(problem)
        (classes,) = yield [Classes(problem.process)]
        by_tilt: dict[tuple[object, float], dict[str, LongTime]] = {}
        for name, observable in asked.items():
            by_tilt.setdefault((observable.quantity, observable.s), {})[name] = observable
        answers = yield from together(self._rows(problem.process, classes, some) for some in by_tilt.values())
        rows = {name: some for answer in answers for name, some in answer.items()}
        return Answer([row for name in asked for row in rows[name]])

    def _rows(self, process: Process, classes: Arrays, asked: dict[str, LongTime]) -> Rounds[dict[str, list[Row]]]:
        """The rows of observables that share a quantity and an s."""
        first = next(iter(asked.values()))
        if first.s == 0 and all(observable.part == "scgf" for observable in asked.values()):
            return {name: [Row.from_value(name, None, 0.0, 0.0)] for name in asked}  # probability is conserved
        if not len(classes["rows"]):
            cause = f"the start reaches over {most_classes(process.lattice.size)} classes of configurations"
            return _failed(process, asked, f'{cause}, or ones too intricate for dmrg; use method = "exact"')
        tables = np.split(classes["tables"], np.cumsum(classes["rows"])[:-1])
        settings = self._targets(asked), self.chi or self.max_chi or _MAX_CHI, -math.inf, self.chi is not None
        searches = [[Search(process, first.quantity, first.s, t, s, *settings) for s in starts(t)] for t in tables]
        if first.s != 0:
            masses, fields = np.ones(1), [[search for some in searches for search in some]]
        else:
            closed = np.flatnonzero(classes["closed"])
            if classes["closed"].all():
                closed = closed[classes["masses"] > 1e-18]
            masses, fields = classes["masses"][closed], [searches[index] for index in closed]
        outcomes = yield from together(race(field) for field in fields)
        if not all(outcome.results for outcome in outcomes):
            return _failed(process, asked, "every search broke down in rounding errors")
        verdict, tolerance = Verdict(first.s, outcomes, masses), None if self.chi else self.tolerance or _TOLERANCE
        return {name: verdict.rows(name, observable, tolerance) for name, observable in asked.items()}

    def _targets(self, asked: dict[str, LongTime]) -> tuple[float, float, float]:
        """The errors of θ, x and the profile that keep every observable within the tolerance."""
        tolerance = _SETTLED if self.chi else self.tolerance or _TOLERANCE
        parts, s = {o.part for o in asked.values()}, abs(next(iter(asked.values())).s)
        rate = min(1.0 if "rate" in parts else math.inf, 0.8 / s if s and "rate_function" in parts else math.inf)
        theta = 0.2 if "rate_function" in parts else 1.0
        return theta * tolerance, rate * tolerance, tolerance if "profile" in parts else math.inf


def _failed(process: Process, asked: dict[str, LongTime], reason: str) -> dict[str, list[Row]]:
    sites = range(process.lattice.size)
    return {
        name: [Row(name, None, at).flagged(reason) for at in (sites if observable.part == "profile" else [None])]
        for name, observable in asked.items()
    }
