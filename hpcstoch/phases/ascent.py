"""The rough chance that a coordinate rises to a goal, however small that chance is.

Paths are split at ever higher levels (forward flux sampling): from where some reached one level, new ones run until
they reach the next or fall back. In the cold even one step up may never be seen. Its jumps are then sped up by a known
factor, for as long as a path would have stayed at its level.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import Event, Threshold
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.paths import Paths
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.walks import Walks

_RISEN, _FALLEN = range(2)  # the events that end a trial; any further one is the job's own
_BATCH_SITES = 1 << 15  # of the trials that run together, within the next two limits
_FEWEST_TRIALS = 16
_MOST_TRIALS = 128
_BATCHES = 4  # at most, for one level; they end once a quarter of one has succeeded
_FEWEST_SUCCESSES = 3  # with fewer, a level is lowered or forced
_TRIAL_UPDATES = 256  # a trial that has neither risen nor fallen by then is given up
_LEAST_TRIAL_ATTEMPTS = 20_000
_LARGEST_GAIN = 600.0  # of one jump: its exponential must be finite
_GAIN_PRECISION = 1.5  # in the logarithm of the factor, by which a forced step may come out too rare


class Outcome(Enum):
    REACHED = auto()
    UPHILL = auto()  # it was given up while many trials still fell back
    UNHINDERED = auto()  # it was given up where no barrier holds paths back, but time or the event ends them
    BLOCKED = auto()  # no jump led higher


@dataclass(frozen=True)
class Entrances:
    """Where and when some paths reached a level. Together they stand for all that do."""

    states: np.ndarray  # (n, sites)
    times: np.ndarray
    began: np.ndarray  # when each left the typical paths
    log_probability: float

    @classmethod
    def of(cls, states: np.ndarray, times: np.ndarray, log_probability: float) -> "Entrances":
        return cls(states, times, times, log_probability)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, which: np.ndarray) -> "Entrances":
        return Entrances(self.states[which], self.times[which], self.began[which], self.log_probability)


@dataclass(frozen=True)
class Route:
    base: float  # the mean of the coordinate where the climb begins
    spread: float  # and its standard deviation
    fallback: float  # a trial that sinks to this has failed
    goal: float
    window: float  # the time that paths have to reach the first level
    end: float  # and the time at which all stop
    period: tuple[float, float] | None = None  # if any, the stretch of time that the windows stand for


@dataclass(frozen=True)
class Climb:
    top: Entrances  # the highest level reached; unless that is the goal, its chance bounds the goal's
    summit: Entrances | None  # the top of the barrier, if the climb went on beyond it
    outcome: Outcome
    levels: int  # that were reached
    route: Route


@dataclass(frozen=True)
class _Stage:
    reached: Entrances
    trials: int
    fell_back: int


class Ascent:
    """Paths that meet `until` fail."""

    def __init__(
        self,
        walks: Walks,
        lattice: Lattice,
        model: Model,
        coordinate: LocalSum,
        until: Event | None = None,
    ) -> None:
        self._walks = walks
        self._lattice = lattice
        self._model = model
        self._coordinate = coordinate
        self._events: list[Event] = [Threshold(coordinate, 0.0, True), Threshold(coordinate, 0.0, False)]
        self._events += [until] if until is not None else []
        self._natural = Dynamics(lattice, model, events=self._events)
        self._batch = int(np.clip(_BATCH_SITES // lattice.size, _FEWEST_TRIALS, _MOST_TRIALS))
        steps = np.concatenate([np.outer(np.diff(np.unique(t.table)), t.strength.base).ravel() for t in coordinate])
        self._grain = float(np.abs(steps[steps != 0]).min())  # about the least change of the coordinate

    @cached_property
    def _forced(self) -> Dynamics:
        return Dynamics(self._lattice, self._model, events=self._events, guides=[self._coordinate])

    def climb(self, here: Entrances, route: Route, effort: float, floor: float = -math.inf) -> Steps[Climb]:
        """It is given up once it has cost `effort`, or once the logarithm of its chance is below `floor`."""
        limit = self._walks.spent + effort
        base = route.base
        step = max(2 * route.spread, self._grain / 2)
        summit = None
        outcome = Outcome.UPHILL
        levels = 0
        while base < route.goal:
            if levels and (self._walks.spent > limit or here.log_probability < floor):
                return Climb(here, summit if summit is not here else None, outcome, levels, route)
            level = min(base + step, route.goal)
            until = np.minimum(here.times + (math.inf if levels else route.window), route.end)
            stage = yield from self._split(here, until, level, route.fallback if levels else -math.inf)
            reached = stage.reached
            if len(reached) < _FEWEST_SUCCESSES:
                if min(step, route.goal - base) > self._grain:
                    step = max(min(step, route.goal - base) / 4, self._grain)
                    continue
                forced = yield from self._force(here, until, level, base - self._grain / 2 if levels else -math.inf)
                reached = forced if len(forced) else reached
            if not len(reached):
                return Climb(
                    replace(here, log_probability=reached.log_probability), None, Outcome.BLOCKED, levels, route
                )
            failures = stage.trials - len(stage.reached)
            if levels:
                hindered = 2 * stage.fell_back > failures and 4 * stage.fell_back > stage.trials
                outcome = Outcome.UPHILL if hindered else Outcome.UNHINDERED
            if outcome is Outcome.UPHILL:
                summit = reached
            if 3 * failures < 2 * stage.trials:
                step *= 2
            step = max(step, self._grain)
            here = reached
            base = max(level, float(self._coordinate.values(self._lattice, here.states).min()))
            levels += 1
        return Climb(here, summit if summit is not here else None, Outcome.REACHED, levels, route)

    def _split(self, here: Entrances, until: np.ndarray, level: float, fallback: float) -> Steps[_Stage]:
        """If no trial succeeds, the chance is that of one."""
        found: list[Entrances] = []
        fell_back = 0
        while len(found) < _BATCHES and 4 * sum(map(len, found)) < self._batch:
            chosen = self._walks.random.integers(len(here), size=self._batch)
            paths = yield from self._run(self._natural, here[chosen], until[chosen], level, fallback)
            found.append(_arrived(here[chosen], paths))
            fell_back += int(np.isfinite(paths.passage[:, _FALLEN]).sum())
        trials = len(found) * self._batch
        parts = ([each.states, each.times, each.began] for each in found)
        states, times, began = map(np.concatenate, zip(*parts, strict=True))
        log_probability = here.log_probability + math.log(max(len(times), 1) / trials)
        return _Stage(Entrances(states, times, began, log_probability), trials, fell_back)

    def _force(self, here: Entrances, until: np.ndarray, level: float, below: float) -> Steps[Entrances]:
        """The least speeding up at which enough trials rise is found by doubling, and then by bisection."""
        chosen = self._walks.random.integers(len(here), size=2 * self._batch)
        starts = here[chosen]
        stays = (yield from self._run(self._natural, starts, until[chosen], level, below)).ended
        widest = max(sum(map(abs, rule.change)) for rule in self._model.rules)
        largest = sum(np.ptp(term.table) * np.abs(term.strength.base).max() for term in self._coordinate)
        strongest = _LARGEST_GAIN / (widest * largest)
        found = starts[np.zeros(0, np.int64)]
        too_weak = 0.0
        enough = math.inf
        gain = min(4 / self._grain, strongest)
        while too_weak < strongest and (enough - too_weak) * self._grain > _GAIN_PRECISION:
            paths = yield from self._run(self._forced, starts, stays, level, -math.inf, guide=np.array([gain]))
            risen = _arrived(starts, paths)
            if 16 * len(risen) >= len(starts) or (len(risen) >= _FEWEST_SUCCESSES and len(risen) <= len(found)):
                enough = gain
            else:
                too_weak = gain
            if len(risen):
                rises = self._coordinate.values(self._lattice, risen.states)
                rises -= self._coordinate.values(self._lattice, starts.states[_succeeded(paths)])
                log_chance = float(np.logaddexp.reduce(-gain * rises)) - math.log(len(starts))
                if not len(found) or gain == enough or here.log_probability + log_chance > found.log_probability:
                    found = replace(risen, log_probability=here.log_probability + log_chance)
            gain = min(2 * gain, strongest) if enough == math.inf else (too_weak + enough) / 2
        return found

    def _run(
        self,
        dynamics: Dynamics,
        here: Entrances,
        until: np.ndarray,
        level: float,
        fallback: float,
        guide: np.ndarray | None = None,
    ) -> Steps[Paths]:
        dynamics.set_level(_RISEN, level)
        dynamics.set_level(_FALLEN, fallback)
        most_attempts = max(_TRIAL_UPDATES * self._lattice.size, _LEAST_TRIAL_ATTEMPTS)
        leg = {"since": here.times, "until": until, "most_attempts": most_attempts, "guide": guide}
        return (yield from self._walks.run(dynamics, here.states, [math.inf], stopping=True, **leg))


def _arrived(here: Entrances, paths: Paths) -> Entrances:
    return Entrances(paths.states[:, 0], paths.ended, here.began, math.nan)[_succeeded(paths)]


def _succeeded(paths: Paths) -> np.ndarray:
    happened = np.isfinite(paths.passage)
    return happened[:, _RISEN] & ~happened[:, _FALLEN + 1 :].any(axis=1)
