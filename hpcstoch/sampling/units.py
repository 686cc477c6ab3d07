"""The work units of an ensemble: blocks of paths, and a few scouts."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.measure.kinds import WorkDistribution
from hpcstoch.planning.protocol import BULK, Arrays, Slice, Unit
from hpcstoch.problem.identity import Content
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Observable, Work
from hpcstoch.sampling import sizing
from hpcstoch.sampling.estimators import Estimator, estimator
from hpcstoch.sampling.moments import Moments
from hpcstoch.sampling.sample import Sample
from hpcstoch.sampling.streams import new_stream

if TYPE_CHECKING:
    from hpcstoch.sampling.sampler import Sampler

KEPT = ("work", "magnetization")
_SCOUTS = 16
_GRID_REFINEMENT = 8  # an automatic range is sampled this much more finely than it is shown


@dataclass(frozen=True, eq=False)
class Ensemble(Content):
    """What is sampled and what is read from it, for any number of paths."""

    process: Process
    times: tuple[float, ...]
    observables: tuple[Observable, ...]
    seed: int
    equilibration: int | None = None
    keep_paths: bool = False
    work_range: np.ndarray | None = None  # (times, 2): the least and greatest W of a trial, for automatic ranges

    def estimators(self) -> list[Estimator]:
        return [estimator(each, self.process, self.times, self._grid(each)) for each in self.observables]

    @cached_property
    def cells(self) -> int:
        """How many numbers are estimated."""
        return max(1, len(self.times) * sum(each.cells for each in self.estimators()))

    @cached_property
    def path_seconds(self) -> float:
        return sizing.path_seconds(self.process, self.times, self.cells)

    def blocks(self, paths: int) -> list["Block"]:
        cuts = sizing.blocks(paths, self.path_seconds, self.cells, sizing.starts_are_correlated(self.process))
        return [Block(self, first, count) for first, count in cuts]

    def _grid(self, observable: Observable) -> np.ndarray | None:
        """Twice as wide as the trial's range, which more paths rarely outgrow."""
        if not isinstance(observable, WorkDistribution) or observable.at is not None or self.work_range is None:
            return None
        margin = np.array([-1.0, 1.0]) * np.ptp(self.work_range, axis=1, keepdims=True) / 2
        bounds = np.array([self.process.work_bounds(t) for t in self.times])
        low, high = np.clip(self.work_range + margin, bounds[:, :1], bounds[:, 1:]).T
        blur = observable.width * np.sqrt(2 * np.log(10) * observable.decades)
        blur = np.where((high > low) | (blur > 0), blur, 1.0)
        return np.linspace(low - blur, high + blur, _GRID_REFINEMENT * max(observable.points - 1, 1) + 1, axis=1)


@dataclass(frozen=True, eq=False)
class _EnsembleUnit(Unit):
    ensemble: Ensemble

    @property
    def memory(self) -> int:
        return sizing.table_bytes(self.ensemble.process) + 1000 * self.ensemble.cells + (64 << 20)

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.sampling.sampler import sampler_for

        sampler = sampler_for(self.ensemble)
        state = state or {"done": np.array(0)}
        if sampler is None:
            return Slice(state, False)
        if "stream" not in state:
            state["stream"] = new_stream(self.ensemble.seed, self.ensemble.process, self._purpose)
            state.update(memory=sampler.starts.begin(state["stream"]), listed=np.array(sampler.lists_pay))
        return self._sample(sampler, state)

    @property
    @abstractmethod
    def _purpose(self) -> str:
        """Names the random stream."""

    @abstractmethod
    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice: ...


@dataclass(frozen=True, eq=False)
class Block(_EnsembleUnit):
    """Paths number `first` onwards. The result holds each observable's `Moments` under its index, and `doubtful`."""

    first: int
    count: int

    @property
    def label(self) -> str:
        return f"kmc paths {self.first} to {self.first + self.count - 1}"

    @property
    def cost(self) -> float:
        return self.count * self.ensemble.path_seconds

    @property
    def _purpose(self) -> str:
        return f"paths from {self.first}"

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        batch, batches = sampler.pace()
        for _ in range(batches):
            done = int(state["done"])
            count = min(batch, self.count - done)
            sample = sampler.run(sampler.starts.draw(count, state["stream"], state["memory"]), state)
            self._absorb(sample, sampler.estimators, state)
            state["done"] = np.array(done + count)
            if done + count == self.count:
                results = {name: array for name, array in state.items() if "." in name}
                return Slice(results | {"doubtful": np.array(sampler.starts.doubtful)}, True, 1.0)
        return Slice(state, False, int(state["done"]) / self.count)

    def _absorb(self, sample: Sample, estimators: list[Estimator], state: Arrays) -> None:
        done = int(state["done"])
        for index, each in enumerate(estimators):
            moments = Moments.of(each.features(sample), len(each.weights))
            state.update((Moments.from_arrays(state, str(index)) + moments if done else moments).to_arrays(str(index)))
        if self.ensemble.keep_paths:
            for name, values in zip(KEPT, (sample.quantities[Work()], sample.magnetization), strict=True):
                if not done:
                    state[BULK + name] = np.zeros((self.count, values.shape[1]))
                state[BULK + name][done : done + len(values)] = values


@dataclass(frozen=True, eq=False)
class Scouts(_EnsembleUnit):
    """Paths from typical starts with their states exchanged, such as the ordered phase that a field disfavours.

    The ratio of the two starts' probabilities is known exactly, so this is importance sampling of what the blocks
    may never see. The result holds `log_probability`, and each observable's features under its index.
    """

    @property
    def label(self) -> str:
        return "kmc scouts"

    @property
    def cost(self) -> float:
        return _SCOUTS * self.ensemble.path_seconds

    @property
    def _purpose(self) -> str:
        return "scouts"

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        starts, mirrors = sampler.starts, sampler.starts.reflections
        done, wanted = int(state["done"]), max(_SCOUTS, 2 * len(mirrors))
        typical = starts.draw(min(sampler.pace()[0], wanted - done), state["stream"], state["memory"])
        images = np.take_along_axis(mirrors[(done + np.arange(len(typical))) % len(mirrors)], typical, axis=1)
        sample = sampler.run(images, state)
        found = {str(index): each.features(sample) for index, each in enumerate(sampler.estimators)}
        found["log_probability"] = starts.log_ratio(images, typical) + np.log(len(mirrors) / wanted)
        for name, array in found.items():
            state[name] = np.concatenate([state[name], array], axis=min(array.ndim - 1, 1)) if done else array
        if done + len(typical) < wanted:
            return Slice(state | {"done": np.array(done + len(typical))}, False, done / wanted)
        return Slice({name: state[name] for name in found}, True, 1.0)
