"""The search as work units and plans."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Event
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.concern import Concern, concerned_sites
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.candidates import NO_WEIGHT
from hpcstoch.phases.phase import Phase, from_arrays, to_arrays
from hpcstoch.phases.stepwise import Steps, StepwiseUnit
from hpcstoch.phases.uniqueness import has_one_phase
from hpcstoch.planning.protocol import Arrays, Rounds

if TYPE_CHECKING:  # a plan imports no kernels
    from hpcstoch.phases.typical import Typical
    from hpcstoch.phases.walks import Walks

EFFORT = 2e6  # jumps, a few tenths of a second: for the typical paths, for all lifetimes, and for one way in
_FEWEST_SEEN = 3  # typical paths that enter a phase, from which their share is a better estimate than a climb
_SECONDS_PER_SITE = 1e-4
_BYTES_PER_SITE = 4000


@dataclass(frozen=True)
class Arrivals:
    """Rough chances of entering a phase, with some of the paths that do."""

    log_probability: float  # by the end; for an infinite end, within a few hundred updates
    log_rate: float  # for each unit of time, once the start is forgotten
    is_bound: bool  # no path got all the way, so these are upper bounds
    states: np.ndarray  # (n, sites)
    times: np.ndarray


def find_phases(
    process: Process,
    end: float,
    seed: int,
    weight: PathWeight = NO_WEIGHT,
    probes: Sequence[Probe] = (),
    concerns: Sequence[Concern] = (),
) -> Rounds[list[Phase]]:
    """Where else the process can stay until `end`, which may be infinite; the greatest effect on the weights first.

    With `concerns`, only the pieces of the lattice on which those depend are searched.
    """
    if has_one_phase(process):
        return []
    (result,) = yield [PhaseSearch(process, end, seed, weight, tuple(probes), tuple(concerns))]
    return from_arrays(result)


def chance_of(process: Process, phase: Phase, end: float, seed: int, until: Event | None = None) -> Rounds[Arrivals]:
    (result,) = yield [WayIn(process, end, seed, phase, until)]
    chances = (float(result["log_probability"]), float(result["log_rate"]))
    return Arrivals(*chances, bool(result["is_bound"]), result["states"], result["times"])


@dataclass(frozen=True, eq=False)
class _Search(StepwiseUnit):
    process: Process
    end: float
    seed: int

    @property
    def cost(self) -> float:
        return 0.2 + _SECONDS_PER_SITE * self.process.lattice.size

    @property
    def memory(self) -> int:
        return (64 << 20) + _BYTES_PER_SITE * self.process.lattice.size

    def _typical(self, until: Event | None) -> Steps[tuple["Walks", "Typical"]]:
        from hpcstoch.phases.typical import follow_typical, typical_count
        from hpcstoch.phases.walks import walks_and_starts

        count = typical_count(self.process.lattice.size)
        walks, drawn = yield from walks_and_starts(self.process, self.seed, self.label, count)
        return walks, (yield from follow_typical(walks, self.process, drawn, self.end, EFFORT, until))


@dataclass(frozen=True, eq=False)
class PhaseSearch(_Search):
    weight: PathWeight
    probes: tuple[Probe, ...]
    concerns: tuple[Concern, ...] = ()

    label = "search for other phases"

    def steps(self) -> Steps[Arrays]:
        from hpcstoch.phases.chances import with_lifetime
        from hpcstoch.phases.effects import with_effects
        from hpcstoch.phases.lasting import lasting_phases

        walks, typical = yield from self._typical(self.weight.until)
        found = yield from lasting_phases(walks, typical, concerned_sites(self.process, self.concerns))
        phases = []
        for phase in (yield from with_effects(walks, typical, found, self.end, self.weight, self.probes)):
            phases.append((yield from with_lifetime(walks, typical, phase, EFFORT / len(found), self.weight.until)))
        return to_arrays(sorted(phases, key=lambda phase: -phase.log_effect))


@dataclass(frozen=True, eq=False)
class WayIn(_Search):
    phase: Phase
    until: Event | None

    label = "search for the way into a phase"

    def steps(self) -> Steps[Arrays]:
        from hpcstoch.phases.ascent import Outcome
        from hpcstoch.phases.chances import ways_in

        walks, typical = yield from self._typical(self.until)
        climbs = yield from ways_in(walks, typical, self.phase, EFFORT, until=self.until)
        climbs = [climb for climb in climbs if climb.levels]
        inside = self.phase.overlaps(typical.states) >= self.phase.goal
        seen = (inside.any(axis=1) if self.until is None else inside[:, 0]).sum()
        seen = seen / len(inside) if seen >= _FEWEST_SEEN else 0.0
        logs = [-math.inf, *(climb.top.log_probability for climb in climbs)]
        log_probability = max(np.logaddexp.reduce(logs), math.log(seen) if seen else -math.inf)
        return {
            "log_probability": np.array(min(log_probability, 0.0)),
            "log_rate": np.array(logs[-1] - math.log(typical.times[-1] or 1.0)),
            "is_bound": np.array(not seen and any(climb.outcome is not Outcome.REACHED for climb in climbs)),
            "states": np.concatenate([typical.starts[:0], *(climb.top.states for climb in climbs)]),
            "times": np.concatenate([[], *(climb.top.times for climb in climbs)]),
        }
