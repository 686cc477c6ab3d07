"""The steps of one evolution, numbered from 0, and the tables that the kernels need for any run of them.

Parameters are held at their value in the middle of each step. The work is then done between the steps, by exact
diagonal factors, and the error is even in the step. Before step i the state is Q·e^frame, with the work counted up to
the middle of step i − 1. A diagonal factor is applied to it by merely declaring another frame.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple, cast

import numpy as np

from hpcstoch.operators.path_weight import Factor
from hpcstoch.tensor.tebd.circuit import Circuit
from hpcstoch.tensor.tebd.factors import site_factors
from hpcstoch.tensor.tebd.frame import FrameBands
from hpcstoch.tensor.tebd.grid import Grid
from hpcstoch.tensor.tebd.kept import F, keep, recalled
from hpcstoch.tensor.tebd.kernels.tables import Steps
from hpcstoch.tensor.tebd.line import WindowedLine, row_maxima

_BATCH_NUMBERS = 2**18  # in the tables of the steps that are prepared at once, which then stay in the processor's cache


class Held(NamedTuple):
    """What a state owes."""

    work_levels: np.ndarray  # up to which the work has been counted
    frame: np.ndarray  # a band: the logarithm of the factor by which the state exceeds the distribution


class StepBatch(NamedTuple):
    """Consecutive steps. Those that are alike share a kind, and with it their gates."""

    steps: Steps
    log_scale: float  # that the tables lack
    middles: np.ndarray  # (steps,)
    levels: np.ndarray  # (kinds, levels)
    lengths: np.ndarray  # (kinds,)
    changes: np.ndarray  # (kinds, levels): of the work levels, as the step begins
    frames: np.ndarray  # bands: the one before the first step, and then those of `steps`


def _kept_if_short(method: F) -> F:
    """Nothing of a timeline depends on χ, and the tables of a short one cost as much as its steps."""

    def recalling(timeline: "Timeline", *arguments: int) -> Any:
        if timeline.identity is None:
            return method(timeline, *arguments)
        key = method, timeline.identity, arguments
        if (found := recalled(key)) is None:
            found = method(timeline, *arguments)
            keep(key, found)
        return found

    return cast(F, recalling)


class Timeline:
    """The grid's steps, and a pause, a step of no length, at the start and wherever factors are inserted.

    A pause takes in the new correlations along the whole line, so that the next true step truncates well. It multiplies
    by the factors of single sites itself. Any others are for whoever takes the step, once it is over.
    """

    def __init__(self, circuit: Circuit, grid: Grid, frame: FrameBands | None, initial: np.ndarray) -> None:
        """`initial` is the frame of the start."""
        self.circuit = circuit
        self._initial = initial
        self._frame = frame
        tilt = circuit.tilt
        inserted = defaultdict(list)
        for time, factor in tilt.inserted:
            if time <= grid.edges[-1]:
                inserted[time].append(factor)
        pauses = np.searchsorted(grid.edges, sorted({0.0, *inserted}))
        self._edges = np.insert(grid.edges, pauses, grid.edges[pauses])
        self._counts = np.insert(grid.counts, pauses, 1)
        self._first = np.append(0, np.cumsum(self._counts))
        self._lengths = np.diff(self._edges) / self._counts
        self.steps = int(self._first[-1])
        # By the number of their pause: the time and the factors.
        self.inserted: dict[int, tuple[float, list[Factor]]] = {
            self._arrives(time): (time, factors) for time, factors in inserted.items()
        }
        self._of_gates = circuit.gate_numbers * (tilt.order + 1) ** 2  # the numbers in one step's tables
        self._of_frame = 3 * circuit.line.windows * circuit.line.count
        self.identity: Hashable = None  # of one whose tables are worth keeping
        if (self.steps - 1) * (self._of_gates + self._of_frame) <= _BATCH_NUMBERS:
            frames = hash(initial.tobytes()), frame and (frame.estimate.fingerprint, frame.exponent)
            self.identity = circuit.generator.model, circuit.line.layout, tilt, grid, frames

    def reaches(self, time: float) -> int:
        """The number of steps after which this edge of the grid is reached, and its factors are in."""
        step = self._arrives(time)
        return step + (step in self.inserted)

    def batch_end(self, first: int, last: int, numbers: int = 0) -> int:
        """How far towards `last` one batch can go, if each step needs this many numbers besides its tables."""
        if first in self.inserted:
            return first + 1
        last = min([last, *(pause for pause in self.inserted if pause > first)])
        end = min(last, first + self._batch_size(numbers))
        if end == last or numbers:
            return end
        # Where many steps share each frame, many more fit.
        middles = self.times(np.arange(first, min(last, first + _BATCH_NUMBERS // (2 * self._of_gates))))[0]
        frames = np.cumsum(_differs(self._moments(middles)[:, None]))
        return max(end, first + int(np.searchsorted(frames, _BATCH_NUMBERS // (2 * self._of_frame), side="right")))

    def batch_start(self, first: int, last: int, numbers: int = 0) -> int:
        """The same for a batch that goes backwards, from `last` towards `first`."""
        if last - 1 in self.inserted:
            return last - 1
        return max(first, last - self._batch_size(numbers), *(pause + 1 for pause in self.inserted if pause < last))

    def times(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the length of these steps. A pause borrows the middle of the next step, if there is one."""
        lengths = self._lengths[np.searchsorted(self._first, steps, side="right") - 1]
        steps = np.minimum(steps + (lengths == 0), self.steps - 1)
        segment = np.searchsorted(self._first, steps, side="right") - 1
        return self._edges[segment] + (steps - self._first[segment] + 0.5) * self._lengths[segment], lengths

    @_kept_if_short
    def held(self, step: int) -> Held:
        """Before this step."""
        if step == 0:
            return Held(self.circuit.work_levels(0.0, before=True), self._initial)
        middles = self.times(np.array([step - 1]))[0]
        return Held(self.circuit.work_levels(middles)[0], self._bands(self._moments(middles))[0])

    @_kept_if_short
    def forward(self, first: int, last: int, order: int = 0, preserving: bool = False) -> StepBatch:
        held = self.held(first)
        held = held._replace(frame=held.frame - self._site_factors(first))
        return self._batch(*self.times(np.arange(first, last)), held, order, 1, preserving)

    def backward(self, first: int, last: int, turn: int, order: int = 0) -> StepBatch:
        """The transposes of these steps, from the last to the first, on a way back that began after `turn` steps.

        They act on L·e^−frame, and leave it in the frame that is `held` after the step `first`.
        """
        held = self.held(min(last + 1, turn))
        held = held._replace(frame=-held.frame - self._site_factors(last - 1))
        return self._batch(*self.times(np.arange(first, last)[::-1]), held, order, -1)

    def turning(self, time: float, probe: np.ndarray, order: int = 0) -> StepBatch:
        """The pause with which a way back begins. It turns a state of ones into a probe, given as a band."""
        held = Held(self.circuit.work_levels(time), -probe)
        middles = self.times(np.array([max(self.reaches(time), 1) - 1]))[0]
        return self._batch(middles, np.zeros(1), held, order, -1)

    def _arrives(self, time: float) -> int:
        return int(self._first[np.searchsorted(self._edges, time)])

    def _batch_size(self, numbers: int) -> int:
        return 1 + _BATCH_NUMBERS // (numbers + self._of_gates + self._of_frame)

    def _site_factors(self, step: int) -> np.ndarray | float:
        return site_factors(self.circuit.line, self.inserted[step][1]) if step in self.inserted else 0.0

    def _batch(
        self, middles: np.ndarray, lengths: np.ndarray, held: Held, order: int, sign: int, preserving: bool = False
    ) -> StepBatch:
        circuit = self.circuit
        levels = circuit.levels(middles)
        changes = sign * np.diff(circuit.work_levels(middles), axis=0, prepend=held.work_levels[None])
        new = _differs(np.column_stack([levels, lengths]))
        new[1:] |= new[:-1].copy()  # a kind also tells the step before, and so the work between them
        kind = np.cumsum(new) - 1
        levels, lengths, changes = levels[new], lengths[new], changes[new]
        gates = circuit.gates(levels, lengths, order)
        gates = gates if sign > 0 else circuit.transposed(gates)
        tilts, log_scales = circuit.tilts(changes, order)
        moments = self._moments(middles)
        moves = _differs(moments[:, None])
        frames = np.concatenate([held.frame[None], sign * self._bands(moments[moves])])
        tables, log_scale = frame_tables(circuit.line, frames, preserving)
        steps = Steps(np.column_stack([kind, np.cumsum(moves) - 1, moves]), gates, tilts, tables)
        return StepBatch(steps, log_scale + log_scales[kind].sum(), middles, levels, lengths, changes, frames)

    def _moments(self, middles: np.ndarray) -> np.ndarray:
        return np.zeros(len(middles)) if self._frame is None else self._frame.estimate.moments(middles)

    def _bands(self, moments: np.ndarray) -> np.ndarray:
        return np.zeros((len(moments), *self._initial.shape)) if self._frame is None else self._frame.bands(moments)


def frame_tables(line: WindowedLine, frames: np.ndarray, preserving: bool) -> tuple[np.ndarray, float]:
    """`Steps.frames` for all of these bands but the first, and the logarithm of the scale that they lack."""
    inside = line.inside(frames[1:])
    entering = line.entering(np.diff(frames, axis=0))
    peaks = row_maxima(entering)
    tables = np.empty((len(inside), 5 if preserving else 3, *inside.shape[1:]))
    inside -= inside[:, :, :1]
    np.exp(inside, out=tables[:, 0])
    np.divide(1.0, tables[:, 0], out=tables[:, 1])
    np.multiply(np.exp(entering - peaks), tables[:, 1], out=tables[:, 2])
    if preserving:
        ends = line.at_ends(frames[1:])
        np.exp(ends[..., :1] - ends, out=tables[:, 3:])
    return tables, float(peaks.sum())


def _differs(rows: np.ndarray) -> np.ndarray:
    """Whether each row differs from the one before; the first does."""
    return np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
