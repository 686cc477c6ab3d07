"""What defines an observable: its keys in a job file, the sums that it needs, and the range that it must lie in."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from hpcstoch.model.drive import Knots
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Event, Integral, Observable, Pin, Quantity, Work
from hpcstoch.observables.evolution import Probe, Tilt
from hpcstoch.observables.formula import Backend, Formula
from hpcstoch.observables.needs import Need, source_needs
from hpcstoch.observables.over_sites import written_out
from hpcstoch.planning.protocol import Rounds
from hpcstoch.planning.rows import Row

ANYTHING = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Kind(Observable):
    """Most kinds need only `formula`. With `given`, a mean is over the paths that have that state at time t."""

    logarithmic: ClassVar[bool] = False  # a tolerance bounds `log_error`, and `bounds` are those of the logarithm
    timeless: ClassVar[bool] = False  # its rows have no time
    has_places: ClassVar[bool] = False  # it has several rows at each time, told apart by `at`
    adaptive: ClassVar[bool] = False  # `rows` chooses sums from the results of others

    def formula(self, process: Process) -> Formula | None:
        """None if no sums that are known in advance give it."""
        return None

    def needs(self, process: Process) -> set[Need]:
        formula = self.formula(process)
        assert formula is not None, "a kind without a formula must say what it needs"
        return {need for source in formula.sources for need in source_needs(process, source)}

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        """No distribution of paths gives less than the first, or more than the second."""
        return ANYTHING

    def defined_at(self, t: float) -> bool:
        return True

    def rows(self, backend: Backend, problem: Problem, name: str, tolerance: float | None) -> Rounds[list[Row]]:
        """From a solver that evolves distributions."""
        formula = self.formula(problem.process)
        assert formula is not None
        formula = written_out(formula, problem.process)
        return formula.rows(name, problem.times, (yield from backend.estimate(formula, problem.times)))


def kind_of(observable: Observable) -> Kind:
    assert isinstance(observable, Kind)
    return observable


def needs_rounds(problem: Problem) -> bool:
    """Whether some observable chooses its tilts from earlier results."""
    return any(kind_of(observable).adaptive for observable in problem.observables.values())


def shared_probes(problem: Problem) -> dict[Tilt, tuple[Probe, ...]]:
    """The probes of each tilt that are known in advance, in a fixed order, so that one evolution serves them all."""
    probes: dict[Tilt, set[Probe]] = {}
    for observable in problem.observables.values():
        formula = kind_of(observable).formula(problem.process)
        for source in written_out(formula, problem.process).sources if formula else ():
            probes.setdefault(source.tilt, set()).add(source.probe)
    return {tilt: tuple(sorted(some, key=lambda probe: probe.digest)) for tilt, some in probes.items()}


def observable_rows(backend: Backend, problem: Problem, name: str, tolerance: float | None) -> Rounds[list[Row]]:
    return kind_of(problem.observables[name]).rows(backend, problem, name, tolerance)


class Keys(Protocol):
    """One observable's table in a job file. Whatever is wrong with a key raises an `InputError` that names it."""

    @property
    def process(self) -> Process: ...
    @property
    def last_time(self) -> float: ...
    def __contains__(self, name: str) -> bool: ...
    def refuse(self, cause: str, name: str | None = None) -> Exception: ...
    def number(self, name: str, default: Any = ..., least: float = ..., most: float = ...) -> float: ...
    def integer(self, name: str, default: Any = ..., least: int = ..., most: int = ...) -> int: ...
    def series(self, name: str) -> list[float] | None:
        """A number, a list or a range; None if it is absent or "auto"."""

    def time(self, name: str) -> float: ...
    def site(self) -> int: ...
    def state(self) -> int: ...
    def condition(self) -> Pin: ...
    def given(self) -> Pin | None: ...
    def until(self) -> Event: ...
    def work(self) -> Work:
        """The work, if the model has an energy."""

    def count(self, default: Any = ...) -> Count: ...
    def integral(self) -> Integral: ...
    def count_or_integral(self) -> Count | Integral: ...
    def sibling(self, kinds: Iterable[str] | None = None) -> Kind:
        """The observable that `of` names, which must be of one of these kinds."""

    def drive(self, name: str) -> tuple[Knots, list[float], list[float]]:
        """The table or free drive that this key names, and the time and the value of each of its knots."""


@dataclass(frozen=True)
class JobKind:
    keys: tuple[str, ...]
    read: Callable[[Keys], Kind]


JOB_KINDS: dict[str, JobKind] = {}


def job_kind(name: str, keys: str, read: Callable[[Keys], Kind]) -> None:
    """Make `kind = name` known to job files, with these keys, which spaces separate."""
    JOB_KINDS[name] = JobKind(tuple(keys.split()), read)


# What adds up along a path, by its name in a kind: its keys, and how to read it.
QUANTITIES: dict[str, tuple[str, Callable[[Keys], Quantity]]] = {
    "work": ("", lambda keys: keys.work()),
    "count": ("count sites", lambda keys: keys.count()),
    "integral": ("integral", lambda keys: keys.integral()),
}


def job_kinds_of_quantities(name: str, keys: str, read: Callable[[Keys, Quantity], Kind], *which: str) -> None:
    """The same for the work, a count and an integral, or for `which` of them. Each word replaces {} in the name."""

    def add(word: str, own: str, quantity: Callable[[Keys], Quantity]) -> None:
        job_kind(name.format(word), f"{own} {keys}", lambda table: read(table, quantity(table)))

    for word in which or QUANTITIES:
        add(word, *QUANTITIES[word])
