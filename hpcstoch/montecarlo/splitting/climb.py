"""One climb of a ladder: forward flux sampling with weights.

Trunks are plain paths. What happens to one between rising to the first level and falling back to the floor is left to
the trials, so the chance of arriving is the trunks' own arrivals plus, for each rise, the chance that a trial from
there arrives before it falls. Each stage draws parents in proportion to weight × guessed committor, and divides that
out again. It ends at its kth success, in n trials, and (k − 1)/(n − 1) is then an unbiased estimate of their chance.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.montecarlo.splitting.costs import most_room
from hpcstoch.montecarlo.splitting.kernels.tables import LATE, ROSE, TRIALS, TRUNKS
from hpcstoch.montecarlo.splitting.ladder import Ladder
from hpcstoch.montecarlo.splitting.routes import START, Sample
from hpcstoch.montecarlo.splitting.sampler import Sampler
from hpcstoch.montecarlo.splitting.stages import ENDLESS, Script, Stage, Turnout, run
from hpcstoch.planning.protocol import Arrays

_MOST_STRATA = 8
_EVEN_DRAWS = 0.25  # of the trials on a cold route, whose pools hold rare kinds of parent that may be far the best
_FORCED = 6  # attempts, which cover the quick moves before a rare one
_FEWEST_EXCHANGED = 16  # starts of a climb
_TRUNKS_PER_IMAGE = 4
_SIZED = 6  # droplets measured in each pool
_BURN_IN = 1 / 32  # of the time for which a place was watched: several correlation times
_TRUNK = 1 / 8


@dataclass(frozen=True)
class Generation:
    """A pool, with the weight of each member. Those that have arrived have no offspring."""

    turnout: Turnout
    weights: np.ndarray  # for each trunk, over e^log_scale
    log_scale: float
    rarity: np.ndarray  # the part of the weight that comes from the stratum of its ancestor, which draws ignore
    ancestors: np.ndarray  # in pool 0
    born: np.ndarray  # when those rose
    features: np.ndarray

    @property
    def climbing(self) -> np.ndarray:
        return self.turnout.found["outcome"] == ROSE

    @property
    def log_mass(self) -> float:
        return self.log_scale + _log(self.weights[self.climbing].sum())


class Climb:
    """With `haste`, paths are given up at that rate, and have no horizon."""

    def __init__(self, sampler: Sampler, direction: np.ndarray, floor: float, haste: float = 0.0) -> None:
        route = sampler.route
        self.sampler = sampler
        self.generations: list[Generation] = []
        self.log_arrived = np.full(len(route.times) + 1, -math.inf)
        self.log_lost = self.log_arrived.copy()
        self.log_drawn = self.log_arrived.copy()  # the arrivals of the trunks themselves
        self._rare_starts: tuple[np.ndarray, np.ndarray] | None = None  # and ln of their weights
        self.log_reach: list[float] = []  # the weight that has come to each level, or has arrived
        self.trunk_time = 0.0
        self.cycle_time = 0.0  # the same, but with the trials' account of the time between rising and falling
        self._arrivals: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # ln weight, ancestor and duration
        horizon = math.inf if haste else route.times[-1]
        self.trial = Stage(
            TRIALS, 0, direction=direction, floor=floor, horizon=horizon, haste=haste, patience=route.patience
        )

    def trunk(self, mode: int, room: int, origins: int, stream: np.ndarray) -> Stage:
        route = self.sampler.route
        sources = self.sampler.origins(min(origins, most_room(self.sampler.process)), stream)
        stage = replace(self.trial, mode=mode, room=room, sources=sources, trials=origins, duration=route.times[-1])
        if (exchange := self.sampler.exchange) is not None:
            if mode == TRUNKS:
                exchanged = max(_FEWEST_EXCHANGED, origins // _TRUNKS_PER_IMAGE)
                self._rare_starts = exchange.images(sources.states[:exchanged])
            return _without(stage, exchange.beyond(sources.states))
        if route.source == START or route.places[route.source].still:
            return stage
        watched = route.places[route.source].duration
        period = self.sampler.process.model.period
        duration = math.ceil(_TRUNK * watched / period) * period if period else _TRUNK * watched
        return replace(stage, burn_in=_BURN_IN * watched, duration=duration, patience=ENDLESS)

    def run_trunks(self, stage: Stage, level: float, cold: bool = False, shown: bool = False) -> Script[Turnout]:
        """Those in a place are never forced: they are long, and their time is needed."""
        stage = replace(stage, forced=_FORCED * (cold and self.sampler.route.source == START))
        strata = self._strata() if level < math.inf else np.zeros(0)
        room = stage.room * (len(strata) + 1) if level < math.inf else 0
        stage = replace(stage, mode=TRUNKS, room=room, level=level, strata=strata, sized=_SIZED, shown=room * shown)
        turnout = yield from run(stage)
        self.trunks = turnout
        share = 1 / turnout.trials
        self.trunk_time = share * float(turnout.progress["trunk_time"][0])
        self.cycle_time = share * float(turnout.progress["armed_time"][0])
        self.log_arrived = _log(share * turnout.arrived)
        self.log_lost = _log(share * turnout.lost)
        self.log_drawn = self.log_arrived
        if self._rare_starts is not None:
            yield from self._run_rare_starts(stage, *self._rare_starts)
        if level < math.inf:
            rarity = turnout.stands_for
            weights = rarity * turnout.found["factor"]
            order = np.arange(len(weights))
            self._add(
                Generation(turnout, weights, math.log(share), rarity, order, turnout.times, self._design(turnout))
            )
        return turnout

    def _run_rare_starts(self, trunks: Stage, states: np.ndarray, log_weights: np.ndarray) -> Script[None]:
        """As plain paths, each to its end."""
        counted = log_weights > -math.inf
        if not counted.any():
            return
        assert trunks.sources is not None
        count = int(counted.sum())
        sources = Sample(states[counted], np.zeros((count, trunks.sources.counts.shape[1])), np.zeros(count))
        top = log_weights.max()
        weights = np.exp(log_weights[counted] - top)
        plain = replace(self.trial, mode=TRUNKS, duration=trunks.duration)
        turnout = yield from run(replace(plain, sources=sources, weights=weights, trials=count))
        log_share = top - math.log(len(states))
        self.log_arrived = np.logaddexp(self.log_arrived, log_share + _log(turnout.arrived))
        self.log_lost = np.logaddexp(self.log_lost, log_share + _log(turnout.lost))

    def draws(self, twist: np.ndarray | None, cold: bool = False) -> Stage:
        """Trials from the latest pool."""
        pool = self.generations[-1]
        logs = _log(pool.weights / pool.rarity * pool.climbing)
        if twist is not None:
            logs = logs + log_committor(twist, pool.features)
        chances = np.exp(logs - logs.max())
        chances /= chances.sum()
        if cold:
            chances += _EVEN_DRAWS * (pool.climbing / pool.climbing.sum() - chances)
        weights = pool.weights / np.where(chances > 0, chances, np.inf)
        return replace(self.trial, chances=chances, weights=weights, forced=cold * _FORCED)

    def run_trials(self, stage: Stage) -> Script[Turnout]:
        assert stage.weights is not None
        pool = self.generations[-1]
        turnout = yield from run(replace(stage, sized=_SIZED))
        successes = len(turnout.found)
        trials = turnout.trials
        chance = (successes - 1) / (trials - 1) if successes == stage.room else successes / trials
        of_failure = (1 - chance) / max(trials - successes, 1)
        parents = turnout.found["parent"]
        weights = stage.weights[parents] * turnout.found["factor"] * chance / max(successes, 1)
        spent = of_failure * turnout.progress["lost_time"][0] + weights @ (turnout.times - pool.turnout.times[parents])
        self.cycle_time += math.exp(pool.log_scale) * spent
        self.log_lost = np.logaddexp(self.log_lost, pool.log_scale + _log(of_failure * turnout.lost))
        total = weights.sum() or 1.0
        inherited = pool.rarity[parents], pool.ancestors[parents], pool.born[parents]
        log_scale = pool.log_scale + math.log(total)
        self._add(Generation(turnout, weights / total, log_scale, *inherited, self._design(turnout)))
        return turnout

    @property
    def goes_on(self) -> bool:
        return bool(self.generations) and self.generations[-1].log_mass > -math.inf

    @property
    def log_total(self) -> float:
        return float(np.logaddexp.reduce(self.log_arrived))

    def estimate(self, levels: int) -> Arrays:
        """All is for one trunk. `lag` is the mean time from rising to arriving."""
        if self.sampler.route.target == LATE:
            log_chances = np.logaddexp(self.log_total, np.logaddexp.accumulate(self.log_lost[::-1])[-2::-1])
        else:
            log_chances = np.logaddexp.accumulate(self.log_arrived)[:-1]
        lag = 0.0
        ancestors = float(self.trunks.arrived.sum())
        if self._arrivals:
            logs, lineages, durations = map(np.concatenate, zip(*self._arrivals, strict=True))
            weights = np.exp(logs - logs.max())
            lag = weights @ durations / weights.sum()
            ancestors += weights.sum() ** 2 / (np.bincount(lineages, weights) ** 2).sum()
        curve = np.full((3, levels), np.nan)
        curve[0] = self.log_total
        for level, pool in enumerate(self.generations[:levels]):
            curve[:, level] = self.log_reach[level], *self._typical(pool)
        return {
            "log_chances": log_chances,
            "trunk_time": np.array(self.trunk_time),
            "cycle_time": np.array(self.cycle_time),
            "lag": np.array(lag),
            "ancestors": np.array(ancestors),
            "log_reach": curve[0],
            "quantity": curve[1],
            "size": curve[2],
        }

    def _typical(self, pool: Generation) -> tuple[float, float]:
        """The aim's quantity, and the largest droplet."""
        if not pool.weights.sum():
            return math.nan, math.nan
        layout = self.sampler.layout
        quantity = np.average(pool.turnout.readings[:, layout.reading(layout.aim)], weights=pool.weights)
        return quantity, pool.turnout.sizes.mean() if len(pool.turnout.sizes) else math.nan

    def _add(self, pool: Generation) -> None:
        self.generations.append(pool)
        arrived = ~pool.climbing & (pool.weights > 0)
        if arrived.any():
            times = pool.turnout.times[arrived]
            bins = np.searchsorted(self.sampler.route.times, times)
            weights = np.bincount(bins, pool.weights[arrived], len(self.log_arrived))
            self.log_arrived = np.logaddexp(self.log_arrived, pool.log_scale + _log(weights))
            logs = pool.log_scale + np.log(pool.weights[arrived])
            self._arrivals.append((logs, pool.ancestors[arrived], times - pool.born[arrived]))
        self.log_reach.append(float(np.logaddexp(self.log_total, pool.log_mass)))

    def _design(self, turnout: Turnout) -> np.ndarray:
        """What the committor may depend on. The time is last."""
        route = self.sampler.route
        times = turnout.times
        columns = [turnout.features]
        if period := self.sampler.process.model.period:
            columns += [np.cos(2 * np.pi * times / period), np.sin(2 * np.pi * times / period)]
        if (horizon := route.times[-1]) < math.inf:
            columns += [np.log(np.maximum(1 - times / (horizon or 1.0), 0) + 0.01), times]
        else:
            columns.append(np.minimum(times, route.question.settled))
        return np.column_stack(columns)

    def _strata(self) -> np.ndarray:
        """Each piece of a drive gets as many trials, so that a short pulse is not lost in a long wait."""
        route = self.sampler.route
        model = self.sampler.process.model
        breaks = model.breaks()[1:]
        breaks = breaks[(breaks < route.times[-1]) & (route.source == START) & (not model.period)]
        return breaks[np.unique(np.linspace(0, len(breaks) - 1, min(len(breaks), _MOST_STRATA - 1)).astype(int))]


def _without(trunks: Stage, left_out: np.ndarray) -> Stage:
    """The other sources take the turns of those that are left out, and weigh less by their share."""
    assert trunks.sources is not None
    kept = np.flatnonzero(~left_out) if not left_out.all() else np.zeros(1, int)
    sources = Sample(trunks.sources.states[kept], trunks.sources.counts[kept], trunks.sources.times[kept])
    return replace(trunks, sources=sources, weights=np.full(len(kept), 1 - left_out.mean()))


def climb_ladder(
    sampler: Sampler, ladder: Ladder, stream: np.ndarray, shown: int = -1, traced: bool = False
) -> Script[Climb]:
    """The configurations of the pool `shown` come back with it."""
    climb = Climb(sampler, ladder.direction, ladder.floor)
    levels = [*ladder.levels, math.inf]
    trunks = climb.trunk(TRUNKS, int(ladder.rooms[0]), ladder.trunks, stream)
    yield from climb.run_trunks(trunks, levels[0], ladder.cold, shown=traced or shown == 0)
    for pool, level in enumerate(levels[1:]):
        if climb.goes_on:
            room = int(ladder.rooms[pool + 1])
            stage = replace(
                climb.draws(ladder.twists[pool], ladder.cold), room=room, level=level, shown=room * (shown == pool + 1)
            )
            most = int(ladder.most_trials[pool])
            yield from climb.run_trials(replace(stage, trials=most, roulette=ladder.roulettes[pool], traced=traced))
    return climb


def log_committor(twist: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Up to a constant."""
    slopes, low, high = twist
    return ((np.clip(features, low, high) - (low + high) / 2) * slopes).sum(axis=1)


def _log(numbers: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(numbers)
