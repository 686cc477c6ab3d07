"""The work units of an ensemble: blocks of paths, two searches for rare ones, and kept trajectories."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.quantities import Work
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.moments import Moments
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.planning.protocol import BULK, Arrays, Slice, Unit

if TYPE_CHECKING:  # a plan imports no kernels
    from hpcstoch.montecarlo.plain.sampler import Sampler

RARE_STARTS = "starts too rare to have been seen matter; raise solver.paths"
KEPT = {"work": Work(), "magnetization": None}
_MIRRORED = 16  # paths, or two for each exchange of the states if that is more
_FRAMES, _TRAJECTORY_BYTES = 201, 1 << 28  # a trajectory has this many frames, unless all would then take more room


@dataclass(frozen=True, eq=False)
class EnsembleUnit(Unit):
    ensemble: PathEnsemble

    @property
    def cost(self) -> float:
        """Of its `count` of paths."""
        return sizing.seconds(getattr(self, "count", _MIRRORED) * self.ensemble.path_share)

    @property
    def memory(self) -> int:
        return sizing.table_bytes(self.ensemble.process) + 1000 * self.ensemble.cells + (64 << 20)

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.montecarlo.plain.sampler import sampler_for

        sampler = sampler_for(self.ensemble)
        state = state or {"done": np.array(0)}
        if sampler is None:
            return Slice(state, False)
        if "stream" not in state:
            state["stream"] = new_stream(self.ensemble.seed, self.ensemble.process, self._purpose)
            listed = sampler.dynamics.lists_pay(sampler.trial)
            state.update(memory=sampler.starts.begin(state["stream"]), listed=np.array(listed))
        return self._sample(sampler, state)

    @property
    @abstractmethod
    def _purpose(self) -> str:
        """Names the random stream."""

    @abstractmethod
    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice: ...


@dataclass(frozen=True, eq=False)
class PathBlock(EnsembleUnit):
    """Paths number `first` onwards. The result holds each observable's `Moments` under its index, and `doubtful`."""

    first: int
    count: int

    @property
    def label(self) -> str:
        return f"kmc paths {self.first} to {self.first + self.count - 1}"

    @property
    def _purpose(self) -> str:
        return f"paths from {self.first}"

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        batch = sampler.batch()
        for first in range(int(state["done"]), self.count, batch)[: sampler.batches_in_a_slice()]:
            starts = sampler.starts.draw(min(batch, self.count - first), state["stream"], state["memory"])
            self._absorb(sampler.run(starts, state), sampler, state)
        return self._slice(sampler, state)

    def _slice(self, sampler: "Sampler", state: Arrays) -> Slice:
        if state["done"] < self.count:
            return Slice(state, False, int(state["done"]) / self.count)
        result = {name: array for name, array in state.items() if "." in name}
        result |= {f"{index}.centres": centres for index, centres in enumerate(sampler.centres) if centres.size}
        return Slice(result | {"doubtful": np.array(sampler.starts.doubtful)}, True, 1.0)

    def _absorb(self, sample: Sample, sampler: "Sampler", state: Arrays) -> None:
        done, count = int(state["done"]), len(sample.starts)
        for index, (each, features) in enumerate(zip(sampler.estimators, sampler.features(sample), strict=True)):
            moments = Moments.of(features, each.carriers)
            moments = each.own(Moments.from_arrays(state, str(index))) + moments if done else moments
            state.update(moments.to_arrays(str(index)))
        if self.ensemble.keep_paths:
            for name, quantity in KEPT.items():
                if not done:
                    state[BULK + name] = np.zeros((self.count, len(self.ensemble.times)))
                state[BULK + name][done : done + count] = sample.values(quantity, self.ensemble.times)
        state["done"] = np.array(done + count)


def blocks_of(ensemble: PathEnsemble, paths: int) -> list[PathBlock]:
    cuts = sizing.blocks(paths, ensemble.path_share, ensemble.cells, sizing.starts_are_correlated(ensemble.process))
    return [PathBlock(ensemble, first, count) for first, count in cuts]


def add_weighted(features: list[np.ndarray], log_probability: np.ndarray, found: Arrays) -> None:
    """Append some paths' `log_probability`, and each observable's features under its index."""
    arrays = {str(index): array for index, array in enumerate(features)}
    for name, array in (arrays | {"log_probability": log_probability}).items():
        found[name] = np.concatenate([found[name], array], axis=min(array.ndim - 1, 1)) if name in found else array


@dataclass(frozen=True, eq=False)
class MirroredStarts(EnsembleUnit):
    """Paths from typical starts with their states exchanged, such as the ordered phase that a field disfavours.

    The ratio of the two starts' probabilities is known exactly, so this is importance sampling of what the blocks
    may never see. The result is that of `add_weighted`.
    """

    revision = 2

    label = "kmc paths from mirrored starts"
    _purpose = "mirrored starts"

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        starts, mirrors = sampler.starts, sampler.starts.reflections
        done, wanted = int(state["done"]), max(_MIRRORED, 2 * len(mirrors))
        typical = starts.draw(min(sampler.batch(), wanted - done), state["stream"], state["memory"])
        images = np.take_along_axis(mirrors[(done + np.arange(len(typical))) % len(mirrors)], typical, axis=1)
        log_probability = starts.log_ratio(images, typical) + np.log(len(mirrors) / wanted)
        add_weighted(self._features(images, sampler, state), log_probability, state)
        state["done"] = np.array(done + len(typical))
        return Slice(state, bool(state["done"] == wanted), int(state["done"]) / wanted)

    def _features(self, starts: np.ndarray, sampler: "Sampler", state: Arrays) -> list[np.ndarray]:
        return sampler.features(sampler.run(starts, state))


@dataclass(frozen=True, eq=False)
class SplitPaths(EnsembleUnit):
    """Typical paths that are taken over by a rare collective event. The result is that of `add_weighted`, if any."""

    paths: int  # about how many plain ones there are, which sets what the search may cost

    label = "kmc search for a rare collective event"
    _purpose = "split paths"

    @property
    def cost(self) -> float:
        return sizing.seconds(min(1.0, self.paths * self.ensemble.path_share / 10))

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        from hpcstoch.montecarlo.plain.splitting import TYPICAL, Splitting, share_of

        stream, run, effort = state["stream"], sampler.dynamics.run, sampler.dynamics.effort(sampler.trial)
        if TYPICAL * effort >= share_of(self.paths * effort):
            return Slice(state, True, 1.0)
        starts = sampler.starts.draw(TYPICAL, stream, state["memory"])
        search = Splitting(self.ensemble.process, self.ensemble.times[-1], starts, stream, self.paths * effort)
        for states, time, log_probability in search.events():
            before = run(starts[: len(time)], stream, with_states=True, until=time)
            whole = before.followed_by(run(states, stream, with_states=True, since=time))
            add_weighted(sampler.features(whole), log_probability, state)
        return Slice(state, True, 1.0)


@dataclass(frozen=True, eq=False)
class Trajectories(EnsembleUnit):
    """Plain paths, each as its states at evenly spaced times."""

    count: int

    _purpose = "trajectories"

    @property
    def label(self) -> str:
        return f"{self.count} kmc trajectories"

    @property
    def memory(self) -> int:
        return super().memory + 2 * _TRAJECTORY_BYTES

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        from hpcstoch.montecarlo.plain.dynamics import Dynamics

        process, end, done = self.ensemble.process, self.ensemble.times[-1], int(state["done"])
        frames = np.clip(_TRAJECTORY_BYTES // (self.count * process.lattice.size), 2, _FRAMES) if end else 1
        times = np.linspace(0, end, frames)
        starts = sampler.starts.draw(min(sampler.batch(), self.count - done), state["stream"], state["memory"])
        states = Dynamics(process.lattice, process.model, times).run(starts, state["stream"], with_states=True).states
        state[BULK + "trajectories"] = np.concatenate([state[BULK + "trajectories"], states]) if done else states
        state |= {BULK + "trajectory_times": times, "done": np.array(done + len(starts))}
        return Slice(state, bool(state["done"] == self.count), int(state["done"]) / self.count)
