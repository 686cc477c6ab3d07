"""The contract between solvers and the batch layer.

A solver's `plan` is a generator. It yields a round of work units, is sent their results in the same order, and in
the end returns the answer. It must depend on those results alone, because a restart replays it from stored results.
It runs on the scheduling rank, so it does no heavy work. Only the batch layer schedules and saves.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.problem import Problem
from hpcstoch.planning.rows import Row

T = TypeVar("T")
U = TypeVar("U")
Arrays = dict[str, np.ndarray]  # numeric or boolean arrays of any shape
BULK = "bulk."  # results named so go to disk and into `Answer.samples`; a plan may not see them
Parts = Sequence[tuple[str, str]]  # the (unit key, BULK name) of arrays to join along their first axis


@dataclass(frozen=True)
class StateArray:
    """An array that a result keeps, such as an eigenvector, with a name for each axis.

    In a Dataset, axes of one name are one dimension. An axis "time" has an entry for each record time.
    """

    parts: Parts
    dimensions: tuple[str, ...]


Samples = Mapping[str, Parts | StateArray]  # by name; bare parts hold one entry for each path


@dataclass(frozen=True)
class Slice:
    """What one call of `Unit.advance` gives: the state to go on from or, if `finished`, the result."""

    arrays: Arrays
    finished: bool
    progress: float = 0.0  # the fraction done, for display


@dataclass(frozen=True, eq=False)
class Unit(Content, ABC):
    """A piece of work whose result depends on its fields alone, bit for bit. It is pickled to the rank that runs it."""

    revision: ClassVar[int] = 1  # raised when a change of the numerics makes stored states and results stale
    received: ClassVar[tuple[Arrays, ...]] = ()  # within `advance`: the whole results of `inputs`, read-only

    @property
    def key(self) -> str:
        return f"{self.digest}-{self.revision}"

    @property
    def inputs(self) -> tuple[str, ...]:
        """The keys of units whose results this one reads. Its plan must have yielded them in an earlier round.

        Hold the keys in fields, so that they enter this unit's own key. The rank that runs it reads the results from
        disk, BULK arrays included, so large ones never pass through the plan.
        """
        return ()

    def supplied(self, results: Iterable[Arrays]) -> Self:
        """A copy that has `received` the results of its inputs. They, and what it caches, are freed with it."""
        unit = copy.copy(self)
        object.__setattr__(unit, "received", tuple(map(_read_only, results)))
        return unit

    @property
    @abstractmethod
    def label(self) -> str:
        """A few words for logs and `check`."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Rough seconds on one core, for ordering and balancing."""

    @property
    @abstractmethod
    def memory(self) -> int:
        """Rough peak bytes, beyond those of the interpreter."""

    @abstractmethod
    def advance(self, state: Arrays | None) -> Slice:
        """Work for about a second at most, from `state` (None at first), which may be changed in place."""


def _read_only(result: Arrays) -> Arrays:
    views = {name: np.asarray(array, order="C").view() for name, array in result.items()}
    for view in views.values():
        view.flags.writeable = False
    return views


Rounds = Generator[Sequence[Unit], Sequence[Arrays], T]


@dataclass(frozen=True)
class Answer:
    rows: list[Row]
    samples: Samples = field(default_factory=dict)


class Solver(ABC):
    """A method with its settings: a frozen dataclass whose fields are the keys of `[solver]`.

    `__post_init__` refuses bad settings with an `InputError`. Neither it, `check` nor `plan` imports Numba.
    """

    @abstractmethod
    def check(self, problem: Problem) -> None:
        """Raise an `InputError` with the cause if this solver cannot take the problem. Quick at any size.

        The message names no other solver: the job's reader asks them all, and adds those that accept.
        """

    def warnings(self, problem: Problem) -> list[str]:
        """What `check` and `run` should say at the start, such as that the job would practically never finish."""
        return []

    def choices(self, problem: Problem) -> list[str]:
        """For `check`: the methods that it would try, and why, if it has any to choose from."""
        return []

    @abstractmethod
    def plan(self, problem: Problem) -> Rounds[Answer]: ...

    @abstractmethod
    def adaptive(self, problem: Problem) -> bool:
        """Whether the plan may have more than one round. If not, its units can go to different shards."""


def together(plans: Iterable[Rounds[T]]) -> Rounds[list[T]]:
    """Run plans side by side, their rounds merged, and return their answers in order."""
    waiting: list[tuple[int, Rounds[T], Any]] = [(index, plan, None) for index, plan in enumerate(plans)]
    answers: dict[int, T] = {}
    while waiting:
        asked = []
        for index, plan, results in waiting:
            try:
                asked.append((index, plan, plan.send(results)))
            except StopIteration as stop:
                answers[index] = stop.value
        units = [unit for _, _, some in asked for unit in some]
        returned = iter((yield units) if units else ())
        waiting = [(index, plan, [next(returned) for _ in some]) for index, plan, some in asked]
    return [answers[index] for index in sorted(answers)]


def both(first: Rounds[T], second: Rounds[U]) -> Rounds[tuple[T, U]]:
    """`together`, for two plans with different kinds of answer."""
    plans: list[Rounds[Any]] = [first, second]
    one, other = yield from together(plans)
    return one, other


def complete(unit: Unit, known: Mapping[str, Arrays] | None = None) -> Arrays:
    """Run a unit to its end, here and now. `known` holds the results of its inputs by key."""
    if unit.inputs:
        unit = unit.supplied((known or {})[key] for key in unit.inputs)
    done = unit.advance(None)
    while not done.finished:
        done = unit.advance(done.arrays)
    return done.arrays


def drive(plan: Rounds[T], known: dict[str, Arrays] | None = None) -> T:
    """Run a plan in this process without saving anything. `known` holds results by key, and gains the new ones."""
    known = {} if known is None else known
    results: Any = None
    while True:
        try:
            units = plan.send(results)
        except StopIteration as stop:
            return stop.value
        for unit in units:
            if unit.key not in known:
                known[unit.key] = complete(unit, known)
        results = [known[unit.key] for unit in units]


def solve(problem: Problem, solver: Solver) -> list[Row]:
    """Check and solve one problem in this process."""
    solver.check(problem)
    return drive(solver.plan(problem)).rows
