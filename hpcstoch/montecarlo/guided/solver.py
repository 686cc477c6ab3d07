"""`method = "guided"`: its settings, what it refuses, and its plan."""

import math
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

from hpcstoch.errors.flags.guided import NumbersRunAway
from hpcstoch.errors.settings import MOST_BYTES, check_positive, too_large
from hpcstoch.methods.method import Method
from hpcstoch.model.configurations import meet
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Occupied, Process
from hpcstoch.model.quantities import AllIn, Count, Pin, Threshold
from hpcstoch.model.refusals import InputError
from hpcstoch.montecarlo.guided.backend import GuidedBackend
from hpcstoch.montecarlo.guided.distributions import TiltLadder
from hpcstoch.montecarlo.guided.long_times import long_time_rows
from hpcstoch.montecarlo.guided.passage import Passage
from hpcstoch.montecarlo.guided.rivals import RunawayError
from hpcstoch.montecarlo.guided.settings import FEWEST_POPULATIONS, Settings
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.trajectories import Keeper
from hpcstoch.montecarlo.guided.units import Learning, path_bytes
from hpcstoch.montecarlo.pace import most_jumps
from hpcstoch.montecarlo.plain.plan import PlainSampling
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.montecarlo.plain.steering import ONLY_PLAIN, needs_guide
from hpcstoch.montecarlo.starts.structure import with_known_start
from hpcstoch.montecarlo.walker.quantities import changes_between_jumps
from hpcstoch.observables import kinds
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import Kind, kind_of
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row

_USUAL_TOLERANCE = 0.02
_USUAL_MAX_PATHS = 10**7
_FEWEST_PATHS = 64
_MOST_PATHS = 10**13
_MOST_TRAJECTORIES = 1000
_MOST_STATES = 64
_MOST_JUMPS = 1e9  # in one path
_MOST_MOLECULES = 10**9  # at a site at the start, so that a path's numbers stay within 32 bits

_ONLY_GUIDED = (Need.OBSERVATIONS, Need.FORESIGHT, Need.DISTRIBUTIONS, Need.PASSAGE_TIMES)


@dataclass(frozen=True)
class Guided(Method):
    """Either a `tolerance` (0.02 if nothing is given) and its cap `max_paths`, or a fixed number of `paths`."""

    tolerance: float | None = None
    max_paths: int | None = None
    paths: int | None = None
    guide: Literal["learned", "none"] = "learned"
    population: int | None = None  # paths that are resampled together
    keep_trajectories: int = 0

    samples = True
    gives = Kmc.gives - {Need.PERSISTENT, Need.HITTING, Need.TIMELESS_GRADIENTS, Need.WEIGHTED_GRADIENTS}
    not_together = tuple(frozenset({one, other}) for one in ONLY_PLAIN for other in _ONLY_GUIDED)

    def __post_init__(self) -> None:
        check_positive(self, "tolerance", "population")
        for key in ("paths", "max_paths"):
            if (value := getattr(self, key)) is not None and not _FEWEST_PATHS <= value <= _MOST_PATHS:
                raise InputError(f"solver.{key}", f"must be from {_FEWEST_PATHS} to {_MOST_PATHS:.0e}, not {value}")
        if not 0 <= self.keep_trajectories <= _MOST_TRAJECTORIES:
            raise InputError(
                "solver.keep_trajectories", f"must be from 0 to {_MOST_TRAJECTORIES}, not {self.keep_trajectories}"
            )
        if self.paths is None:
            object.__setattr__(self, "max_paths", self.max_paths or max(_USUAL_MAX_PATHS, 100 * (self.population or 0)))
            if self.relative_tolerance is None:
                object.__setattr__(self, "tolerance", self.tolerance or _USUAL_TOLERANCE)
        elif self.tolerance is not None or self.relative_tolerance is not None:
            raise InputError(
                "solver.paths", "a tolerance picks the paths; give either it, with max_paths as a cap, or paths"
            )
        elif self.max_paths is not None:
            raise InputError(
                "solver.max_paths", "caps the paths that a tolerance picks, and has no use beside fixed paths"
            )
        if FEWEST_POPULATIONS * (self.population or 0) > self._most_paths:
            cause = f"an error needs {FEWEST_POPULATIONS} populations, and these would pass {self._most_paths} paths"
            raise InputError("solver.population", cause)

    @property
    def _most_paths(self) -> int:
        return self.paths or self.max_paths or 0

    @property
    def _plain(self) -> PlainSampling:
        return PlainSampling(paths=self.paths, tolerance=self.tolerance, max_paths=self.max_paths)

    def check_limits(self, problem: Problem) -> None:
        process = problem.process
        model = process.model
        if process.lattice.infinite:
            raise InputError("lattice.size", "guided needs a finite lattice")
        if not 2 <= model.d <= _MOST_STATES:
            raise InputError("model", f"guided takes from 2 to {_MOST_STATES} states a site, not {model.d}")
        start = getattr(process.start, "origin", process.start)
        if isinstance(start, Occupied) and start.occupations.max() > _MOST_MOLECULES:
            raise InputError("initial.configuration", f"guided takes at most {_MOST_MOLECULES:.0e} molecules at a site")
        target = Target(process, problem.times[-1])
        if (needed := Learning(target, 0, "local").memory) > MOST_BYTES:
            raise InputError("lattice.size", f"a guide {too_large(needed)}")
        if (needed := (self.population or 0) * path_bytes(target)) > MOST_BYTES:
            raise InputError("solver.population", f"{self.population} paths {too_large(needed)}")
        rare, plain = _split(problem)
        for name, observable in rare.observables.items():
            if cause := _obstacle(rare.process, kind_of(observable), problem.times[-1]):
                raise InputError(f"observables.{name}", cause)
        try:
            self._plain.check_limits(plain)
        except InputError as error:
            raise InputError(error.key, error.cause.replace("kmc", "guided")) from None

    def in_rounds(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem) -> Rounds[Answer]:
        settings = Settings(problem.seed, self.tolerance, self._most_paths, self.guide == "learned", self.population)
        rare, plain = _split(problem)
        found = yield from together(
            [self._plain_rows(plain), *(_rows(rare, name, settings) for name in rare.observables)]
        )
        order = {name: index for index, name in enumerate(problem.observables)}
        rows = sorted(chain(*found), key=lambda row: order[row.observable])
        if not self.keep_trajectories:
            return Answer(rows)
        keeper = Keeper(rare, rows, self.keep_trajectories, settings)
        return Answer(rows, (yield from keeper.samples(with_plain=bool(plain.observables))))

    def _plain_rows(self, problem: Problem) -> Rounds[list[Row]]:
        return (yield from self._plain.solve(problem)).rows if problem.observables else []


def _split(problem: Problem) -> tuple[Problem, Problem]:
    rare = {name: each for name, each in problem.observables.items() if needs_guide(problem.process, kind_of(each))}
    plain = {name: each for name, each in problem.observables.items() if name not in rare}
    return replace(problem, process=with_known_start(problem.process), observables=rare), replace(
        problem, observables=plain
    )


def _obstacle(process: Process, kind: Kind, time: float) -> str:
    """Why guided paths cannot give it; empty if they can."""
    model = process.model
    if lacking := [need for need in ONLY_PLAIN if need in kind.needs(process)]:
        return f"guided cannot give {lacking[0].value} where rare paths count"
    until = getattr(kind, "until", None)
    if isinstance(until, Threshold) and changes_between_jumps(model, until.of):
        return "guided cannot wait for a threshold of a driven energy"
    by_states = isinstance(kind, kinds.Correlation | kinds.Autocorrelation) or getattr(kind, "state", None) is not None
    if model.unbounded and by_states:
        return "guided cannot give this for reactions where rare paths count; ask for a mean or a covariance"
    inner: Kind = kind
    if isinstance(kind, kinds.RelativeVariance) and isinstance(kind.of, kinds.Exponential):
        inner = kind.of.squared()
    quantity = getattr(inner, "quantity", None)
    gains = [
        -getattr(inner, "s", 0.0) * rule.increment(quantity.name) for rule in model.rules if isinstance(quantity, Count)
    ]
    jumps = most_jumps(process, max(time, 1.0) if kind.timeless else time) * math.exp(min(max([0.0, *gains]), 100))
    if jumps > _MOST_JUMPS:
        return f"a tilted path may hold {jumps:.0e} jumps, and guided takes {_MOST_JUMPS:.0e}"
    return ""


def _rows(problem: Problem, name: str, settings: Settings) -> Rounds[list[Row]]:
    kind = kind_of(problem.observables[name])
    times = (None,) if kind.timeless else problem.times
    start = Target(problem.process, 0.0).fixed_start
    until = getattr(kind, "until", None)
    if (
        isinstance(until, Pin | AllIn | Threshold)
        and start is not None
        and meet(problem.process, until, start[None])[0]
    ):
        return [Row.from_value(name, time, 0.0, 0.0) for time in times]
    if kind.timeless:
        return (yield from _unless_running_away(_timeless_rows(problem.process, name, kind, settings), name, None))
    plans = (_unless_running_away(_rows_at(problem, name, time, settings), name, time) for time in problem.times)
    return list(chain(*(yield from together(plans))))


def _timeless_rows(process: Process, name: str, kind: Kind, settings: Settings) -> Rounds[list[Row]]:
    if isinstance(kind, kinds.LongTime):
        return long_time_rows(process, name, kind, settings)
    assert isinstance(kind, kinds.PassageTime)
    return Passage(process, kind, settings).rows(name)


def _rows_at(problem: Problem, name: str, time: float, settings: Settings) -> Rounds[list[Row]]:
    kind = kind_of(problem.observables[name])
    if not kind.defined_at(time):
        return []
    process = replace(problem.process, model=replace(problem.process.model, period=None))  # the curves reach far enough
    if isinstance(kind, kinds.Distribution):
        return (yield from TiltLadder(process, name, kind, time, settings).rows())
    backend = GuidedBackend(process, settings, with_edges=isinstance(kind, kinds.Correlation) and kind.site is None)
    return (yield from kind.rows(backend, replace(problem, times=(time,)), name, settings.tolerance))


def _unless_running_away(plan: Rounds[list[Row]], name: str, time: float | None) -> Rounds[list[Row]]:
    try:
        return (yield from plan)
    except RunawayError:
        return [Row(name, time).flagged(NumbersRunAway())]
