"""Paths that lie in a hidden phase, each with the probability that it stands for.

They are no part of any estimate. Their features show how far such paths would move it, and so whether to flag it.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpcstoch.model.quantities import Count, Event, Integral
from hpcstoch.model.rule import ENTROPY, HEAT
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.hidden import EVENT, STARTS, STEADY
from hpcstoch.montecarlo.plain.long_runs import late_process
from hpcstoch.montecarlo.plain.sampler import Sampler
from hpcstoch.montecarlo.starts.draws import StationaryStarts
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.paths import ExplosionError
from hpcstoch.phases.arrivals import arrivals
from hpcstoch.phases.ascent import Outcome
from hpcstoch.phases.chances import ways_in, with_lifetime
from hpcstoch.phases.lasting import lasting_phases
from hpcstoch.phases.phase import Phase
from hpcstoch.phases.rare_starts import exchanged_starts, steady_phases
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.typical import Typical, follow_typical, typical_count
from hpcstoch.phases.uniqueness import has_one_phase, starts_in_one_phase
from hpcstoch.phases.walks import Walks
from hpcstoch.planning.protocol import Arrays

_SEEN = 10  # plain paths that an event may be expected in, and then needs no search
_EARLY = 0.125  # of the last record time; by an earlier one, paths may be where none is seen later
_SEARCH_PER_SITE = 300  # jumps, about the least that a search costs
_SEARCH_SHARE = 0.1  # of the plain paths' effort; a large lattice's plain means are not worth more
_WAIT_UPDATES = 64  # of a path that waits for an event, after which its phase's lifetime stands for the wait
_LEAST_WAIT_ATTEMPTS = 20_000
_WAITS = 4.0  # mean ones, within which nearly all paths have met the event
_LOG_LONGEST = 200.0  # of a wait, whose square must be finite
_MEASURED_UPDATES = 32

Features = Callable[[np.ndarray], Steps[list[np.ndarray]]]  # from starts to each observable's features


class RarePaths:
    """`effort` is in jumps. An event is of no concern below the chance e^floor, unless a weight makes up for that."""

    def __init__(self, ensemble: PathEnsemble, sampler: Sampler, paths: int, effort: float, floor: float) -> None:
        self._process = ensemble.process
        self._end = ensemble.end
        self._times = ensemble.times
        self._sampler = sampler
        self._paths = paths
        self._effort = effort
        self._floor = floor
        self._stream = new_stream(ensemble.seed, ensemble.process, "hidden phases")
        self._walks = Walks(self._stream)
        count = typical_count(self._process.lattice.size)
        self._starts = sampler.starts.draw(count, self._stream, sampler.starts.begin(self._stream))
        self._found: Arrays = {}

    def until_the_end(self, plain: float) -> Steps[Arrays]:
        """Rare starts, and paths that enter another phase or stay in one. `plain` is the plain paths' effort."""
        process = self._process
        weighted = any(each.weights for each in self._sampler.estimators)
        affordable = _SEARCH_PER_SITE * process.lattice.size < max(self._effort, _SEARCH_SHARE * plain)
        typical = None
        phases = []
        if (weighted or affordable) and not (has_one_phase(process) and starts_in_one_phase(process)):
            typical = yield from follow_typical(self._walks, process, self._starts, self._end, self._effort)
            if self._end and not has_one_phase(process):
                phases = yield from lasting_phases(self._walks, typical)
        yield from self._add_starts(self._from_starts, typical, phases)
        if typical is not None:
            yield from self._add_events(typical, phases, weighted)
        early = min((time for time in self._times if time), default=0.0)
        if weighted and 0 < early <= _EARLY * self._end and not has_one_phase(process):
            typical = yield from follow_typical(self._walks, process, self._starts, early, self._effort)
            yield from self._add_events(typical, (yield from lasting_phases(self._walks, typical)), weighted)
        return self._found

    def until_an_event(self, events: Sequence[Event], mean: float) -> Steps[Arrays]:
        """Rare starts, and for a passage time the phases in which a path would wait long."""
        process = self._process
        dynamics = Dynamics(process.lattice, process.model, events=events)
        most_attempts = max(_WAIT_UPDATES * process.lattice.size, _LEAST_WAIT_ATTEMPTS)
        traps: list[Phase] = []

        def outcomes(starts: np.ndarray) -> Steps[list[np.ndarray]]:
            paths = yield from self._walks.run(dynamics, starts, [math.inf], stopping=True, most_attempts=most_attempts)
            met = np.isfinite(paths.passage[:, 0])
            waits = np.minimum(paths.ended, math.exp(_LOG_LONGEST))
            for trap in traps:
                caught = ~met & (trap.overlaps(paths.states[:, 0]) > trap.border)
                waits[caught] += math.exp(_log_wait(trap))
            return [(waits if len(events) == 1 else met.astype(float))[None, :, None, None]]

        typical = None
        if len(events) == 1 and not (has_one_phase(process) and starts_in_one_phase(process)):
            typical = yield from follow_typical(self._walks, process, self._starts, math.inf, self._effort, events[0])
            phases = yield from lasting_phases(self._walks, typical)
            for phase in phases:
                phase = yield from with_lifetime(self._walks, typical, phase, self._effort / len(phases), events[0])
                traps += [phase] * (_log_wait(phase) > math.log(_WAITS * mean or 1e-300))
            typical = replace(typical, times=np.linspace(0, _WAITS * mean, len(typical.times)))
        yield from self._add_starts(outcomes, typical, traps)
        for trap in traps if mean else ():
            assert typical is not None
            floor = self._floor + math.log(mean) - _log_wait(trap)
            climbs = yield from ways_in(self._walks, typical, trap, self._effort / len(traps), floor, events[0])
            logs = [
                climb.top.log_probability for climb in climbs if climb.levels and climb.outcome is not Outcome.BLOCKED
            ]
            if logs:
                log_probability = np.logaddexp.reduce(logs) - math.log(len(trap.examples))
                self._add(EVENT, (yield from outcomes(trap.examples)), np.full(len(trap.examples), log_probability))
        return self._found

    def at_long_times(self, quantities: Sequence[Count | Integral], burn_in: float) -> Steps[Arrays]:
        process = late_process(self._process)
        if has_one_phase(process):
            return {}
        dynamics = Dynamics(process.lattice, process.model, quantities)
        starts = (yield from self._walks.run(dynamics, self._starts, [burn_in])).states[:, 0]
        typical = yield from follow_typical(self._walks, process, starts, math.inf, self._effort)
        found = yield from steady_phases(self._walks, typical, burn_in, self._effort, self._floor)
        period = process.model.period or _MEASURED_UPDATES * typical.update
        duration = period * math.ceil(_MEASURED_UPDATES * typical.update / period)

        def means(states: np.ndarray) -> Steps[tuple[np.ndarray, np.ndarray]]:
            paths = yield from self._walks.run(dynamics, states, np.linspace(0, duration, 17)[1:])
            z = paths.states if process.model.unbounded else np.array(process.model.values)[paths.states]
            return paths.values[:, -1].mean(axis=0) / duration, z.mean(axis=(0, 1))

        result: dict[str, list] = {name: [] for name in ("log_share", "log_lifetime", "settled", "rates", "profile")}
        usual = (yield from means(starts)) if found else ()
        for each in found:
            rates, profile = (
                own - theirs for own, theirs in zip((yield from means(each.phase.examples)), usual, strict=True)
            )
            entries = (each.log_share, _log_wait(each.phase), each.settled, rates, profile)
            for name, entry in zip(result, entries, strict=True):
                result[name].append(entry)
        return {name: np.array(entries) for name, entries in result.items() if entries}

    def _add_starts(self, features: Features, typical: Typical | None, phases: Sequence[Phase]) -> Steps[None]:
        starts = self._sampler.starts
        images, log_probability = exchanged_starts(starts, self._starts, typical, phases)
        if len(images):
            self._add(STARTS, (yield from features(images)), log_probability)
        if not isinstance(starts, StationaryStarts) or starts.doubtful:
            return
        prelude = self._process.prelude()
        if not has_one_phase(prelude):
            settled = yield from follow_typical(self._walks, prelude, self._starts, math.inf, self._effort)
            for each in (yield from steady_phases(self._walks, settled, starts.duration, self._effort, self._floor)):
                examples = each.phase.examples
                log_probability = np.full(len(examples), each.log_share - math.log(len(examples)))
                self._add(STARTS if each.settled else STEADY, (yield from features(examples)), log_probability)
                self._found |= {} if each.settled else {f"{STEADY}.missing": np.array(True)}

    def _add_events(self, typical: Typical, phases: Sequence[Phase], weighted: bool) -> Steps[None]:
        """A phase is hidden if at some time no typical path is in it."""
        hidden = [each for each in phases if not (each.overlaps(typical.states[:, 1:]) >= each.goal).any(axis=0).all()]
        seen = math.log(_SEEN / self._paths)
        for phase in hidden:
            effort = self._effort / len(hidden)
            floor = self._floor - (self._log_gain(typical, phase) if weighted else 0.0)
            for each in (yield from arrivals(self._walks, typical, phase, effort, floor, self._floor, seen)):
                with suppress(ExplosionError):
                    self._add(EVENT, self._taken_over(each.states, each.times), each.log_probability)
                yield

    def _from_starts(self, starts: np.ndarray) -> Steps[list[np.ndarray]]:
        sampler = self._sampler
        direct = sampler.recorder.direct_pays(sampler.trial)
        found = []
        for first in range(0, len(starts), sampler.batch()):
            found.append(
                sampler.features(sampler.recorder.run(starts[first : first + sampler.batch()], self._stream, direct))
            )
            if first:
                yield
        return [np.concatenate(parts, axis=1) for parts in zip(*found, strict=True)]

    def _taken_over(self, states: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        """The features of typical paths that are suddenly put into these states. The heat of that is counted."""
        lattice = self._process.lattice
        model = self._process.model
        recorder = self._sampler.recorder
        starts = self._starts[np.arange(len(times)) % len(self._starts)]
        before = recorder.run(starts, self._stream, with_states=True, until=times)
        whole = before.followed_by(recorder.run(states, self._stream, with_states=True, since=times))
        for quantity, values in whole.quantities.items():
            if (
                isinstance(quantity, Count)
                and quantity.name in {HEAT, ENTROPY} - set(model.counts)
                and not quantity.sites
            ):
                for path, time in enumerate(times):
                    old, new = model.energy.values(lattice, np.array([before.states[path, -1], states[path]]), time)
                    factor = 1.0 if quantity.name == HEAT else -float(model.betas(time).mean())
                    values[path, recorder.times >= time] += factor * (new - old)
        return self._sampler.features(whole)

    def _log_gain(self, typical: Typical, phase: Phase) -> float:
        """The most by which entering the phase, early or late, raises the logarithm of any weight."""
        times = np.array([0.0, phase.time, typical.times[-2]])
        usual = self._sampler.features(self._sampler.trial)
        gain = 0.0
        for estimator, own, theirs in zip(
            self._sampler.estimators, self._taken_over(phase.examples[:3], times), usual, strict=True
        ):
            with np.errstate(invalid="ignore"):
                excess = (own - theirs)[: len(estimator.weights)]
            gain = max(gain, excess[np.isfinite(excess)].max(initial=0.0))
        return gain

    def _add(self, cause: str, features: list[np.ndarray], log_probability: np.ndarray) -> None:
        arrays = {str(index): array for index, array in enumerate(features)} | {"log_probability": log_probability}
        for name, array in arrays.items():
            known = self._found.get(f"{cause}.{name}")
            axis = min(array.ndim - 1, 1)
            self._found[f"{cause}.{name}"] = array if known is None else np.concatenate([known, array], axis=axis)


def _log_wait(phase: Phase) -> float:
    """A lifetime that is only known to be long may be any length."""
    return _LOG_LONGEST if phase.lifetime_is_bound else min(phase.log_lifetime, _LOG_LONGEST)
