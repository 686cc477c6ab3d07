"""Cumulants from series in ε, and the tally that saves carrying their highest order.

Where paths and end states are all weighted alike, ln⟨e^{εX}⟩ grows in each step by the mean of what X gains, under the
weight e^{εX}. That mean is already of first order in ε, so the state is needed to one order less: for ⟨X⟩, just the
plain distribution.
"""

import math

import numpy as np

from hpcstoch.kernels.tebd.tables import Tape
from hpcstoch.measure.evolution import Evolution
from hpcstoch.problem.quantities import Work
from hpcstoch.solvers.tebd.circuit import Circuit
from hpcstoch.solvers.tebd.course import Batch, Course, Held
from hpcstoch.solvers.tebd.exponential import powers
from hpcstoch.solvers.tebd.state import State


def is_tallied(evolution: Evolution, supernodes: bool) -> bool:
    tilt = evolution.tilt
    plain = not (supernodes or tilt.s or tilt.until or any(probe.a or probe.pins for probe in evolution.probes))
    return plain and tilt.order > 0


def carried_order(evolution: Evolution, supernodes: bool) -> int:
    """The order of the derivatives that the state holds."""
    return evolution.tilt.order - is_tallied(evolution, supernodes)


def exponential_series(x: np.ndarray, order: int) -> np.ndarray:
    """The coefficients of e^{εx} − 1 from ε on, along a new last axis."""
    return np.stack(list(powers(x, order))[1:], axis=-1)


def collected(totals: np.ndarray) -> np.ndarray:
    """Σ totals[…, n, k]·ε^{n + k}, to the order of the largest n."""
    series, terms = totals[..., 0].copy(), totals.shape[-2]
    for k in range(1, totals.shape[-1]):
        series[..., k:] += totals[..., : terms - k, k]
    return series


def quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Of series along the last axis. The bottom one may be shorter."""
    result = top / bottom[..., :1]
    for n in range(1, top.shape[-1]):
        for k in range(1, min(n + 1, bottom.shape[-1])):
            result[..., n] -= result[..., n - k] * bottom[..., k] / bottom[..., 0]
    return result


def logarithm(series: np.ndarray) -> np.ndarray:
    """The coefficients of ln(series) from ε on, by integrating series′/series."""
    n = np.arange(1, series.shape[-1])
    return quotient(series[..., 1:] * n, series) / n


def cumulants_of(coefficients: np.ndarray) -> np.ndarray:
    """From those of ln⟨e^{εX}⟩, from ε on."""
    return coefficients * [math.factorial(n + 1) for n in range(len(coefficients))]


class Tally:
    """The work gains ln⟨e^{εΔE}⟩ between steps. Counts and integrals gain their flows, by the trapezoid rule."""

    def __init__(self, circuit: Circuit, course: Course) -> None:
        self._circuit, self._course, self._order = circuit, course, circuit.tilt.order
        self._is_work = isinstance(circuit.tilt.quantity, Work)

    def gained(self, first: int, batch: Batch, tape: Tape) -> np.ndarray:
        """The coefficients that are added as each step of a batch begins, in all; the tape has the states then."""
        from hpcstoch.kernels.tebd.sums import weighted_sums

        kind, frame, moves = batch.steps.schedule.T
        if self._is_work:
            series = self._work(batch.changes)
        else:
            halves = np.concatenate([self._last_half(first), self._halves(batch.levels, batch.lengths)])
            series = halves[1:] + halves[:-1]
        weights = self._circuit.line.weights(-batch.frames)[0].astype(tape.carry.dtype)
        totals = np.zeros((len(kind), self._order + 1, tape.carry.shape[1]), tape.carry.dtype)
        chosen = np.column_stack([frame + 1 - moves, kind])
        weighted_sums(
            tape,
            chosen,
            weights,
            np.ascontiguousarray(series),
            self._is_work,
            totals,
            np.zeros((0, 0), tape.carry.dtype),
        )
        return self._gain(totals).sum(axis=0)

    def owed(self, step: int, time: float, state: State, held: Held) -> np.ndarray:
        """What is still to be added at this time, which is reached after this many steps."""
        changes = self._circuit.work_levels(time) - held.work_levels
        series = self._work(changes[None]) if self._is_work else self._last_half(step)
        return self._gain(state.total(self._circuit.line, -held.frame, series[0], self._is_work).series)

    def _gain(self, totals: np.ndarray) -> np.ndarray:
        mean = quotient(collected(totals), totals[..., 0, :])
        return logarithm(mean) if self._is_work else mean[..., 1:]

    def _work(self, changes: np.ndarray) -> np.ndarray:
        work = np.einsum("sl,clr->scr", changes, self._circuit.work)
        return exponential_series(work, self._order).take(self._circuit.tilt_class, axis=1)

    def _halves(self, levels: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        return self._circuit.flows(levels, self._order) * (lengths / 2)[:, None, None, None]

    def _last_half(self, step: int) -> np.ndarray:
        middles, lengths = self._course.times(np.array([max(step - 1, 0)]))  # step 0 is a pause
        return self._halves(self._circuit.levels(middles), lengths)
