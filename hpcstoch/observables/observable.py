"""What defines an observable: its keys in a job file, the sums that it needs, and the range that it must lie in."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from hpcstoch.model.drive import Knots
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Condition, Count, Event, Integral, Observable, Observations, Pin, Quantity
from hpcstoch.model.setting import Setting
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Backend, Formula
from hpcstoch.observables.needs import Need, source_needs
from hpcstoch.observables.over_sites import written_out
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds
from hpcstoch.planning.rows import Row

ANYTHING = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Kind(Observable):
    """Most kinds need only `formula`. With `given`, a mean is over the paths that meet that condition."""

    logarithmic: ClassVar[bool] = False  # a tolerance bounds `log_error`, and `bounds` are those of the logarithm
    timeless: ClassVar[bool] = False  # its rows have no time
    has_places: ClassVar[bool] = False  # it has several rows at each time, told apart by `at`
    adaptive: ClassVar[bool] = False  # `rows` chooses sums from the results of others
    names_all_it_reads: ClassVar[bool] = False  # it depends on the lattice only through its quantities and events

    @property
    def needs_start(self) -> bool:
        """Whether it depends on the start, beyond which configurations that can reach."""
        return not self.timeless

    @property
    def rests_on(self) -> tuple["Kind", ...]:
        """The observables that it is derived from, and whose flags it inherits."""
        return ()

    def row_count(self, process: Process) -> int:
        """Its rows at one time; an upper bound where the solver picks the values of `at`."""
        at = getattr(self, "at", None)
        return len(at) if isinstance(at, tuple) else 1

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


def shared_probes(problem: Problem) -> dict[PathWeight, tuple[Probe, ...]]:
    """The probes of each tilt that are known in advance, in a fixed order, so that one evolution serves them all."""
    probes: dict[PathWeight, set[Probe]] = {}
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
    def pin(self, name: str) -> Pin: ...
    def event(self, name: str) -> Event: ...
    def given(self) -> Condition | None: ...
    def observations(self) -> Observations: ...
    def require_energy(self) -> None: ...
    def quantity(self) -> Quantity:
        """What `of` names, or what a short name implies."""

    def two_quantities(self) -> tuple[Quantity, Quantity]: ...
    def accumulating(self, optional: bool) -> Count | Integral:
        """From `of`, `count` or `integral`. A quantity of the configuration stands for its integral."""

    def waves(self) -> tuple[tuple[int, ...], ...] | None: ...
    def sibling(self, accepts: Callable[[Kind], bool] | None = None, expected: str = "") -> Kind:
        """The observable that `of` names."""

    def flag(self, name: str) -> bool: ...
    def setting(self, name: str) -> Setting:
        """The number or the list of the model that this key names."""

    def names_drive(self, name: str) -> bool: ...
    def drive(self, name: str) -> tuple[Knots, list[float], list[float]]:
        """The table or free drive that this key names, and the time and the value of each of its knots."""


@dataclass(frozen=True)
class JobKind:
    keys: tuple[str, ...]
    read: Callable[[Keys], Kind]
    quantity: str = ""  # which a short name implies
    derived: bool = False  # its `of` names another observable


JOB_KINDS: dict[str, JobKind] = {}


def job_kind(name: str, keys: str, read: Callable[[Keys], Kind], derived: bool = False) -> None:
    """Make `kind = name` known to job files, with these keys, which spaces separate."""
    JOB_KINDS[name] = JobKind(tuple(keys.split()), read, derived=derived)
