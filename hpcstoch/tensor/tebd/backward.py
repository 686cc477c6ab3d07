"""A sum from the other end: the probe is evolved back to t = 0, and meets the start there.

A tilt can favour paths that are a relaxation played backwards, as when a cold magnet is made to end in its metastable
phase. Forwards, their weight is still tiny when the cuts must choose what to keep, and no frame is known well enough
to make up for that. Backwards, and times the steady state, they are the typical paths of a plain relaxation.
"""

import numpy as np

from hpcstoch.model.process import Stationary
from hpcstoch.model.quantities import AllIn
from hpcstoch.observables.formula import Source
from hpcstoch.operators.path_weight import Excess
from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.tebd.circuit import work_tilt
from hpcstoch.tensor.tebd.closed_start import InitialState, start_weights
from hpcstoch.tensor.tebd.factors import EXCLUDED, not_all_in, whole_factors
from hpcstoch.tensor.tebd.forward import Forward, RunSetting
from hpcstoch.tensor.tebd.reading import WeightedState
from hpcstoch.tensor.tebd.state import State
from hpcstoch.tensor.tebd.way_back import go_back, turned


def can_be_reversed(sources: tuple[Source, ...], times: tuple[float, ...]) -> bool:
    """Whether this evolution gives all that is asked of these sums."""
    for source in sources:
        tilt, probe = source.tilt, source.probe
        if probe.moments or probe.marginals or probe.a.imag or tilt.knots:
            return False
        if any(isinstance(factor, Excess) for _, factor in tilt.inserted):
            return False
    return len(times) == 1


class Backward(Forward):
    """For one time and one probe. `state` stays the start, and `step` counts from the record time."""

    def __init__(self, setting: RunSetting, origin: InitialState | Arrays) -> None:
        super().__init__(setting, origin)
        (self._time,) = self.evolution.times
        self._turn = max(self.timeline.reaches(self._time), 1)
        self._back: State | None = None
        if not isinstance(origin, InitialState) and "back.d" in origin:
            self._back = State.restored(origin, "back.")

    def saved(self) -> Arrays:
        return super().saved() | (self._back.saved("back.") if self._back else {})

    def reads_all(self, allowed: int) -> bool:
        (probe,) = self.evolution.probes
        if not (bands := self.readings.bands(probe, self._time)):
            return True
        if self._back is None:
            until = self.evolution.tilt.until
            later, of_later = self.foresight.at(0)
            factors = later + whole_factors(self.evolution.process, self.line, probe.factors, self._time)
            factors += [not_all_in(self.line, until.state)] if isinstance(until, AllIn) else []
            self._back = turned(self.timeline, self._time, self.state.chi, bands[0] + of_later, factors, self.order)
        last = self._turn - self.step
        first = max(last - allowed, 0)
        go_back(self._back, self.timeline, first, last, self._turn)
        self.step = self._turn - first
        if first == 0:
            self._meet_start(self._back)
        return first == 0

    def _meet_start(self, back: State) -> None:
        process, line = self.evolution.process, self.line
        before, after = self.timeline.held(0), self.timeline.held(1)
        work = self.circuit.work_band(after.work_levels - before.work_levels)
        logs = after.frame - before.frame - work_tilt(self.evolution.tilt) * work
        if isinstance(process.start, Stationary) or process.start.numbers is not None:
            start = self.state.widened(self.state.carry.dtype.type)
            both = WeightedState(line, back, logs, [start.as_mps()])
        else:
            allowed = start_weights(process, line.layout).allowed[line.positions]
            back.log_scale += self.state.log_scale
            both = WeightedState(line, back, logs + line.band_of_sites(np.where(allowed, 0.0, EXCLUDED)))
        self.readings.read_probe(0, 0, [both], back.logs, work, self.drift)
