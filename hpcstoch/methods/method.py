"""What every method does alike, around its own plan.

Before it: refusing what it lacks the sums for, and writing out families of observables. Around it: the search for an
optimal drive, and a relative tolerance. After it: the checks that every row must pass.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from hpcstoch.errors.relative import to_relative_tolerance
from hpcstoch.errors.settings import check_positive
from hpcstoch.methods import caps, sensitivities
from hpcstoch.methods.explosions import with_explosions_flagged
from hpcstoch.methods.idle_pieces import without_idle_pieces
from hpcstoch.methods.persistence import split_off_persistent
from hpcstoch.model.problem import Problem
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import families
from hpcstoch.observables.inheritance import with_inherited_flags
from hpcstoch.observables.kinds.drives import Gradient, Protocol, Sensitivity, Supplied
from hpcstoch.observables.needs import Need, process_needs
from hpcstoch.observables.observable import Kind, kind_of
from hpcstoch.observables.plausibility import checked
from hpcstoch.optimal.search import DriveSearch, with_gradients
from hpcstoch.planning.protocol import Answer, Rounds, Solver, together
from hpcstoch.planning.rows import Row

_HEEDLESS = "model.energy: no rate depends on it or on the temperature; if one should, give its rule an `acceptance`"


@dataclass(frozen=True)
class Method(Solver):
    """A subclass declares what it `gives`, and is handed only problems that need nothing else.

    If it has a field `tolerance`, it must leave that None where only `relative_tolerance` is given.
    """

    relative_tolerance: float | None = field(default=None, kw_only=True)

    gives: ClassVar[frozenset[Need]]
    # Needs that it gives each by itself, but not all at once for one observable and its process.
    not_together: ClassVar[tuple[frozenset[Need], ...]] = ()
    samples: ClassVar[bool] = False  # whether its errors are statistical

    @property
    def name(self) -> str:
        """As `solver.method` gives it."""
        return type(self).__name__.lower()

    @abstractmethod
    def check_limits(self, problem: Problem) -> None:
        """Raise an `InputError` if the problem is too large, too wide or otherwise out of this method's reach."""

    @abstractmethod
    def solve(self, problem: Problem) -> Rounds[Answer]:
        """The method's own plan."""

    @abstractmethod
    def in_rounds(self, problem: Problem) -> bool:
        """Whether that plan may have more than one round."""

    def cautions(self, problem: Problem) -> list[str]:
        """What the user should hear before the run, such as that it would practically never finish."""
        return []

    def check(self, problem: Problem) -> None:
        check_positive(self, "relative_tolerance")
        try:
            for part in self._first_problems(problem):
                self._check_needs(part)
                self._absolute().check_limits(part)
            sensitivities.check(problem, self)
        except InputError as error:
            raise InputError(*map(families.in_users_names, (error.key, error.cause))) from None

    def _parts(self, problem: Problem) -> list[Problem]:
        """The problems that are solved apart."""
        parts = _by_times(problem)
        if Need.PERSISTENT not in self.gives:
            parts = [each for part in parts for each in split_off_persistent(part, self.name)]
        parts = [part for part in parts if part.observables]
        keeps_samples = getattr(self, "keep_paths", False) or getattr(self, "keep_trajectories", 0)
        return parts if keeps_samples else [without_idle_pieces(part) for part in parts]

    def _needs_caps(self, problem: Problem) -> bool:
        return problem.process.model.unbounded and Need.OCCUPATIONS not in self.gives and not self.samples

    def _first_problems(self, problem: Problem) -> list[Problem]:
        """What the method itself is asked, or under caps is asked first."""
        parts = self._parts(problem)
        return [first for part in parts for first in caps.first_problems(part)] if self._needs_caps(problem) else parts

    def _check_needs(self, problem: Problem) -> None:
        method = self.name
        of_process = list(process_needs(problem.process))
        for name, observable in problem.observables.items():
            key = f"observables.{name}"
            if not isinstance(observable, Kind):
                raise InputError(key, f"{method} cannot give this observable")
            needs = observable.needs(problem.process)
            if observable.timeless and problem.process.model.period:
                needs = needs | {Need.PERIODIC_STATES}
            for need in Need:
                if need in needs and need not in self.gives:
                    raise InputError(key, f"{method} cannot give {need.value}")
            for some in self.not_together:
                if some <= needs | {need for _, need in of_process}:
                    listed = ", and ".join(need.value for need in Need if need in some)
                    raise InputError(key, f"{method} cannot give these at once: {listed}")
        for key, need in of_process:
            if need not in self.gives:
                raise InputError(key, f"{method} cannot give {need.value}")

    def adaptive(self, problem: Problem) -> bool:
        if problem.objective is not None or self.relative_tolerance is not None or self._needs_caps(problem):
            return True
        return sensitivities.asked_in(problem) or any(map(self.in_rounds, self._parts(problem)))

    def warnings(self, problem: Problem) -> list[str]:
        said = (text for part in self._first_problems(problem) for text in self._absolute().cautions(part))
        model = problem.process.model
        heedless = [_HEEDLESS] if model.energy and model.rules and not any(r.acceptance for r in model.rules) else []
        return heedless + list(dict.fromkeys(map(families.in_users_names, said)))

    def plan(self, problem: Problem) -> Rounds[Answer]:
        if problem.objective is not None:
            tolerances = getattr(self, "tolerance", None), self.relative_tolerance
            answer = yield from DriveSearch(problem, self.plan_to, *tolerances, self.samples).run()
            return replace(answer, rows=self._reported(problem, answer.rows))
        others, plans = sensitivities.split_off(problem, self)
        answers = yield from together([*map(self._solve_checked, self._parts(others)), *plans])
        rows = [row for answer in answers for row in answer.rows]
        for name, kind in problem.observables.items():
            if isinstance(kind, Protocol):
                knots = zip(kind.at, kind.values, strict=True)
                rows += [Row.from_value(name, kind.tau, value, 0.0, at=at) for at, value in knots]
        samples = {name: parts for answer in reversed(answers) for name, parts in answer.samples.items()}
        samples = {families.sample_name(problem, name): parts for name, parts in samples.items()}
        return Answer(self._reported(problem, rows), samples)

    def _reported(self, problem: Problem, rows: list[Row]) -> list[Row]:
        """A row that another method has worked out for this one keeps that method's name."""
        rows = [row if row.method else replace(row, method=self.name) for row in rows]
        return families.reunited(problem, with_inherited_flags(families.expanded(problem), rows))

    def plan_to(self, problem: Problem, tolerance: float | None) -> Rounds[Answer]:
        """The plan for another problem, to this absolute tolerance or else to its own."""
        method = self if tolerance is None else self._absolute(tolerance)
        method.check(problem)
        return (yield from method.plan(problem))

    def _absolute(self, tolerance: float | None = None) -> "Method":
        """The method with an absolute tolerance alone: this one, or else one that stands for its own."""
        own = getattr(self, "tolerance", None) or self.relative_tolerance
        settings: dict[str, Any] = {"tolerance": tolerance or own, "relative_tolerance": None}
        return self if own is None else replace(self, **settings)

    def _solve_checked(self, problem: Problem) -> Rounds[Answer]:
        def solve_to(names: list[str], tolerance: float) -> Rounds[Answer]:
            some = {name: problem.observables[name] for name in names}
            answer = yield from self._absolute(tolerance)._solve_defined(replace(problem, observables=some))
            return replace(answer, rows=[_exact_if_surely_zero(row, problem) for row in answer.rows])

        kinds = {name: kind_of(observable) for name, observable in problem.observables.items()}
        if self.relative_tolerance is None:
            answer = yield from self._solve_defined(problem)
        else:
            sizes = {name: None if kind.logarithmic else _size(kind, problem) for name, kind in kinds.items()}
            absolute = getattr(self, "tolerance", None) or 0.0
            answer = yield from to_relative_tolerance(solve_to, sizes, self.relative_tolerance, absolute)
        return replace(answer, rows=with_explosions_flagged(problem, checked(problem, answer.rows)))

    def _solve_defined(self, problem: Problem) -> Rounds[Answer]:
        """The method's own answer, less the rows of times at which their observable has no meaning."""
        if self._needs_caps(problem):
            tolerance = getattr(self, "tolerance", None)
            finer = self._absolute(tolerance and tolerance * caps.SHARE_OF_TOLERANCE)
            answer = yield from caps.within_caps(problem, finer.check_limits, finer.solve, tolerance)
        else:
            answer = yield from self.solve(problem)
        asked = problem.observables
        rows = [row for row in answer.rows if row.time is None or kind_of(asked[row.observable]).defined_at(row.time)]
        return replace(answer, rows=rows)


def _by_times(problem: Problem) -> list[Problem]:
    """The observables at all record times, and gradients at the last alone."""
    problem = families.expanded(problem if problem.objective is None else with_gradients(problem))
    gradients = {name: kind for name, kind in problem.observables.items() if isinstance(kind, Gradient)}
    others = {
        name: kind
        for name, kind in problem.observables.items()
        if not isinstance(kind, Gradient | Sensitivity | Supplied)
    }
    return [replace(problem, observables=others), replace(problem, observables=gradients, times=problem.times[-1:])]


def _exact_if_surely_zero(row: Row, problem: Problem) -> Row:
    """No rounding error is within a share of 0. So drop it where the rules allow only 0, as for a count at t = 0."""
    kind = kind_of(problem.observables[row.observable])
    if row.value != 0 or row.time is None or kind.logarithmic or problem.process.lattice.infinite:
        return row
    return replace(row, error=0.0) if row.reliable and kind.bounds(problem.process, row.time) == (0, 0) else row


def _size(kind: Kind, problem: Problem) -> float:
    if problem.process.lattice.infinite:
        return 1.0
    size = max(map(abs, kind.bounds(problem.process, problem.times[-1])))
    return size if 0 < size < math.inf else problem.process.lattice.size
