"""The gradient of ln S by all values of the drives, from one evolution backwards.

S = ⟨L|Q⟩ at any time, where L is the probe evolved backwards. So its derivative by a gate is L after the gate times Q
before it. That is the derivative of the very steps that are taken, and not only of their limit. The forward states
are kept on a tape. If they do not all fit, the tape holds one stretch of steps at a time, and the others are evolved
again from their first states.
"""

import numpy as np

from hpcstoch.model.quantities import Work
from hpcstoch.operators.variations import Variations
from hpcstoch.planning.protocol import Arrays, Slice
from hpcstoch.tensor.tebd.circuit import work_tilt
from hpcstoch.tensor.tebd.closed_start import InitialState
from hpcstoch.tensor.tebd.factors import whole_factors
from hpcstoch.tensor.tebd.forward import TAPE_SHARE, Forward, RunSetting
from hpcstoch.tensor.tebd.kernels.tables import Tape
from hpcstoch.tensor.tebd.mps import Mps
from hpcstoch.tensor.tebd.reading import WeightedState, difference
from hpcstoch.tensor.tebd.size import TAPE_BYTES
from hpcstoch.tensor.tebd.state import State
from hpcstoch.tensor.tebd.way_back import turned

_PARTS = ("tensors", "bonds", "carry")


class ForwardAndBack(Forward):
    """The way back is taken once for each band of each probe; `_pass` counts those."""

    def __init__(self, setting: RunSetting, origin: InitialState | Arrays) -> None:
        super().__init__(setting, origin)
        evolution, circuit, steps = self.evolution, self.circuit, self.timeline.steps
        (self._time,) = evolution.times
        self._variations = Variations(circuit.generator, evolution.tilt.knots)
        self._s = work_tilt(evolution.tilt).real
        self._energy = circuit.line.entering(circuit.energy)
        probes = enumerate(evolution.probes)
        self._bands = [(index, band) for index, probe in probes for band in self.readings.bands(probe, self._time)]
        self._stretch = min(steps, max(TAPE_BYTES // (16 * self.state.numbers), int(np.sqrt(steps))))
        if isinstance(origin, InitialState):
            self._tape = self.state.blank_tape(2 * self._stretch, np.zeros)
            self._firsts = self.state.blank_tape(-(-steps // self._stretch), np.zeros)
            self._taped = steps - self._stretch
            self._pass = 0
            self._back = steps
            self._adjoint = self.state
            self._start_energy = self._energies(self.state.total(circuit.line, -origin.frame, marginals=True).windows)
            self._shares = np.zeros(len(self._bands))
        else:
            self._tape = self.state.on(*(origin[f"tape.{part}"] for part in _PARTS))
            self._firsts = self.state.on(*(origin[f"firsts.{part}"] for part in _PARTS))
            self._taped, self._pass, self._back = map(int, origin["return"])
            self._adjoint = State.restored(origin, "adjoint.")
            self._start_energy = origin["start_energy"]
            self._shares = origin["shares"]

    def saved(self) -> Arrays:
        own = {"start_energy": self._start_energy, "shares": self._shares}
        own["return"] = np.array([self._taped, self._pass, self._back])
        for part in _PARTS:
            own |= {f"tape.{part}": getattr(self._tape, part), f"firsts.{part}": getattr(self._firsts, part)}
        return super().saved() | self._adjoint.saved("adjoint.") | own

    def advance(self, allowed: int) -> Slice:
        steps, before = self.timeline.steps, self.step
        if not self.reads_all(allowed):
            return Slice(self.saved(), finished=False, progress=self.step / steps / (1 + 2 * len(self._bands)))
        allowed -= self.step - before
        while self._pass < len(self._bands):
            if allowed <= 0:
                done = 1 + 2 * (self._pass + 1 - self._back / steps)
                return Slice(self.saved(), finished=False, progress=done / (1 + 2 * len(self._bands)))
            if self._back == 0 or self._shares[self._pass] == 0:
                self._pass += 1
                self._back = steps
            else:
                allowed -= self._go_back(allowed)
        arrays = self.readings.arrays
        arrays["gradient_error"] = arrays["log_error"][:, :, None] * (1 + abs(self._s) + np.abs(arrays["gradient"]))
        return Slice(arrays, finished=True)

    def take(self, last: int, tape: Tape | None = None) -> None:
        index, first, end = self._stretch_of(self.step)
        if self.step == first:
            for part in _PARTS:
                getattr(self._firsts, part)[index] = getattr(self.state, part)[0]
        super().take(min(last, end), self._tape.part(2 * (self.step - first), None) if first == self._taped else None)

    def read(self, row: int) -> None:
        super().read(row)
        owed = self.owed(self._time)[0]
        shares = [np.empty(0)]
        for index, log in enumerate(self.readings.arrays["log_sum"][0]):
            bands = [owed + band for number, band in self._bands if number == index]
            totals = [WeightedState(self.line, self.state, band, self._factors(index)).total() for band in bands]
            shares.append(np.zeros(len(totals)) if np.isneginf(log.real) else difference(totals)[1].real)
        self._shares = np.concatenate(shares)

    def _factors(self, index: int) -> list[Mps]:
        return whole_factors(self.evolution.process, self.line, self.evolution.probes[index].factors, self._time)

    def _stretch_of(self, step: int) -> tuple[int, int, int]:
        """Its number, its first step and its end. They are counted from the last, which is thus a whole one."""
        index = (self.timeline.steps - 1 - step) // self._stretch
        end = self.timeline.steps - index * self._stretch
        return index, max(end - self._stretch, 0), end

    def _go_back(self, allowed: int) -> int:
        """One batch: forwards while the tape lacks the states, and else backwards. Returns its cost in steps."""
        index, first, _ = self._stretch_of(self._back - 1)
        if first != self._taped:
            for part in _PARTS:
                getattr(self.state, part)[0] = getattr(self._firsts, part)[index]
            self._taped = self.step = first
        if (before := self.step) < self._back:
            self.take(min(self._back, before + allowed))
            return self.step - before
        probe, band = self._bands[self._pass]
        last = self._back
        if last == self.timeline.steps:
            self._adjoint = turned(self.timeline, self._time, self.state.chi, band, self._factors(probe))
        earliest = max(first, last - allowed // 2 - 1)
        self._back = self.timeline.batch_start(earliest, last, 2 * self.state.numbers // TAPE_SHARE)
        kets = self._tape.part(2 * (self._back - first), 2 * (last - first))
        self.readings.arrays["gradient"][0, probe] += self._shares[self._pass] * self._gradient(self._back, last, kets)
        return 2 * (last - self._back)

    def _gradient(self, first: int, last: int, kets: Tape) -> np.ndarray:
        """Take these steps backwards, and return what they add."""
        from hpcstoch.tensor.tebd.kernels.adjoint import sensitivities

        circuit, variations, tilt = self.circuit, self._variations, self.evolution.tilt
        forward = self.timeline.forward(first, last)
        backward = self.timeline.backward(first, last, self.timeline.steps)
        bras = self.state.blank_tape(2 * (last - first))
        self._adjoint.evolve(circuit.wiring, backward.steps, 0.0, bras)
        by_gate = np.zeros((2, last - first, forward.steps.gates.shape[1], circuit.line.count, circuit.block))
        marginals = np.zeros((2, last - first, circuit.line.windows, circuit.line.count))
        sensitivities(kets, bras, circuit.wiring, forward.steps, by_gate[0], marginals[0])
        sensitivities(bras, kets, circuit.wiring, backward.steps, by_gate[1], marginals[1])  # the sweeps to the left
        kind = forward.steps.schedule[:, 0]
        by_gate = by_gate[0] + circuit.transposed(by_gate[1, ::-1])
        flows = circuit.by_coefficient(forward.levels[kind], forward.lengths[kind], by_gate)
        gradient = variations.along(forward.middles, tilt.s.real, flows)

        beginning, ending = self._energies(marginals[0]), self._energies(marginals[1])[::-1]
        if first == 0:
            gradient -= variations.at_start(self.evolution.process.start) @ (beginning[0] - self._start_energy)
        if self._s and isinstance(tilt.quantity, Work):  # the work is Σ E·Δu, and each u enters two differences
            reduced = tilt.quantity.reduced
            moved = np.einsum("svl,sl->v", variations.of_levels(forward.middles, False, reduced), beginning - ending)
            if first == 0:
                moved -= variations.of_levels(0.0, True, reduced) @ beginning[0]
            if last == self.timeline.steps:
                moved += variations.of_levels(self._time, False, reduced) @ ending[-1]
            gradient -= self._s * moved
        return gradient

    def _energies(self, windows: np.ndarray) -> np.ndarray:
        """The mean of what multiplies each level in E, from the windows' distributions."""
        return np.tensordot(windows, self._energy, ((-2, -1), (1, 2)))
