"""The steps of one evolution, numbered from 0, and the tables that the kernels need for any run of them.

Parameters are held at their value in the middle of each step. The work is then done between the steps, by exact
diagonal factors, and the error is even in the step. Before step i the state is Q·e^frame, with the work counted up to
the middle of step i − 1. A diagonal factor is applied to it by merely declaring another frame.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.tensor.tebd.circuit import Circuit
from hpcstoch.tensor.tebd.frame import EXCLUDED, Frame, pair_estimate, probe_log_weights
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
    """Nothing of a course depends on χ, and the tables of a short one cost as much as its steps."""

    def recalling(course: "Course", *arguments: int) -> Any:
        if (found := recalled(key := (method, course.identity, arguments))) is None:
            found = method(course, *arguments)
            if course.short:
                keep(key, found)
        return found

    return cast(F, recalling)


class Course:
    """The grid's steps, and a pause, a step of no length, wherever correlations or a condition have just been put in.

    The pause carries them along the whole line, so that the next true step truncates well.
    """

    def __init__(
        self, evolution: Evolution, circuit: Circuit, grid: Grid, frame: Frame | None, initial: np.ndarray
    ) -> None:
        self.circuit, self._initial, self._frame, tilt = circuit, initial, frame, evolution.tilt
        self.identity = evolution.process, tilt, evolution.times, grid, frame, circuit.supernodes
        self._estimate = None
        if frame is not None and grid.steps:
            self._estimate = pair_estimate(evolution.process, frame.tilt, frame.probe, frame.origin, evolution.times)
        earlier = tilt.earlier if tilt.since <= grid.edges[-1] else None
        pauses = sorted({0, int(np.searchsorted(grid.edges, tilt.since)) if earlier else 0})
        self._edges = np.insert(grid.edges, pauses, grid.edges[pauses])
        self._counts = np.insert(grid.counts, pauses, 1)
        self._first = np.append(0, np.cumsum(self._counts))
        self._lengths = np.diff(self._edges) / self._counts
        self.steps = int(self._first[-1])
        self._of_gates = circuit.gate_numbers * (tilt.order + 1) ** 2  # the numbers in one step's tables
        self._of_frame = 3 * circuit.line.windows * circuit.line.count
        self.short = (self.steps - 1) * (self._of_gates + self._of_frame) <= _BATCH_NUMBERS
        self._condition = None  # the step before which it is put in, and the logarithm of its weight
        if earlier:
            logs = probe_log_weights(evolution.process, Probe(pins=(earlier,)), EXCLUDED)
            self._condition = self.reaches(tilt.since), circuit.line.band(logs)

    def reaches(self, time: float) -> int:
        """The number of steps after which this edge of the grid is first reached."""
        return int(self._first[np.searchsorted(self._edges, time)])

    def batch_end(self, first: int, last: int, numbers: int = 0) -> int:
        """How far towards `last` one batch can go, if each step needs this many numbers besides its tables."""
        if self._condition is not None and first < self._condition[0]:
            last = min(last, self._condition[0])
        end = min(last, first + 1 + _BATCH_NUMBERS // (numbers + self._of_gates + self._of_frame))
        if end == last or numbers:
            return end
        # Where many steps share each frame, many more fit.
        middles = self.times(np.arange(first, min(last, first + _BATCH_NUMBERS // (2 * self._of_gates))))[0]
        frames = np.cumsum(_differs(self._places(middles)[:, None]))
        return max(end, first + int(np.searchsorted(frames, _BATCH_NUMBERS // (2 * self._of_frame), side="right")))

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
            held = Held(self.circuit.work_levels(0.0, before=True), self._initial)
        else:
            middles, lengths = self.times(np.array([step - 1]))
            held = Held(self._work_levels(middles, lengths)[1][0], self._bands(self._places(middles))[0])
        if self._condition is not None and step == self._condition[0]:
            return held._replace(frame=held.frame - self._condition[1])
        return held

    @_kept_if_short
    def forward(self, first: int, last: int, order: int = 0, preserving: bool = False) -> StepBatch:
        return self._batch(*self.times(np.arange(first, last)), self.held(first), order, 1, preserving)

    def backward(self, first: int, last: int, order: int = 0) -> StepBatch:
        """The transposes of these steps, from the last to the first. They act on L·e^−frame."""
        held = self.held(min(last + 1, self.steps))
        return self._batch(*self.times(np.arange(first, last)[::-1]), held._replace(frame=-held.frame), order, -1)

    def turning(self, time: float, probe: np.ndarray, order: int = 0) -> StepBatch:
        """The pause with which the way back begins. It turns a state of ones into a probe, given as a band."""
        held = Held(self.circuit.work_levels(time), -probe)
        return self._batch(self.times(np.array([self.steps - 1]))[0], np.zeros(1), held, order, -1)

    def _batch(
        self, middles: np.ndarray, lengths: np.ndarray, held: Held, order: int, sign: int, preserving: bool = False
    ) -> StepBatch:
        circuit, levels = self.circuit, self.circuit.levels(middles)
        starts, ends = self._work_levels(middles, lengths)
        changes = sign * (starts - np.vstack([held.work_levels, ends[:-1]]))
        new = _differs(np.column_stack([levels, lengths]))
        new[1:] |= new[:-1].copy()  # a kind also tells the step before, and so the work between them
        kind = np.cumsum(new) - 1
        levels, lengths, changes = levels[new], lengths[new], changes[new]
        gates = circuit.gates(levels, lengths, order, (ends - starts)[new] if circuit.supernodes else None)
        gates = gates if sign > 0 else circuit.transposed(gates)
        tilts, log_scales = circuit.tilts(changes, order)
        places = self._places(middles)
        moves = _differs(places[:, None])
        frames = np.concatenate([held.frame[None], sign * self._bands(places[moves])])
        tables, log_scale = frame_tables(circuit.line, frames, preserving)
        steps = Steps(np.column_stack([kind, np.cumsum(moves) - 1, moves]), gates, tilts, tables)
        return StepBatch(steps, log_scale + log_scales[kind].sum(), middles, levels, lengths, changes, frames)

    def _work_levels(self, middles: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As each step begins and as it ends. They differ only for supernodes, whose gates do work."""
        if not self.circuit.supernodes:
            return (self.circuit.work_levels(middles),) * 2
        inside = lengths * (0.5 - 1e-12) - 2 * np.spacing(middles) * (lengths > 0)  # clear of a jump at either end
        return self.circuit.work_levels(middles - inside), self.circuit.work_levels(middles + inside)

    def _places(self, middles: np.ndarray) -> np.ndarray:
        return np.zeros(len(middles)) if self._estimate is None else self._estimate.places(middles)

    def _bands(self, places: np.ndarray) -> np.ndarray:
        if self._estimate is None or self._frame is None:
            return np.zeros((len(places), *self._initial.shape))
        return self._estimate.bands(places, self._frame.exponent)


def frame_tables(line: WindowedLine, frames: np.ndarray, preserving: bool) -> tuple[np.ndarray, float]:
    """`Steps.frames` for all of these bands but the first, and the logarithm of the scale that they lack."""
    inside, entering = line.inside(frames[1:]), line.entering(np.diff(frames, axis=0))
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
