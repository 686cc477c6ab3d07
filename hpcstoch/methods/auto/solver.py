"""`method = "auto"`."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hpcstoch.errors.settings import check_positive
from hpcstoch.methods.auto.choice import Question, question_of
from hpcstoch.methods.auto.race import race
from hpcstoch.methods.method import Method
from hpcstoch.methods.registry import solver_class
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Observable
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import families
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Answer, Rounds, Solver, together

_FINEST_SAMPLED = 1e-4  # a finer tolerance takes some 1e8 paths, so a sampler is tried only if no other method can be


@dataclass(frozen=True)
class Auto(Solver):
    """Without a tolerance, each method has its own default."""

    tolerance: float | None = None
    relative_tolerance: float | None = None
    keep_trajectories: int = 0

    def __post_init__(self) -> None:
        check_positive(self, "tolerance", "relative_tolerance")
        if self.keep_trajectories < 0:
            raise InputError("solver.keep_trajectories", f"must be 0 or more, not {self.keep_trajectories}")

    def check(self, problem: Problem) -> None:
        for question, part in _by_question(problem):
            if any(not self._refusal(method, part) for method in question.methods):
                continue
            for name, alone in _inseparable(problem, part):
                refusals = {method: self._refusal(method, alone) for method in question.methods}
                if all(refusals.values()):
                    causes = "; ".join(dict.fromkeys(f"{method}: {cause}" for method, cause in refusals.items()))
                    raise InputError(f"observables.{name}", f"no method takes it. {causes}"[:900])

    def warnings(self, problem: Problem) -> list[str]:
        """Those of the method that has the fewest, for each question."""
        said = []
        for question, part in _by_question(problem):
            fewest: list[str] | None = None
            for method in question.methods:
                if fewest != [] and not self._refusal(method, part):
                    own = self._method(method).warnings(part)
                    fewest = own if fewest is None or len(own) < len(fewest) else fewest
            said += fewest or []
        return list(dict.fromkeys(said))

    def choices(self, problem: Problem) -> list[str]:
        lines = []
        for question, part in _by_question(problem):
            for name, alone in _inseparable(problem, part):
                refusals = {method: self._passed_over(question, method, alone) for method in question.methods}
                tried = ", then ".join(method for method, cause in refusals.items() if not cause)
                lines.append(f"{name} is {question.description}: auto tries {tried}, as their work allows")
                lines += [f"  not {method}: {cause}" for method, cause in refusals.items() if cause]
        return lines

    def adaptive(self, problem: Problem) -> bool:
        return True

    def plan(self, problem: Problem) -> Rounds[Answer]:
        answers = yield from together(
            race(part, [partial(self._entry, problem, question, method) for method in question.methods])
            for question, part in _by_question(problem)
        )
        order = {name: index for index, name in enumerate(problem.observables)}
        rows = sorted((row for answer in answers for row in answer.rows), key=lambda row: order[row.observable])
        return Answer(rows, {name: parts for answer in answers for name, parts in answer.samples.items()})

    def _method(self, name: str) -> Method:
        kind: Any = solver_class(name)
        settings = {key: value for key, value in dataclasses.asdict(self).items() if value}
        for key in settings.keys() - {field.name for field in dataclasses.fields(kind)}:
            raise InputError(f"solver.{key}", f"does not take solver.{key}")
        return kind(**settings)

    def _refusal(self, method: str, problem: Problem) -> str:
        try:
            self._method(method).check(problem)
        except InputError as error:
            return error.cause.removeprefix(f"{method} ")
        return ""

    def _passed_over(self, question: Question, method: str, problem: Problem) -> str:
        """Why the method is not tried; empty if it is."""
        if cause := self._refusal(method, problem):
            return cause
        loosest = max(self.tolerance or 0.0, self.relative_tolerance or 0.0)
        if self._method(method).samples and 0 < loosest < _FINEST_SAMPLED:
            others = (other for other in question.methods if not self._refusal(other, problem))
            if not all(self._method(other).samples for other in others):
                return "the tolerance is too fine for sampling"
        return ""

    def _entry(self, whole: Problem, question: Question, method: str, part: Problem) -> tuple[Method, Problem] | None:
        """The method with those of these observables that it takes."""
        taken = _with_bases(whole, part.observables)
        if self._passed_over(question, method, taken):
            singly = (alone for _, alone in _inseparable(whole, part) if not self._passed_over(question, method, alone))
            taken = _with_bases(whole, {name: one for alone in singly for name, one in alone.observables.items()})
        return (self._method(method), taken) if taken.observables else None


def _by_question(problem: Problem) -> Iterator[tuple[Question, Problem]]:
    """The search for a drive is one question, which its objective decides."""
    if problem.objective is not None:
        yield question_of(problem.observables[problem.objective.terms[0][0]]), problem
        return
    for question in Question:
        if asked := {name: one for name, one in problem.observables.items() if question_of(one) is question}:
            yield question, replace(problem, observables=asked)


def _inseparable(whole: Problem, part: Problem) -> Iterator[tuple[str, Problem]]:
    """Each observable with those that must be solved beside it."""
    if whole.objective is not None:
        yield whole.objective.terms[0][0], whole
        return
    for name, observable in part.observables.items():
        yield name, _with_bases(whole, {name: observable})


def _with_bases(whole: Problem, asked: Mapping[str, Observable]) -> Problem:
    """With the observables that these rest on, whose flags they inherit."""
    if whole.objective is not None and asked:
        return whole
    members = families.expanded(replace(whole, observables=asked)).observables.values()
    bases = {base for member in members for base in kind_of(member).rests_on}

    def is_base(observable: Observable) -> bool:
        return observable in bases or not bases.isdisjoint(getattr(observable, "members", ()))

    return replace(whole, observables={n: o for n, o in whole.observables.items() if n in asked or is_base(o)})
