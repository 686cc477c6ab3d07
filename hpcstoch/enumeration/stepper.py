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

from hpcstoch.enumeration import series
from hpcstoch.enumeration.distribution import ROUNDING, Distribution
from hpcstoch.enumeration.operator import Operator
from hpcstoch.kernels.exact import propagate

TABLEAU = np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])
NODES = DOP853.C
TINY = 1e-280  # errors are never measured beside less than this, which is just above the floor of a `Distribution`
_TOLERANCE = 2e-12  # of each Runge–Kutta step
_SHORTEST = 1e-14  # a step this short, relative to the time, is taken whatever its error
_HOPELESS = 1e-6  # and if its error exceeds this, the evolution has failed
_SERIES_JUMPS = (16, 200)  # a Taylor series spans this many jumps: more waste fewer terms, but e^200 must not overflow
_SERIES_WORK = 2**25  # jumps times configurations in one series, so that a slice lasts about a second
_LONGEST_TURN = 3.0  # radians in one series for a complex s, whose terms cancel by a factor of e to this power
_SETTLED = 2e-14  # a change of shape in one step that is no more than its rounding


def stage_times(start: float, step: float, end: float, nodes: np.ndarray, freezes: bool) -> np.ndarray:
    """Times within a step that stay before `end`. At T = 0 they also keep clear of a step of the rates at each end."""
    margin = min(1e-12 * end, step / 4) if freezes else 0.0
    return np.minimum(np.maximum(start + step * nodes, start + margin), math.nextafter(end - margin, 0))


def step_error(q: Distribution, new: np.ndarray, wrong: np.ndarray, scale: np.ndarray, least_spread: float) -> float:
    """The greatest relative error in a series `new`, beside `scale` and the spread of X."""
    with np.errstate(over="ignore", invalid="ignore"):
        if len(new) == 1:
            return float((np.abs(wrong) / scale).max())
        spread = max(q.spread, least_spread, series.scale(np.abs(new).sum(axis=1)), 1e-50)
        sizes = np.maximum(np.abs(new), series.exponential(np.array([spread]), q.order) * scale)
        return float((np.abs(wrong) / np.maximum(sizes, TINY)).max())


class Stepper:
    def __init__(self, operator: Operator, end: float) -> None:
        self.operator, self._end = operator, end
        self.s = complex(operator.tilt.s) if complex(operator.tilt.s).imag else complex(operator.tilt.s).real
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
        speeds = np.abs(generator.coefficients(middles, 0.0, 1)[:, 2 * generator.channels :])
        sizes = np.zeros(generator.basis.size + 1)
        for term in generator.terms:
            if (slot := int(term.slot.flat[0]) - 2 * generator.channels) >= 0:
                sizes[slot] = max(sizes[slot], np.abs(term.weight).max())
        return max(jump, float((speeds @ sizes * wait).max(initial=0.0)))

    def constant_step(self, q: Distribution, end: float) -> None:
        """Go towards `end` under a constant generator, by a series of positive terms."""
        operator, now = self.operator, np.array([q.time])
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
        before = replace(q, moments=q.moments.copy(), wave=q.wave.copy())
        for number, (vector, _) in enumerate(self._vectors(q)):
            used, is_excess = own if np.iscomplexobj(vector) else tables, number and not np.iscomplexobj(vector)
            scale = q.excess.copy() if is_excess else before.envelope  # terms are judged beside what they start from
            terms = propagate.exponential(operator.layout, used, shifts, step, scale, self._space(vector), vector)
        q.log_scale, q.logs = -shift * step, np.zeros(1 + q.order)  # for now only this step's, to keep all its digits
        q.logs[1:2] = -shifts[1] * step
        q.normalise()
        gain, gains = q.log_scale, q.logs
        q.log_scale, q.logs = before.log_scale + gain, before.logs + gains
        q.log_rounding += ROUNDING / 2 * np.abs(q.logs)
        q.error += ROUNDING * (terms + abs(shift * step) + abs(q.log_scale) / 2)
        q.error += ROUNDING * math.exp(_LONGEST_TURN) * bool(q.wave.size)
        q.time = end if step == end - q.time else q.time + step
        if end - q.time > step:
            _skip_if_stationary(q, replace(before, log_scale=-gain, logs=-gains), step, shift * step, end)

    def driven_step(self, q: Distribution, end: float, step: float, rates: np.ndarray, floor: np.ndarray) -> float:
        """Try one eighth-order step towards `end`, and return the length for the next.

        `rates` are those at which ln Q and the mean of X have been growing. They are taken out, since they need no
        resolving, and are then updated. Errors count beside `floor`, if it is not empty and exceeds Q.
        """
        left = end - q.time
        taken = left if left <= step else min(step, left / 2)
        times = stage_times(q.time, taken, end, NODES, self.freezes)
        shifts, stepped, errors = np.append(-rates, np.zeros(q.order)), [], np.zeros(2)
        for number, (vector, s) in enumerate(self._vectors(q)):
            space, coefficients = self._space(vector), self.operator.coefficients(times, s, len(vector) - 1)
            tables = self.operator.empty_tables(coefficients)
            propagate.runge_kutta(self.operator.layout, coefficients, TABLEAU, shifts, taken, vector, tables, space)
            stepped.append(space[-3].copy())
            if number == 0:
                scale = np.maximum(
                    np.maximum(vector[0], stepped[0][0]), np.maximum(floor, TINY) if floor.size else TINY
                )
            if number == 0 or np.iscomplexobj(vector):
                spread = self.least_spread if q.order else 0.0
                errors = np.maximum(errors, [step_error(q, space[-3], wrong, scale, spread) for wrong in space[-2:]])
        fifth, third = errors.tolist()  # combined as in Hairer's DOP853
        error = fifth * fifth / max(math.hypot(fifth, 0.1 * third), 1e-300) if fifth < 1e100 else math.inf
        factor = min(max(0.85 * (_TOLERANCE / max(error, 1e-30)) ** (1 / 8), 0.1), 4.0)
        if error > 2 * _TOLERANCE and taken > _SHORTEST * end:
            return taken * factor
        if not error < _HOPELESS:
            q.error = math.inf
            return step
        gain, mean = math.log(stepped[0][0].sum() / q.envelope.sum()), q.logs[1:2].sum()
        for (vector, _), new in zip(self._vectors(q), stepped, strict=True):
            vector[:] = new
        np.abs(q.envelope, out=q.envelope)  # entries far below `floor` may have any sign
        q.log_scale += rates[0] * taken
        q.logs[1:2] += rates[1] * taken
        q.error += error + ROUNDING * (len(NODES) + abs(q.log_scale) / 2)
        q.spread = max(q.spread, spread)
        q.time = end if taken == left else q.time + taken
        q.normalise()
        if taken > 1e-3 * step:  # a far shorter step measures the rates poorly
            rates[:] = rates[0] + gain / taken, (q.logs[1:2].sum() - mean) / taken
        following = max(taken * factor, step) if taken < step and factor > 1 else taken * factor
        return max(following, _SHORTEST * end)

    def look_ahead(self, q: Distribution, end: float) -> tuple[np.ndarray, float]:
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
        if (
            not math.isfinite(norm)
            or (moment * operator.multiply(tables[0], q.envelope, shift) <= 3 * q.envelope).all()
        ):
            return np.empty(0), moment
        ahead = q.moments[:1].copy()
        propagate.exponential(operator.layout, tables, np.array([shift]), moment, q.envelope, self._space(ahead), ahead)
        return ahead[0] / math.e, moment

    def _space(self, like: np.ndarray) -> np.ndarray:
        if (like.dtype, len(like)) not in self._work:
            self._work[like.dtype, len(like)] = np.empty((len(TABLEAU), *like.shape), like.dtype)
        return self._work[like.dtype, len(like)]

    def _vectors(self, q: Distribution) -> Iterator[tuple[np.ndarray, complex]]:
        """Each series that evolves, with its s."""
        all_three = ((q.moments, self.s.real), (q.wave[None], self.s), (q.excess[None], self.s.real))
        return ((vector, s) for vector, s in all_three if vector.size)


def _skip_if_stationary(q: Distribution, before: Distribution, step: float, offset: float, end: float) -> None:
    """If the last step multiplied every entry by one factor, so does each later one: go straight to `end`.

    `before` holds the vectors of a step ago, with its scale and its `logs` counted from the present ones.
    """
    present = q.envelope > 0
    if q.excess.size or not before.envelope[present].all():
        return
    earlier = before.envelope[present]
    ratios = q.envelope[present] / earlier
    factor, repeats = ratios.mean(), (end - q.time) / step
    change = np.ptp(ratios) / factor
    if q.wave.size:
        change = max(change, (np.abs(q.wave / factor - before.wave)[present] / earlier).max())
    if q.order:
        moved = q.moments[:, present] / factor - before.moments[:, present]
        change = max(change, step_error(q, before.moments[:, present], moved, earlier, 0.0))
    if change < _SETTLED:
        q.logs -= repeats * before.logs
        q.log_rounding += ROUNDING * np.abs(q.logs)
        q.log_scale += repeats * (math.log(factor) - before.log_scale)
        q.error += repeats * (change + ROUNDING * abs(offset))
        q.time = end
