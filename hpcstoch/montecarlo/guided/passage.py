"""Mean passage times.

The mean is that of min(passage time, t), plus the chance of being in each phase at t times the mean wait from there.
Those waits m obey one identity. The mean time that is still to come falls at the rate at which paths survive, so
between two times Σ Δ(chance of each phase)·m = −Δ⟨min(passage time, t)⟩. It is written down for paths from the
start, and for paths from each trap. Every chance in it is a guided sum, however small.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.errors.flags.guided import EndlessWait, RuleTooSlow, TooManyTraps
from hpcstoch.model.process import Occupied, Process, Product
from hpcstoch.model.quantities import Threshold
from hpcstoch.montecarlo.guided.backend import log_survival, prepared
from hpcstoch.montecarlo.guided.doubling import Estimates, doubled, first_time, repeated_until
from hpcstoch.montecarlo.guided.estimates import Pooled, Sum
from hpcstoch.montecarlo.guided.pilots import piloted
from hpcstoch.montecarlo.guided.readout import Readout
from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.terrain import terrain_with
from hpcstoch.observables.kinds import PassageTime
from hpcstoch.operators.concern import confined
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.phase import Phase
from hpcstoch.phases.search import chance_of, find_phases
from hpcstoch.planning.protocol import Rounds, both, together
from hpcstoch.planning.rows import Row

_MOST_TRAPS = 3  # the sums that are needed grow as their square
_FEWEST_FIRINGS = 3e-3  # of a rule at one place in one path, so that some of a thousand paths show what it does
_SHORTEST_WAIT = 4.0  # in a trap, over the first T; the doubling of T takes care of shorter ones


@dataclass(frozen=True)
class Chances:
    """Of the paths from one origin, at one time, for each replica."""

    met: np.ndarray
    alive: np.ndarray  # 1 − met, of which the smaller is the more precise
    waited: np.ndarray  # ⟨min(passage time, t)⟩
    trapped: np.ndarray  # (replicas, traps): alive, and in each; in the origin's own trap, alive and out of it


@dataclass(frozen=True)
class Sums:
    """Those behind `Chances`."""

    time: float
    met: Sum  # with the time of the event
    alive: list[Sum]  # one, unless it is the commoner
    trapped: list[Sum]

    @property
    def all(self) -> list[Sum]:
        return [self.met, *self.alive, *self.trapped]

    def chances(self, pooled: Sequence[Pooled]) -> Chances:
        rarer = len(self.alive)
        log_alive = log_survival(self.all[rarer], pooled[rarer])
        met = -np.expm1(log_alive)
        alive = np.exp(log_alive)
        when = np.where(met > 0, pooled[0].cumulants[:, 0], 0.0)
        trapped = np.exp([each.log for each in pooled[1 + rarer :]]).reshape(-1, len(met)).T
        return Chances(met, alive, met * when + alive * self.time, trapped)


class Passage:
    def __init__(self, process: Process, wanted: PassageTime, settings: Settings) -> None:
        self._process = confined(process, [wanted.until])
        self._first_time = first_time(process)  # pieces that stand still would pass for slow ones
        self._until = wanted.until
        self._settings = settings
        self._phases: list[Phase] = []
        self._traps: list[Phase] = []

    def rows(self, name: str) -> Rounds[list[Row]]:
        process = self._process
        settings = self._settings
        time = self._first_time if process.model.period else max(self._first_time, process.model.breaks()[-1])
        if settings.learned:
            weight = PathWeight(until=self._until)
            self._phases = yield from find_phases(process, math.inf, settings.seed, weight, concerns=[self._until])
        lasting = [phase for phase in self._phases if phase.log_lifetime > math.log(_SHORTEST_WAIT * time)]
        arrivals = yield from together(
            chance_of(process, phase, math.inf, settings.seed, self._until) for phase in lasting
        )
        entered = [
            (phase, way) for phase, way in zip(lasting, arrivals, strict=True) if way.log_probability > -math.inf
        ]
        if any(phase.log_lifetime == math.inf and not way.is_bound for phase, way in entered):
            return [Row(name, None).flagged(EndlessWait())]
        self._traps = [phase for phase, _ in entered][:_MOST_TRAPS]
        found, _ = yield from doubled(
            self._stage, time, settings, TooManyTraps(len(entered)) if len(entered) > _MOST_TRAPS else None
        )
        if not (self._traps or found.limit[0]) and _has_idle_rule(
            process, found.details["longest_time"], found.value[0]
        ):
            found.limit[0] = RuleTooSlow()
        return [found.judged(0, Row.from_log(name, None, found.value[0], found.error[0]))]

    def _origin(self, trap: Phase | None) -> Process:
        process = self._process
        if trap is None:
            return process
        model = process.model if process.model.period else process.model.held(process.model.breaks()[-1])
        inside = trap.examples[0]
        return Process(
            process.lattice, model, Occupied(inside) if model.unbounded else Product(np.eye(model.d)[inside])
        )

    def _sums(self, origin: Phase | None, time: float) -> Rounds[Sums]:
        process = self._origin(origin)
        alive = Target(replace(process, model=repeated_until(process.model, time)), time, until=self._until)

        def sampled(target: Target) -> Rounds[Sum]:
            return prepared(target, [Readout(time)], self._settings, terrain_with(target, self._phases))

        def met_or_not() -> Rounds[list[Sum]]:
            met = replace(alive, met=True)
            pilot = yield from piloted(met, (Readout(time),), self._settings, terrain_with(met, self._phases))
            rarer = [] if pilot.log < -math.log(2) else [(yield from sampled(alive))]
            return [Sum.of(pilot, [Readout(time, order=1)]), *rarer]

        def trapped() -> Rounds[list[Sum]]:
            endings = [
                Threshold(trap.overlap, trap.border + 1e-6 * (1 if trap is not origin else -1), trap is not origin)
                for trap in self._traps
            ]
            return together(sampled(replace(alive, ending=ending)) for ending in endings)

        (met, *rarer), in_traps = yield from both(met_or_not(), trapped())
        return Sums(time, met, rarer, in_traps)

    def _stage(self, time: float) -> Rounds[tuple[list[Sum], Estimates]]:
        origins = [None, *self._traps]
        every = yield from together(self._sums(origin, time * factor) for origin in origins for factor in (1, 2, 4))

        def estimates(pooled: list[list[Pooled]]) -> tuple[np.ndarray, np.ndarray]:
            returned = iter(pooled)
            chances = [sums.chances([next(returned)[0] for _ in sums.all]) for sums in every]
            return _log_mean(chances[0::3], chances[1::3]), _log_mean(chances[1::3], chances[2::3])

        return [one for sums in every for one in sums.all], estimates


def _has_idle_rule(process: Process, longest: float, log_mean: float) -> bool:
    """Whether some rule is too slow to have acted in any path, and so may lead to a trap that the search missed."""
    rates = np.concatenate([[np.inf], *(rule.rate.bounds()[1] for rule in process.model.rules)])
    return bool(math.log(rates[rates > 0].min()) + max(math.log(longest), log_mean) < math.log(_FEWEST_FIRINGS))


def _log_mean(early: list[Chances], late: list[Chances]) -> np.ndarray:
    """From the chances at two times, of the paths from the start and then of those from each trap. (replicas, 1).

    Home is wherever a path is in no trap.
    """
    count = len(early)
    changes = np.zeros((len(late[0].met), count, count))  # by origin, of the chance of home and of each trap
    waited = np.zeros(changes.shape[:2])
    for origin, (then, now) in enumerate(zip(early, late, strict=True)):
        lost = now.met - then.met if now.met[0] < 0.5 else then.alive - now.alive
        moved = now.trapped - then.trapped
        changes[:, origin, 1:] = moved
        if origin:
            changes[:, origin, origin] = -lost - moved[:, origin - 1]
            changes[:, origin, 0] = 2 * moved[:, origin - 1] - moved.sum(axis=1)
        else:
            changes[:, 0, 0] = -lost - moved.sum(axis=1)
        waited[:, origin] = now.waited - then.waited
    start = late[0]
    chances = np.column_stack([start.alive - start.trapped.sum(axis=1), start.trapped])
    # Where home has emptied faster than the traps, the wait there is too short to matter, and cannot be measured.
    places = slice(int(not chances[0, 0] > start.alive[0] / 2), count)
    return np.log(
        start.waited + (chances[:, places] * _solved(changes[:, places, places], -waited[:, places])).sum(axis=1)
    )[:, None]


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """NaN where there is no solution."""
    sound = np.isfinite(matrices).all(axis=(1, 2))
    sound[sound] = np.linalg.slogdet(matrices[sound])[0] != 0
    solutions = np.full(sides.shape, np.nan)
    solutions[sound] = np.linalg.solve(matrices[sound], sides[sound, :, None])[..., 0]
    return solutions
