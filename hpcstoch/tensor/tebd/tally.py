"""The tally that saves carrying the highest order of a cumulant.

Where paths and end states are all weighted alike, ln⟨e^{εX}⟩ grows in each step by the mean of what X gains, under the
weight e^{εX}. That mean is already of first order in ε, so the state is needed to one order less: for ⟨X⟩, just the
plain distribution.
"""

import numpy as np

from hpcstoch.exact.enumeration.series import exponential, quotient
from hpcstoch.model.quantities import Work
from hpcstoch.observables.evolution import Evolution
from hpcstoch.tensor.tebd.kernels.tables import Tape
from hpcstoch.tensor.tebd.state import State
from hpcstoch.tensor.tebd.timeline import Held, StepBatch, Timeline


def is_tallied(evolution: Evolution) -> bool:
    tilt = evolution.tilt
    selective = any(probe.a or probe.pins or probe.factors for probe in evolution.probes)
    return tilt.order > 0 and not (tilt.s or tilt.until or tilt.inserted or selective)


def carried_order(evolution: Evolution) -> int:
    """The order of the derivatives that the state holds."""
    return evolution.tilt.order - is_tallied(evolution)


def exponential_series(x: np.ndarray, order: int) -> np.ndarray:
    """The coefficients of e^{εx} − 1 from ε on, along a new last axis."""
    return np.moveaxis(exponential(x, order)[1:], 0, -1)


def collected(totals: np.ndarray) -> np.ndarray:
    """Σ totals[n, k]·ε^{n + k}, to the order of the largest n."""
    series = totals[:, 0].copy()
    for k in range(1, totals.shape[1]):
        series[k:] += totals[:-k, k]
    return series


class CumulantTally:
    """The work gains ln⟨e^{εΔE}⟩ between steps. Counts and integrals gain their flows, by the trapezoid rule."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        circuit = self._circuit = timeline.circuit
        self._order = circuit.tilt.order
        self._is_work = isinstance(circuit.tilt.quantity, Work)

    def gained(self, first: int, batch: StepBatch, tape: Tape) -> np.ndarray:
        """The coefficients that are added as each step of a batch begins, in all; the tape has the states then."""
        from hpcstoch.tensor.tebd.kernels.sums import weighted_sums

        kind, frame, moves = batch.steps.schedule.T
        if self._is_work:
            series = self._work(batch.changes)
        else:
            halves = np.concatenate([self._last_half(first), self._halves(batch.levels, batch.lengths)])
            series = halves[1:] + halves[:-1]
        weights = self._circuit.line.weights(-batch.frames)[0].astype(tape.carry.dtype)
        totals = np.zeros((len(kind), self._order + 1, tape.carry.shape[1]), tape.carry.dtype)
        chosen = np.column_stack([frame + 1 - moves, kind])
        no_marginals = np.zeros((0, 0), tape.carry.dtype)
        weighted_sums(tape, chosen, weights, np.ascontiguousarray(series), self._is_work, totals, no_marginals)
        return self._gain(totals.transpose(1, 2, 0))

    def owed(self, step: int, time: float, state: State, held: Held) -> np.ndarray:
        """What is still to be added at this time, which is reached after this many steps."""
        changes = self._circuit.work_levels(time) - held.work_levels
        series = self._work(changes[None]) if self._is_work else self._last_half(step)
        total = state.total(self._circuit.line, -held.frame, series[0], exponential=self._is_work)
        return self._gain(total.series[..., None])

    def _gain(self, totals: np.ndarray) -> np.ndarray:
        """Summed over states, from their totals (terms, orders, states)."""
        mean = quotient(collected(totals[1:]), totals[0])  # from ε on
        if self._is_work:  # ln(1 + mean), by integrating its derivative
            n = np.arange(1, self._order + 1)[:, None]
            mean = quotient(n * mean, np.vstack([np.ones_like(mean[0]), mean])) / n
        return mean.sum(axis=1)

    def _work(self, changes: np.ndarray) -> np.ndarray:
        return exponential_series(self._circuit.work_of(changes), self._order).take(self._circuit.tilt_class, axis=1)

    def _halves(self, levels: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        return self._circuit.flows(levels, self._order) * (lengths / 2)[:, None, None, None]

    def _last_half(self, step: int) -> np.ndarray:
        middles, lengths = self._timeline.times(np.array([max(step - 1, 0)]))  # step 0 is a pause
        return self._halves(self._circuit.levels(middles), lengths)
