"""The chance of the observations that are still to come, from each configuration at a record time."""

import numpy as np

from hpcstoch.observables.evolution import Evolution
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.tebd.circuit import circuit_for
from hpcstoch.tensor.tebd.frame import FrameBands
from hpcstoch.tensor.tebd.grid import Grid, horizon
from hpcstoch.tensor.tebd.layout import Layout
from hpcstoch.tensor.tebd.mps import Mps
from hpcstoch.tensor.tebd.state import State
from hpcstoch.tensor.tebd.timeline import Timeline
from hpcstoch.tensor.tebd.way_back import go_back, turned


class Foresight:
    """One untilted evolution back from the last observation, which leaves a state at each record time before it."""

    def __init__(
        self, evolution: Evolution, layout: Layout, grid: Grid, frame: FrameBands | None, chi: int, saved: Arrays | None
    ) -> None:
        tilt = evolution.tilt
        self._times = [time for time in evolution.times if time < horizon(tilt, evolution.times[:1])]
        self._states: list[State] = []  # from the last of those times on; the last state may still be on its way
        self._step = 0
        if not self._times:
            return
        circuit = circuit_for(evolution.process.model, layout, PathWeight(inserted=tilt.inserted))
        nothing = np.zeros(circuit.line.band_shape)
        self._timeline = Timeline(circuit, grid, frame, nothing)
        end = tilt.inserted[-1][0]
        self._turn = self._timeline.reaches(end)
        if saved is None:
            self._states.append(turned(self._timeline, end, chi, nothing))
            self._step = self._turn
        else:
            self._step, count = map(int, saved["foresight"])
            self._states = [State.restored(saved, f"foresight.{number}.") for number in range(count)]

    @property
    def finished(self) -> bool:
        return len(self._states) == len(self._times) and (not self._times or self._step == self._goal)

    def saved(self) -> Arrays:
        arrays = {"foresight": np.array([self._step, len(self._states)])}
        for number, state in enumerate(self._states):
            arrays |= state.saved(f"foresight.{number}.")
        return arrays

    def advance(self, allowed: int) -> int:
        """Take at most this many steps, and return their number."""
        taken = 0
        while not self.finished and taken < allowed:
            if self._step == self._goal:
                self._states.append(self._states[-1].widened(float))
            first = max(self._goal, self._step - allowed + taken)
            go_back(self._states[-1], self._timeline, first, self._step, self._turn)
            taken += self._step - first
            self._step = first
        return taken

    def at(self, row: int) -> tuple[list[Mps], np.ndarray | float]:
        """As a product of factors and of e to the power of a band."""
        if row >= len(self._times):
            return [], 0.0
        state = self._states[len(self._times) - 1 - row]
        return [state.as_mps()], self._timeline.held(self._timeline.reaches(self._times[row]) + 1).frame

    @property
    def _goal(self) -> int:
        return self._timeline.reaches(self._times[-len(self._states)])
