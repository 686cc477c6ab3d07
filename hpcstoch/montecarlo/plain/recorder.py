"""From starts to samples."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import ENERGY, Pin
from hpcstoch.montecarlo.plain.sample import Followed, Sample
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.paths import ANY_CHANGE, direct_pays, effort, run_paths


class Recorder:
    """Runs the paths of one process, and reads what is `followed` at the record times and at its own."""

    def __init__(self, process: Process, times: Sequence[float] | np.ndarray, followed: Followed) -> None:
        self.followed = followed
        self.times = np.array(sorted({*times, *followed.times}), float)
        quantities = followed.quantities + (ENERGY,) * followed.scored
        guides = () if followed.scored else None
        self.dynamics = Dynamics(process.lattice, process.model, quantities, followed.events, guides)
        self._marked = [event.state if isinstance(event, Pin) else ANY_CHANGE for event in followed.marked]

    @property
    def entries(self) -> int:
        """The numbers that are read from one path."""
        dynamics = self.dynamics
        of_sites = dynamics.lattice.size * (self.followed.states + len(self._marked))
        slopes = 2 * len(dynamics.model.breaks()) * dynamics.basis.size * self.followed.scored
        return len(self.times) * (of_sites + (1 + len(dynamics.quantities)) * (1 + slopes))

    def direct_pays(self, sample: Sample) -> bool:
        """Whether paths like these are quicker with all sites attempted alike."""
        return not self._marked and direct_pays(self.dynamics, self.times, sample.jumps / len(sample.starts))

    def effort(self, sample: Sample) -> float:
        """Of one path like these, by the quicker method."""
        return effort(self.dynamics, self.times, sample.jumps / len(sample.starts), self.direct_pays(sample))

    def run(
        self,
        starts: np.ndarray,
        stream: np.ndarray,
        direct: bool = False,
        with_states: bool = False,
        *,
        since: np.ndarray | None = None,
        until: np.ndarray | None = None,
    ) -> Sample:
        """The arguments are those of `run_paths`."""
        dynamics = self.dynamics
        scored = self.followed.scored
        paths = run_paths(
            dynamics,
            starts,
            self.times,
            stream,
            with_states=with_states or self.followed.states,
            since=since,
            until=until,
            marked=self._marked,
            scored=scored,
            direct=direct,
        )
        with_slopes = [None, *dynamics.quantities] if scored else []
        return Sample(
            times=self.times,
            starts=starts,
            ended=paths.ended,
            states=paths.states,
            quantities={quantity: paths.values[..., number] for number, quantity in enumerate(dynamics.quantities)},
            passage={event: paths.passage[:, number] for number, event in enumerate(dynamics.events)},
            marks={event: paths.marks[:, :, number] for number, event in enumerate(self.followed.marked)},
            slopes={quantity: paths.slopes[:, :, number] for number, quantity in enumerate(with_slopes)},
            jumps=int(paths.jumps.sum()),
        )
