"""The mean time until an event, and the probability that it comes before another.

Q is evolved through the drive, and the resolvent of the final generator gives what the survivors then do. Nothing is
subtracted, so a tiny probability is as accurate as a large one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.chebyshev import chebint, chebval, chebvander

from hpcstoch.errors.flags.exact import MeanIsInfinite, NeverHappens, PassageNotFound
from hpcstoch.exact.enumeration.course import Course
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.enumeration.start import start_logs
from hpcstoch.exact.enumeration.weights import ROUNDING, Weights
from hpcstoch.exact.long_time import ListedWork, listing_cost
from hpcstoch.exact.periodic.halving import halved
from hpcstoch.exact.spaces.search import space_of
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Event
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Rounds, Slice
from hpcstoch.planning.rows import Row

if TYPE_CHECKING:
    from hpcstoch.exact.enumeration.integrator import Integrator
    from hpcstoch.exact.enumeration.jumps import Jumps

_INTERVALS = 16  # of the Clenshaw–Curtis rule on a panel; that with half as many gives its error
_SPLIT = 4  # panels made of one that is not yet accurate
_AIM = 1e-10  # for the relative error of the integral
_MOST_ROUNDS = 24  # a panel is then as short as the rounding of its time
_CANNOT = "the event cannot happen, or only after the other"


@dataclass(frozen=True, eq=False)
class _AfterTheDrive(ExactEvolution):
    """Gives `log`, its `log_error`, and whether the event is `possible`. Its one record time is the drive's end."""

    @property
    def cost(self) -> float:
        return super().cost + listing_cost(self.evolution.process)[0]

    @property
    def memory(self) -> int:
        return super().memory + listing_cost(self.evolution.process)[1]

    def space(self) -> Space:
        return space_of(self.evolution.process, self.asked(), matrix=True)


@dataclass(frozen=True, eq=False)
class ExactPassage(_AfterTheDrive):
    """`log` is that of ∫ S dt from the drive's end on, where S is the survival; +inf if some paths survive for ever."""

    @property
    def label(self) -> str:
        return f"exact passage time of {self.evolution.process.lattice.size} sites"

    def read(self, space: Space, q: Weights) -> Arrays:
        from hpcstoch.exact.enumeration.jumps import Jumps

        if not q.envelope.any():
            return _result(-np.inf, 0.0, possible=True)
        jumps = Jumps(space, None, self.evolution.tilt.until)
        times, error, trapped = _times_spent(jumps, q)
        if trapped and _underflows(jumps, q.time):
            return _result(np.nan, np.inf, possible=True)
        if trapped:
            at_start = np.isfinite(start_logs(space)[0][~jumps.alive]).any()
            return _result(np.inf, 0.0, at_start or times.any() or bool(q.time and jumps.fatal.any()))
        return _result(*_total(q, times.sum(axis=1), error), possible=True)


@dataclass(frozen=True, eq=False)
class ExactHitting(_AfterTheDrive):
    """`log` is that of the probability that the tilt's event comes no later than `before`."""

    before: Event

    @property
    def label(self) -> str:
        return f"exact hitting probability of {self.evolution.process.lattice.size} sites"

    def space(self) -> Space:
        return space_of(self.evolution.process, (self.evolution.tilt.until, self.before), matrix=True)

    def course(self, space: Space) -> Course:
        return _RaceCourse(self.evolution, space, self.before)

    def read(self, space: Space, q: Weights) -> Arrays:
        from hpcstoch.exact.enumeration.jumps import Race

        if not q.envelope.any():
            return _result(-np.inf, 0.0, possible=False)
        race = Race(space, self.evolution.tilt.until, self.before)
        winning = race.target == race.winners
        rates = race.channel_rates(q.time)[race.channel]
        inflow = np.bincount(race.source[winning], rates[winning], race.size)
        times, error, _ = _times_spent(race, q, inflow)
        won = np.array([q.envelope[-1], abs(q.excess[-1]) if q.excess.size else 0.0]) / q.envelope.max()
        if not (won[0] or times.any() or _underflows(race, q.time)):
            return _result(-np.inf, 0.0, possible=False)
        return _result(*_total(q, won + times @ inflow, error), possible=True)


@dataclass(frozen=True)
class _RaceCourse(Course):
    before: Event

    def start(self) -> Arrays:
        until = self.evolution.tilt.until
        logs, error = start_logs(self.space)
        won = self.space.meets(until)
        q = Weights.from_log(np.append(np.where(won, -np.inf, logs), np.logaddexp.reduce(logs[won])))
        q.error += error
        q.keep(np.append(~self.space.meets(self.before), True))
        return self.starting_from(q)

    @cached_property
    def integrator(self) -> "Integrator":
        from hpcstoch.exact.enumeration.integrator import Integrator
        from hpcstoch.exact.enumeration.jumps import Race
        from hpcstoch.exact.enumeration.operator import JumpOperator

        race = Race(self.space, self.evolution.tilt.until, self.before)
        return Integrator(self.evolution, JumpOperator(race))


@dataclass(frozen=True, eq=False)
class PeriodicPassage(ListedWork):
    """Gives the same under a repeating drive: for the whole mean time, or with `before` for the hitting probability."""

    until: Event
    before: Event | None = None

    @property
    def label(self) -> str:
        return f"exact passage of {self.process.lattice.size} sites under a repeating drive"

    def advance(self, state: Arrays | None) -> Slice:
        return halved(self._solve, state, "log", "log_error")

    def _solve(self, halvings: int) -> Arrays:
        from hpcstoch.exact.periodic.leaving import hitting_probability, passage_time

        space = space_of(self.process, (self.until, self.before), matrix=True)
        if self.before is None:
            log, error, possible = passage_time(space, self.until, halvings)
        else:
            log, error, possible = hitting_probability(space, self.until, self.before, halvings)
        return _result(log, error + _AIM, possible)


def _times_spent(jumps: "Jumps", q: Weights, goal: np.ndarray | None = None) -> tuple[np.ndarray, float, bool]:
    """The time that q and its excess will spend in each configuration, over q's greatest entry, and its error.

    Only those count from which one with a rate in `goal` can be reached; by default that is the rate of fatal jumps.
    Also returns whether others are reached. With no goal, the times are then only 1 where they would be positive.
    """
    from hpcstoch.exact.enumeration.classes import reachable, within
    from hpcstoch.exact.enumeration.resolvent import Resolvent

    rates, exits = jumps.rates(q.time)
    reached = reachable(rates, q.envelope > 0)
    hopeful = reachable(rates.T.tocsr(), (exits if goal is None else goal) > 0)
    trapped = bool((reached & ~hopeful).any())
    members = np.flatnonzero(reached & hopeful)
    times = np.zeros((2, jumps.size))
    if not len(members) or (trapped and goal is None):
        times[:, members] = 1.0
        return times, 0.0, trapped
    among, leaving = within(rates, members)
    resolvent = Resolvent(among, leaving + exits[members])
    times[0, members], error = resolvent.solve(q.envelope[members] / q.envelope.max())
    if q.excess.size:
        times[1, members] = resolvent.solve(np.abs(q.excess[members]) / q.envelope.max())[0]
    return times, error, trapped


def _underflows(jumps: "Jumps", t: float) -> bool:
    """Whether some jump may have the rate 0 only because doubles end, so that it seems to bar a way that is open."""
    model = jumps.generator.model
    barriers = jumps.generator.barriers(jumps.generator.basis.levels(t))
    return not model.freezes and model.betas(t).max() * barriers.max(initial=0.0) > -np.log(np.finfo(float).tiny)


def _total(q: Weights, amounts: np.ndarray, error: float) -> tuple[float, float]:
    """The logarithm of the first amount, which is relative to q's greatest entry, and its error given the second."""
    if not (1e-290 < amounts[0] < np.inf and np.isfinite(error + q.error)):
        return np.nan, np.inf
    mantissa, power = q.split(np.array(q.envelope.max()))
    log = float(q.log_scale + power + np.log(mantissa * amounts[0]))
    return log, error + q.error + amounts[1] / amounts[0] + ROUNDING * abs(log)


def _result(log: float, error: float, possible: bool | np.bool_) -> Arrays:
    return {"log": np.array(log), "log_error": np.array(error), "possible": np.array(possible)}


def _to_the_end(process: Process, until: Event) -> Evolution:
    return Evolution(process, PathWeight(until=until), (float(process.model.breaks()[-1]),), ())


def hitting_rows(process: Process, name: str, until: Event, before: Event) -> Rounds[list[Row]]:
    repeats = process.model.period
    (result,) = yield [
        PeriodicPassage(process, until, before) if repeats else ExactHitting(_to_the_end(process, until), before)
    ]
    log = result["log"].item()
    if np.isnan(log):
        return [Row(name, None).flagged(PassageNotFound())]
    return [Row.from_log(name, None, min(log, 0.0), result["log_error"].item(), note=_CANNOT * (log == -np.inf))]


def passage_rows(process: Process, name: str, until: Event) -> Rounds[list[Row]]:
    repeats = process.model.period
    (result,) = yield [PeriodicPassage(process, until) if repeats else ExactPassage(_to_the_end(process, until))]
    log = result["log"].item()
    error = result["log_error"].item()
    if log < np.inf and not repeats and process.model.breaks()[-1] > 0:
        during, wrong = yield from _while_driven(process, until, np.exp(min(log, 700.0)))
        if during > 0:
            later = log
            log = np.logaddexp(later, np.log(during))
            error = error * np.exp(later - log) + wrong * np.exp(-log)
    if log == np.inf:
        return [Row(name, None).flagged(MeanIsInfinite() if result["possible"] else NeverHappens())]
    return [Row(name, None).flagged(PassageNotFound()) if np.isnan(log) else Row.from_log(name, None, log, error)]


def _weights(intervals: int) -> np.ndarray:
    """Clenshaw and Curtis's, on [0, 1]."""
    x = -np.cos(np.pi * np.arange(intervals + 1) / intervals)
    return chebval(1.0, chebint(np.linalg.inv(chebvander(x, intervals)), lbnd=-1)) / 2


def _while_driven(process: Process, until: Event, later: float) -> Rounds[tuple[float, float]]:
    """∫ S dt and its error. The rule includes both ends of a panel and S only falls, so no sudden drop is missed."""
    breaks = process.model.breaks()
    nodes = (1 - np.cos(np.pi * np.arange(_INTERVALS + 1) / _INTERVALS)) / 2
    starts = breaks[:-1]
    lengths = np.diff(breaks)
    total = error = 0.0
    for remaining in reversed(range(_MOST_ROUNDS)):
        times, where = np.unique((starts[:, None] + lengths[:, None] * nodes).ravel(), return_inverse=True)
        evolution = Evolution(process, PathWeight(until=until), tuple(times.tolist()), (Probe(),))
        (result,) = yield [ExactEvolution(evolution)]
        survival, wrong = (result[key][where, 0].real.reshape(len(starts), -1) for key in ("log_sum", "log_error"))
        survival = np.exp(survival) * lengths[:, None]
        fine = survival @ _weights(_INTERVALS)
        rounding = (survival * wrong) @ _weights(_INTERVALS)
        apart = np.abs(fine - survival[:, ::2] @ _weights(_INTERVALS // 2))
        again = (apart > _AIM * (later + total + fine.sum()) / len(starts) + rounding) & bool(remaining)
        total += fine[~again].sum()
        error += (apart + rounding)[~again].sum()
        if not again.any():
            break
        starts = (starts[again, None] + lengths[again, None] * np.arange(_SPLIT) / _SPLIT).ravel()
        lengths = np.repeat(lengths[again] / _SPLIT, _SPLIT)
    return total, error
