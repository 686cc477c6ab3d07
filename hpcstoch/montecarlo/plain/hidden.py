"""The work units that look for what plain paths may never see, by the search of `hpcstoch.phases`."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.errors.flags.plain import OtherSteadyState, RareStarts
from hpcstoch.model.quantities import Count, Event, Integral
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.phases.stepwise import Steps, StepwiseUnit
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays

if TYPE_CHECKING:  # a plan imports no kernels
    from hpcstoch.montecarlo.plain.rare_paths import RarePaths

STARTS, EVENT, STEADY = "starts", "event", "steady"  # why paths are rare, which is how their arrays' names begin
_SHARE = 0.05  # of the plain paths' effort, for climbs; within the next two limits, in jumps
_LEAST_EFFORT = 1e6
_MOST_EFFORT = 5e7
_STEP = 8  # a sample that has grown by less than this factor needs no new search


def rounded(paths: int) -> int:
    return _STEP ** int(math.log(paths, _STEP))


def by_flag(result: Arrays, key: str, event: Flag) -> dict[Flag, Arrays]:
    """Each kind of rare path, under the flag of a row that it shows to be unsafe."""
    flags = {STARTS: RareStarts(key=key), EVENT: event, STEADY: OtherSteadyState()}
    found: dict[Flag, Arrays] = {}
    for name, array in result.items():
        cause, _, rest = name.partition(".")
        found.setdefault(flags[cause], {})[rest] = array
    return found


@dataclass(frozen=True, eq=False)
class _Search(StepwiseUnit):
    ensemble: PathEnsemble
    paths: int  # about how many plain ones there are, which sets what the search may cost and how far it must look

    @property
    def cost(self) -> float:
        return 0.2 + sizing.seconds(min(_SHARE * self.paths * self.ensemble.path_share, _MOST_EFFORT * sizing.JUMP))

    @property
    def memory(self) -> int:
        process = self.ensemble.process
        return 4 * sizing.table_bytes(process) + 1000 * self.ensemble.cells + (64 << 20)

    def steps(self) -> Steps[Arrays]:
        from hpcstoch.montecarlo.plain.rare_paths import RarePaths
        from hpcstoch.montecarlo.plain.sampler import sampler_for
        from hpcstoch.montecarlo.walker.paths import ExplosionError

        try:
            while (sampler := sampler_for(self.ensemble)) is None:
                yield
            plain = self.paths * sampler.share_of(sampler.trial) / sizing.JUMP if self.ensemble.observables else 0.0
            effort = float(np.clip(_SHARE * plain, _LEAST_EFFORT, _MOST_EFFORT))
            floor = -2 * math.log(_STEP * self.paths)  # an event this rare moves a mean only if it is vastly unusual
            return (yield from self._search(RarePaths(self.ensemble, sampler, self.paths, effort, floor), plain))
        except ExplosionError:  # the plain paths report that
            return {}

    @abstractmethod
    def _search(self, rare: "RarePaths", plain: float) -> Steps[Arrays]:
        """`plain` is the effort of the plain paths."""


@dataclass(frozen=True, eq=False)
class HiddenPaths(_Search):
    """For each cause, the result holds the `log_probability` of some paths, and their features by observable."""

    label = "kmc search for hidden phases"

    def _search(self, rare: "RarePaths", plain: float) -> Steps[Arrays]:
        return (yield from rare.until_the_end(plain))


@dataclass(frozen=True, eq=False)
class HiddenWaits(_Search):
    """Likewise for a passage, whose feature is the wait or, with a second event, whether the first came first."""

    events: tuple[Event, ...]
    mean: float  # of the waits that have been seen

    label = "kmc search for traps"

    def _search(self, rare: "RarePaths", plain: float) -> Steps[Arrays]:
        return (yield from rare.until_an_event(self.events, self.mean))


@dataclass(frozen=True, eq=False)
class HiddenSteadyStates(_Search):
    """For each other phase: `log_share`, `log_lifetime`, `settled`, and by how much `rates` and `profile` differ."""

    quantities: tuple[Count | Integral, ...]
    burn_in: float

    label = "kmc search for other steady states"

    def _search(self, rare: "RarePaths", plain: float) -> Steps[Arrays]:
        return (yield from rare.at_long_times(self.quantities, self.burn_in))
