"""The plans for a mean time, a hitting probability and a survival curve."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.exact import MeanIsInfinite, NeverHappens
from hpcstoch.errors.flags.splitting import Stalled, StartsAtTheEnd
from hpcstoch.montecarlo.splitting.exploring import Explorer, NoAnswerError, WaitingError, results_of
from hpcstoch.montecarlo.splitting.kernels.tables import BEFORE, FIRST_PLACE, LATE, UNTIL
from hpcstoch.montecarlo.splitting.network import Asked, Network
from hpcstoch.montecarlo.splitting.reach import breaks_conservation, has_one_start, is_out_of_range
from hpcstoch.montecarlo.splitting.repeats import Estimate, estimate
from hpcstoch.montecarlo.splitting.routes import START, Question, Route
from hpcstoch.montecarlo.splitting.units import PilotClimb
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Rounds, T, together

_LIKELY = 0.6  # past this chance of the event, the survivors are counted instead
_COVERED = 0.15  # a route serves the earlier times by which this share of its arrivals has come
_DIRECT_PATIENCE = 8  # times the usual: so long a wait dwarfs the duration of a passage
_LAG_ERROR = 0.25  # relative, of a pilot's mean duration


@dataclass(frozen=True)
class Result:
    """The logarithm of what is asked, at one time."""

    log: float
    error: float = 0.0
    flags: tuple[Flag, ...] = ()
    estimate: Estimate | None = field(default=None, repr=False)
    boxes: float = 1.0  # how many times the lattice of the estimate fits into the job's


@dataclass(frozen=True)
class Effort:
    tolerance: float
    most_repeats: int


def passage(question: Question, asked: Asked, effort: Effort) -> Rounds[Result]:
    """A mean time, or a hitting probability."""
    if is_out_of_range(question.process, question.until):
        return _never(asked)
    explorer = Explorer(question, asked, effort.tolerance)
    (result,) = yield from _through_places(explorer, effort, (math.inf,))
    return result


def survival(question: Question, times: tuple[float, ...], effort: Effort) -> Rounds[list[Result]]:
    """Times that paths can be followed to are sampled as they are. Later ones come from the chain of places."""
    if is_out_of_range(question.process, question.until):
        return [_never(Asked.HAZARD)] * len(times)
    explorer = Explorer(question, Asked.HAZARD, effort.tolerance)
    near = times
    while True:
        try:
            results = yield from _directly(question, near, _DIRECT_PATIENCE * explorer.patience, effort)
            break
        except WaitingError as waiting:
            try:
                yield from explorer.look_at(waiting.paths)
            except NoAnswerError as error:
                return [Result(math.nan, flags=(error.flag,))] * len(times)
            if explorer.places:
                near = tuple(time for time in near if time < max(path.times[0] for path in waiting.paths))
    if far := times[len(near) :]:
        results += yield from _through_places(explorer, effort, far)
    return results


def explored(explorer: Explorer, plan: Callable[[], Rounds[T]]) -> Rounds[T]:
    """Begin a plan again for as long as its paths find new places."""
    while True:
        try:
            return (yield from plan())
        except WaitingError as waiting:
            yield from explorer.look_at(waiting.paths)


def results_from(explorer: Explorer, effort: Effort, times: tuple[float, ...] = (math.inf,)) -> Rounds[list[Result]]:
    network = yield from explorer.network(times)
    return (yield from _results(network, effort))


def _through_places(explorer: Explorer, effort: Effort, times: tuple[float, ...]) -> Rounds[list[Result]]:
    try:
        yield from explored(explorer, explorer.add_places)
        return (yield from explored(explorer, lambda: results_from(explorer, effort, times)))
    except NoAnswerError as error:
        if breaks_conservation(explorer.question.process, explorer.question.until):
            return [_never(explorer.asked)] * len(times)
        return [Result(math.nan, flags=(error.flag,))] * len(times)


def _directly(question: Question, times: tuple[float, ...], patience: int, effort: Effort) -> Rounds[list[Result]]:
    networks = []
    left = times
    while left:
        route = Route(question, (), START, UNTIL, patience, left, rest_is_stuck=False)
        (pilot,) = yield from results_of([PilotClimb(route)])
        logs = pilot["log_chances"]
        likely = tuple(time for time, log in zip(left, logs, strict=True) if log > math.log(_LIKELY))
        if likely:
            clear = replace(route, target=LATE, times=likely)
            (of_clear,) = yield from results_of([PilotClimb(clear)])
            networks.append(Network(question, Asked.HAZARD, (), {clear: of_clear}, likely))
        earlier = int(np.searchsorted(logs, logs[-1] + math.log(_COVERED)))
        if covered := left[earlier : len(left) - len(likely)]:
            networks.append(Network(question, Asked.HAZARD, (), {route: pilot}, covered))
        left = left[:earlier]
    parts = yield from together(_results(network, effort) for network in reversed(networks))
    return [result for part in parts for result in part]


def _results(network: Network, effort: Effort) -> Rounds[list[Result]]:
    rough = network.answer(network.rough)[0]
    if (known := _known(network)) is not None:
        return [known] * len(rough)
    if not np.isfinite(rough).all():
        if np.isfinite(rough[0]):  # the survivors die out among these times
            count = int(np.isfinite(rough).sum())
            early = yield from _results(replace(network, times=network.times[:count]), effort)
            return early + [_unreached(network)] * (len(rough) - count)
        return [_unreached(network)] * len(rough)
    found = yield from estimate(network, effort.tolerance, effort.most_repeats)
    results = []
    for time, log, error in zip(network.times, found.logs.tolist(), found.errors.tolist(), strict=True):
        flags = found.flags
        if network.asked is Asked.HAZARD and network.places:
            hazard_rate = math.exp(min(log - math.log(time), 0.0))
            delay = _LAG_ERROR * (network.lag + network.settling) / time + network.lag * hazard_rate
            error = math.hypot(error, delay)
            if delay > effort.tolerance / 2 and not flags:
                flags = (Exceeds(effort.tolerance, "the duration of a passage, beside this time"),)
        results.append(Result(log, error, flags, found))
    return results


def _known(network: Network) -> Result | None:
    """What needs no sampling: the one start already meets an event, or is asked about at once."""
    route, pilot = next(iter(network.pilots.items()))
    if not has_one_start(network.question.process) or pilot["trunk_time"] > 0 or route.source != START:
        return None
    if pilot["outcomes"][UNTIL]:
        return Result({Asked.TIME: -math.inf, Asked.CHANCE: 0.0, Asked.HAZARD: math.inf}[network.asked])
    return Result(-math.inf) if pilot["outcomes"][BEFORE] or pilot["outcomes"][LATE] else None


def _unreached(network: Network) -> Result:
    question = network.question
    if breaks_conservation(question.process, question.until):
        return _never(network.asked)
    if any(route.timed and pilot["trunk_time"] == 0 for route, pilot in network.pilots.items()) and not network.places:
        return Result(math.nan, flags=(StartsAtTheEnd(),))
    resting = {FIRST_PLACE + number for number, place in enumerate(network.places) if place.duration == math.inf}
    entered = {route.target for route, pilot in network.pilots.items() if pilot["log_chances"][-1] > -math.inf}
    if network.asked is Asked.TIME and resting & entered:
        return Result(math.nan, flags=(MeanIsInfinite(),))
    furthest = [float(pilot["furthest"]) for route, pilot in network.pilots.items() if route.target in (UNTIL, LATE)]
    furthest = [value for value in furthest if math.isfinite(value)]
    return Result(math.nan, flags=(Stalled((max if question.until.at_least else min)(furthest, default=math.nan)),))


def _never(asked: Asked) -> Result:
    return Result(math.nan, flags=(NeverHappens(),)) if asked is Asked.TIME else Result(-math.inf)
