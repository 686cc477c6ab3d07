"""Finding the places where paths wait, and piloting the routes between them.

A place is found when a path stays in it, or when the search for phases names it. Every route then begins afresh, since
paths now end in that place's core.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.errors.flags.exact import MeanIsInfinite
from hpcstoch.errors.flags.splitting import NeverSettles, TooManyPlaces
from hpcstoch.model.configurations import values_of
from hpcstoch.montecarlo.splitting import chain
from hpcstoch.montecarlo.splitting.costs import first_patience
from hpcstoch.montecarlo.splitting.kernels.tables import FIRST_PLACE, UNTIL
from hpcstoch.montecarlo.splitting.network import Asked, Network
from hpcstoch.montecarlo.splitting.routes import START, Place, Question, Route, Sample, are_distinct
from hpcstoch.montecarlo.splitting.units import PilotClimb, WatchPlace
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.phase import Phase
from hpcstoch.phases.search import find_phases
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays, Rounds, Unit

MOST_PLACES = 8
_NEGLIGIBLE = 0.01  # of the tolerance
_FINE_TOLERANCE = 0.03  # below it, a place must outlast more correlation times in proportion
_LONG_WAIT = 10.0  # over the mean duration of plain paths, which see enough of any shorter one
_MORE_PATIENCE = 4
_MOST_PATIENCE = 4**5  # times the first


class NoAnswerError(Exception):
    def __init__(self, flag: Flag) -> None:
        self.flag = flag


class WaitingError(Exception):
    """Some paths are stuck, so whatever was under way must begin again once they have been looked at."""

    def __init__(self, paths: list[Sample]) -> None:
        self.paths = paths


def results_of(units: Sequence[Unit]) -> Rounds[Sequence[Arrays]]:
    results = (yield units) if units else ()
    if stuck := [result for result in results if "stuck" in result]:
        raise WaitingError([Sample(one["stuck"], one["stuck_counts"], one["stuck_times"]) for one in stuck])
    return results


class Explorer:
    def __init__(self, question: Question, asked: Asked, tolerance: float) -> None:
        self.question = question
        self.asked = asked
        self.tolerance = tolerance
        self.places: tuple[Place, ...] = ()
        self.patience = first_patience(question.process)

    def network(self, times: tuple[float, ...] = (math.inf,)) -> Rounds[Network]:
        """First the routes to the events, which tell how rare a route between places may be and still matter."""
        question = self.question
        events = range(UNTIL, UNTIL + len(question.events))
        waiting = [number for number, place in enumerate(self.places) if place.duration < math.inf]
        timed = replace(self._route(START, UNTIL), timed=True)
        direct = [self._route(place, event) for place in waiting for event in events]
        network = Network(question, self.asked, self.places, (yield from self._pilots([timed, *direct])), times)

        with np.errstate(divide="ignore"):
            to_event = network.rates(network.rough)[0, :, -2]
        slowest = to_event[slice(None) if self.asked is Asked.TIME else waiting].min(initial=math.inf)
        share = math.log(_NEGLIGIBLE * self.tolerance)
        others = range(len(self.places))
        pairs = [(place, FIRST_PLACE + other) for place in waiting for other in others if other != place]
        between = [self._route(*pair, float(share + slowest)) for pair in pairs]
        network = replace(network, pilots={**network.pilots, **(yield from self._pilots(between))})

        rough = float(network.answer(network.rough).min())
        values = np.zeros(len(self.places) + 1)
        if self.asked is Asked.TIME:
            values[:-1] = chain.outcomes(network.rates(network.rough))[1][0]
        targets = [FIRST_PLACE + place for place in others] + [UNTIL] * (self.asked is not Asked.TIME)
        known = rough if self.asked is Asked.TIME else min(rough, 0.0)
        bounds = share + known - values if math.isfinite(rough) else np.full(len(values), -math.inf)
        entering = [self._route(START, target, float(bound)) for target, bound in zip(targets, bounds, strict=False)]
        return replace(network, pilots={**network.pilots, **(yield from self._pilots(entering))})

    def short_cut(self, log_negligible: float) -> Rounds[Arrays]:
        """The pilot of the route from the start to the event that passes no place."""
        (pilot,) = yield from results_of([PilotClimb(self._route(START, UNTIL, log_negligible))])
        return pilot

    def look_at(self, paths: list[Sample]) -> Rounds[bool]:
        """Learn from paths that are stuck, and return whether they have shown a new place."""
        results = yield [self._watch(path) for path in paths]
        if any("ended" in result and not result["ended"] for result in results):
            raise NoAnswerError(NeverSettles())
        found = [_place(result) for result in results if "states" in result]
        if self.asked is Asked.TIME and any(place.duration == math.inf for place in found):
            raise NoAnswerError(MeanIsInfinite())
        if self._add(found):
            return True
        self.patience *= _MORE_PATIENCE
        if self.patience > _MOST_PATIENCE * first_patience(self.question.process):
            raise NoAnswerError(NeverSettles())
        return False

    def add_places(self) -> Rounds[None]:
        """Those that plain paths go to, and those that are seldom entered but may hold a path for long."""
        question = self.question
        (timed,) = yield from results_of([PilotClimb(replace(self._route(START, UNTIL), timed=True))])
        weight = PathWeight(until=question.until)
        phases = yield from find_phases(question.process, math.inf, question.seed, weight, concerns=question.events)
        counts = np.zeros((1, len(question.counts)))
        paths = [Sample(phase.examples[:1], counts, np.array([question.settled])) for phase in phases]
        results = (yield [self._watch(path) for path in paths]) if paths else ()
        found = [_place(result) for result in results if "states" in result]
        if self.asked is Asked.TIME and not question.counts:
            long = math.log(_LONG_WAIT * float(timed["trunk_time"]) or math.inf)
            left = (phase for phase, result in zip(phases, results, strict=True) if "states" not in result)
            found += [_still_place(question, phase) for phase in left if long < phase.log_lifetime < math.inf]
        waits = self.asked is Asked.TIME or any(place.duration < math.inf for place in (*self.places, *found))
        self._add(found if waits else ())

    def _add(self, found: Iterable[Place]) -> bool:
        known = len(self.places)
        for place in found:
            if all(are_distinct(self.question.process, place, other) for other in self.places):
                self.places = (*self.places, place)
        if len(self.places) > MOST_PLACES:
            raise NoAnswerError(TooManyPlaces(MOST_PLACES))
        return len(self.places) > known

    def _watch(self, path: Sample) -> WatchPlace:
        route = Route(self.question, (), START, UNTIL, first_patience(self.question.process))
        return WatchPlace(route, path, max(1.0, _FINE_TOLERANCE / self.tolerance))

    def _route(self, source: int, target: int, log_negligible: float = -math.inf) -> Route:
        """For a chance, a path from the start that comes to rest has simply failed."""
        route = Route(self.question, self.places, source, target, self.patience, log_negligible=log_negligible)
        return replace(route, rest_is_stuck=source != START or self.asked is not Asked.CHANCE)

    def _pilots(self, routes: list[Route]) -> Rounds[dict[Route, Arrays]]:
        results = yield from results_of([PilotClimb(route) for route in routes])
        return dict(zip(routes, results, strict=True))


def _place(result: Arrays) -> Place:
    return Place(result["states"], result["counts"], result["times"], result["values"], float(result["duration"]))


def _still_place(question: Question, phase: Phase) -> Place:
    states = phase.examples
    values = np.column_stack([values_of(question.process, event.of, states, phase.time) for event in question.events])
    return Place(states, np.zeros((len(states), 0)), np.full(len(states), phase.time), values, 0.0, still=True)
