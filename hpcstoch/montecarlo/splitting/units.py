"""The work units. Each runs a script, which it imports only then: plans must not load the kernels."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.montecarlo.splitting.costs import attempt_seconds, most_room, unit_bytes
from hpcstoch.montecarlo.splitting.ladder import Ladder
from hpcstoch.montecarlo.splitting.routes import Route, Sample
from hpcstoch.montecarlo.splitting.stages import Script
from hpcstoch.planning.protocol import BULK, Arrays, Slice, Unit

if TYPE_CHECKING:
    from hpcstoch.montecarlo.splitting.sampler import Sampler

MOST_CRITICAL = 4  # configurations that are kept
_PILOT_ROOM = 256


@dataclass(frozen=True, eq=False)
class _Scripted(Unit):
    """If a path is stuck, the result holds only `stuck`, `stuck_counts` and `stuck_times`."""

    route: Route

    @abstractmethod
    def script(self, sampler: "Sampler", stream: np.ndarray) -> Script[Arrays]: ...

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.montecarlo.splitting.sampler import advance_script

        return advance_script(self.route, self.key, self.script, state)

    @property
    def memory(self) -> int:
        process = self.route.question.process
        return unit_bytes(process, min(_PILOT_ROOM, most_room(process)))


@dataclass(frozen=True, eq=False)
class WatchPlace(_Scripted):
    path: Sample
    lengthening: float

    label = "test of a place to wait"

    @property
    def cost(self) -> float:
        return 0.01 + 2 * self.route.patience * attempt_seconds(self.route.question.process)

    def script(self, sampler: "Sampler", stream: np.ndarray) -> Script[Arrays]:
        from hpcstoch.montecarlo.splitting.watching import watch

        return watch(sampler, self.path, self.lengthening)


@dataclass(frozen=True, eq=False)
class PilotClimb(_Scripted):
    label = "placing of interfaces"

    @property
    def cost(self) -> float:
        patiences = 2 if self.route.timed else 20
        return patiences * self.route.patience * attempt_seconds(self.route.question.process)

    def script(self, sampler: "Sampler", stream: np.ndarray) -> Script[Arrays]:
        from hpcstoch.montecarlo.splitting.pilot import pilot

        return pilot(sampler, stream)


@dataclass(frozen=True, eq=False)
class _OnLadder(_Scripted):
    ladder: Ladder
    number: int  # which gives it a stream of its own
    seconds: float  # of one climb

    @property
    def memory(self) -> int:
        return unit_bytes(self.route.question.process, int(self.ladder.rooms.max()))


@dataclass(frozen=True, eq=False)
class Climbs(_OnLadder):
    """Independent repeats. With a `critical` pool, each also gives the member of it that one reactive path went by."""

    count: int
    critical: int = -1

    label = "repeats of splitting"

    @property
    def cost(self) -> float:
        return self.count * self.seconds

    def script(self, sampler: "Sampler", stream: np.ndarray) -> Script[Arrays]:
        from hpcstoch.montecarlo.splitting.climb import climb_ladder
        from hpcstoch.montecarlo.splitting.tracing import lineage

        estimates = []
        critical = np.zeros((0, sampler.process.lattice.size), sampler.dynamics.dtype)
        for _ in range(self.count):
            shown = self.critical if len(critical) < MOST_CRITICAL else -1
            climb = yield from climb_ladder(sampler, self.ladder, stream, shown)
            estimates.append(climb.estimate(len(self.ladder.levels)))
            if shown >= 0 and len(members := lineage(climb, stream)) > shown:
                critical = np.vstack([critical, climb.generations[shown].turnout.states[members[shown]]])
        return {name: np.stack([one[name] for one in estimates]) for name in estimates[0]} | {"critical": critical}


@dataclass(frozen=True, eq=False)
class ReactivePath(_OnLadder):
    label = "reactive path"

    @property
    def cost(self) -> float:
        return self.seconds

    def script(self, sampler: "Sampler", stream: np.ndarray) -> Script[Arrays]:
        from hpcstoch.montecarlo.splitting.tracing import trace

        return trace(sampler, self.ladder, stream)


@dataclass(frozen=True, eq=False)
class KeptArrays(Unit):
    """Arrays that the plan has worked out. Only what a unit returns can be kept with the results."""

    names: tuple[str, ...]
    arrays: tuple[np.ndarray, ...]

    label = "curves of splitting"
    cost = 1e-3

    @property
    def memory(self) -> int:
        return 3 * sum(array.nbytes for array in self.arrays)

    def advance(self, state: Arrays | None) -> Slice:
        return Slice({BULK + name: array for name, array in zip(self.names, self.arrays, strict=True)}, True)
