"""How likely typical paths are to enter a phase, and how long they then stay."""

import math
from dataclasses import replace

import numpy as np

from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Model
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Event, Threshold
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.quantities import as_threshold
from hpcstoch.operators.concern import confined
from hpcstoch.phases.ascent import Ascent, Climb, Entrances, Outcome, Route
from hpcstoch.phases.phase import Phase
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.typical import Typical
from hpcstoch.phases.walks import Walks

_WINDOW = 8  # updates for which a typical path is watched for the first step out; it then stands for a longer time
_DIRECT_UPDATES = 64  # of the paths that may leave a phase by themselves
_LEAST_DIRECT_ATTEMPTS = 10_000


def ways_in(
    walks: Walks,
    typical: Typical,
    phase: Phase,
    effort: float,
    floor: float = -math.inf,
    until: Event | None = None,
    *,
    throughout: bool = False,
) -> Steps[list[Climb]]:
    """A climb for each stretch of time in which most typical paths are outside the phase; their chances add up.

    Starts that lie nearer to the phase than paths do later get a climb of their own, which comes first. With an event,
    or if asked, there is one stretch `throughout`, and paths that have set out by its end may take any time.
    """
    process = typical.process
    times = typical.times
    states = typical.states
    outside = np.ones(states.shape[:2], bool)
    if until is not None:
        dynamics = Dynamics(process.lattice, process.model, events=[until])
        most_attempts = int(max(effort / len(states) / 2, _DIRECT_UPDATES * process.lattice.size))
        paths = yield from walks.run(dynamics, typical.starts, times, stopping=True, most_attempts=most_attempts)
        states = paths.states
        outside = paths.passage > times
    throughout |= until is not None
    overlaps = phase.overlaps(states)
    outside &= overlaps < phase.border
    stretches = [np.arange(len(times))] if throughout else _runs(outside.mean(axis=0) >= 0.5)
    ascent = Ascent(walks, process.lattice, _moving_model(process, phase, until), phase.overlap, until)
    interval = times[1]
    window = min(_WINDOW * typical.update, interval)

    def climb(indices: np.ndarray, window: float, weight: float, end: float, fallback: float) -> Steps[Climb]:
        path, index = np.nonzero(outside[:, indices])
        index = indices[index]
        base, spread = max(_mean_and_spread(overlaps[:, each][outside[:, each]]) for each in np.unique(index))
        here = Entrances.of(states[path, index], times[index], math.log(weight * len(path) / len(states)))
        period = (float(times[indices[0]]), end) if fallback == math.inf else None
        route = Route(base, spread, min(base, fallback), phase.goal, window, end, period)
        return (yield from ascent.climb(here, route, effort / len(stretches), floor))

    climbs = []
    for stretch in stretches:
        end = math.inf if throughout else float(times[stretch[-1]])
        indices = stretch[:-1]
        if len(indices) and indices[0] == 0 and outside[:, 0].any():
            first, spread = _mean_and_spread(overlaps[outside[:, 0], 0])
            if first > phase.usual + max(spread, phase.usual_spread, 0.5):
                early = math.inf if until else min(4 * _WINDOW * typical.update, end)
                climbs.append((yield from climb(indices[:1], early, 1.0, end, phase.usual)))
                indices = indices[1:]
        if outside[:, indices].any():
            climbs.append((yield from climb(indices, window, interval / window, end, math.inf)))
    return climbs


def with_lifetime(
    walks: Walks, typical: Typical, phase: Phase, effort: float, until: Event | None = None
) -> Steps[Phase]:
    """Paths leave for home or meet the event. If few do so by themselves, each way out is climbed."""
    process = typical.process
    lattice = process.lattice
    model = _moving_model(process, phase, until).held(phase.time)
    home = min(math.ceil(phase.usual + phase.usual_spread), phase.border)
    exits = [Threshold(phase.overlap, home, at_least=False)]
    dynamics = Dynamics(lattice, model, events=[*exits, *([until] if until else [])])
    most_attempts = max(_DIRECT_UPDATES * lattice.size, _LEAST_DIRECT_ATTEMPTS)
    paths = yield from walks.run(dynamics, phase.examples, [math.inf], stopping=True, most_attempts=most_attempts)
    left = int(np.isfinite(paths.passage).any(axis=1).sum())
    waited = float(paths.ended.sum())
    if 4 * left > len(phase.examples) or waited == math.inf:
        return replace(phase, log_lifetime=math.log(waited / max(left, 1)) if waited else -math.inf)
    exits += [as_threshold(until, lattice, model)] if until else []
    here = Entrances.of(phase.examples, np.zeros(len(phase.examples)), 0.0)
    window = _WINDOW * typical.update
    log_rate = math.log(left / waited) if left else -math.inf
    is_bound = False
    for way in exits:
        coordinate = _rising(model.local_sum(way.of), way.at_least)
        if coordinate is not None:
            base, spread = _mean_and_spread(coordinate.values(lattice, phase.examples))
            route = Route(base, spread, base, way.level if way.at_least else -way.level, window, math.inf)
            found = yield from Ascent(walks, lattice, model, coordinate).climb(here, route, effort / len(exits))
            if found.levels:
                covered = (coordinate.values(lattice, found.top.states).mean() - base) / (route.goal - base)
                transit = math.log(max(found.top.times.mean() / covered, window))
                log_time = np.logaddexp(math.log(window) - found.top.log_probability, transit)
                log_rate = float(np.logaddexp(log_rate, -log_time))
                is_bound |= found.outcome in (Outcome.UPHILL, Outcome.BLOCKED)
    return replace(phase, log_lifetime=-log_rate, lifetime_is_bound=is_bound)


def _moving_model(process: Process, phase: Phase, until: Event | None) -> Model:
    """In which only the pieces move that the phase or the event concerns."""
    return confined(process, [phase.overlap, until] if until else [phase.overlap]).model


def _rising(local_sum: LocalSum | None, at_least: bool) -> LocalSum | None:
    if not local_sum:
        return None
    return local_sum if at_least else local_sum.mapped(lambda strength: strength.scaled(-1.0))


def _mean_and_spread(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std())


def _runs(marked: np.ndarray) -> list[np.ndarray]:
    """The indices of each run of marked entries."""
    indices = np.flatnonzero(marked)
    return np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(indices) else []
