"""The routes that an answer rests on, and the answer as a function of their means."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from hpcstoch.montecarlo.splitting import chain
from hpcstoch.montecarlo.splitting.kernels.tables import BEFORE, FIRST_PLACE, LATE, UNTIL
from hpcstoch.montecarlo.splitting.routes import START, Place, Question, Route
from hpcstoch.planning.protocol import Arrays

_NUDGE = 0.01


class Asked(Enum):
    """Each is given as a logarithm."""

    TIME = auto()
    CHANCE = auto()
    HAZARD = auto()  # −ln survival, which is the chance of the event where that is small


@dataclass(frozen=True)
class Means:
    """Of a route, for each trunk. The first axis is that of the jackknife."""

    log_chances: np.ndarray  # (…, times)
    trunk_time: np.ndarray
    cycle_time: np.ndarray

    @classmethod
    def of(cls, pilot: Arrays) -> "Means":
        return cls(pilot["log_chances"][None], pilot["trunk_time"][None], pilot["cycle_time"][None])


@dataclass(frozen=True)
class Network:
    question: Question
    asked: Asked
    places: tuple[Place, ...]
    pilots: Mapping[Route, Arrays]
    times: tuple[float, ...] = (math.inf,)  # at which the answer is wanted: some of those of the routes from the start

    @property
    def rough(self) -> dict[Route, Means]:
        return {route: Means.of(pilot) for route, pilot in self.pilots.items()}

    @property
    def lag(self) -> float:
        """How long the last passage takes, by which the chain's sudden jumps are too early."""
        lags = [float(pilot["lag"]) for route, pilot in self.pilots.items() if route.target == UNTIL]
        return max(lags, default=0.0) if self.places else 0.0

    @property
    def settling(self) -> float:
        """The mean time from the start to a place or an event."""
        return sum(float(pilot["trunk_time"]) for route, pilot in self.pilots.items() if route.timed)

    def answer(self, means: Mapping[Route, Means]) -> np.ndarray:
        """Shape (…, times)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.asked is Asked.HAZARD and not self.places:
                return self._direct_hazard(means)
            rates = self.rates(means)
            entries = self._entries(means, len(rates))
            if self.asked is Asked.HAZARD:
                return np.stack([self._hazard(rates, entries, time) for time in self.times], axis=-1)
            chances, waits = chain.outcomes(rates)
            own = entries[:, -2]
            if self.asked is Asked.TIME:
                own = np.log(sum(means[route].trunk_time for route in means if route.timed))
            later = chain.product(entries[:, :-2], waits if self.asked is Asked.TIME else chances)
            total = np.logaddexp(own, np.logaddexp.reduce(later, axis=-1, initial=-np.inf))
        return total[:, None]

    def rates(self, means: Mapping[Route, Means]) -> np.ndarray:
        """Arrivals over time. Each route adds the time that its trials find spent where the trunks seldom go."""
        count = len(self.places)
        rates = np.full((max(len(one.trunk_time) for one in means.values()), count, count + 2), -np.inf)
        for source in range(count):
            leaving = {route: one for route, one in means.items() if route.source == source}
            stretch = 1 + sum(one.cycle_time / one.trunk_time - 1 for one in leaving.values())
            for route, one in leaving.items():
                rates[:, source, self._column(route.target)] = one.log_chances[:, -1] - np.log(one.trunk_time * stretch)
        return rates

    def influence(self, route: Route) -> float:
        """The most that the answer moves with the logarithm of the route's chance, or of its time."""
        means = self.rough
        before = self.answer(means)
        one = means[route]
        if route.timed:
            means[route] = replace(one, trunk_time=one.trunk_time * math.exp(-_NUDGE))
        else:
            means[route] = replace(one, log_chances=one.log_chances - _NUDGE)
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(np.abs(self.answer(means) - before), nan=0.0, posinf=0.0).max()) / _NUDGE

    def doubt(self, route: Route) -> float:
        """How far the answer would move if a route that has stalled had all the chance that it may have."""
        means = self.rough
        before = self.answer(means)
        bound = np.logaddexp(means[route].log_chances, self.pilots[route]["log_bound"])
        after = self.answer(means | {route: replace(means[route], log_chances=bound)})
        with np.errstate(invalid="ignore"):
            return float(np.where(after == before, 0.0, np.abs(after - before)).max())

    def _column(self, target: int) -> int:
        return target - FIRST_PLACE if target >= FIRST_PLACE else len(self.places) + target - UNTIL

    def _entries(self, means: Mapping[Route, Means], samples: int) -> np.ndarray:
        """From the start. What has no route of its own is as common as on the paths that were timed."""
        entries = np.full((samples, len(self.places) + 2), -np.inf)
        for route in means:
            if route.timed:
                outcomes = self.pilots[route]["outcomes"]
                entries[:] = np.log(
                    np.array([*outcomes[FIRST_PLACE:], outcomes[UNTIL], outcomes[BEFORE]]) / outcomes.sum()
                )
        for route, one in means.items():
            if route.source == START and not route.timed:
                entries[:, self._column(route.target)] = one.log_chances[:, -1]
        return entries

    def _hazard(self, rates: np.ndarray, entries: np.ndarray, time: float) -> np.ndarray:
        later = entries[:, :-2, None] + chain.evolved(rates, max(time - self.settling - self.lag, 0.0))
        chances = np.logaddexp.reduce(later, axis=1)
        met = np.logaddexp(entries[:, -2], chances[:, -2])
        clear = np.logaddexp.reduce(chances[:, :-2], axis=-1)
        return np.where(met < clear, log_hazard(met), np.log(-clear))

    def _direct_hazard(self, means: Mapping[Route, Means]) -> np.ndarray:
        ((route, one),) = means.items()
        logs = one.log_chances[:, [route.times.index(time) for time in self.times]]
        return np.log(-logs) if route.target == LATE else log_hazard(logs)


def log_hazard(log_chance: np.ndarray) -> np.ndarray:
    """ln(−ln(1 − chance))."""
    chance = np.exp(log_chance)
    return np.where(chance > 1e-12, np.log(-np.log1p(-chance)), log_chance)
