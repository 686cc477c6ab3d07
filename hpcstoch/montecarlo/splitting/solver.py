"""`method = "splitting"`."""

from dataclasses import dataclass

from hpcstoch.errors.settings import MOST_BYTES, check_positive, too_large
from hpcstoch.methods.method import Method
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Event, Observable, Persistent, Quantity, SiteChanges
from hpcstoch.model.refusals import InputError
from hpcstoch.montecarlo.splitting import boxes, passages
from hpcstoch.montecarlo.splitting.costs import unit_bytes
from hpcstoch.montecarlo.splitting.network import Asked
from hpcstoch.montecarlo.splitting.passages import Effort, Result
from hpcstoch.montecarlo.splitting.repeats import LEAST_REPEATS
from hpcstoch.montecarlo.splitting.report import row_of, samples_of
from hpcstoch.montecarlo.splitting.routes import Question
from hpcstoch.montecarlo.walker.quantities import as_threshold, changes_between_jumps
from hpcstoch.observables import kinds
from hpcstoch.observables.evolution import EACH_SITE
from hpcstoch.observables.needs import Need
from hpcstoch.operators.concern import confined
from hpcstoch.planning.protocol import Answer, Rounds, together

_TOLERANCE = 0.05
_MOST_PATHS = 10_000
_WATCHED = 256  # configurations, which the test of a place holds at once


@dataclass(frozen=True)
class Splitting(Method):
    tolerance: float | None = None  # one standard error of a logarithm
    coordinate: Quantity | None = None
    max_repeats: int = 10_000
    keep_trajectories: int = 0

    samples = True
    gives = frozenset(
        {
            Need.PASSAGE_TIMES,
            Need.HITTING,
            Need.SUMS,
            Need.SURVIVAL,
            Need.LARGEST_CLUSTERS,
            Need.PATH_EVENTS,
            Need.GENERAL_COUNTS,
            Need.PERIODIC_STATES,
            Need.BATHS,
            Need.STATIONARY_STARTS,
            Need.FIXED_NUMBERS,
            Need.OCCUPATIONS,
        }
    )

    def __post_init__(self) -> None:
        check_positive(self, "tolerance")
        if self.max_repeats < LEAST_REPEATS:
            raise InputError("solver.max_repeats", f"must be at least {LEAST_REPEATS}, not {self.max_repeats}")
        if not 0 <= self.keep_trajectories <= _MOST_PATHS:
            raise InputError(
                "solver.keep_trajectories", f"must be from 0 to {_MOST_PATHS}, not {self.keep_trajectories}"
            )
        if self.tolerance is None and self.relative_tolerance is None:
            object.__setattr__(self, "tolerance", _TOLERANCE)

    def check_limits(self, problem: Problem) -> None:
        process = problem.process
        for name, observable in problem.observables.items():
            key = f"observables.{name}"
            events = _events(observable)
            if not events or getattr(observable, "given", None) is not None or SiteChanges(EACH_SITE) in events:
                raise InputError(key, "splitting gives only passage_time, hitting_probability and plain survival")
            if any(changes_between_jumps(process.model, event.of) for event in events if hasattr(event, "of")):
                raise InputError(key, "splitting cannot give an event of a quantity that changes between jumps")
        if process.lattice.infinite:
            raise InputError("lattice.size", "splitting needs a finite lattice")
        coordinate = self.coordinate
        if coordinate is not None and (coordinate == Persistent() or changes_between_jumps(process.model, coordinate)):
            raise InputError("solver.coordinate", "must be a count, or an undriven quantity of the configuration")
        if (needed := unit_bytes(process, _WATCHED)) > MOST_BYTES:
            raise InputError("lattice.size", f"splitting {too_large(needed)}")

    def in_rounds(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem) -> Rounds[Answer]:
        answers = yield from together(self._answer(problem, name) for name in problem.observables)
        samples = {name: parts for answer in answers for name, parts in answer.samples.items()}
        return Answer([row for answer in answers for row in answer.rows], samples)

    def _answer(self, problem: Problem, name: str) -> Rounds[Answer]:
        process = problem.process
        observable = problem.observables[name]
        until, *others = (as_threshold(event, process.lattice, process.model) for event in _events(observable))
        if not self.keep_trajectories:
            process = confined(process, [until, *others])
        question = Question(process, until, others[0] if others else None, self.coordinate, problem.seed)
        effort = Effort(self.tolerance or _TOLERANCE, self.max_repeats)
        if isinstance(observable, kinds.Survival):
            results = yield from self._hazards(question, problem.times, effort)
            rows = [row_of(name, t, Asked.HAZARD, one) for t, one in zip(problem.times, results, strict=True)]
        else:
            asked = Asked.TIME if isinstance(observable, kinds.PassageTime) else Asked.CHANCE
            results = [(yield from self._passage(question, asked, effort))]
            rows = [row_of(name, None, asked, results[0])]
        return Answer(rows, (yield from samples_of(name, process.lattice, results[-1], self.keep_trajectories)))

    def _passage(self, question: Question, asked: Asked, effort: Effort) -> Rounds[Result]:
        if asked is Asked.TIME and not self.keep_trajectories:
            found = yield from boxes.nucleation(question, effort)
            if result := found and found.mean_time(effort.tolerance):
                return result
        return (yield from passages.passage(question, asked, effort))

    def _hazards(self, question: Question, times: tuple[float, ...], effort: Effort) -> Rounds[list[Result]]:
        found = None if self.keep_trajectories else (yield from boxes.nucleation(question, effort, times[-1]))
        late = [result for time in times if found and (result := found.hazard(time, effort.tolerance))]
        return (yield from passages.survival(question, times[: len(times) - len(late)], effort)) + late


def _events(observable: Observable) -> tuple[Event, ...]:
    if isinstance(observable, kinds.HittingProbability):
        return observable.until, observable.before
    return (observable.until,) if isinstance(observable, kinds.PassageTime | kinds.Survival) else ()
