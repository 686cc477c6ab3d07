"""`method = "guided"`: its settings, and which observables need a guide."""

import math
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Literal

import numpy as np

from hpcstoch.errors.settings import MOST_BYTES, check_positive, too_large
from hpcstoch.errors.tolerance import exceeds
from hpcstoch.methods.method import Method
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import Observable, SiteChanges, Threshold
from hpcstoch.model.refusals import InputError
from hpcstoch.montecarlo.guided.backend import GuidedBackend, target_of
from hpcstoch.montecarlo.guided.distributions import distribution_rows
from hpcstoch.montecarlo.guided.estimates import MARGIN
from hpcstoch.montecarlo.guided.long_times import long_time_rows, passage_rows
from hpcstoch.montecarlo.guided.pilots import FEWEST_POPULATIONS, Settings, piloted
from hpcstoch.montecarlo.guided.target import Target, steps_of
from hpcstoch.montecarlo.guided.units import Learning, Readout, walker_bytes
from hpcstoch.montecarlo.pace import most_jumps
from hpcstoch.montecarlo.plain.plan import PlainSampling
from hpcstoch.montecarlo.starts.structure import with_known_start
from hpcstoch.observables import kinds
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import BULK, Answer, Rounds, together
from hpcstoch.planning.rows import Row

_USUAL_TOLERANCE, _USUAL_MAX_PATHS = 0.02, 10**7
_FEWEST_PATHS, _MOST_PATHS, _MOST_TRAJECTORIES = 64, 10**13, 1000
_FIRST_PLAIN_PATHS, _MOST_PLAIN_GROWTH = 4096, 1000
_MOST_FLAGGED_PATHS = 2**16  # a flag on plain paths is given this many to clear
_MOST_STATES = 64
_MOST_JUMPS = 1e9  # in one path
_FRAMES, _MOST_FRAME_BYTES = 201, 2**28
_BYTES_PER_FRAME_SITE = 16  # of a kept path, with the copies made in storing it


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
    gives = frozenset(
        {Need.SUMS, Need.CUMULANTS, Need.DISTRIBUTIONS, Need.SHARP_TAILS, Need.SURVIVAL, Need.PASSAGE_TIMES}
        | {Need.LONG_TIMES, Need.LONG_TIME_CUMULANTS, Need.BATHS, Need.GENERAL_COUNTS, Need.STATIONARY_STARTS}
        | {Need.ENERGY, Need.TWO_TIMES, Need.GRADIENTS}
    )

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

    def check_limits(self, problem: Problem) -> None:
        process, model = problem.process, problem.process.model
        if process.lattice.infinite:
            raise InputError("lattice.size", "guided needs a finite lattice")
        if not 2 <= model.d <= _MOST_STATES:
            raise InputError("model", f"guided takes from 2 to {_MOST_STATES} states a site, not {model.d}")
        target = Target(process, problem.times[-1])
        if (needed := Learning(target, 0, "local").memory) > MOST_BYTES:
            raise InputError("lattice.size", f"a guide {too_large(needed)}")
        if (needed := (self.population or 0) * walker_bytes(target)) > MOST_BYTES:
            raise InputError("solver.population", f"{self.population} paths {too_large(needed)}")
        rare, plain = _split(problem)
        for name, observable in rare.observables.items():
            if cause := _obstacle(rare.process, observable, problem.times[-1]):
                raise InputError(f"observables.{name}", cause)
        if self.keep_trajectories and isinstance(rare.process.start, Stationary):
            raise InputError("solver.keep_trajectories", "guided keeps none from a stationary start of no closed form")
        try:
            PlainSampling().check_limits(plain)
        except InputError as error:
            raise InputError(error.key, error.cause.replace("kmc", "guided")) from None

    def in_rounds(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem) -> Rounds[Answer]:
        settings = Settings(problem.seed, self.tolerance, self._most_paths, self.guide == "learned", self.population)
        rare, plain = _split(problem)
        plans: list[Rounds[Any]] = [self._plain(plain), self._trajectories(rare, bool(plain.observables), settings)]
        rows, samples, *found = yield from together(plans + [_rows(rare, name, settings) for name in rare.observables])
        order = {name: index for index, name in enumerate(problem.observables)}
        return Answer(sorted(chain(rows, *found), key=lambda row: order[row.observable]), samples)

    def _plain(self, problem: Problem) -> Rounds[list[Row]]:
        """Untilted means need no guide, and come from plain paths; more of them until the tolerance is met."""
        paths, tolerance = self.paths or min(_FIRST_PLAIN_PATHS, self._most_paths), self.tolerance or math.inf
        while problem.observables:
            rows = (yield from PlainSampling(paths).solve(problem)).rows
            errors = [
                (row.log_error if kind_of(problem.observables[row.observable]).logarithmic else row.error) or 0.0
                for row in rows
            ]
            growth = (max(errors, default=0.0) / tolerance) ** 2
            settled = all(row.reliable for row in rows) or paths >= _MOST_FLAGGED_PATHS
            if paths == self._most_paths or (growth <= 1 and settled):
                cap = exceeds(tolerance, "solver.max_paths")
                return [row.flagged(cap) if error > tolerance else row for row, error in zip(rows, errors, strict=True)]
            paths = min(int(paths * (min(MARGIN * growth, _MOST_PLAIN_GROWTH) if growth > 1 else 4)), self._most_paths)
        return []

    def _trajectories(
        self, problem: Problem, plain: bool, settings: Settings
    ) -> Rounds[dict[str, list[tuple[str, str]]]]:
        """For each tilted observable, and for the plain ones together, one path from each of so many populations."""
        if not self.keep_trajectories:
            return {}
        process, time, size = problem.process, problem.times[-1], problem.process.lattice.size
        wanted: dict[str, tuple[Target, tuple]] = {"trajectories": (Target(process, time), ())} if plain else {}
        for name, observable in problem.observables.items():
            if isinstance(observable, kinds.Exponential):
                source = observable.source
                wanted[f"trajectories.{name}"] = target_of(process, source, time), source.probe.pins
            elif isinstance(observable, kinds.Survival):
                wanted[f"trajectories.{name}"] = Target(process, time, until=observable.until, met=True), ()
        wanted = wanted or {"trajectories": (Target(process, time), ())}
        affordable = _MOST_FRAME_BYTES // (_BYTES_PER_FRAME_SITE * self.keep_trajectories * size)
        frames = np.linspace(0, time, min(max(affordable, 2), _FRAMES))
        quantiles = (np.arange(self.keep_trajectories) + 0.5) / self.keep_trajectories
        pilots = yield from together(piloted(target, pins, settings) for target, pins in wanted.values())
        units = {}
        for (name, (_, pins)), pilot in zip(wanted.items(), pilots, strict=True):
            batches = [pilot.streams[owner].batch for owner in np.searchsorted(np.cumsum(pilot.shares)[:-1], quantiles)]
            readout, most = Readout(pins, frames=tuple(frames.tolist())), _MOST_FRAME_BYTES // (len(frames) * size)
            units[name] = [
                replace(b, readout=readout, count=1, size=min(b.size, max(most, 1)), number=n)
                for n, b in enumerate(batches)
            ]
        yield [unit for some in units.values() for unit in some]
        samples = {name: [(unit.key, BULK + "trajectories") for unit in some] for name, some in units.items()}
        return samples | {"trajectory_times": [(next(iter(units.values()))[0].key, BULK + "trajectory_times")]}


def _needs_guide(process: Process, observable: Observable) -> bool:
    if isinstance(observable, kinds.Survival):
        return not isinstance(observable.until, SiteChanges)
    if isinstance(observable, kinds.Distribution | kinds.LongTime | kinds.PassageTime):
        return True
    formula = kind_of(observable).formula(process)
    return any((s.tilt.s or s.probe.a) and not s.tilt.knots for s in (formula.sources if formula else ()))


def _split(problem: Problem) -> tuple[Problem, Problem]:
    rare = {name: o for name, o in problem.observables.items() if _needs_guide(problem.process, o)}
    plain = {name: o for name, o in problem.observables.items() if name not in rare}
    known = replace(problem, process=with_known_start(problem.process))
    return replace(known, observables=rare), replace(problem, observables=plain)


def _obstacle(process: Process, observable: Observable, time: float) -> str:
    if isinstance(process.start, Stationary) and not isinstance(observable, kinds.LongTime):
        return "guided cannot tilt a stationary start of no closed form"
    if isinstance(getattr(observable, "until", None), Threshold) and not steps_of(process.model.values)[2]:
        return "guided needs the states' values to be whole steps apart, at most 8, for an event of the magnetization"
    inner: Any = observable
    inner = inner.of.squared() if isinstance(observable, kinds.RelativeVariance) else inner
    quantity, s, gain = getattr(inner, "quantity", None), getattr(inner, "s", 0.0), 0.0
    if isinstance(quantity, kinds.Count):
        rules = [rule for rule in (*process.model.jumps, process.model.thermal) if rule]
        gain = max((-s * rule.increment(quantity.name) for rule in rules), default=0.0)
    jumps = most_jumps(process, max(time, 1.0) if kind_of(observable).timeless else time)
    jumps *= math.exp(min(max(gain, 0.0), 100))
    if jumps > _MOST_JUMPS:
        return f"a tilted path may hold {jumps:.0e} jumps, and guided takes {_MOST_JUMPS:.0e}"
    return ""


def _rows(problem: Problem, name: str, settings: Settings) -> Rounds[list[Row]]:
    observable, process = problem.observables[name], problem.process
    if (
        isinstance(observable, kinds.Survival | kinds.PassageTime)
        and Target(process, 0.0, until=observable.until).over_at_once
    ):
        return [Row.from_value(name, time, 0.0, 0.0) for time in ((None,) if observable.timeless else problem.times)]
    if isinstance(observable, kinds.Distribution):
        found = yield from together(distribution_rows(process, name, observable, t, settings) for t in problem.times)
        return [row for rows in found for row in rows]
    if isinstance(observable, kinds.LongTime):
        return (yield from long_time_rows(process, name, observable, settings))
    if isinstance(observable, kinds.PassageTime):
        return (yield from passage_rows(process, name, observable, settings))
    return (yield from kind_of(observable).rows(GuidedBackend(process, settings), problem, name, settings.tolerance))
