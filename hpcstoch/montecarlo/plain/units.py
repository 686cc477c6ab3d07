"""The work units of an ensemble: blocks of paths, and kept trajectories."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.errors.flags.plain import Explosion
from hpcstoch.model.quantities import KEPT
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.moments import Moments
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.starts.structure import starts_are_correlated
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import BULK, Arrays, Slice, Unit

if TYPE_CHECKING:  # a plan imports no kernels
    from hpcstoch.montecarlo.plain.sampler import Sampler

_FRAMES = 201  # of a trajectory
_TRAJECTORY_BYTES = 1 << 28  # unless all of them would then take more room than this


@dataclass(frozen=True, eq=False)
class EnsembleUnit(Unit):
    """If a path explodes, the result holds only `exploded`, its time."""

    ensemble: PathEnsemble

    @property
    def cost(self) -> float:
        """Of its `count` of paths."""
        return sizing.seconds(getattr(self, "count", 1) * self.ensemble.path_share)

    @property
    def memory(self) -> int:
        return sizing.table_bytes(self.ensemble.process) + 1000 * self.ensemble.cells + (64 << 20)

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.montecarlo.plain.sampler import sampler_for
        from hpcstoch.montecarlo.walker.paths import ExplosionError

        state = state or {"done": np.array(0)}
        try:
            sampler = sampler_for(self.ensemble)
            if sampler is None:
                return Slice(state, False)
            if "stream" not in state:
                state["stream"] = new_stream(self.ensemble.seed, self.ensemble.process, self._purpose)
                state["memory"] = sampler.starts.begin(state["stream"])
                state["direct"] = np.array(sampler.recorder.direct_pays(sampler.trial))
                state["share"] = np.array(0.0)
            return self._sample(sampler, state)
        except ExplosionError as error:
            return Slice({"exploded": np.array(error.time)}, True, 1.0)

    @property
    @abstractmethod
    def _purpose(self) -> str:
        """Names the random stream."""

    @abstractmethod
    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice: ...


def explosion_in(results: Iterable[Arrays]) -> Flag | None:
    times = [float(result["exploded"]) for result in results if "exploded" in result]
    return Explosion(min(times)) if times else None


@dataclass(frozen=True, eq=False)
class PathBlock(EnsembleUnit):
    """Paths number `first` onwards.

    The result holds each observable's `Moments` under its index, `doubtful`, and its `share` of a full block.
    """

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
        share = 0.0
        for first in range(int(state["done"]), self.count, batch):
            starts = sampler.starts.draw(min(batch, self.count - first), state["stream"], state["memory"])
            sample = sampler.run(starts, state)
            self._absorb(sample, sampler, state)
            share += len(starts) * sampler.share_of(sample)
            if share >= sizing.SLICE:
                break
        state["share"] = np.array(state["share"] + share)
        return self._slice(sampler, state)

    def _slice(self, sampler: "Sampler", state: Arrays) -> Slice:
        if state["done"] < self.count:
            return Slice(state, False, int(state["done"]) / self.count)
        result = {name: array for name, array in state.items() if "." in name}
        result |= {f"{index}.centres": centres for index, centres in enumerate(sampler.centres) if centres.size}
        return Slice(result | {"doubtful": np.array(sampler.starts.doubtful), "share": state["share"]}, True, 1.0)

    def _absorb(self, sample: Sample, sampler: "Sampler", state: Arrays) -> None:
        done = int(state["done"])
        count = len(sample.starts)
        for index, (each, features) in enumerate(zip(sampler.estimators, sampler.features(sample), strict=True)):
            moments = Moments.of(features, each.carriers)
            moments = Moments.from_arrays(state, str(index)) + moments if done else moments
            state.update(moments.to_arrays(str(index)))
        if self.ensemble.keep_paths:
            for name, quantity in KEPT.items():
                if not done:
                    state[BULK + name] = np.zeros((self.count, len(self.ensemble.times)))
                state[BULK + name][done : done + count] = sample.values(quantity, self.ensemble.times)
        state["done"] = np.array(done + count)


def blocks_of(ensemble: PathEnsemble, paths: int) -> list[PathBlock]:
    cuts = sizing.blocks(paths, ensemble.path_share, ensemble.cells, starts_are_correlated(ensemble.process))
    return [PathBlock(ensemble, first, count) for first, count in cuts]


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
        from hpcstoch.montecarlo.walker.paths import run_paths

        dynamics = sampler.recorder.dynamics
        end = self.ensemble.times[-1]
        done = int(state["done"])
        frame_bytes = self.count * dynamics.lattice.size * np.dtype(dynamics.dtype).itemsize
        times = np.linspace(0, end, np.clip(_TRAJECTORY_BYTES // frame_bytes, 2, _FRAMES) if end else 1)
        starts = sampler.starts.draw(min(sampler.batch(), self.count - done), state["stream"], state["memory"])
        states = run_paths(dynamics, starts, times, state["stream"], with_states=True).states
        state[BULK + "trajectories"] = np.concatenate([state[BULK + "trajectories"], states]) if done else states
        state |= {BULK + "trajectory_times": times, "done": np.array(done + len(starts))}
        return Slice(state, bool(state["done"] == self.count), int(state["done"]) / self.count)
