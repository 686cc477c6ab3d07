"""The first climbs of a route, which choose its coordinate, place its interfaces and learn its committor."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.montecarlo.splitting.climb import Climb, climb_ladder
from hpcstoch.montecarlo.splitting.costs import most_room
from hpcstoch.montecarlo.splitting.gauges import Layout
from hpcstoch.montecarlo.splitting.kernels.tables import DROPLET, LATE, SURVEY, TRUNKS, UNTIL
from hpcstoch.montecarlo.splitting.ladder import Ladder
from hpcstoch.montecarlo.splitting.learning import Lesson, learn
from hpcstoch.montecarlo.splitting.reach import has_one_start
from hpcstoch.montecarlo.splitting.routes import START
from hpcstoch.montecarlo.splitting.sampler import Sampler
from hpcstoch.montecarlo.splitting.stages import ENDLESS, Script, Turnout, run
from hpcstoch.planning.protocol import Arrays

_ROOM = 100  # of each pool
_LAST_ROOM = 12  # where nearly all trials arrive, and each may take long
_SCOUTS = 40
_SURVEYED = 256  # configurations, and at most trunks
_PLAIN_TRUNKS = (512, 4096, 32768)  # more are timed while every start already meets an event
_SURVEY_ATTEMPTS = 200_000
_STALL_SECONDS = 0.75  # for a stage whose scouts made no headway
_COMMON = 0.12  # a chance that plain paths find as cheaply
_SEEN = 8  # arrivals, below which a few long trunks may have been lucky
_FLOOR = 0.3  # the quantiles of the coordinate on the trunks that give the floor and the first level
_FIRST_LEVEL = 0.9
_PASSING = 0.3  # the share of the scouts that reach the next level
_STALLING = 0.04  # the share of the scouts, and of the trunks, below which rising counts as a rare jump
_SELDOM = 0.002
_COMMITTED = 0.9  # the share that arrives from the last
_LEFT_OVER = 0.03  # a pool with less than this share of what has arrived needs no further levels
_SLIGHT = 1e-3  # and one that stalls is tried only until it can add no more than this share
_MOST_LEVELS = 1500
_QUIETEST_DROPLETS = 0.25  # the least noise that the droplet measure is credited with: that of a few pairs of sites
_SETTLED_TWIST = 0.2  # the variance that a fit adds to ln committor by noise alone is about half of this
_MOST_LESSONS = 4  # each with twice the population of the last
_ON_TIME = (0.25, 0.9)  # the share of the arrivals that the right haste brings in before the horizon
_MOST_HASTES = 16
_TRIAL_MARGIN = 30  # a stage is cut short after this many times the trials that it should need


@dataclass(frozen=True)
class _Placed:
    climb: Climb
    ladder: Ladder
    log_bound: float = -math.inf  # on what it has missed, if it has stalled


def pilot(sampler: Sampler, stream: np.ndarray) -> Script[Arrays]:
    route = sampler.route
    plain = Climb(sampler, np.zeros(sampler.layout.size), -math.inf)
    survey = yield from _survey(plain, stream)
    horizon = route.times[-1]
    if route.timed or horizon == 0 or survey.arrived.sum() >= max(_COMMON * survey.trials, _SEEN):
        for trunks in _PLAIN_TRUNKS:
            stage = replace(plain.trunk(TRUNKS, 0, trunks, stream), attempts=_SURVEY_ATTEMPTS * trunks // _SURVEYED)
            yield from plain.run_trunks(stage, math.inf)
            if plain.trunk_time > 0 or not route.timed or has_one_start(sampler.process):
                break
        return _summary(_Placed(plain, _ladder(plain, [], False)), None)
    haste = 0.0
    if horizon < math.inf and route.target != LATE and not route.places:
        haste, placed = yield from _find_haste(sampler, stream)
    else:
        placed = yield from _place_levels(sampler, survey, stream, 0.0)
    if placed.climb.log_total == -math.inf or len(placed.climb.generations) < 2:
        return _summary(placed, None)
    lesson = learn(placed.climb)
    if haste * horizon > 1:  # what the giving up has done, the twist must do
        lesson.twists[:, :, -1] += [-haste, -horizon, horizon]
    for number in range(_MOST_LESSONS):
        rooms = np.minimum(placed.ladder.rooms << number, most_room(sampler.process))
        trunks = placed.ladder.trunks << number
        most_trials = placed.ladder.most_trials << number
        ladder = replace(placed.ladder, twists=lesson.twists, rooms=rooms, trunks=trunks, most_trials=most_trials)
        climb = yield from climb_ladder(sampler, ladder, stream)
        if climb.log_total == -math.inf:
            break
        placed = replace(
            placed, climb=climb, ladder=replace(placed.ladder, roulettes=_roulettes(climb, ladder.roulettes))
        )
        lesson = learn(climb, lesson.twists)
        if lesson.change < _SETTLED_TWIST:
            break
    return _summary(placed, lesson)


def _survey(climb: Climb, stream: np.ndarray) -> Script[Turnout]:
    stage = climb.trunk(SURVEY, min(_SURVEYED, most_room(climb.sampler.process)), _SURVEYED, stream)
    return (yield from run(replace(stage, stride=1, attempts=_SURVEY_ATTEMPTS)))


def _coordinate(layout: Layout, readings: np.ndarray) -> np.ndarray:
    """The user's; or else the aim and the droplet measure, each over its noise, so that the clearer signal leads."""
    direction = np.zeros(layout.size)
    aim = readings[:, layout.reading(layout.aim)]
    named = layout.route.question.coordinate
    if named is not None and layout.route.target == UNTIL:
        own = readings[:, layout.reading(named)]
        together = layout.sign * ((own - own.mean()) * (aim - aim.mean())).sum()
        sign = layout.sign if named == layout.aim else -1.0 if together < 0 else 1.0
        direction[layout.reading(named)] = sign
        return direction
    noise = aim.std() if np.ptp(aim) > 1e-9 * np.abs(aim).max() else 1.0
    direction[layout.reading(layout.aim)] = layout.sign / noise
    if layout.nearness is not None:
        direction[layout.reading(layout.nearness)] = 1 / noise
    if layout.turned is not None:
        direction[DROPLET] = 1 / max(readings[:, DROPLET].std(), _QUIETEST_DROPLETS)
    return direction


def _find_haste(sampler: Sampler, stream: np.ndarray) -> Script[tuple[float, _Placed]]:
    """Paths that must hurry are like those that survive being given up at some rate. Find that by bisection."""
    horizon = sampler.route.times[-1]
    too_low = 0.0
    too_high = math.inf
    haste = 1 / horizon
    for tried in range(1, _MOST_HASTES + 1):
        survey = yield from _survey(Climb(sampler, np.zeros(sampler.layout.size), -math.inf, haste), stream)
        placed = yield from _place_levels(sampler, survey, stream, haste)
        if placed.climb.log_total == -math.inf or tried == _MOST_HASTES:
            break
        on_time = 1 - math.exp(placed.climb.log_arrived[-1] - placed.climb.log_total)
        if on_time < _ON_TIME[0]:
            too_low = haste
        elif on_time > _ON_TIME[1] and too_low:
            too_high = haste
        else:
            break
        if too_high < 1.1 * too_low:
            break
        haste = min(4 * haste, math.sqrt(too_low * too_high))
    return haste, placed


def _place_levels(
    sampler: Sampler, survey: Turnout, stream: np.ndarray, haste: float, cold: bool = False
) -> Script[_Placed]:
    """It begins again, as `cold`, where hardly a trunk or a scout rises."""
    route = sampler.route
    room = min(_ROOM, most_room(sampler.process))
    stall = int(_STALL_SECONDS / sampler.seconds)
    surveyed = survey.readings if len(survey.readings) else np.zeros((1, sampler.layout.size))
    direction = _coordinate(sampler.layout, surveyed)
    usual = surveyed @ direction
    rounding = 1e-10 * float(np.abs(surveyed * direction).sum(axis=1).mean()) + 1e-300
    floor = float(np.quantile(usual, _FLOOR, method="lower")) + rounding
    climb = Climb(sampler, direction, floor if route.target != LATE else -math.inf, haste)
    levels = [max(float(np.quantile(usual, _FIRST_LEVEL, method="lower")) - rounding, floor + rounding)]

    trunks = max(survey.trials // 2, 1)
    while True:
        stage = climb.trunk(TRUNKS, room, trunks, stream)
        turnout = yield from climb.run_trunks(stage, levels[0], cold)
        blocked = route.source == START and _is_blocked(turnout)
        if len(turnout.found) >= room / 2 or turnout.attempts > stall / (
            64 if blocked and not len(turnout.found) else 4
        ):
            break
        if route.source == START and not (cold or blocked) and _SELDOM * trunks > len(turnout.found) + 1:
            return (yield from _place_levels(sampler, survey, stream, haste, cold=True))
        climb = Climb(sampler, direction, climb.trial.floor, haste)
        trunks *= 4
    log_bound = -math.inf if len(turnout.found) or blocked else -math.log(trunks)

    log_negligible = route.log_negligible + (0.0 if route.source == START else math.log(climb.trunk_time or 1.0))
    while climb.goes_on and climb.generations[-1].log_mass > log_negligible:
        pool = climb.generations[-1]
        plain = replace(climb.draws(None), trials=_SCOUTS)
        reached = float(
            np.quantile(pool.turnout.readings @ direction, 0.5, weights=plain.chances, method="inverted_cdf")
        )
        slack = rounding + 1e-10 * abs(reached)
        scouts = yield from run(plain)
        level = _next_level(scouts.highest, reached + slack)
        stalls = (scouts.highest >= level).mean() < _STALLING
        if pool.log_mass < climb.log_total + math.log(_LEFT_OVER) or len(levels) == _MOST_LEVELS:
            level = math.inf
        committed = np.isinf(scouts.highest).mean() >= _COMMITTED
        blocked = _is_blocked(scouts)
        if stalls and not (cold or blocked):
            return (yield from _place_levels(sampler, survey, stream, haste, cold=True))
        level = max(level - slack, reached + slack)
        stage = replace(climb.draws(None, cold), room=_LAST_ROOM if committed else room, level=level)
        seldom = stalls or (level == math.inf and climb.log_total > -math.inf)
        attempts = (
            scouts.attempts * _TRIAL_MARGIN if blocked and seldom else max(stall, scouts.attempts * _TRIAL_MARGIN)
        )
        log_slight = max(log_negligible, climb.log_total + math.log(_SLIGHT))
        enough = math.exp(min(pool.log_mass - log_slight + 1, math.log(ENDLESS))) if seldom else ENDLESS
        turnout = yield from climb.run_trials(replace(stage, attempts=attempts, trials=int(enough) + _SURVEYED))
        levels.append(level)
        if not len(turnout.found) and not blocked:
            log_bound = pool.log_mass - math.log(turnout.trials)
    return _Placed(climb, _ladder(climb, levels[:-1], cold), log_bound)


def _next_level(highest: np.ndarray, least: float) -> float:
    """From how far each scout came. Past the barrier, it is the point from which hardly any turns back."""
    arrived = np.isinf(highest)
    if arrived.mean() >= _COMMITTED:
        return math.inf
    if arrived.mean() >= _PASSING:
        level = float(np.quantile(highest[~arrived], 0.8, method="higher"))
        return level if level > least else least
    return max(float(np.quantile(highest, 1 - _PASSING, method="lower")), least)


def _is_blocked(turnout: Turnout) -> bool:
    """Whether most paths end in a sink: then the way on leads through that, and is another route's."""
    return 2 * turnout.outcomes[UNTIL:].sum() > turnout.trials and not turnout.outcomes[UNTIL : UNTIL + 2].any()


def _roulettes(climb: Climb, earlier: np.ndarray) -> np.ndarray:
    """Just below where any success has been: about one in a hundred sinks so far, and most failures do."""
    lowest = np.full(len(earlier), -math.inf)
    for number, pool in enumerate(climb.generations[1 : len(earlier) + 1]):
        if len(pool.weights) >= _ROOM / 2:
            lowest[number] = pool.turnout.found["lowest"].min()
    return np.minimum(earlier, lowest - 1e-9 * np.abs(lowest) - 1e-300)


def _ladder(climb: Climb, levels: list[float], cold: bool) -> Ladder:
    """Which repeats the climb."""
    pools = climb.generations[: len(levels) + 1]
    rooms = [max(len(pool.weights), _LAST_ROOM) for pool in pools] or [0]
    most_trials = [min(_TRIAL_MARGIN * pool.turnout.trials, ENDLESS) for pool in pools[1:]]
    return Ladder(
        direction=np.asarray(climb.trial.direction),
        floor=climb.trial.floor,
        levels=np.array(levels, float),
        roulettes=_roulettes(climb, np.full(len(levels), math.inf)),
        cold=cold,
        twists=np.zeros((len(levels), 3, pools[0].features.shape[1] if pools else 0)),
        trunks=climb.trunks.trials,
        rooms=np.array(rooms),
        most_trials=np.array(most_trials, np.int64),
    )


def _summary(placed: _Placed, lesson: Lesson | None) -> Arrays:
    """With, for each pool, the trials and the attempts that one member costs, and the relative variance it brings."""
    climb = placed.climb
    ladder = placed.ladder if lesson is None else replace(placed.ladder, twists=lesson.twists)
    count = len(ladder.levels) + 1
    trials = np.ones(count)
    attempts = np.full(count, climb.trunks.attempts / climb.trunks.trials)
    variances = np.ones(count)
    barren = np.zeros(count, bool)
    for number, pool in enumerate(climb.generations[:count] if count > 1 else ()):
        barren[number] = not len(pool.weights)
        members = max(pool.turnout.stands_for.sum(), 0.5)
        trials[number] = pool.turnout.trials / members
        attempts[number] = pool.turnout.attempts / members
        variances[number] = 1 - 1 / trials[number] if number else 1.0
    if lesson is not None:
        variances += lesson.unevenness
    last = climb.generations[-1 - (not len(climb.generations[-1].weights))] if len(climb.generations) > 1 else None
    layout = climb.sampler.layout
    furthest = math.nan if last is None else (layout.sign * last.turnout.readings[:, layout.reading(layout.aim)]).max()
    return {
        **ladder.arrays(),
        **climb.estimate(len(ladder.levels)),
        "trials": trials,
        "attempts": attempts,
        "variances": variances,
        "barren": barren,
        "log_drawn": np.logaddexp.accumulate(climb.log_drawn)[:-1],
        "outcomes": climb.trunks.outcomes,
        "squared_time": climb.trunks.progress["squared_time"][0] / climb.trunks.trials,
        "log_bound": np.array(placed.log_bound),
        "furthest": np.array(layout.sign * furthest),
    }
