"""The way forward from a start, with the readings at each record time."""

from typing import NamedTuple

import numpy as np

from hpcstoch.model.quantities import Pin
from hpcstoch.observables.evolution import Evolution
from hpcstoch.planning.protocol import Arrays, Slice
from hpcstoch.tensor.tebd.circuit import circuit_for, work_tilt
from hpcstoch.tensor.tebd.closed_start import InitialState
from hpcstoch.tensor.tebd.factors import EXCLUDED, whole_factors
from hpcstoch.tensor.tebd.foresight import Foresight
from hpcstoch.tensor.tebd.frame import FrameBands
from hpcstoch.tensor.tebd.grid import Grid
from hpcstoch.tensor.tebd.kernels.tables import Tape
from hpcstoch.tensor.tebd.layout import Layout
from hpcstoch.tensor.tebd.reading import Readings, rounding_of_steps
from hpcstoch.tensor.tebd.state import State
from hpcstoch.tensor.tebd.tally import CumulantTally, carried_order, is_tallied
from hpcstoch.tensor.tebd.timeline import Timeline

TAPE_SHARE = 8  # the states that are kept during a batch may take this many times the room of its tables


class RunSetting(NamedTuple):
    """What an evolution is to do, and how."""

    evolution: Evolution
    layout: Layout
    grid: Grid
    frame: FrameBands | None


class Forward:
    """Begins at a start, or goes on from what `saved` gave."""

    def __init__(self, setting: RunSetting, origin: InitialState | Arrays) -> None:
        evolution = self.evolution = setting.evolution
        tilt = evolution.tilt
        self._frame = setting.frame
        self.circuit = circuit_for(evolution.process.model, setting.layout, tilt)
        line = self.line = self.circuit.line
        self.order = carried_order(evolution)
        saved = None if isinstance(origin, InitialState) else origin
        if isinstance(origin, InitialState):
            self.state = origin.state.widened(complex if tilt.s.imag else float, self.order)
            self._initial = origin.frame
            if isinstance(tilt.until, Pin):  # it may have happened at the start
                ended = np.zeros((len(line.positions), line.d))
                ended[tilt.until.site, tilt.until.state] = EXCLUDED
                self._initial = origin.frame - line.band_of_sites(ended)
            self._unsettled = origin.unsettled
            self._tallied = np.zeros(tilt.order)
            self.step = self._row = 0
        else:
            self.state = State.restored(origin)
            self._initial = origin["initial"]
            self._unsettled = float(origin["unsettled"])
            self._tallied = origin["tallied"]
            self.step, self._row = map(int, origin["position"])
        self.readings = Readings(evolution, line, saved)
        self.timeline = Timeline(self.circuit, setting.grid, setting.frame, self._initial)
        self.foresight = Foresight(evolution, setting.layout, setting.grid, setting.frame, self.state.chi, saved)
        self._tally = CumulantTally(self.timeline) if is_tallied(evolution) else None

    def saved(self) -> Arrays:
        own = {"initial": self._initial, "tallied": self._tallied, "unsettled": np.array(self._unsettled)}
        own["position"] = np.array([self.step, self._row])
        own |= self._frame.saved() if self._frame else {}
        return own | self.state.saved() | self.readings.saved() | self.foresight.saved()

    def advance(self, allowed: int) -> Slice:
        """Take at most this many steps."""
        allowed -= self.foresight.advance(allowed)
        if self.foresight.finished and self.reads_all(allowed):
            return Slice(self.readings.arrays, finished=True)
        return Slice(self.saved(), finished=False, progress=self.step / self.timeline.steps)

    def reads_all(self, allowed: int) -> bool:
        times = self.evolution.times
        last = self.step + allowed
        while self._row < len(times):
            goal = self.timeline.reaches(times[self._row])
            if self.step == goal:
                self.read(self._row)
                self._row += 1
            elif self.step == last:
                return False
            else:
                self.take(min(goal, last))
        return True

    def take(self, last: int, tape: Tape | None = None) -> None:
        """One batch of the steps before this one. A tape with room for all of them gets the state before each sweep."""
        first, state = self.step, self.state
        last = self.timeline.batch_end(first, last, state.numbers // TAPE_SHARE if self._tally else 0)
        batch = self.timeline.forward(first, last, self.order, state.preserving)
        count = last - first
        tape = state.blank_tape(count if self._tally else 0) if tape is None else tape.part(0, 2 * count)
        state.evolve(self.circuit.wiring, batch.steps, batch.log_scale, tape)
        if self._tally:
            self._tallied = self._tallied + self._tally.gained(first, batch, tape)
        if first in self.timeline.inserted:
            time, factors = self.timeline.inserted[first]
            state.multiply(whole_factors(self.evolution.process, self.line, factors, time))
        self.step = last

    def read(self, row: int) -> None:
        time = self.evolution.times[row]
        owed, work = self.owed(time)
        later, of_later = self.foresight.at(row)
        tallied = None
        if self._tally:
            tallied = self._tallied + self._tally.owed(self.step, time, self.state, self.timeline.held(self.step))
        self.readings.read(row, self.state, owed + of_later, work, self.drift, later, tallied)

    def owed(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Two bands: ln of what turns the state into Q at this record time, and the work that is not yet counted."""
        held = self.timeline.held(self.step)
        work = self.circuit.work_band(self.circuit.work_levels(time) - held.work_levels)
        return -work_tilt(self.evolution.tilt) * work - held.frame, work

    @property
    def drift(self) -> float:
        sites = len(self.line.positions)
        return rounding_of_steps(sites, self.step) + sites * self._unsettled
