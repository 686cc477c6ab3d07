"""Independent populations of weighted paths, taken through their slices side by side."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcstoch.model.configurations import meet, values_of
from hpcstoch.model.quantities import SiteChanges
from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.kernels import paths
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.guided.resampling import resample, weighed
from hpcstoch.operators.path_weight import weights_of
from hpcstoch.planning.protocol import Arrays

_MILESTONES = 5  # after the start; each may add a slice


@dataclass(frozen=True)
class Schedule:
    """The slices of one cycle, repeated. A step is a number of slices from the start."""

    grid: np.ndarray
    cycles: int
    frames: tuple[float, ...]  # the times at which all paths are photographed
    windows: tuple[tuple[float, float], ...] = ()  # over which each site's z is integrated

    @classmethod
    def of(
        cls, guide: Guide, cycles: int, frames: Sequence[float] = (), windows: Sequence[tuple[float, float]] = ()
    ) -> "Schedule":
        rough = cls(guide.grid, cycles, ())
        grid = np.union1d(guide.grid, [rough._split(time)[1] for time in (*frames, *rough.milestones)])
        return cls(grid, cycles, tuple(frames), tuple(windows))

    @property
    def milestones(self) -> list[float]:
        """The times at which a path's course is noted. They are the same under every guide, as its class must be."""
        count = _MILESTONES if self.cycles == 1 else self.cycles
        return np.linspace(0, self.cycles * self.grid[-1], 1 + count).tolist()

    @property
    def steps(self) -> int:
        return self.cycles * (len(self.grid) - 1)

    def step_at(self, time: float) -> int:
        cycle, within = self._split(time)
        return cycle * (len(self.grid) - 1) + int(np.searchsorted(self.grid, within))

    def span(self, step: int) -> tuple[float, float]:
        """Of the slice that follows, within its cycle."""
        index = step % (len(self.grid) - 1)
        return float(self.grid[index]), float(self.grid[index + 1])

    def _split(self, time: float) -> tuple[int, float]:
        length = float(self.grid[-1])
        if self.cycles == 1:
            return 0, min(time, length)
        cycle, within = divmod(round(time / length, 9), 1.0)
        return int(cycle), round(within, 9) * length


class Populations:
    """`state` holds all that must be saved, and is changed in place. `share` scales the logarithm of the weight."""

    def __init__(self, layout: Layout, guide: Guide, schedule: Schedule, state: Arrays, share: float = 1.0) -> None:
        self.layout = layout
        self.schedule = schedule
        self.state = state
        self._guide = guide
        self._share = share
        self._target = layout.target
        self._frame_steps = np.array([schedule.step_at(time) for time in schedule.frames])
        self._milestones = Counter(map(schedule.step_at, schedule.milestones))
        self.paths = layout.paths(state["states"], state["sums"], state["ledger"])
        self.logs = self.paths.ledger[:, t.LOG]

    @classmethod
    def begin(
        cls,
        layout: Layout,
        guide: Guide,
        schedule: Schedule,
        starts: np.ndarray,
        logs: np.ndarray,
        variance: np.ndarray,
        stream: np.ndarray,
        share: float = 1.0,
    ) -> "Populations":
        """As many as `variance` has entries, from weighted starts just before t = 0."""
        fresh = layout.paths(starts)
        fresh.ledger[:, t.LOG] = logs
        frames = len(schedule.frames)
        state = {
            "states": fresh.states,
            "sums": fresh.sums,
            "ledger": fresh.ledger,
            "stream": stream,
            "step": np.array(0),
            "variance": variance,  # of ln weight, summed over the resamplings
            "quantity": np.zeros(len(starts)),  # X
            "course": np.zeros((len(starts), len(layout.target.coordinates))),
            "areas": np.zeros((len(starts), len(schedule.windows), layout.size)),
            "frames": np.zeros((frames, *starts.shape), np.int32 if layout.model.unbounded else np.uint8),
            "ancestors": np.zeros((len(starts), frames), np.int64),  # of each path, in each frame
        }
        populations = cls(layout, guide, schedule, state, share)
        until = layout.target.until
        if until is not None and not isinstance(until, SiteChanges):
            fresh.ledger[meet(layout.process, until, fresh.states), t.STOPPED] = 0.0
        populations._arrive(0.0)
        return populations

    @property
    def step(self) -> int:
        return int(self.state["step"])

    @property
    def ran_away(self) -> bool:
        return bool(self.paths.ledger[:, t.JUMPS].max() > self.layout.most_jumps)

    def advance(self) -> None:
        """Resample if that is due, and go through one slice."""
        state = self.state
        ledger = self.paths.ledger
        start, end = span = self.schedule.span(self.step)
        theta, phi, added = self._guide.at((start + end) / 2)
        engine = self.layout.engine(theta, span, self._share, phi, added)
        paths.advance(engine, self._with_areas(end - start), state["stream"])
        self._add_areas()
        state["step"] = np.array(self.step + 1)
        if end <= self._target.time:
            self._add_to_quantity(ledger[:, t.ADDED])
        ledger[np.isfinite(ledger[:, t.STOPPED]), t.GUIDE] = phi.max()
        self._drop_stopped()
        if self.step < self.schedule.steps:
            carried = [*self.paths[:-1], state["quantity"], state["course"], state["areas"], state["ancestors"]]
            lenient = self.layout.coordinate is not None
            resample(self.logs, ledger[:, t.GUIDE], state["variance"], carried, state["stream"], lenient)
        self._arrive(end)

    def _open_windows(self) -> list[int]:
        steps = [map(self.schedule.step_at, window) for window in self.schedule.windows]
        return [number for number, (first, stop) in enumerate(steps) if first <= self.step < stop]

    def _with_areas(self, length: float) -> t.Paths:
        """If a window is open, each site's integral over the slice begins as if it would not change."""
        areas = np.zeros((len(self.logs), 0))
        if self._open_windows():
            areas = length * self.values(self.paths.states)
        self.paths = self.paths._replace(areas=areas)
        return self.paths

    def _add_areas(self) -> None:
        for number in self._open_windows():
            self.state["areas"][:, number] += self.paths.areas

    def values(self, states: np.ndarray) -> np.ndarray:
        """z of each."""
        return states.astype(float) if self.layout.model.unbounded else np.array(self.layout.model.values)[states]

    def _add_to_quantity(self, added: np.ndarray) -> None:
        self.state["quantity"] += added
        if self._target.s:
            self.logs -= self._share * self._target.s * added

    def _drop_stopped(self) -> None:
        if not self._target.met:
            self.logs[np.isfinite(self.paths.ledger[:, t.STOPPED])] = -np.inf

    def _arrive(self, time: float) -> None:
        """Take the photographs of this time, and weight the paths by whatever happens at it."""
        target = self._target
        process = target.process
        states = self.paths.states
        if self.step in self._milestones:
            self.state["course"] += self._milestones[self.step] * self.layout.coordinates(self.paths.sums)
        for frame in np.flatnonzero(self._frame_steps == self.step):
            self.state["frames"][frame] = states
            self.state["ancestors"][:, frame] = np.arange(len(states))
        if target.quantity is not None and time <= target.time and (sudden := self.layout.sudden(time)).any():
            self._add_to_quantity(self.layout.parts(target.quantity, self.paths.sums) @ sudden)
        if time in target.observed:
            with np.errstate(divide="ignore"):
                for seen in (seen for when, seen in target.seen if when == time):
                    self.logs += np.log(weights_of(process, seen, states, time) ** self._share)
        if time != target.time or target.endless:
            return
        if target.final is not None and target.a:
            self.logs += self._share * target.a * values_of(process, target.final, states, time)
        if target.ending is not None:
            self.logs[~meet(process, target.ending, states, time)] = -np.inf
        self.logs[np.isfinite(self.paths.ledger[:, t.STOPPED]) != target.met] = -np.inf

    def weights(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each population's ln scale, its weights in that scale, whose mean is its estimate, and their variance so far.

        Endless paths are weighted by their guide too, which stands for the rest of them.
        """
        promise = self.paths.ledger[:, t.GUIDE] if self._target.endless else 0.0
        tops, weights, spread = weighed(self.logs + promise, len(self.state["variance"]))
        return tops, weights, self.state["variance"] + spread

    def normalise(self) -> None:
        """Let each population's estimate be 1 from here, as if this were the start."""
        tops, weights, _ = self.weights()
        alive = np.isfinite(tops)
        self.logs -= np.where(alive, tops + np.log(weights.mean(axis=1) + ~alive), 0.0).repeat(weights.shape[1])
        self.state["variance"][:] = 0.0

    def photographs(self, frame: int) -> np.ndarray:
        """Of each path's ancestor."""
        return self.state["frames"][frame, self.state["ancestors"][:, frame]]

    @property
    def courses(self) -> np.ndarray:
        """Each coordinate from 0 to 1, as a mean over the milestones so far. It tells phases apart."""
        return self.state["course"] / sum(times for step, times in self._milestones.items() if step <= self.step)
