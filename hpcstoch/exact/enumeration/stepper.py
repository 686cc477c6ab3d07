"""Explicit steps of the master equation that are accurate in every configuration, however improbable.

The propagator has no negative entry, so a relative error that holds for each configuration after one step holds for
ever after, and for any positive sum. The errors of the steps therefore simply add.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.integrate import DOP853

from hpcstoch.exact.enumeration import series
from hpcstoch.exact.enumeration.operator import Operator
from hpcstoch.exact.enumeration.weights import ROUNDING, Weights
from hpcstoch.exact.kernels import propagate
from hpcstoch.model.quantities import ENERGY, Integral

TABLEAU = np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])
NODES = DOP853.C
TINY = 1e-280  # errors are never measured beside less than this, which is just above the floor of a `Weights`
LEAST_SPREAD = 1e-50  # of X, whose fourth power is still far within the range of doubles
SAME_MOMENT = 1e-12  # times that differ by less than this share are one, but for rounding
_TOLERANCE = 2e-12  # of each Runge–Kutta step
_SHORTEST = 1e-14  # a step this short, relative to the time, is taken whatever its error
_HOPELESS = 1e-6  # and if its error exceeds this, the evolution has failed
_SAFETY = 0.82  # the share of the ideal step that Hairer's control takes
_STEP_FACTORS = (0.1, 4.0)  # and how far it may change the step
_EQUAL_STEPS = 8  # at most, whose coefficients are found together: on a small system that takes most of the time
_EQUAL_ENTRIES = 2**15  # steps times the entries of Q, beyond which nothing is gained
_WORTH_GROWING = 1.3  # a factor by which the step could grow, for which the rest of those steps are given up
_SHOOTS_UP = 3.0  # an entry that would grow by this factor within about one jump
_SERIES_JUMPS = (16, 200)  # a Taylor series spans this many jumps: more waste fewer terms, but e^200 must not overflow
_SERIES_WORK = 2**25  # jumps times configurations in one series, so that a slice lasts about a second
_LONGEST_TURN = 3.0  # radians in one series for a complex s, whose terms cancel by a factor of e to this power
_HIGHEST = 1e290  # an entry that can still be summed
_SHORTER = 16.0  # the next series, after one that overflowed
_UNDERFLOWING = 1e-290  # a rate below this has lost digits, or soon will
_UNDERFLOWN = 1e-280  # beside the greatest entry: more than such rates can have moved in 10¹⁰ units of time
_SETTLED = 2e-14  # a change of shape in one step that is no more than its rounding


def stage_times(start: float, step: float, end: float, nodes: np.ndarray, freezes: bool) -> np.ndarray:
    """Times within a step that stay before `end`. At T = 0 they also keep clear of a step of the rates at each end."""
    margin = min(SAME_MOMENT * end, step / 4) if freezes else 0.0
    return np.minimum(np.maximum(start + step * nodes, start + margin), math.nextafter(end - margin, 0))


def step_factor(error: float, allowed: float) -> float:
    """By which to change the length of a step whose error grows as the eighth power of it."""
    return min(max(_SAFETY * (allowed / max(error, 1e-30)) ** (1 / 8), _STEP_FACTORS[0]), _STEP_FACTORS[1])


def step_error(q: Weights, new: np.ndarray, wrong: np.ndarray, scale: np.ndarray, least_spread: float) -> np.ndarray:
    """The greatest relative error in a series `new`, beside `scale` and the spread of X, for each series in `wrong`."""
    if len(new) > 1:
        spread = max(q.spread, least_spread, series.scale(np.abs(new).sum(axis=1)), LEAST_SPREAD)
        scale = np.maximum(np.abs(new), series.exponential(np.array([spread]), q.order) * scale).clip(min=TINY)
    return (np.abs(wrong) / scale).max(axis=(-2, -1))


class Stepper:
    def __init__(self, operator: Operator, end: float) -> None:
        self.operator = operator
        self._end = end
        self.s = operator.s
        self.freezes = operator.process.model.freezes
        self._work: dict[tuple[np.dtype, int], np.ndarray] = {}

    @cached_property
    def least_spread(self) -> float:
        """About what X gains in one jump, or between two. Until X has spread that far, errors count beside this."""
        generator = self.operator.generator
        breaks = np.unique(np.append(generator.model.breaks().clip(max=self._end), self._end))
        middles = (breaks[1:] + breaks[:-1]) / 2
        rates, increments = generator.rates(generator.basis.levels(middles))
        jump = math.sqrt((rates * increments**2).sum() / max(rates.sum(), 1e-300))
        wait = np.minimum(np.diff(breaks), 1 / rates.max(axis=1, initial=1e-300))
        speeds = np.abs(generator.coefficients(middles, 0.0, 1)[:, -generator.basis.size :])
        quantity = generator.quantity
        integrand = generator.model.local_sum(quantity.of if isinstance(quantity, Integral) else ENERGY) or ()
        sizes = np.zeros(generator.basis.size)
        for term in integrand:
            strengths = np.abs(generator.basis.linear(term.strength)).max(axis=0)
            sizes = np.maximum(sizes, strengths * np.abs(term.table).max())
        return max(jump, float((speeds @ sizes * wait).max(initial=0.0)))

    def constant_step(self, q: Weights, end: float) -> None:
        """Go towards `end` under a constant generator, by a series of positive terms."""
        operator = self.operator
        now = np.array([q.time])
        coefficients = operator.coefficients(now, self.s.real, q.order)[0]
        shift, norm = operator.shift_and_norm(coefficients[0])
        if not math.isfinite(norm + shift):
            q.error = math.inf
            return
        step = min(end - q.time, np.clip(_SERIES_WORK / q.moments.size, *_SERIES_JUMPS) / max(norm, 1e-300))
        tables = own = operator.tables(coefficients)
        shifts = np.zeros(max(len(tables), 2))
        shifts[0] = shift
        if q.order:  # the present rate of X is taken out, so that the moments stay central
            shifts[1] = -operator.multiply(tables[1], q.envelope).sum() / q.envelope.sum()
        if q.wave.size:
            coefficients = operator.coefficients(now, self.s)[0]
            own = operator.tables(coefficients)
            step = min(step, _LONGEST_TURN / max(np.abs(operator.diagonal(coefficients[0]).imag).max(), 1e-300))
        before = replace(q, moments=q.moments.copy(), wave=q.wave.copy(), excess=q.excess.copy())
        while True:
            for vector, used, scale in _vectors(q, tables, own, before.envelope):  # terms count beside their start
                terms = propagate.exponential(operator.layout, used, shifts, step, scale, self._space(vector), vector)
            if q.envelope.max() < _HIGHEST or not step:
                break
            # Under a strong tilt Q may first grow far faster than its final rate, as a power of the time.
            q.moments, q.wave, q.excess = (vector.copy() for vector in (before.moments, before.wave, before.excess))
            step /= _SHORTER
        q.log_scale = -shift * step  # for now only this step's, to keep all its digits
        q.logs = np.zeros(1 + q.order)
        q.logs[1:2] = -shifts[1] * step
        q.normalise()
        gain = q.log_scale
        gains = q.logs
        q.log_scale = before.log_scale + gain
        q.logs = before.logs + gains
        q.log_rounding += ROUNDING / 2 * np.abs(q.logs)
        q.error += ROUNDING * (terms + abs(shift * step) + abs(q.log_scale) / 2)
        q.error += ROUNDING * math.exp(_LONGEST_TURN) * bool(q.wave.size)
        q.time = end if step == end - q.time else q.time + step
        if end - q.time > step:
            _skip_if_stationary(q, replace(before, log_scale=-gain, logs=-gains), step, shift * step, end)

    def driven_steps(self, q: Weights, end: float, step: float, rates: np.ndarray, floor: np.ndarray) -> float:
        """Try a few equal eighth-order steps towards `end`, and return the length for the next.

        `rates` are those at which ln Q and the mean of X have been growing. They are taken out, since they need no
        resolving, and are then updated. Errors count beside `floor`, if it is not empty and exceeds Q.
        """
        left = end - q.time
        taken = left if left <= step else min(step, left / 2)
        most = 1 if floor.size else min(_EQUAL_STEPS, _EQUAL_ENTRIES // q.moments.size)
        count = int(max(min(most, left / max(taken, 1e-300) - 1), 1))
        times = stage_times(q.time, taken, end, (np.arange(count)[:, None] + NODES).ravel(), self.freezes)
        real = self.operator.coefficients(times, self.s.real, q.order)
        own = self.operator.coefficients(times, self.s) if q.wave.size else real
        for first in range(0, len(times), len(NODES)):
            stages = slice(first, first + len(NODES))
            stepped, error = self._runge_kutta(q, real[stages], own[stages], taken, rates, floor)
            factor = step_factor(error, _TOLERANCE)
            if error > 2 * _TOLERANCE and taken > _SHORTEST * end:
                self._allow_for_underflow(q, real[stages, 0])
                return taken * factor
            if not error < _HOPELESS:
                q.error = math.inf
                return step
            gain = math.log(stepped[0][1][0].sum() / q.envelope.sum())
            mean = q.logs[1] if q.order else 0.0
            for vector, new in stepped:
                vector[:] = new
            np.abs(q.envelope, out=q.envelope)  # entries far below `floor` may have any sign
            q.log_scale += rates[0] * taken
            q.error += error + ROUNDING * (len(NODES) + abs(q.log_scale) / 2)
            q.time = end if taken == left else q.time + taken
            if q.order:
                q.logs[1] += rates[1] * taken
                q.spread = max(q.spread, self.least_spread)
            q.normalise()
            if taken > 1e-3 * step:  # a far shorter step measures the rates poorly
                rates[:] = rates[0] + gain / taken, (q.logs[1] - mean) / taken if q.order else 0.0
            if not _SAFETY < factor < _WORTH_GROWING:
                break
        following = max(taken * factor, step) if taken < step and factor > 1 else taken * factor
        return max(following, _SHORTEST * end)

    def _allow_for_underflow(self, q: Weights, coefficients: np.ndarray) -> None:
        """A rate that rises out of underflow does so in jerks, so the weight that it has moved is unknown."""
        first, last = coefficients[[0, -1]]
        if ((first < last) & (last > 0) & (last < _UNDERFLOWING)).any():
            q.raise_to(self.operator.alive * (_UNDERFLOWN * q.envelope.max()))

    def _runge_kutta(
        self, q: Weights, real: np.ndarray, own: np.ndarray, step: float, rates: np.ndarray, floor: np.ndarray
    ) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
        """Each series of q with what one step makes of it, and the step's error."""
        shifts = np.zeros(2 + q.order)
        stepped = []
        errors = np.zeros(2)
        shifts[:2] = -rates
        spread = self.least_spread if q.order else 0.0
        for vector, coefficients, size in _vectors(q, real, own, q.envelope):
            space = self._space(vector)
            propagate.runge_kutta(self.operator.layout, coefficients, TABLEAU, shifts, step, vector, space)
            stepped.append((vector, space[-3].copy()))
            if vector is q.moments:
                scale = np.maximum(np.maximum(size, space[-3, 0]), np.maximum(floor, TINY) if floor.size else TINY)
            if vector is q.moments or np.iscomplexobj(vector):  # the excess is itself only a bound
                errors = np.maximum(errors, step_error(q, space[-3], space[-2:], scale, spread))
        fifth, third = errors.tolist()  # combined as in Hairer's DOP853
        return stepped, fifth * fifth / max(math.hypot(fifth, 0.1 * third), 1e-300) if fifth < 1e100 else math.inf

    def look_ahead(self, q: Weights, end: float) -> tuple[np.ndarray, float]:
        """Roughly Q a moment later, and that moment's length. The array is empty if Q has no entry that shoots up.

        After a sharp start or a sudden jump, entries rise from next to nothing as high powers of time. What they are
        soon flooded with, not what they are, then sets the error that they can bear.
        """
        operator = self.operator
        moment = (end - q.time) / (operator.process.lattice.size + 1)
        for _ in range(2):
            coefficients = operator.coefficients(np.array([q.time + moment]), self.s.real)[0]
            shift, norm = operator.shift_and_norm(coefficients[0])
            moment = min(moment, 1 / max(norm, 1e-300))
        tables = operator.tables(coefficients)
        gained = moment * operator.multiply(tables[0], q.envelope, shift)
        if not math.isfinite(norm) or (gained <= _SHOOTS_UP * q.envelope).all():
            return np.empty(0), moment
        ahead = q.moments[:1].copy()
        propagate.exponential(operator.layout, tables, np.array([shift]), moment, q.envelope, self._space(ahead), ahead)
        return ahead[0] / math.e, moment

    def _space(self, like: np.ndarray) -> np.ndarray:
        if (like.dtype, len(like)) not in self._work:
            self._work[like.dtype, len(like)] = np.empty((len(TABLEAU), *like.shape), like.dtype)
        return self._work[like.dtype, len(like)]


def _vectors(
    q: Weights, real: np.ndarray, own: np.ndarray, envelope: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each series that evolves, with its generator (for the real part of s, or its own) and a bound on its size."""
    yield q.moments, real, envelope
    if q.wave.size:
        yield q.wave[None], own, envelope
    if q.excess.size:
        yield q.excess[None], real, q.excess.copy()


def _skip_if_stationary(q: Weights, before: Weights, step: float, offset: float, end: float) -> None:
    """If the last step multiplied every entry by one factor, so does each later one: go straight to `end`.

    `before` holds the vectors of a step ago, with its scale and its `logs` counted from the present ones.
    """
    present = q.envelope > 0
    if q.excess.size or not before.envelope[present].all():
        return
    earlier = before.envelope[present]
    ratios = q.envelope[present] / earlier
    factor = ratios.mean()
    repeats = (end - q.time) / step
    change = np.ptp(ratios) / factor
    if q.wave.size:
        change = max(change, (np.abs(q.wave / factor - before.wave)[present] / earlier).max())
    if q.order:
        moved = q.moments[:, present] / factor - before.moments[:, present]
        change = max(change, float(step_error(q, before.moments[:, present], moved, earlier, 0.0)))
    if change < _SETTLED:
        q.logs -= repeats * before.logs
        q.log_rounding += ROUNDING * np.abs(q.logs)
        q.log_scale += repeats * (math.log(factor) - before.log_scale)
        q.error += repeats * (change + ROUNDING * abs(offset))
        q.time = end
