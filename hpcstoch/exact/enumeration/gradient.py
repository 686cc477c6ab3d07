"""The derivatives of a sum by the values of a drive, all at once, from one evolution forwards and one backwards.

The steps are of equal length within each smooth stretch of the drive, and the backward evolution is their exact
transpose. They are halved until neither the sums nor the gradients change. Adapting them to Q would not do: where Q
is at rest, its response to the drive still has to be resolved.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.exact.enumeration.costs import KEPT_BYTES
from hpcstoch.exact.enumeration.operator import Operator
from hpcstoch.exact.enumeration.readings import log_probe, read
from hpcstoch.exact.enumeration.start import start_logs, steady_logs
from hpcstoch.exact.enumeration.stepper import NODES, SAME_MOMENT, TABLEAU
from hpcstoch.exact.enumeration.weights import ROUNDING, Weights
from hpcstoch.exact.kernels import adjoint
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.model import COLDEST
from hpcstoch.model.process import Stationary
from hpcstoch.observables.evolution import Evolution
from hpcstoch.operators.variations import Variations
from hpcstoch.planning.protocol import Arrays, Slice

_FIRST_STEP = 6.0  # over a bound on the generator's norm that is half as large again; steps are stable up to 6
_AGREEMENT = 1e-7  # between two step lengths, relative to the size of the gradient
_GAIN = 16  # halving the steps divides their error by 256; this much is relied on
_MOST_HALVINGS = 6  # they gain 256⁶, which is all that doubles hold
_INSIDE = 1e-10  # the share of a step by which a stage keeps clear of its ends, where the drive may have a corner
_NUDGE = 3e-4  # of a level, in a difference of fourth order: its error and its rounding are then both near 1e-12
_LEAST_OVERLAP = 1e-250  # of Q and λ, each of size 1. Below it, weight that underflowed may matter


@dataclass
class _Segment:
    """Some steps of one length, with Q before them. The drive may jump or have a kink only where a part begins."""

    start: float
    step: float
    count: int
    q: np.ndarray


class AdjointEvolution:
    def __init__(self, evolution: Evolution, space: Space) -> None:
        self.space = space
        self.evolution = evolution
        self.process = evolution.process
        self.s = float(evolution.tilt.s.real)
        self.operator = Operator(space, evolution.tilt)
        self.generator = self.operator.generator
        (self.end,) = evolution.times
        self.variations = Variations(self.generator, evolution.tilt.knots)
        kinks = self.generator.kinks(self.end)
        breaks = self.process.model.breaks()
        assert kinks is not None
        self.breaks = set(breaks[breaks <= self.end].tolist())
        self.inserted = {t for t, _ in evolution.tilt.inserted if t <= self.end}
        self.kinks = {t for t in kinks.tolist() if np.abs(breaks - t).min() > SAME_MOMENT * self.end}
        self.stops = sorted({self.end, *self.breaks, *self.kinks, *self.inserted})
        self._kept: dict[float, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def advance(self, coarse: Arrays | None) -> Slice:
        """One more halving of the steps; the state is the result of the last."""
        halvings = 0 if coarse is None else int(coarse["halvings"]) + 1
        with np.errstate(all="ignore"):
            fine = self._solve(halvings)
            if coarse is None:
                return Slice(fine | {"halvings": np.array(0)}, False, 0.3)
            size = np.abs(fine["gradient"]).max(axis=1, keepdims=True)
            moved = np.abs(fine["gradient"] - coarse["gradient"]).max(axis=1, keepdims=True)
            shifted = np.where(np.isneginf(fine["log_sum"].real), 0.0, np.abs(fine["log_sum"] - coarse["log_sum"]))
        rounding = fine["log_error"][:, None] * (1 + size)
        agreed = (moved <= _AGREEMENT * size + rounding).all() and (shifted <= _AGREEMENT).all()
        if not agreed and halvings < _MOST_HALVINGS and np.isfinite(fine["log_error"]).all():
            return Slice(fine | {"halvings": np.array(halvings)}, False, 0.5)
        gain = _GAIN if agreed else 1
        fine["gradient_error"] = moved / gain + rounding + np.zeros_like(fine["gradient"])
        fine["log_error"] = fine["log_error"] + shifted / gain
        return Slice({name: values[None] for name, values in fine.items()}, True, 1.0)

    @cached_property
    def _norms(self) -> list[float]:
        """Of the generator, in each stretch between two stops."""
        stops = np.array(self.stops)
        times = stops[:-1, None] + np.diff(stops)[:, None] * np.array([0.01, 0.5, 0.99])
        sizes = np.abs(self.generator.coefficients(times.ravel(), self.s)).reshape(*times.shape, -1).max(axis=1)
        return [sum(map(abs, self.operator.shift_and_norm(some))) for some in sizes]

    @cached_property
    def _energies(self) -> np.ndarray:
        """What multiplies each level in E, (levels, configurations)."""
        return self.space.by_level(self.process.model.energy)

    def _solve(self, halvings: int) -> Arrays:
        logs, error = start_logs(self.space)
        start = np.exp(logs - logs.max())
        start /= start.sum()
        q = start * self.operator.alive
        log_scale = 0.0
        parts = []
        most = max(KEPT_BYTES // (8 * len(NODES) * len(q)), 1)
        self._kept.clear()
        for index, t in enumerate(self.stops):
            factor, peak = self._jump(t)
            q = q * factor
            log_scale = log_scale + peak
            if t == self.end or not q.any():
                break
            length = self.stops[index + 1] - t
            if not math.isfinite(self._norms[index]):
                error = math.inf
                break
            steps = math.ceil(length * self._norms[index] / _FIRST_STEP + 1e-9) * 2**halvings
            for first in range(0, steps, most):
                parts.append(_Segment(t + length * first / steps, length / steps, min(most, steps - first), q.copy()))
                run = self._forwards(parts[-1], q)
                log_scale += np.log(run[2]).sum()
                if sum(part.count for part in parts) <= most:
                    self._kept[parts[-1].start] = run
        error += ROUNDING * (len(NODES) * sum(part.count for part in parts) + abs(log_scale))
        error = error if np.isfinite(q).all() else math.inf
        final = Weights.from_log(np.log(np.abs(q)) if q.any() and error < math.inf else np.zeros(len(q)))
        final.log_scale += log_scale + np.log(np.abs(q).sum())
        final.error = final.error + error
        final.time = self.end
        final.keep(q != 0)
        found = read(self.space, self.evolution.probes, final)
        found["gradient"] = np.zeros((len(self.evolution.probes), self.variations.size))
        for number in np.flatnonzero(np.isfinite(found["log_sum"])):
            logs = log_probe(self.space, self.evolution.probes[number], self.end)
            left = np.exp(logs - logs.max()) * self.operator.alive
            found["gradient"][number], lost = self._backwards(left / (left @ q), q, parts, start)
            found["log_error"][number] += math.inf if lost else 0.0
        return found

    def _jump(self, t: float) -> tuple[np.ndarray, float]:
        """e^{−s·work} of a sudden jump times what is inserted at t, as a factor of at most 1 and a logarithm."""
        work = self.space.sudden_work(self.generator.quantity, t)
        logs = np.zeros(1) if work is None else -self.s * work
        for when, factor in self.evolution.tilt.inserted:
            if when == t:
                logs = logs + self.space.log_factor(factor, t)
        peak = logs.max() if logs.max() > -np.inf else 0.0
        return np.exp(logs - peak), peak

    def _times(self, part: _Segment) -> np.ndarray:
        nodes = np.arange(part.count)[:, None] + NODES
        return (part.start + part.step * nodes.clip(_INSIDE, part.count - _INSIDE)).ravel()

    def _forwards(self, part: _Segment, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        coefficients = self.generator.coefficients(self._times(part), self.s).reshape(part.count, len(NODES), -1)
        inputs = np.empty((part.count, len(NODES), len(q)))
        gains = np.empty(part.count)
        adjoint.forwards(self.operator.layout, coefficients, TABLEAU, part.step, q, inputs, gains)
        return coefficients, inputs, gains

    def _backwards(
        self, left: np.ndarray, q: np.ndarray, parts: list[_Segment], start: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """The gradient of ln(left·q), and whether it rests on weight near the end of the range of doubles."""
        gradient = self._across(self.end, left, q)
        greatest = left.max()
        times = []
        flows = []
        for part in reversed(parts):
            coefficients, inputs, gains = self._kept.get(part.start) or self._forwards(part, part.q.copy())
            some = np.zeros_like(coefficients)
            adjoint.backwards(self.operator.layout, coefficients, TABLEAU, part.step, left, inputs, gains, some)
            times.append(self._times(part))
            flows.append(some.reshape(-1, some.shape[2]))
            greatest = max(greatest, left.max())
            gradient += self._across(part.start, left, part.q)
            if part is parts[0] or sum(some.nbytes for some in flows) > KEPT_BYTES // 8:
                gradient += self.variations.along(np.concatenate(times), self.s, np.concatenate(flows))
                times = []
                flows = []
        if self.variations.directions(0.0, before=True).any():
            gradient += self._of_start(left, start)
        return gradient, not greatest < 1 / _LEAST_OVERLAP

    def _across(self, t: float, left: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Take `left` back across a jump at t, after which Q is q. Returns what the moment adds to the gradient."""
        gradient = np.zeros(self.variations.size)
        if t in self.kinks and self.process.model.freezes:
            gradient = self.variations.at_kink(t, self.s, self._flows(left, q), SAME_MOMENT * self.end)
        if t in self.breaks:
            gradient = -self.s * self.variations.at_jump(t) @ (self._energies @ (left * q))
        if t in self.breaks or t in self.inserted:
            left *= self._jump(t)[0]
        return gradient

    def _flows(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        flows = np.zeros(2 * self.generator.channels + 1 + self.generator.basis.size)
        adjoint.flows_between(self.operator.layout, left, right, flows)
        return flows

    def _of_start(self, left: np.ndarray, start: np.ndarray) -> np.ndarray:
        if isinstance(self.process.start, Stationary):
            return self._of_steady_state(left)
        if not (moved := self.variations.at_start(self.process.start)).any() or np.abs(moved).max() > np.sqrt(COLDEST):
            return np.zeros(self.variations.size)  # ground states stay what they are
        return moved @ (self._energies @ (start - left * start))

    def _of_steady_state(self, left: np.ndarray) -> np.ndarray:
        """A steady state has no closed form, so it is differenced, for the few values that reach back before t = 0."""
        gradient = np.zeros(self.variations.size)
        levels = self.generator.basis.levels(0.0, before=True)
        moved = self.variations.of_levels(0.0, before=True, reduced=False)
        for value in np.flatnonzero(moved.any(axis=1)):
            length = np.abs(moved[value]).max()
            for multiple, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1)):
                weights = np.exp(steady_logs(self.space, levels + multiple * _NUDGE * moved[value] / length)[0])
                gradient[value] += length * weight / (12 * _NUDGE) * (left @ weights) / weights.sum()
        return gradient
