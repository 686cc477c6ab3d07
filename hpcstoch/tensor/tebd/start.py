"""The state at t = 0: in closed form, or by evolving the prelude of a stationary start until it has settled."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcstoch.model.model import COLDEST
from hpcstoch.model.process import Gibbs, Process, Stationary
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Slice
from hpcstoch.tensor.tebd.circuit import circuit_for
from hpcstoch.tensor.tebd.closed_start import InitialState, closed_start
from hpcstoch.tensor.tebd.grid import longest_step
from hpcstoch.tensor.tebd.kept import keep, recalled
from hpcstoch.tensor.tebd.kernels.tables import Steps
from hpcstoch.tensor.tebd.layout import Layout
from hpcstoch.tensor.tebd.pair_approximation import steady_estimate
from hpcstoch.tensor.tebd.state import State, Storage
from hpcstoch.tensor.tebd.timeline import frame_tables

_SETTLED = 1e-11  # a change of local probabilities that is too small to matter, yet well above their rounding
_FIRST_STAGE = 32  # in coarsest steps; a steady drift then exceeds the change in one step by more than _JITTER
_GROWTH = 0.5  # each later stage is this share of all before it
_LONGEST = 2**15  # coarsest steps, after which a start that still moves is given up
_JITTER = 10.0  # a change within this many times that of one step is the truncation's noise
_STEADY_NOISE = 3.0  # noise is within this factor of the stage before's
_MOST_NOISE = 1e-2
_MOST_AT_ONCE = 2**16  # steps, which bounds the size of their schedule
_VISIBLE = 100.0  # the slowest jump must have had the time to cause this many times the change that is seen


def with_closed_start(process: Process) -> Process:
    """The process with a Gibbs start in place of a stationary one, if its rules are known to lead to that."""
    if not isinstance(process.start, Stationary):
        return process
    before = process.prelude().model
    betas = before.betas(0.0)
    if before.balanced and before.mixes_freely and betas.min() == betas.max() < COLDEST / 2:
        return replace(process, start=Gibbs())
    return process


class PreludeSettings(NamedTuple):
    process: Process
    layout: Layout
    storage: Storage
    exponent: float | None  # of the frame, if there is one
    step: float


def stationary_start(settings: PreludeSettings, saved: Arrays | None, allowed: int) -> InitialState | Slice:
    """The start, or how far its prelude has come. It is the same for all tilts, and is kept for the next of them."""
    if (start := recalled(settings)) is not None:
        return start
    prelude = Prelude(settings, saved)
    if (start := prelude.advance(allowed)) is None:
        return Slice(prelude.saved(), finished=False)
    keep(settings, start)
    return start


class Prelude:
    """Runs in stages of growing length, after each of which the distributions of all windows are compared.

    Its fixed point has the time-step error of the main evolution, and is extrapolated along with it.
    """

    def __init__(self, settings: PreludeSettings, saved: Arrays | None) -> None:
        process, layout, storage, exponent, step = settings
        prelude = process.prelude()
        circuit = self._circuit = circuit_for(prelude.model, layout, PathWeight())
        self._gates = circuit.gates(np.ones((1, 1)), np.array([step]))
        self._coarse = max(1, round(longest_step(process) / step))  # steps in a coarsest one
        rates = circuit.generator.rates(np.ones((1, 1)))[0]
        self._slowest = step * rates[rates > 0].min(initial=np.inf)
        if saved is not None:
            self._state = State.restored(saved)
            self._frame = saved["prelude_frame"]
            self._seen = saved["seen"]
            self._step, self._stage_end = map(int, saved["prelude"])
            return
        self._frame = np.zeros(circuit.line.band_shape)
        if exponent is not None:
            self._frame = (exponent - 1) * steady_estimate(prelude, layout)
        self._state, initial, _ = closed_start(prelude, layout, storage, self._frame)
        self._evolve(1, initial)
        self._step = 0
        self._stage_end = _FIRST_STAGE * self._coarse
        self._seen = np.stack([self._windows()] * 2)  # at the ends of the last two stages

    def saved(self) -> Arrays:
        own = {"seen": self._seen, "prelude": np.array([self._step, self._stage_end]), "prelude_frame": self._frame}
        return self._state.saved() | own

    def advance(self, allowed: int) -> InitialState | None:
        """Take about this many steps. Returns the start once it has settled, or has been given up."""
        while allowed > 0:
            count = min(allowed, self._stage_end - self._step, _MOST_AT_ONCE)
            self._evolve(count, self._frame)
            self._step += count
            allowed -= count
            if self._step == self._stage_end:
                if (unsettled := self._judge()) is not None:
                    return InitialState(self._normalised(), self._frame, unsettled)
                self._stage_end += max(_FIRST_STAGE * self._coarse, int(_GROWTH * self._step))
        return None

    def _judge(self) -> float | None:
        """What may remain, or None if another stage is needed. Noise is left to the comparisons between values of χ."""
        earlier = self._windows()
        self._evolve(1, self._frame)
        now = self._windows()
        moved = now - self._seen[1]
        moved_before = self._seen[1] - self._seen[0]
        self._seen = np.stack([self._seen[1], now])
        change = np.abs(moved).max()
        before = np.abs(moved_before).max()
        if not np.isfinite(change):
            return 1.0
        erratic = change < _JITTER * np.abs(now - earlier).max() or np.vdot(moved, moved_before) < 0
        noise = erratic and before / _STEADY_NOISE < change < min(before * _STEADY_NOISE, _MOST_NOISE)
        if (change < _SETTLED or noise) and self._slowest * self._step > _VISIBLE * max(change, _SETTLED):
            return min(change, _SETTLED)
        return None if self._step < _LONGEST * self._coarse else 1.0

    def _normalised(self) -> State:
        state = replace(self._state, exponent=0, log_scale=0.0)
        log = state.total(self._circuit.line, -self._frame).log
        return replace(state, log_scale=-log.real if abs(log.imag) < 1 else np.nan)

    def _windows(self) -> np.ndarray:
        return self._state.total(self._circuit.line, -self._frame, marginals=True).windows

    def _evolve(self, count: int, frame: np.ndarray) -> None:
        """From this frame, into the prelude's own."""
        schedule = np.zeros((count, 3), np.int64)
        schedule[0, 2] = frame is not self._frame
        tables = frame_tables(self._circuit.line, np.stack([frame, self._frame]), self._state.preserving)[0]
        no_tilts = self._circuit.tilts(np.zeros((1, 1)))[0]
        self._state.evolve(self._circuit.wiring, Steps(schedule, self._gates, no_tilts, tables), 0.0)
