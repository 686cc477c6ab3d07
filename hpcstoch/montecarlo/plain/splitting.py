"""A search for a collective event, such as a nucleation or an extinction, that is too rare for plain paths to show.

First a few paths are put into each uniform configuration. If they come back to the typical ones, there is no other
phase to reach, and the search is over. If they stay away, paths are split at ever higher numbers of sites in that
state (forward flux sampling): from the places where some reached one level, new ones run until they reach the next or
fall back. The product of the successes is the chance of the event, and the paths that got through show its effect.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Threshold
from hpcstoch.montecarlo.streams import numpy_generator
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.paths import effort, run_paths
from hpcstoch.montecarlo.walker.quantities import indicator

# Effort is counted in direct attempts. The search takes this share of the ensemble's, within these limits.
_SHARE, _LEAST_EFFORT, _MOST_EFFORT = 0.1, 1e7, 1e9
_CALL, _READING = 1e4, 40  # the effort of one call of the kernel, and of reading one path at one time
TYPICAL, _RECORDS = 16, 8  # paths that show what is usual, and the times at which they do
_MOST_STATES = 8  # that are tried, the rarest first
# Another phase lies this many standard deviations from the typical paths, and this much of the way to being uniform.
_SIGMAS, _APART = 3.0, 0.3
_SUCCESSES = 16  # at each level, which give its chance to a quarter
_STALLED = 64  # trials without a success, after which a level is lowered
_MOST_ENTRIES = 1 << 22  # of the states that one call reads
_STRATA = np.append(0, 0.5 ** np.arange(7, -1, -1))  # of the event's time; the earliest events have the most effect

Arrivals = tuple[np.ndarray, np.ndarray, np.ndarray]  # states that paths may reach, when, and ln of the chance of each


class Entrances(NamedTuple):
    """Where and when some paths reached a level."""

    states: np.ndarray
    time: np.ndarray
    began: np.ndarray  # when the excursion that led there crossed the first level
    log_probability: float  # that a path gets there


@dataclass
class _Trials:
    count: int = 0
    fell_back: int = 0


def share_of(effort: float) -> float:
    """What the search may spend on an ensemble of this effort."""
    return float(np.clip(_SHARE * effort, _LEAST_EFFORT, _MOST_EFFORT))


class Splitting:
    def __init__(self, process: Process, end: float, starts: np.ndarray, stream: np.ndarray, whole: float) -> None:
        """`starts` are TYPICAL configurations, and `whole` is the effort of the whole ensemble."""
        self._process, self._starts, self._stream, self._random = process, starts, stream, numpy_generator(stream)
        self._times, self._left = np.linspace(0, end, _RECORDS + 1), share_of(whole)
        # A path ends when it rises to the first level or falls to the second, each given for every stretch of time.
        self._levels = np.zeros((2, len(self._times)))

    def events(self) -> Iterator[Arrivals]:
        d = self._process.model.d
        typical = run_paths(self._watching(0), self._starts, self._times, self._stream, with_states=True).states
        numbers = np.array([np.count_nonzero(typical == state, axis=2) for state in range(d)])
        mean, spread = numbers.mean(axis=1), numbers.std(axis=1)
        for state in np.argsort(mean.mean(axis=1), kind="stable")[:_MOST_STATES].tolist():
            self._levels[:] = [[np.inf], [-np.inf]]
            self._dynamics = self._watching(state)
            if self._left > 0 and (goal := self._other_phase(state, mean[state], spread[state])):
                yield from self._climb(state, mean[state], max(1, round(spread[state].mean())), goal)

    def _watching(self, state: int) -> Dynamics:
        number = LocalSum((Term.of(indicator(self._process.model, state)),))
        events = Threshold(number, 0.0, True), Threshold(number, 0.0, False)
        return Dynamics(self._process.lattice, self._process.model, events=events)

    def _other_phase(self, state: int, mean: np.ndarray, spread: np.ndarray) -> float | None:
        """The number of sites in the state, if a path that is put into it stays apart for half the time."""
        size, first = self._starts.shape[1], np.array([0, _RECORDS // 4, _RECORDS // 2])
        later = first + _RECORDS // 2
        apart = mean[later] + np.maximum(np.maximum(_SIGMAS * spread[later], _APART * (size - mean[later])), 1)
        if (apart > size).all():
            return None
        uniform = np.full((len(first), size), state, np.uint8)
        found = self._run(uniform, self._times[first], self._times[later])[2]
        return float(found[found >= apart].min()) if (found >= apart).any() else None

    def _climb(self, state: int, mean: np.ndarray, step: int, goal: float) -> Iterator[Arrivals]:
        """Levels are measured from the typical number of sites in the state, which may change in time."""
        before = np.append(mean[0], mean[:-1])
        usual = np.rint(np.maximum(mean, before))
        here, level = self._first_level(usual, step, goal)
        if here is None:
            return
        self._levels[1] = np.ceil(np.minimum(mean, before) - 0.5)
        first_times, past_barrier, uphill = np.sort(here.time), None, False
        while self._left > 0 and usual.min() + level < goal:
            reached, trials = self._advance(here, _level(usual, level + step, goal), patient=step == 1)
            successes = len(reached.time)
            if not successes and step > 1:
                step //= 2
                continue
            uphill = 2 * trials.fell_back >= max(trials.count - successes, 1)
            if not uphill and past_barrier is None and 2 * successes < trials.count:
                return  # time runs out before paths relax: they have no barrier, and plain paths show their tail
            if not successes:
                here = here._replace(log_probability=reached.log_probability)
                break
            here, past_barrier, level = reached, reached if uphill else past_barrier, level + step
            step *= 2 if 2 * successes > trials.count else 1
        if uphill and usual.min() + level < goal:  # the rest of the way is unknown, so the chance is an upper bound
            here = here._replace(states=np.full_like(here.states, state))
        elif past_barrier is not None and past_barrier is not here:
            yield self._spread(past_barrier, first_times)
        yield self._spread(here, first_times)

    def _first_level(self, usual: np.ndarray, step: int, goal: float) -> tuple[Entrances | None, int]:
        """One that under half of all paths reach. Excursions are followed singly, so a path should seldom make two."""
        starts = Entrances(self._starts, np.zeros(len(self._starts)), np.zeros(0), 0.0)
        passed = (round(_SIGMAS) - 1) * step if step > 1 else 0
        while self._left > 0 and usual.min() + passed < goal:
            reached, trials = self._advance(starts, _level(usual, passed + step, goal), patient=step == 1)
            if 2 * len(reached.time) > trials.count:
                passed += step
            elif len(reached.time):
                return reached, passed + step
            else:
                step = max(step // 2, 1)
        return None, 0

    def _advance(self, here: Entrances, level: np.ndarray, patient: bool) -> tuple[Entrances, _Trials]:
        """Run trials until enough have succeeded. If none has, the chance is that of one."""
        trials, found, first = _Trials(), list[tuple[np.ndarray, ...]](), not len(here.began)
        wanted, most = _SUCCESSES // (2 if first else 1), _MOST_ENTRIES // (here.states.shape[1] * len(self._times))
        successes, each, self._levels[0] = 0, 1.0, level
        while successes < wanted and (self._left > 0 or not trials.count):
            if not patient and not successes and trials.count >= _STALLED:
                break
            expected = trials.count * (wanted - successes) / (successes + 1)
            count = max(1, int(min(np.clip(expected, wanted, 4 * max(trials.count, wanted)), most, self._left / each)))
            chosen, left = self._random.integers(len(here.time), size=count), self._left
            states, ended, numbers = self._run(here.states[chosen], here.time[chosen], np.full(count, self._times[-1]))
            limit = level[np.searchsorted(self._times, ended).clip(min=1)]
            won = numbers >= limit
            began = ended if first else here.began[chosen]
            found.append((states[won], ended[won], began[won]))
            successes, each = successes + int(won.sum()), (left - self._left) / count
            trials.count += count
            trials.fell_back += int(np.sum(~won & (ended < self._times[-1])))
        states, time, began = map(np.concatenate, zip(*found, strict=True))
        return Entrances(states, time, began, here.log_probability + np.log(max(successes, 1) / trials.count)), trials

    def _spread(self, here: Entrances, first_times: np.ndarray) -> Arrivals:
        """A few entrances. They descend from few ancestors, so without a drive they get the times of all excursions."""
        chosen, shares = self._random.integers(len(here.time), size=len(_STRATA) - 1), np.diff(_STRATA)
        if self._process.model.curves:
            return here.states[chosen], here.time[chosen], here.log_probability - np.log([len(chosen)] * len(chosen))
        began = np.interp(_STRATA[:-1] + shares / 2, np.linspace(0, 1, len(first_times) + 1), np.append(0, first_times))
        time = np.minimum(began + (here.time - here.began)[chosen], self._times[-1])
        return here.states[chosen], time, here.log_probability + np.log(shares)

    def _run(
        self, starts: np.ndarray, since: np.ndarray, until: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where and when each path ends, and how many sites it then has in the state."""
        states, time, numbers = starts.copy(), since.copy(), np.zeros(len(starts))
        going = np.ones(len(starts), bool)
        changes = np.flatnonzero((self._levels[:, 1:-1] != self._levels[:, 2:]).any(axis=0)) + 1
        for stretch in (*changes, _RECORDS):
            end = self._times[stretch]
            if (chosen := going & (time <= end)).any():
                for event in range(2):
                    self._dynamics.set_level(event, self._levels[event, stretch])
                legs = {"since": time[chosen], "until": np.minimum(until[chosen], end)}
                paths = run_paths(
                    self._dynamics, states[chosen], [end], self._stream, with_states=True, stopping=True, **legs
                )
                states[chosen], time[chosen], numbers[chosen] = paths.states[:, 0], paths.ended, paths.values[:, 0, 0]
                going[chosen] = np.isinf(paths.passage).all(axis=1)
                self._left -= _CALL + chosen.sum() * (
                    effort(self._dynamics, [end], paths.jumps.mean(), False) + _READING
                )
        return states, time, numbers


def _level(usual: np.ndarray, above: int, goal: float) -> np.ndarray:
    """For each stretch of time. None counts while typical paths are at the goal too, as when they start there."""
    return np.where(usual < goal, np.minimum(usual + above, goal), np.inf)
