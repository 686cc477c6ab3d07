"""How long paths stay in a set of configurations under a repeating drive, and by which jumps they leave it."""

import numpy as np
from scipy.sparse import csr_matrix

from hpcstoch.exact.enumeration.classes import reachable
from hpcstoch.exact.enumeration.jumps import Jumps, Race
from hpcstoch.exact.enumeration.operator import JumpOperator
from hpcstoch.exact.enumeration.start import start_logs
from hpcstoch.exact.periodic.period import Period, PeriodMap, leading, polished
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.quantities import Event


class Leaving:
    """The jumps out of the configurations `members`, untilted."""

    def __init__(self, jumps: Jumps, period: Period, members: np.ndarray) -> None:
        self.jumps = jumps
        self.period = period
        self.map = PeriodMap(JumpOperator(jumps), period, members)
        position = np.full(jumps.size, -1)
        position[members] = np.arange(len(members))
        self.exits = np.flatnonzero((position[jumps.source] >= 0) & (jumps.fatal | (position[jumps.target] < 0)))
        self._sources = position[jumps.source[self.exits]]

    def from_start(self, start: np.ndarray, rng: np.random.Generator) -> tuple[float, np.ndarray, float]:
        """The mean time until leaving, the probability of each of `exits`, and their relative error.

        Let each path that has left begin anew with the next period. The steady state is then proportional to the sum
        over all periods of a first attempt, and gives both as ratios of positive terms, however long the time.
        """

        def renewed(q: np.ndarray) -> np.ndarray:
            moved = self.map.apply(q)
            return moved + (q.sum() - moved.sum()) * start / start.sum()

        def positively_renewed(q: np.ndarray) -> np.ndarray:
            _, flows, moved = self._through_a_period(q)
            return moved + self.period.length * flows.sum() * start / start.sum()

        steady, error = polished(positively_renewed, leading(renewed, rng.uniform(0.5, 1.5, len(start)))[1])
        weights, flows, _ = self._through_a_period(steady)
        return weights.sum() / flows.sum(), flows / flows.sum(), error

    def quasi_stationary(self, rng: np.random.Generator) -> tuple[float, np.ndarray, float]:
        """The decay rate, the distribution of the paths that are left as a mean over the period, and their error."""
        vector, error = polished(self.map.apply, self.map.rate_and_vector(rng)[1])
        weights, flows, _ = self._through_a_period(vector, normalised=True)
        return flows.sum(), weights, error

    def _through_a_period(self, q: np.ndarray, normalised: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean over it of Q and of the flow through each exit, and Q at its end."""
        generator = self.jumps.generator
        channels = self.jumps.channel[self.exits]
        weights = np.zeros(len(q))
        flows = np.zeros(len(self.exits))
        levels = generator.basis.levels(self.period.times)
        for ((now,), log), share, level in zip(self.map.course(q[None]), self.period.shares, levels, strict=True):
            q = now / now.sum() if normalised else now * np.exp(log)
            weights += share * q
            flows += share * generator.rates(level)[0][channels] * q[self._sources]
        return weights, flows, q


def mean_rates(jumps: Jumps, period: Period) -> tuple[csr_matrix, np.ndarray]:
    """As `Jumps.rates` gives them. Since paths can wait, they show all that can be reached."""
    generator = jumps.generator
    return jumps.rates_from(period.mean(lambda times: generator.rates(generator.basis.levels(times))[0]))


def passage_time(space: Space, until: Event, halvings: int) -> tuple[float, float, bool]:
    """Its logarithm, the error of that but for the steps, and whether the event can happen."""
    jumps = Jumps(space, None, until)
    period = Period(JumpOperator(jumps), halvings)
    start, start_error = _start(space)
    rates, exits = mean_rates(jumps, period)
    reached = reachable(rates, start * jumps.alive > 0)
    hopeful = reachable(rates.T.tocsr(), exits > 0)
    if (reached & ~hopeful).any():
        return np.inf, 0.0, bool((reached & hopeful).any() or start[~jumps.alive].any())
    if not reached.any():
        return -np.inf, 0.0, True
    time, _, error = Leaving(jumps, period, np.flatnonzero(reached)).from_start(start[reached], _rng(halvings))
    return np.log(start[reached].sum() * time) if 0 < time < np.inf else np.nan, error + start_error, True


def hitting_probability(space: Space, until: Event, before: Event, halvings: int) -> tuple[float, float, bool]:
    """Likewise."""
    race = Race(space, until, before)
    period = Period(JumpOperator(race), halvings)
    start, start_error = _start(space)
    won = start[space.meets(until)].sum()
    start = np.append(start, 0.0) * race.alive
    rates = mean_rates(race, period)[0]
    running = reachable(rates, start > 0) & reachable(rates.T.tocsr(), np.arange(race.size) == race.winners)
    members = np.flatnonzero(running[:-1])
    if not len(members):
        return np.log(won), start_error, bool(won)
    leaving = Leaving(race, period, members)
    _, chances, error = leaving.from_start(start[members], _rng(halvings))
    won += start[members].sum() * chances[race.target[leaving.exits] == race.winners].sum()
    return np.log(won) if won > 1e-280 else np.nan, error + start_error, True


def _start(space: Space) -> tuple[np.ndarray, float]:
    logs, error = start_logs(space)
    start = np.exp(logs - logs.max())
    return start / start.sum(), error


def _rng(halvings: int) -> np.random.Generator:
    """Each length of step has other first guesses, so what depends on those shows in the error too."""
    return np.random.default_rng(halvings)
