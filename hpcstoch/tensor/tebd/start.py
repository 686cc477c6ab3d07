"""The state at t = 0: in closed form, or by evolving the prelude of a stationary start until it has settled."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcstoch.model.model import COLDEST
from hpcstoch.model.process import Gibbs, Process, Stationary
from hpcstoch.model.quantities import Integral
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Slice
from hpcstoch.tensor.tebd.circuit import Circuit, circuit_for
from hpcstoch.tensor.tebd.course import frame_tables
from hpcstoch.tensor.tebd.frame import steady_estimate
from hpcstoch.tensor.tebd.grid import longest_step
from hpcstoch.tensor.tebd.kept import keep, recalled
from hpcstoch.tensor.tebd.kernels.tables import Steps
from hpcstoch.tensor.tebd.state import State, Storage

_SMALL = 2**17  # numbers; a larger start in closed form costs little beside its run, and is not worth the room
_SETTLED = 1e-11  # a change of local probabilities that is too small to matter, yet well above their rounding
_FIRST_STAGE = 32  # in coarsest steps; a steady drift then exceeds the change in one step by more than _JITTER
_GROWTH = 0.5  # each later stage is this share of all before it
_LONGEST = 2**15  # coarsest steps, after which a start that still moves is given up
_JITTER = 10.0  # a change within this many times that of one step is the truncation's noise
_LEVEL, _MOST_NOISE = 3.0, 1e-2  # noise is within this factor of the stage before's, and is never above this
_MOST_AT_ONCE = 2**16  # steps, which bounds the size of their schedule
_VISIBLE = 100.0  # the slowest jump must have had the time to cause this many times the change that is seen


class InitialState(NamedTuple):
    state: State  # normalised, and real
    frame: np.ndarray  # it is P·e^frame
    unsettled: float = 0.0  # a bound on how far the local probabilities are from their limit


def with_closed_start(process: Process) -> Process:
    """The process with a Gibbs start in place of a stationary one, if thermal moves alone lead to that."""
    model, betas = process.model, process.model.betas(0.0, before=True)
    thermal = model.thermal is not None and model.thermal.rate > 0 and not model.jumps
    if isinstance(process.start, Stationary) and thermal and betas.min() == betas.max() < COLDEST / 2:
        return replace(process, start=Gibbs())
    return process


def _closed_start(process: Process, circuit: Circuit, storage: Storage) -> InitialState:
    """A product or a Gibbs state. All weights but the zeros are left to the frame, so nothing is truncated."""
    sites, edges = process.start_log_weights()
    allowed = np.isfinite(sites)
    logs = circuit.line.band(np.where(allowed, sites, 0), edges)
    return _normalised(State.product(circuit, allowed, storage), circuit, -logs)


def _normalised(state: State, circuit: Circuit, frame: np.ndarray, unsettled: float = 0.0) -> InitialState:
    state.exponent, state.log_scale = 0, 0.0
    log = state.total(circuit.line, -frame).log
    state.log_scale = -log.real if abs(log.imag) < 1 else np.nan
    return InitialState(state, frame, unsettled)


class StartSettings(NamedTuple):
    process: Process
    quantity: Integral | None  # only that can widen the window
    supernodes: bool
    storage: Storage
    exponent: float | None  # of the prelude's frame, if it has one
    step: float  # of the prelude


def initial_state(settings: StartSettings, saved: Arrays | None, allowed: int) -> InitialState | Slice:
    """The start, or how far its prelude has come. It is the same for all tilts, and is kept for the next of them."""
    if (start := recalled(settings)) is not None:
        return start
    process, quantity, supernodes, storage, *_ = settings
    if closed := not isinstance(process.start, Stationary):
        start = _closed_start(process, circuit_for(process, PathWeight(quantity), supernodes), storage)
    elif (start := (prelude := Prelude(settings, saved)).advance(allowed)) is None:
        return Slice(prelude.saved(), finished=False)
    if not closed or start.state.numbers <= _SMALL:
        keep(settings, start)
    return start


class Prelude:
    """Runs in stages of growing length, after each of which the distributions of all windows are compared.

    Its fixed point has the time-step error of the main evolution, and is extrapolated along with it.
    """

    def __init__(self, settings: StartSettings, saved: Arrays | None) -> None:
        process, quantity, supernodes, storage, exponent, step = settings
        prelude = process.prelude()
        self._circuit = circuit = circuit_for(prelude, PathWeight(quantity), supernodes)
        self._frame = np.zeros_like(circuit.energy[0])
        if exponent is not None:
            self._frame = (exponent - 1) * steady_estimate(process, quantity)
        self._gates = circuit.gates(np.ones((1, 1)), np.array([step]))
        self._coarse = max(1, round(longest_step(process) / step))  # steps in a coarsest one
        rates = circuit.generator.rates(np.ones((1, 1)))[0]
        self._slowest = step * rates[rates > 0].min(initial=np.inf)
        if saved is not None:
            self._state, self._seen = State.restored(saved), saved["seen"]
            self._step, self._stage_end = map(int, saved["prelude"])
            return
        self._state, initial, _ = _closed_start(prelude, circuit, storage)
        self._evolve(1, initial)
        self._step, self._stage_end = 0, _FIRST_STAGE * self._coarse
        self._seen = np.stack([self._windows()] * 2)  # at the ends of the last two stages

    def saved(self) -> Arrays:
        return self._state.saved() | {"seen": self._seen, "prelude": np.array([self._step, self._stage_end])}

    def advance(self, allowed: int) -> InitialState | None:
        """Take about this many steps. Returns the start once it has settled, or has been given up."""
        while allowed > 0:
            count = min(allowed, self._stage_end - self._step, _MOST_AT_ONCE)
            self._evolve(count, self._frame)
            self._step, allowed = self._step + count, allowed - count
            if self._step == self._stage_end:
                if (unsettled := self._judge()) is not None:
                    return _normalised(self._state, self._circuit, self._frame, unsettled)
                self._stage_end += max(_FIRST_STAGE * self._coarse, int(_GROWTH * self._step))
        return None

    def _judge(self) -> float | None:
        """What may remain, or None if another stage is needed. Noise is left to the comparisons between values of χ."""
        earlier = self._windows()
        self._evolve(1, self._frame)
        now = self._windows()
        moved, moved_before = now - self._seen[1], self._seen[1] - self._seen[0]
        change, before, self._seen = np.abs(moved).max(), np.abs(moved_before).max(), np.stack([self._seen[1], now])
        if not np.isfinite(change):
            return 1.0
        erratic = change < _JITTER * np.abs(now - earlier).max() or np.vdot(moved, moved_before) < 0
        quiet = change < _SETTLED or (erratic and before / _LEVEL < change < min(before * _LEVEL, _MOST_NOISE))
        if quiet and self._slowest * self._step > _VISIBLE * max(change, _SETTLED):
            return min(change, _SETTLED)
        return None if self._step < _LONGEST * self._coarse else 1.0

    def _windows(self) -> np.ndarray:
        return self._state.total(self._circuit.line, -self._frame, marginals=True).windows

    def _evolve(self, count: int, frame: np.ndarray) -> None:
        """From this frame, into the prelude's own."""
        schedule = np.zeros((count, 3), np.int64)
        schedule[0, 2] = frame is not self._frame
        tables = frame_tables(self._circuit.line, np.stack([frame, self._frame]), self._state.preserving)[0]
        no_tilts = self._circuit.tilts(np.zeros((1, 1)))[0]
        self._state.evolve(self._circuit, Steps(schedule, self._gates, no_tilts, tables), 0.0)
