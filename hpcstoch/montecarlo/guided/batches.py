"""Running a `Batch`: drawing its starts, annealing them, the slices, and the readout."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from hpcstoch.model.process import Process
from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.layout import layout_of
from hpcstoch.montecarlo.guided.learning import start_weights
from hpcstoch.montecarlo.guided.start import base_of
from hpcstoch.montecarlo.guided.units import BINS, SAME_VALUE, Batch, bin_of
from hpcstoch.montecarlo.guided.walkers import Populations
from hpcstoch.montecarlo.starts.draws import Starts, make_starts
from hpcstoch.montecarlo.streams import numpy_generator
from hpcstoch.planning.protocol import BULK, Arrays, Slice


@lru_cache(maxsize=4)
def _starts_of(base: Process, seed: int) -> Starts:
    return make_starts(base, seed, None)


class Runner:
    def __init__(self, batch: Batch) -> None:
        (learned,), target, readout = batch.received, batch.target, batch.readout
        self.batch, self.layout, guide = batch, layout_of(target), Guide.of(learned)
        self.frames = (0.0, target.time / 2) if readout.midway else readout.frames
        self.guide = replace(guide, grid=np.union1d(guide.grid, [t for t in self.frames if t < target.time]))
        added = [learned[name] * batch.normalised for name in ("sites", "edges")]
        self.base = base_of(target.process, *added)
        self.logs, self.odds = start_weights(self.layout, self.base)
        self.excess = guide.at(-1.0)[0] - self.layout.terms.vector(*added)
        self.sweeps = int(learned["sweeps"][int(not batch.normalised)])

    def advance(self, state: Arrays | None) -> Slice:
        batch, starts = self.batch, _starts_of(self.base, self.batch.seed)
        if state is None or "step" not in state:
            if not starts.prepare():
                return Slice({"waiting": np.array(True)}, finished=False)
            stream = batch.stream()
            drawn = np.concatenate([starts.draw(batch.size, stream, starts.begin(stream)) for _ in range(batch.count)])
            state = Populations.fresh(self.layout, drawn, batch.count, stream, len(self.frames))
            state |= {"step": np.array(0), "doubtful": np.array(starts.doubtful)}
        crowd, steps = Populations(self.layout, self.guide, state), self.sweeps + len(self.guide.grid)
        frames = np.minimum(self.frames, batch.target.time)
        stop = min(steps, int(state["step"]) + max(1, int(steps / batch.cost)))
        for step in range(int(state["step"]), stop):
            if step < self.sweeps:
                crowd.anneal(step, self.sweeps, self.logs, self.odds, self.excess)
                continue
            if step == self.sweeps:
                crowd.begin(annealed=self.sweeps > 0)
            else:
                crowd.advance(step - self.sweeps - 1)
            for frame in np.flatnonzero(frames == self.guide.grid[step - self.sweeps]):
                crowd.photograph(int(frame))
        if stop < steps:
            return Slice(state | {"step": np.array(stop)}, finished=False, progress=stop / steps)
        return Slice(self._result(crowd) | {"doubtful": state["doubtful"]}, finished=True)

    def _result(self, crowd: Populations) -> Arrays:
        batch, (logs, weights) = self.batch, crowd.finish()
        total, weights = weights.mean(axis=1), weights * self._agreement(crowd).reshape(weights.shape) / batch.size
        bins = bin_of(crowd.courses).reshape(weights.shape)
        by_bin = np.array([np.bincount(*population, BINS) for population in zip(bins, weights, strict=True)])
        weights = weights * (batch.bins >> bins & 1)
        sums = np.einsum("gp,gpc->gc", weights, self._columns(crowd).reshape(*weights.shape, -1))
        result = {"log": logs, "sums": sums, "bins": by_bin, "total": total, "spread": crowd.state["spread"]}
        if batch.readout.frames:
            chances = np.cumsum(np.abs(weights), axis=1)
            picked = (chances < numpy_generator(crowd.stream).random((batch.count, 1)) * chances[:, -1:]).sum(axis=1)
            frames = crowd.ancestors(picked + batch.size * np.arange(batch.count))
            result[BULK + "trajectories"] = frames.swapaxes(0, 1).copy()
            result[BULK + "trajectory_times"] = np.array(self.frames)
        return result

    def _agreement(self, crowd: Populations) -> np.ndarray:
        """Whether each path agrees with the pins; where all sites are alike, its mean over them."""
        pins, states, terms = self.batch.readout.pins, crowd.walkers.states[:, :-1], self.layout.terms
        alike = terms.homogeneous and terms.lattice.periodic and terms.target.process.uniform
        if len(pins) == 1 and alike and not self.frames:
            return (states == pins[0].state).mean(axis=1)
        return (states[:, [pin.site for pin in pins]] == [pin.state for pin in pins]).all(axis=1)

    def _columns(self, crowd: Populations) -> np.ndarray:
        target, readout = self.batch.target, self.batch.readout
        x, s = (crowd.magnetization, -target.a) if target.quantity is None else (crowd.quantity, target.s)
        columns = [(x[:, None] - readout.centre) ** np.arange(readout.order + 1)]
        if readout.at:
            beyond, width = x[:, None] - np.array(readout.at), readout.width
            slack = SAME_VALUE * max(1.0, *map(abs, readout.at))
            if readout.part == "density":
                kernel = np.exp(-0.5 * (beyond / width) ** 2) / (width * np.sqrt(2 * np.pi))
            elif readout.part == "mass":
                kernel = np.abs(beyond) <= slack
            else:
                inside = beyond if readout.part == "above" else -beyond
                kernel = ndtr(inside / width) if width else inside >= -slack
            columns.append(kernel * np.exp((s * beyond).clip(max=600)))
        if readout.midway:
            first, middle = np.array(target.process.model.values)[crowd.ancestors(slice(None))]
            columns += [middle, first, middle * first, middle**2 + first**2]
        return np.hstack(columns)
