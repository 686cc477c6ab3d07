"""Independent repeats of the routes that matter, until the answer meets its tolerance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.splitting import FewAncestors, Stalled
from hpcstoch.errors.jackknife import Jackknife, jackknife
from hpcstoch.montecarlo.splitting.costs import attempt_seconds, most_room
from hpcstoch.montecarlo.splitting.exploring import results_of
from hpcstoch.montecarlo.splitting.kernels.tables import LATE
from hpcstoch.montecarlo.splitting.ladder import Ladder
from hpcstoch.montecarlo.splitting.network import Asked, Means, Network
from hpcstoch.montecarlo.splitting.routes import START, Route
from hpcstoch.montecarlo.splitting.units import MOST_CRITICAL, Climbs
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays, Rounds

LEAST_REPEATS = 40
_MANY_REPEATS = 200  # a finer tolerance goes into larger populations
_AIM = 0.85  # of the variance that is allowed, so that stopping seldom rests on a lucky error
_MOST_GROWTH = 2.0  # of the repeats in one round, since one large estimate can make an early error far too large
_REPEAT_VARIANCE = 0.2  # relative, at most: the estimates of larger populations are nearly Gaussian
_WIDEST_VARIANCE = 1.0  # beyond which few ancestors carry them, and their scatter says little
_MOST_ENLARGEMENT = 16.0
_ENLARGEMENTS = 2
_LEAST_CARRIERS = 3.0  # of the variance, among the repeats
_HIDDEN_VARIANCE = 1.4  # the factor by which parents differ more than a pilot's features show
_LEAST_VARIANCE = 0.03  # of a stage in which all of the pilot's trials succeeded
_LEAST_ROOM = 6
_LEAST_TRIALS = 200
_TRIAL_MARGIN = 30
_UNIMPORTANT = 0.01  # of the tolerance: a route of less influence keeps the pilot's value
_UNIT_SECONDS = 0.3
_LONGEST_CLIMB = 5.0  # seconds; more work goes into more repeats, which ranks can share
_STAGE_SECONDS = 3e-4  # of Python
_LEAST_WORK = 10  # times that, where the tolerance allows
_PATIENCE = 64  # times the pilots', since so many more paths see further into the tail of their durations
_MOST_GROUPS = 200


@dataclass(frozen=True)
class Sized:
    route: Route
    ladder: Ladder
    seconds: float  # of one climb


@dataclass(frozen=True)
class Estimate:
    network: Network
    logs: np.ndarray  # (times,)
    errors: np.ndarray
    flags: tuple[Flag, ...]
    sized: dict[Route, Sized]
    repeats: dict[Route, Arrays]  # of the routes that matter

    @property
    def count(self) -> int:
        return max((len(one["lag"]) for one in self.repeats.values()), default=0)


def estimate(network: Network, tolerance: float, most_repeats: int) -> Rounds[Estimate]:
    influences = {route: network.influence(route) for route in network.pilots}
    influences = {route: weight for route, weight in influences.items() if weight > _UNIMPORTANT * tolerance}
    enlargement = 1.0
    stalls = [
        Stalled(float(pilot["furthest"]))
        for route, pilot in network.pilots.items()
        if pilot["log_bound"] > -math.inf and network.doubt(route) > tolerance / 2
    ]
    flags: list[Flag] = [*stalls[:1]]
    for enlargements in range(_ENLARGEMENTS, -1, -1):
        sized = _sized(network, influences, tolerance, enlargement)
        parts: dict[Route, list[Arrays]] = {route: [] for route in sized}
        count = 0
        wanted = LEAST_REPEATS
        while wanted > count:
            yield from _climb(network, sized, parts, count, wanted)
            count = wanted
            repeats = {route: _joined(results) for route, results in parts.items()}
            found = _jackknife(network, repeats)
            errors = np.nan_to_num(found.error * (1 + 2 / count), nan=math.inf, posinf=math.inf)
            scatter = count * float(errors.max()) ** 2
            if scatter > _WIDEST_VARIANCE and (enlargements or count > LEAST_REPEATS):
                break
            errors = np.hypot(errors, _unseen(network, sized, count))
            shortfall = (float(errors.max()) / tolerance) ** 2
            uneven = ((found.effective_groups < _LEAST_CARRIERS) & (errors > tolerance / 3)).any()
            if shortfall > 1 or uneven:
                growth = min(max(shortfall / _AIM, 1.5 if uneven else 1.2), _MOST_GROWTH)
                wanted = min(math.ceil(count * growth), most_repeats)
        if scatter <= _WIDEST_VARIANCE:
            break
        enlargement *= min(scatter / _REPEAT_VARIANCE, _MOST_ENLARGEMENT)
    else:
        flags.append(FewAncestors())
    if not flags and errors.max() > tolerance:
        flags.append(Exceeds(tolerance, "solver.max_repeats"))
    return Estimate(network, found.value, errors, tuple(flags), sized, repeats)


def critical_pool(pilot: Arrays) -> int:
    """The one whose committor is nearest to a half; −1 if there are no pools."""
    committors = np.exp(np.minimum(pilot["log_chances"][-1] - pilot["log_reach"], 0.0))
    return int(np.abs(committors - 0.5).argmin()) if len(committors) else -1


def _sized(
    network: Network, influences: dict[Route, float], tolerance: float, enlargement: float
) -> dict[Route, Sized]:
    """The least work that meets the tolerance: members in proportion to √(variance/cost)."""
    process = network.question.process
    variances = {route: weight**2 * _variances(network, route) for route, weight in influences.items()}
    costs = {route: network.pilots[route]["attempts"] * attempt_seconds(process) for route in influences}
    effort = sum(np.sqrt(variances[route] * costs[route]).sum() for route in influences)
    whole = (effort / tolerance) ** 2  # seconds
    overhead = _STAGE_SECONDS * sum(map(len, costs.values()))
    seconds = min(max(_LEAST_WORK * overhead, whole / _MANY_REPEATS), whole / (_AIM * LEAST_REPEATS), _LONGEST_CLIMB)
    factor = enlargement * max(effort / _REPEAT_VARIANCE, seconds / (effort or 1.0))
    sized = {}
    for route in influences:
        pilot = network.pilots[route]
        members = factor * np.sqrt(variances[route] / costs[route])
        trunks = math.ceil(members[0] * pilot["trials"][0])
        rooms = np.clip(np.ceil(members), _LEAST_ROOM, most_room(process)).astype(np.int64)
        rooms[0] = min(2 * rooms[:2].max(), most_room(process))
        most_trials = np.maximum(_TRIAL_MARGIN * rooms * pilot["trials"], _LEAST_TRIALS)[1:]
        as_in_the_pilot = pilot["trials"][1:] / LEAST_REPEATS + 1
        most_trials = np.where(pilot["barren"][1:], as_in_the_pilot, most_trials)
        ladder = replace(Ladder.of(pilot), trunks=trunks, rooms=rooms, most_trials=most_trials.astype(np.int64))
        work = np.minimum(rooms[1:], most_trials / pilot["trials"][1:]) @ costs[route][1:]
        seconds = trunks / pilot["trials"][0] * costs[route][0] + work + _STAGE_SECONDS * len(rooms)
        sized[route] = Sized(replace(route, patience=_PATIENCE * route.patience), ladder, float(f"{seconds:.2g}"))
    return sized


def _variances(network: Network, route: Route) -> np.ndarray:
    pilot = network.pilots[route]
    if len(pilot["levels"]):
        return np.where(pilot["barren"], 0.0, _HIDDEN_VARIANCE * pilot["variances"] + _LEAST_VARIANCE)
    if route.timed:
        return np.array([pilot["squared_time"] / pilot["trunk_time"] ** 2 - 1 + _LEAST_VARIANCE])
    wanted = [route.times.index(time) for time in network.times if time in route.times] or [-1]
    logs = pilot["log_chances"][wanted]
    drawn = logs if route.target == LATE else pilot["log_drawn"][wanted]  # the rest comes from exchanged starts
    return np.array([(np.exp(drawn - 2 * logs) * -np.expm1(drawn)).max() + _LEAST_VARIANCE])


def _climb(
    network: Network, sized: dict[Route, Sized], parts: dict[Route, list[Arrays]], done: int, wanted: int
) -> Rounds[None]:
    units = []
    for route, one in sized.items():
        bundle = math.ceil(_UNIT_SECONDS / one.seconds)
        for number in range(done, wanted, bundle):
            critical = critical_pool(network.pilots[route]) if number < MOST_CRITICAL else -1
            count = min(bundle, wanted - number)
            units.append((route, Climbs(one.route, one.ladder, number, one.seconds, count, critical)))
    results = yield from results_of([unit for _, unit in units])
    for (route, _), result in zip(units, results, strict=True):
        parts[route].append(result)


def _joined(results: list[Arrays]) -> Arrays:
    return {name: np.concatenate([result[name] for result in results]) for name in results[0]}


def _jackknife(network: Network, repeats: dict[Route, Arrays]) -> Jackknife:
    """The nth repeats of all routes are one sample."""
    if not repeats:
        return Jackknife(network.answer(network.rough)[0], np.zeros((1, len(network.times))))
    scales = {route: np.nan_to_num(one["log_chances"].max(axis=0), neginf=0.0) for route, one in repeats.items()}
    blocks = [
        np.column_stack([np.exp(one["log_chances"] - scales[route]), one["trunk_time"], one["cycle_time"]])
        for route, one in repeats.items()
    ]

    def answer(means: np.ndarray) -> np.ndarray:
        known = network.rough
        ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
        for route, block in zip(repeats, np.split(means, ends, axis=1), strict=True):
            known[route] = Means(np.log(block[:, :-2].clip(min=0)) + scales[route], block[:, -2], block[:, -1])
        return network.answer(known)

    with np.errstate(divide="ignore", invalid="ignore"):
        return jackknife(np.hstack(blocks), answer, _MOST_GROUPS)


def _unseen(network: Network, sized: dict[Route, Sized], count: int) -> float:
    """If all of n plain paths end alike, they show no scatter; but one in n might not have."""
    plain = [one for one in sized.values() if one.route.source == START and not len(one.ladder.levels)]
    counted = [one.ladder.trunks for one in plain if not one.route.timed]
    return 1 / (count * max(counted)) if counted and network.asked is not Asked.HAZARD else 0.0
