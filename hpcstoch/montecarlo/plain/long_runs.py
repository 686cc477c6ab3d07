"""The work units behind stationary averages: the test of a burn-in, and independent long paths."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.units import EnsembleUnit
from hpcstoch.planning.protocol import Arrays, Slice

if TYPE_CHECKING:
    from hpcstoch.montecarlo.plain.sampler import Sampler
    from hpcstoch.montecarlo.walker.dynamics import Dynamics

WINDOWS = (1, 2, 4)  # segments, over which the powers of what has added up are summed; a step has the last
MEASURED = 4  # steps, for each of the burn-in
_tests: dict[str, Iterator[Arrays | None]] = {}


def late_process(process: Process) -> Process:
    """With the parameters that hold for ever. Its start stands for that of `process`, and is never drawn."""
    model = process.model
    return process if model.period else replace(process, model=model.held(float(model.breaks()[-1])))


@lru_cache(maxsize=2)
def _dynamics(process: Process, quantities: tuple[Count | Integral, ...]) -> "Dynamics":
    from hpcstoch.montecarlo.walker.dynamics import Dynamics

    return Dynamics(process.lattice, late_process(process).model, quantities)


@dataclass(frozen=True, eq=False)
class BurnInTest(EnsembleUnit):
    """The result has the fields of `BurnIn`. An interrupted test begins again, and comes to the same end."""

    quantities: tuple[Count | Integral, ...]

    label = "kmc test of a burn-in"
    cost = 1.0
    _purpose = "burn-in of long paths"

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        steps = _tests.pop(self.key, None) or self._steps(sampler, {name: x.copy() for name, x in state.items()})
        result = next(steps)  # if this is interrupted, the test is not kept
        if result is None:
            _tests[self.key] = steps
        return Slice(result or state, result is not None)

    def _steps(self, sampler: "Sampler", state: Arrays) -> Iterator[Arrays | None]:
        from hpcstoch.montecarlo.starts.burn_in import ORIGINS, find_burn_in

        process = self.ensemble.process
        origins = sampler.starts.draw(ORIGINS, state["stream"], state["memory"])
        dynamics = _dynamics(process, self.quantities)
        found = yield from find_burn_in(
            late_process(process), dynamics, origins, state["stream"], self.ensemble.equilibration
        )
        yield {name: np.array(value) for name, value in asdict(found).items()}


@dataclass(frozen=True, eq=False)
class LongPaths(EnsembleUnit):
    """Groups of independent paths. Each runs through `burn_in` steps, and is measured for MEASURED times as many.

    The result holds means over each group's paths:

    rates      (groups, 2, quantities): what adds up per unit time, in the first and in the second half
    profile    (groups, 2, sites), if asked for: likewise the mean z
    powers     (groups, WINDOWS, order, quantities): the mean powers of what adds up in a window, beyond its `centres`
    at_rest    (groups,): the share that ends where no jump is possible
    """

    quantities: tuple[Count | Integral, ...]
    centres: tuple[float, ...]  # roughly their rates
    order: int
    with_profile: bool
    step: float  # its duration
    step_share: float  # of a full block, that one step of one path fills
    burn_in: int
    first: int
    groups: int
    group_size: int

    means: ClassVar[tuple[str, ...]] = ("rates", "profile", "powers")

    @property
    def label(self) -> str:
        return f"kmc long paths, groups {self.first} to {self.first + self.groups - 1}"

    @property
    def cost(self) -> float:
        return sizing.seconds(self._paths * (1 + MEASURED) * self.burn_in * self.step_share)

    @property
    def memory(self) -> int:
        return super().memory + 64 * self._paths * self.ensemble.process.lattice.size

    @property
    def _paths(self) -> int:
        return self.groups * self.group_size

    @property
    def _purpose(self) -> str:
        return f"long paths {self.digest}"

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        from hpcstoch.montecarlo.walker.paths import run_paths

        dynamics = _dynamics(self.ensemble.process, self.quantities)
        if "states" not in state:
            self._begin(sampler, state)
        done = int(state["done"])
        half = MEASURED * self.burn_in // 2
        total = self.burn_in + 2 * half
        part = (done - self.burn_in) // half  # −1 in the burn-in, and then which half
        steps = int(np.clip(sizing.SLICE / (self._paths * self.step_share), 1, self.burn_in + (part + 1) * half - done))
        self._walk(state, steps, part)
        state["share"] = np.array(state["share"] + self._paths * steps * self.step_share)
        state["done"] = np.array(done + steps)
        if state["done"] < total:
            return Slice(state, False, int(state["done"]) / total)
        probe = run_paths(dynamics, state["states"], [np.inf], state["stream"], most_attempts=1)
        result = {name: state[name] for name in (*self.means, "share")}
        result["at_rest"] = self._by_group(np.isinf(probe.ended))
        return Slice(result | {"doubtful": np.array(sampler.starts.doubtful)}, True, 1.0)

    def _walk(self, state: Arrays, steps: int, part: int) -> None:
        """Take all paths so many steps further, and add to the means unless that is in the burn-in."""
        from hpcstoch.montecarlo.walker.paths import run_paths

        dynamics = _dynamics(self.ensemble.process, self.quantities)
        half = MEASURED * self.burn_in // 2
        segments = steps * WINDOWS[-1] if self.order and part >= 0 else 1
        times = np.linspace(0, steps * self.step, segments + 1)[1:]
        # Steps are whole periods, so each call may count its time from 0.
        paths = run_paths(
            dynamics, state["states"], times, state["stream"], with_states=True, with_dwell=self.with_profile
        )
        state["states"] = np.ascontiguousarray(paths.states[:, -1])
        if part >= 0:
            state["rates"][:, part] += self._by_group(paths.values[:, -1]) / (half * self.step)
            state["profile"][:, part] += self._by_group(paths.dwell[:, -1]) / (half * self.step)
            if self.order:
                state["powers"] += self._powers(paths.values - np.outer(times, self.centres)) * steps / (2 * half)

    def _begin(self, sampler: "Sampler", state: Arrays) -> None:
        """Each group has a chain of starts to itself."""
        starts = sampler.starts
        stream = state["stream"]
        state["states"] = np.concatenate(
            [starts.draw(self.group_size, stream, starts.begin(stream)) for _ in range(self.groups)]
        )
        state["rates"] = np.zeros((self.groups, 2, len(self.quantities)))
        state["profile"] = np.zeros((self.groups, 2, starts.size * self.with_profile))
        state["powers"] = np.zeros((self.groups, len(WINDOWS), self.order, len(self.quantities)))

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.groups, self.group_size, *values.shape[1:]).mean(axis=1)

    def _powers(self, added: np.ndarray) -> np.ndarray:
        """From what has added up by the end of each segment, (paths, segments, quantities)."""
        added = np.pad(added, ((0, 0), (1, 0), (0, 0)))
        changes = [np.diff(added[:, ::window], axis=1) for window in WINDOWS]
        means = [[(change**power).mean(axis=1) for power in range(1, self.order + 1)] for change in changes]
        return self._by_group(np.moveaxis(np.array(means), 2, 0))
