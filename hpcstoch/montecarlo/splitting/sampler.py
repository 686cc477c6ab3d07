"""A route compiled for the kernel, and the running of a script on it, a slice at a time."""

import dataclasses
import io
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.montecarlo.splitting.costs import attempt_seconds, path_overhead
from hpcstoch.montecarlo.splitting.exchange import exchange_for
from hpcstoch.montecarlo.splitting.gauges import Layout
from hpcstoch.montecarlo.splitting.kernels.clusters import largest_pieces
from hpcstoch.montecarlo.splitting.kernels.tables import (
    ENTRY,
    FOUND,
    PAUSED,
    PROGRESS,
    RULES,
    STUCK,
    TIME,
    Pool,
    Task,
    Work,
)
from hpcstoch.montecarlo.splitting.kernels.trials import JOURNAL_MARGIN, run_stage
from hpcstoch.montecarlo.splitting.routes import START, Route, Sample
from hpcstoch.montecarlo.splitting.stages import Script, Stage, StuckError, Turnout
from hpcstoch.montecarlo.starts.draws import starts_of
from hpcstoch.montecarlo.streams import new_stream, numpy_generator
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.planning.protocol import Arrays, Slice

_SLICE_SECONDS = 0.5
_STAGE_SECONDS = 5e-4  # of Python around the kernel
_HOME_SAMPLES = 32
_MOST_COUNTED_STATES = 8  # the number of sites in each of more would be too many features to fit
_RECORDS = {"progress": PROGRESS, "found": FOUND, "journal": ENTRY}


@lru_cache(maxsize=4)
def sampler_of(route: Route) -> "Sampler":
    return Sampler(route)


class Sampler:
    def __init__(self, route: Route) -> None:
        self.route = route
        self.process = route.question.process
        stream = new_stream(route.question.seed, self.process, "splitting home")
        home = self.origins(_HOME_SAMPLES, stream) if route.source == START else route.places[route.source]
        self.layout = Layout(route, home.states)
        starts = starts_of(self.process, route.question.seed) if route.source == START else None
        self.exchange = None if starts is None else exchange_for(self.layout, starts, home.states)
        self.dynamics = Dynamics(self.process.lattice, self.process.model, self.layout.kept)
        self.gauges = self.layout.gauges()
        self.walker = self.dynamics.new_walker()

    def origins(self, count: int, stream: np.ndarray) -> Sample:
        """Where trunks begin: fresh starts, or some of the examples of a place."""
        route = self.route
        if route.source == START:
            starts = starts_of(self.process, route.question.seed)
            states = starts.draw(count, stream, starts.begin(stream))
            return Sample(states, np.zeros((count, len(route.question.counts))), np.zeros(count))
        place = route.places[route.source]
        chosen = numpy_generator(stream).integers(len(place.times), size=count)
        return Sample(place.states[chosen], place.counts[chosen], place.times[chosen])

    def pool(self, states: np.ndarray, readings: np.ndarray) -> Pool:
        states = np.array(states, self.dynamics.dtype, order="C", copy=None)
        states = states if states.flags.writeable else states.copy()
        if self.process.model.unbounded:
            return Pool(np.zeros((0, 0), np.uint8), states, readings)
        return Pool(states, np.zeros((0, 0), np.int64), readings)

    def pool_of(self, sample: Sample) -> Pool:
        readings = np.zeros((len(sample.times), self.layout.size))
        readings[:, : sample.counts.shape[1]] = sample.counts
        readings[:, TIME] = sample.times
        return self.pool(sample.states, readings)

    def task(self, stage: Stage, sources: int) -> Task:
        rules = np.zeros(1, RULES)
        for name in RULES.names or ():
            rules[name] = getattr(stage, name, 0)
        rules["settled"] = self.route.question.settled
        rules["rest_is_stuck"] = self.route.rest_is_stuck
        rules["overhead"] = self._overhead
        direction = np.zeros(self.layout.size) if stage.direction is None else np.array(stage.direction)
        weights = np.ones(sources) if stage.weights is None else stage.weights
        return Task(rules, direction, np.cumsum(stage.chances), weights, stage.strata)

    def new_work(self, stage: Stage, sources: Pool) -> Work:
        bins = len(self.route.times) + 1
        return Work(
            progress=np.zeros(1, PROGRESS),
            present=configurations(sources)[0].astype(np.int64),
            readings=sources.readings[0].copy(),
            found=np.zeros(stage.room, FOUND),
            seen=np.zeros(len(stage.strata) + 1, np.int64),
            tries=np.zeros(len(sources.readings), np.int64),
            highest=np.zeros(0 if stage.room else min(stage.trials, 1 << 16)),
            outcomes=np.zeros(len(self.gauges.wanted), np.int64),
            arrived=np.zeros(bins),
            lost=np.zeros(bins),
            journal=np.zeros(stage.traced * 16 * JOURNAL_MARGIN, ENTRY),
        )

    def turnout(self, stage: Stage, work: Work, found: Pool, stuck: bool) -> tuple[Turnout, Pool]:
        """With the pool, less the room that was not used."""
        room = stage.room // len(work.seen)
        kept = np.minimum(work.seen, room)
        used = np.flatnonzero(np.arange(room) < kept[:, None])
        states = configurations(found)
        pool = found if len(used) == len(states) else self.pool(states[used], found.readings[used])
        states = configurations(pool)
        turned = self.layout.turned
        sizes = np.zeros(0, np.int64)
        if stage.sized and turned is not None:
            sizes = largest_pieces(self.layout.graph, turned[np.arange(len(turned)), states[: stage.sized]])
        turnout = Turnout(
            progress=work.progress,
            found=work.found[used],
            readings=pool.readings,
            features=np.column_stack([pool.readings[:, :TIME], *self._more_features(states, work.found["rate"][used])]),
            stands_for=np.repeat(work.seen / np.maximum(kept, 1), kept),
            states=work.present[None].astype(states.dtype) if stuck else states[: stage.shown].copy(),
            sizes=sizes,
            stuck=work.readings[None][: int(stuck)],
            tries=work.tries,
            highest=work.highest[: work.progress["trials"][0]],
            outcomes=work.outcomes,
            arrived=work.arrived,
            lost=work.lost,
            journal=work.journal[: work.progress["journal_stop"][0]],
        )
        return turnout, pool

    def _more_features(self, states: np.ndarray, rates: np.ndarray) -> list[np.ndarray]:
        model = self.process.model
        if model.unbounded:
            totals = [states[:, species :: len(model.species)].sum(axis=1) for species in range(len(model.species))]
        else:
            counted = range(1, model.d) if model.d <= _MOST_COUNTED_STATES else ()
            totals = [(states == state).sum(axis=1, dtype=np.int32) for state in counted]
        return [np.log(np.maximum(rates, 1e-300)), *totals]

    @cached_property
    def _overhead(self) -> int:
        return path_overhead(self.process)

    @cached_property
    def seconds(self) -> float:
        return attempt_seconds(self.process)


def configurations(pool: Pool) -> np.ndarray:
    return pool.numbers if pool.numbers.shape[1] else pool.states


class Session:
    """A script under way. The kernel stops at fixed numbers of attempts, so a resumed one gives the same bits."""

    def __init__(self, sampler: Sampler, script: Script[Arrays], stream: np.ndarray) -> None:
        self.sampler = sampler
        self.stream = stream
        self.slices = 0
        self._script = script
        self._log = io.BytesIO()
        self._unlogged: list[Turnout] = []
        self._pool = self._empty_pool(0)
        self._found = self._pool
        self._work: Work | None = None
        self._result: Arrays | None = None
        self._send(None)

    def advance(self) -> Slice:
        sampler = self.sampler
        budget = max(1, int(_SLICE_SECONDS / sampler.seconds))
        seconds = 0.0
        while self._result is None and seconds < _SLICE_SECONDS:
            stage = self._stage
            sources = self._pool if stage.sources is None else sampler.pool_of(stage.sources)
            if self._work is None:
                self._work = sampler.new_work(stage, sources)
                self._found = self._empty_pool(stage.room)
            work = self._work
            task = sampler.task(stage, len(sources.readings))
            before = int(work.progress["attempts"][0])
            compiled = (sampler.dynamics.tables, sampler.walker, sampler.gauges)
            status = run_stage(*compiled, task, sources, self._found, work, self.stream, before + budget)
            seconds += _STAGE_SECONDS + sampler.seconds * (int(work.progress["attempts"][0]) - before)
            if status != PAUSED:
                turnout, found = sampler.turnout(stage, work, self._found, status == STUCK)
                self._pool = found if stage.room else self._pool
                self._work = None
                self._unlogged.append(turnout)
                self._send(turnout)
            elif stage.traced and len(work.journal) < work.progress["journal_stop"][0] + JOURNAL_MARGIN:
                self._work = work._replace(journal=np.concatenate([work.journal, np.zeros_like(work.journal)]))
        self.slices += 1
        return Slice(self._state(), False) if self._result is None else Slice(self._result, True)

    def resume(self, state: Arrays) -> None:
        self.stream = state["stream"].copy()
        self.slices = int(state["slices"])
        self._log.write(state["log"].tobytes())
        self._log.seek(0)
        while self._log.tell() < len(state["log"]):
            self._send(Turnout(*(np.load(self._log) for _ in dataclasses.fields(Turnout))))
        self._pool = self.sampler.pool(state["pool"].copy(), state["pool_readings"].copy())
        if "found_states" in state:
            self._found = self.sampler.pool(state["found_states"].copy(), state["found_readings"].copy())
            arrays = {name: state[name].copy() for name in Work._fields}
            self._work = Work(**arrays | {name: arrays[name].view(kind) for name, kind in _RECORDS.items()})

    def _state(self) -> Arrays:
        for turnout in self._unlogged:
            for field in dataclasses.fields(Turnout):
                np.save(self._log, getattr(turnout, field.name))
        self._unlogged.clear()
        state = {
            "stream": self.stream.copy(),
            "slices": np.array(self.slices),
            "log": np.frombuffer(self._log.getvalue(), np.uint8),
            "pool": configurations(self._pool),
            "pool_readings": self._pool.readings,
        }
        if self._work is not None:
            state |= {"found_states": configurations(self._found).copy(), "found_readings": self._found.readings.copy()}
            for name, array in self._work._asdict().items():
                state[name] = (array.view(np.int64) if name in _RECORDS else array).copy()
        return state

    def _send(self, turnout: Turnout | None) -> None:
        try:
            self._stage = self._script.send(turnout)  # type: ignore[arg-type]
        except StopIteration as stop:
            self._result = stop.value
        except StuckError as stuck:
            readings = stuck.turnout.stuck
            counts = readings[:, : self.sampler.gauges.counts]
            self._result = {"stuck": stuck.turnout.states, "stuck_counts": counts, "stuck_times": readings[:, TIME]}

    def _empty_pool(self, room: int) -> Pool:
        sampler = self.sampler
        states = np.zeros((room, sampler.process.lattice.size), sampler.dynamics.dtype)
        return sampler.pool(states, np.zeros((room, sampler.layout.size)))


_latest: dict[tuple[str, int], Session] = {}  # it spares the replay between two slices of one unit


def advance_script(
    route: Route, key: str, write: Callable[[Sampler, np.ndarray], Script[Arrays]], state: Arrays | None
) -> Slice:
    """`write` makes the script, from a stream for the few draws of its own."""
    question = route.question
    if route.source == START and not starts_of(question.process, question.seed).prepare():
        return Slice(state or {"slices": np.array(0)}, False)
    slices = int(state["slices"]) if state else 0
    session = _latest.pop((key, slices), None)
    if session is None:
        sampler = sampler_of(route)
        script = write(sampler, new_stream(question.seed, question.process, f"script {key}"))
        session = Session(sampler, script, new_stream(question.seed, question.process, f"paths {key}"))
        if state and slices:
            session.resume(state)
    done = session.advance()
    _latest.clear()
    if not done.finished:
        _latest[key, session.slices] = session
    return done
