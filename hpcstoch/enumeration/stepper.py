"""Steps of the master equation that are accurate in every configuration, however improbable.

The propagator has no negative entry, so a relative error that holds for each configuration after one step holds for
ever after, and for any positive sum. The errors of the steps therefore simply add.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.integrate import DOP853

from hpcstoch.enumeration.distribution import Distribution
from hpcstoch.enumeration.layout import arrange
from hpcstoch.generator.terms import Generator
from hpcstoch.kernels.exact import propagate

_TOLERANCE = 2e-12  # of each Runge–Kutta step
_ROUNDING = 4e-16
_TABLEAU = np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])


class Stepper:
    def __init__(self, generator: Generator) -> None:
        self.generator = generator
        self.sites = generator.lattice.size
        self.configurations = generator.model.d**self.sites
        layout = arrange(generator.terms, self.sites, generator.model.d)
        self.layout, self._table_size = tuple(layout), len(layout.entries) - 1
        self._work: dict[np.dtype, np.ndarray] = {}

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        table = np.empty(self._table_size, coefficients.dtype)
        propagate.tabulate(self.layout, coefficients, table)
        return table

    def multiply(self, table: np.ndarray, q: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """(L + shift)·q."""
        out = np.empty_like(q)
        propagate.multiply(self.layout, table, shift, 1.0, q, out)
        return out

    def diagonal(self, coefficients: np.ndarray) -> np.ndarray:
        rates = self.generator.channels
        staying = coefficients.copy()
        staying[rates : 2 * rates] = 0
        return self.multiply(self.table(staying), np.ones(self.configurations, coefficients.dtype))

    def frozen(self, t: float, s: float) -> tuple[np.ndarray, float, float]:
        """The table of L(t), the least shift that leaves it no negative entry, and the norm of the shifted L."""
        coefficients = self.generator.coefficients(np.array([t]), s)[0]
        table, shift = self.table(coefficients), -float(self.diagonal(coefficients).min())
        return table, shift, float(self.multiply(table, np.ones(self.configurations), shift).max())

    def constant_step(self, q: Distribution, s: complex, end: float) -> None:
        """Go towards `end` under a constant generator, by a series of positive terms."""
        table, shift, norm = self.frozen(q.time, s.real)
        if not math.isfinite(norm + shift):
            q.error = math.inf
            return
        step = min(end - q.time, np.clip(2**25 / self.configurations, 16, 200) / max(norm, 1e-300))
        if q.wave.size:
            coefficients = self.generator.coefficients(np.array([q.time]), s)[0]
            step = min(step, 3 / max(np.abs(self.diagonal(coefficients).imag).max(), 1e-300))  # limits cancellation
        before = q.envelope.copy(), q.wave.copy()
        for vector, _ in self._vectors(q, s):
            own = self.table(coefficients) if vector is q.wave else table
            scale = q.envelope if vector is not q.envelope else before[0]
            terms = propagate.exponential(self.layout, own, shift, step, scale, self._space(vector), vector)
        q.log_scale -= shift * step
        q.error += _ROUNDING * (terms + abs(shift * step) + abs(q.log_scale) / 2 + (20 if q.wave.size else 0))
        q.time = end if step == end - q.time else q.time + step
        if end - q.time > step and not q.excess.size:
            _skip_if_stationary(q, *before, shift * step, step, end)
        q.normalise()

    def driven_step(
        self, q: Distribution, s: complex, end: float, step: float, growth: float, floor: np.ndarray
    ) -> tuple[float, float]:
        """Try one eighth-order step towards `end`, and return the step and the growth rate for the next.

        The overall `growth` of Q is taken out, since it needs no resolving. Errors count beside `floor`, if it is not
        empty and exceeds Q.
        """
        left = end - q.time
        taken = left if left <= step else min(step, left / 2)
        times = np.minimum(q.time + taken * DOP853.C, np.nextafter(end, 0))
        stepped, errors = [], np.zeros(2)
        for vector, own in self._vectors(q, s):
            space = self._space(vector)
            table = np.empty(self._table_size, vector.dtype)
            coefficients = self.generator.coefficients(times, own)
            arguments = (_TABLEAU, -growth, taken, vector, table, space[:-3], space[-3:])
            propagate.runge_kutta(self.layout, coefficients, *arguments)
            stepped.append(space[-3].copy())
            if vector is q.envelope:
                scale = np.maximum(np.maximum(vector, stepped[0]), np.maximum(floor, 1e-280) if floor.size else 1e-280)
            if vector is not q.excess:
                with np.errstate(over="ignore", invalid="ignore"):
                    errors = np.maximum(errors, [(np.abs(estimate) / scale).max() for estimate in space[-2:]])
        fifth, third = errors.tolist()
        error = fifth * fifth / max(math.hypot(fifth, 0.1 * third), 1e-300) if fifth < 1e100 else math.inf
        factor = min(max(0.85 * (_TOLERANCE / max(error, 1e-30)) ** (1 / 8), 0.1), 4.0)
        if error > 2 * _TOLERANCE and taken > 1e-14 * end:
            return taken * factor, growth
        if not error < 1e-6:
            q.error = math.inf
            return step, growth
        gain = math.log(stepped[0].sum() / q.envelope.sum())
        for (vector, _), new in zip(self._vectors(q, s), stepped, strict=True):
            vector[:] = new
        np.abs(q.envelope, out=q.envelope)  # entries far below `floor` may have any sign
        q.log_scale += growth * taken
        q.error += error + _ROUNDING * (10 + abs(q.log_scale) / 2)
        q.time = end if taken == left else q.time + taken
        q.normalise()
        following = max(taken * factor, step) if taken < step and factor > 1 else taken * factor
        return max(following, 1e-14 * end), growth + gain / taken if taken > 1e-3 * step else growth

    def look_ahead(self, q: Distribution, s: float, end: float) -> tuple[np.ndarray, float]:
        """Roughly Q a moment later, and that moment's length. The array is empty if Q has no entry that shoots up.

        After a sharp start or a sudden jump, entries rise from next to nothing as high powers of time. What they are
        soon flooded with, not what they are, then sets the error that they can bear.
        """
        moment = (end - q.time) / (self.sites + 1)
        for _ in range(2):
            table, shift, norm = self.frozen(q.time + moment, s)
            moment = min(moment, 1 / max(norm, 1e-300))
        if not math.isfinite(norm) or (moment * self.multiply(table, q.envelope, shift) <= 3 * q.envelope).all():
            return np.empty(0), moment
        ahead = q.envelope.copy()
        propagate.exponential(self.layout, table, shift, moment, q.envelope, self._space(ahead), ahead)
        return ahead / math.e, moment

    def _space(self, like: np.ndarray) -> np.ndarray:
        if like.dtype not in self._work:
            self._work[like.dtype] = np.empty((len(_TABLEAU), len(like)), like.dtype)
        return self._work[like.dtype]

    @staticmethod
    def _vectors(q: Distribution, s: complex) -> Iterator[tuple[np.ndarray, complex]]:
        return ((v, own) for v, own in ((q.envelope, s.real), (q.wave, s), (q.excess, s.real)) if v.size)


def _skip_if_stationary(
    q: Distribution, envelope: np.ndarray, wave: np.ndarray, offset: float, step: float, end: float
) -> None:
    """If the last step multiplied every entry by one factor, so does each later one: go straight to `end`."""
    present = q.envelope > 0
    if not envelope[present].all():
        return
    ratios = q.envelope[present] / envelope[present]
    factor, repeats = ratios.mean(), (end - q.time) / step
    spread = np.ptp(ratios) / factor
    if wave.size:
        spread = max(spread, (np.abs(q.wave / factor - wave)[present] / envelope[present]).max())
    if spread < 2e-14:
        q.log_scale += repeats * (math.log(factor) - offset)
        q.error += repeats * (spread + _ROUNDING * abs(offset))
        q.time = end
