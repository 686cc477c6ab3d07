"""The way forward from a start, with the readings at each record time."""

import numpy as np

from hpcstoch.kernels.tebd.tables import Tape
from hpcstoch.measure.evolution import Evolution
from hpcstoch.planning.protocol import Arrays, Slice
from hpcstoch.problem.quantities import Pin
from hpcstoch.solvers.tebd.circuit import circuit_for
from hpcstoch.solvers.tebd.course import Course
from hpcstoch.solvers.tebd.cumulants import Tally, carried_order, is_tallied
from hpcstoch.solvers.tebd.frame import EXCLUDED, Frame, is_untilted
from hpcstoch.solvers.tebd.grid import Grid
from hpcstoch.solvers.tebd.readings import Moment, blank_readings, read
from hpcstoch.solvers.tebd.start import Start
from hpcstoch.solvers.tebd.state import State

TAPE_SHARE = 8  # the states that are kept during a batch may take this many times the room of its tables


class Forward:
    """Begins at a start, or goes on from what `saved` gave."""

    def __init__(
        self, evolution: Evolution, grid: Grid, frame: Frame | None, supernodes: bool, origin: Start | Arrays
    ) -> None:
        self.evolution, tilt = evolution, evolution.tilt
        self.circuit = circuit = circuit_for(evolution.process, tilt, supernodes)
        self._order = carried_order(evolution, supernodes)
        if isinstance(origin, Start):
            self.state = origin.state.widened(complex if tilt.s.imag else float, self._order)
            if not is_untilted(frame) or tilt.s.imag:
                self.state.partners = self.state.partners[:0]
            self._initial, self._unsettled = origin.frame, origin.unsettled
            if isinstance(tilt.until, Pin):  # it may have happened at the start
                ended = np.zeros((len(circuit.line.positions), circuit.line.d))
                ended[tilt.until.site, tilt.until.state] = EXCLUDED
                self._initial = origin.frame - circuit.line.band(ended)
            self.step = self._row = 0
            self._tallied, self.readings = np.zeros(tilt.order), blank_readings(evolution, circuit)
        else:
            self.state, self._initial, self._tallied = State.restored(origin), origin["initial"], origin["tallied"]
            (self.step, self._row), self._unsettled = map(int, origin["position"]), float(origin["unsettled"])
            self.readings = {name[5:]: np.array(array) for name, array in origin.items() if name.startswith("read.")}
        self.course = Course(evolution, circuit, grid, frame, self._initial)
        self._tally = Tally(circuit, self.course) if is_tallied(evolution, supernodes) else None

    def saved(self) -> Arrays:
        own = {"initial": self._initial, "tallied": self._tallied, "unsettled": np.array(self._unsettled)}
        own["position"] = np.array([self.step, self._row])
        return self.state.saved() | own | {f"read.{name}": array for name, array in self.readings.items()}

    def advance(self, allowed: int) -> Slice:
        """Take at most this many steps."""
        if self.reads_all(allowed):
            return Slice(self.readings, finished=True)
        return Slice(self.saved(), finished=False, progress=self.step / self.course.steps)

    def reads_all(self, allowed: int) -> bool:
        times, last = self.evolution.times, self.step + allowed
        while self._row < len(times):
            goal = self.course.reaches(times[self._row])
            if self.step == goal:
                self.read()
            elif self.step == last:
                return False
            else:
                self.take(min(goal, last))
        return True

    def take(self, last: int, tape: Tape | None = None) -> None:
        """One batch of the steps before this one. A tape with room for all of them gets the state before each sweep."""
        last = self.course.batch_end(self.step, last, self.state.numbers // TAPE_SHARE if self._tally else 0)
        batch, count = self.course.forward(self.step, last, self._order, self.state.preserving), last - self.step
        tape = self.state.blank_tape(count if self._tally else 0) if tape is None else tape.part(0, 2 * count)
        self.state.evolve(self.circuit, batch.steps, batch.log_scale, tape)
        if self._tally:
            self._tallied = self._tallied + self._tally.gained(self.step, batch, tape)
        self.step = last

    def read(self) -> None:
        held, time = self.course.held(self.step), self.evolution.times[self._row]
        tallied = self._tallied + self._tally.owed(self.step, time, self.state, held) if self._tally else None
        moment = Moment(self._row, self.step, self.state, held, self._unsettled, tallied)
        read(self.readings, self.evolution, self.circuit, moment)
        self._row += 1
