"""Running a `Batch`: drawing its starts, annealing them, the slices, and the readouts."""

import math
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.montecarlo.guided.annealing import Chains, start_weights
from hpcstoch.montecarlo.guided.classes import class_shape, classes_of
from hpcstoch.montecarlo.guided.columns import Columns
from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.layout import layout_of
from hpcstoch.montecarlo.guided.populations import Populations, Schedule
from hpcstoch.montecarlo.guided.readout import Readout
from hpcstoch.montecarlo.guided.saving import part_of, under
from hpcstoch.montecarlo.guided.start import base_of
from hpcstoch.montecarlo.starts.draws import starts_of
from hpcstoch.montecarlo.streams import numpy_generator
from hpcstoch.planning.protocol import BULK, Arrays, Slice

if TYPE_CHECKING:
    from hpcstoch.montecarlo.guided.units import Batch

_SECONDS_PER_UPDATE = 2e-8  # of one site, by the chains that draw starts
_DRAW_SECONDS = 0.2  # of one piece of that work
_SECONDS_PER_STEP = 4e-4  # outside the kernels


class Runner:
    def __init__(self, batch: "Batch") -> None:
        (self._learned,) = batch.received
        self._batch = batch
        self._layout = layout = layout_of(batch.target, batch.kind)
        self._guide = Guide.of(self._learned)
        target = layout.target
        times = sorted(set().union(*(readout.times for readout in batch.readouts)))
        windows = [readout.window for readout in batch.readouts if readout.window]
        self._schedule = Schedule.of(
            self._guide, round(times[-1] / target.time) if target.endless else 1, times, windows
        )
        self._sweeps = int(self._learned["sweeps"][int(not batch.normalised)])
        self._tables = [self._learned[name] * batch.normalised for name in ("sites", "edges")]
        self._base = base_of(layout.process, *self._tables) if any(map(np.any, self._tables)) else layout.process
        self._begun = layout.lookups()
        self._other_seconds = 0.0

    def advance(self, state: Arrays | None) -> Slice:
        batch = self._batch
        state = state or {"stream": batch.stream(), "drawn": np.array(0), "swept": np.array(0)}
        self._begun = self._layout.lookups()
        self._other_seconds = 0.0
        if not (self._draw(state) and self._anneal(state)):
            return Slice(state, finished=False)
        populations = self._populations(state)
        while populations.step < self._schedule.steps and not populations.ran_away:
            populations.advance()
            self._read(populations, state)
            if self._pause(_SECONDS_PER_STEP) and populations.step < self._schedule.steps:
                state["run/step"] = np.array(populations.step)
                return Slice(state, finished=False, progress=populations.step / self._schedule.steps)
        if populations.ran_away:
            return Slice({"ran_away": np.array(True)}, finished=True)
        read = [part_of(state, f"read{number}") for number in range(len(batch.readouts))]
        result = read[-1] | {"doubtful": state["doubtful"], "ran_away": np.array(False)}
        result |= {name: np.column_stack([each[name] for each in read]) for name in ("log", "sums", "total")}
        return Slice(result, finished=True)

    def _pause(self, seconds: float) -> bool:
        """Whether it is time to save, after so much more work outside the kernels."""
        self._other_seconds += seconds
        in_kernels = self._layout.seconds(self._layout.lookups() - self._begun).sum()
        return bool(in_kernels + self._other_seconds > self._batch.slice_seconds)

    def _draw(self, state: Arrays) -> bool:
        """Returns whether all starts are there. Each population has a chain of its own, if one is needed."""
        batch = self._batch
        total = batch.size * batch.count
        stream = state["stream"]
        if state["drawn"] == total:
            return True
        if batch.target.endless:  # any start that can be reached will do, and these are already typical
            learned = self._learned[BULK + "starts"]
            state["starts"] = learned[numpy_generator(stream).integers(len(learned), size=total)]
            state |= {"drawn": np.array(total), "doubtful": np.array(False)}
            return True
        source = starts_of(self._base, batch.seed)
        if not source.prepare():
            return False
        state["doubtful"] = np.array(source.doubtful)
        starts = state.setdefault("starts", np.zeros((total, self._layout.size), np.int32))
        seconds = _SECONDS_PER_UPDATE * self._layout.size * (1 + source.updates)
        while (drawn := int(state["drawn"])) < total:
            if drawn % batch.size == 0:
                state["chain"] = source.begin(stream)
            count = min(batch.size - drawn % batch.size, math.ceil(_DRAW_SECONDS / seconds))
            starts[drawn : drawn + count] = source.draw(count, stream, state["chain"])
            state["drawn"] = np.array(drawn + count)
            if self._pause(count * seconds):
                break
        return bool(state["drawn"] == total)

    def _anneal(self, state: Arrays) -> bool:
        """Returns whether the starts now stand for P₀ψ."""
        if "run/step" in state:
            return True
        layout = self._layout
        ledger = state.setdefault("annealed", np.zeros((len(state["starts"]), 2)))
        variance = state.setdefault("variance", np.zeros(self._batch.count))
        if not self._sweeps:
            return True
        logs, odds = start_weights(layout, layout.process)
        known = layout.features.of_pair_tables(*self._tables)
        chains = Chains(layout, state["starts"], odds, state["stream"])
        pace = self._learned["pace"]
        shares = np.interp(np.linspace(0, 1, self._sweeps + 1), np.linspace(0, 1, len(pace)), pace)
        while (swept := int(state["swept"])) < self._sweeps:
            chains.anneal(shares[swept : swept + 2], logs + known, self._guide, known, ledger, variance)
            state["swept"] = np.array(swept + 1)
            if self._pause(_SECONDS_PER_STEP) and swept + 1 < self._sweeps:
                return False
        ledger[:, 0] -= chains.read(*self._guide.of_start)
        return True

    def _populations(self, state: Arrays) -> Populations:
        settings = (self._layout, self._guide, self._schedule)
        if "run/step" in state:
            return Populations(*settings, part_of(state, "run") | {"stream": state["stream"]})
        logs = state.pop("annealed")[:, 0]
        populations = Populations.begin(*settings, state.pop("starts"), logs, state.pop("variance"), state["stream"])
        state |= under("run", {name: array for name, array in populations.state.items() if name != "stream"})
        self._read(populations, state)
        return populations

    def _read(self, populations: Populations, state: Arrays) -> None:
        """Whatever is due."""
        endless = self._batch.target.endless
        columns = Columns(self._batch.target, populations)
        for number, readout in enumerate(self._batch.readouts):
            if populations.step == (self._schedule.step_at(readout.time) if endless else self._schedule.steps):
                if endless and number == 0:
                    populations.normalise()
                state |= under(f"read{number}", self._reading(populations, columns, readout))

    def _reading(self, populations: Populations, columns: Columns, readout: Readout) -> Arrays:
        batch = self._batch
        logs, weights, variance = populations.weights()
        weights = weights / batch.size
        factor = columns.factor(readout).reshape(weights.shape)
        classes = classes_of(batch.target, populations.courses).reshape(weights.shape)
        count = math.prod(class_shape(batch.target))
        by_class = np.array([np.bincount(*each, count) for each in zip(classes, weights * factor, strict=True)])
        owned = weights if batch.owned is None else weights * np.isin(classes, batch.owned)
        reading = {"log": logs, "sums": columns.sums(readout, owned * factor), "total": owned.sum(axis=1)}
        reading |= {"by_class": by_class, "whole": weights.sum(axis=1), "variance": variance}
        if readout.frames:
            running = np.cumsum(owned * factor, axis=1)
            drawn = numpy_generator(populations.state["stream"]).random((batch.count, 1)) * running[:, -1:]
            picked = (running < drawn).sum(axis=1) + batch.size * np.arange(batch.count)
            frames = [columns.configurations(time)[picked] for time in readout.frames]
            reading[BULK + "trajectories"] = np.stack(frames, axis=1).astype(self._layout.dynamics.dtype)
            reading[BULK + "trajectory_times"] = np.array(readout.frames) - readout.frames[0]
        return reading
