"""Raising the bond dimension and the number of steps until a formula's value is within a tolerance.

χ is chosen first, at one cheap time step. Runs at that χ with ever more steps are then extrapolated, which gives the
time-step error. The truncation error is the largest of several comparisons, since any one can be small by chance, and
runs that differ only in χ can agree on a wrong number.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.ladder import AtMaxChi
from hpcstoch.errors.flags.tebd import AtMostSteps
from hpcstoch.errors.ladder import PROGRESS, Ladder, pooled, stalled
from hpcstoch.observables.formula import Estimate, Formula, Value, limits
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.tensor.tebd.extrapolation import FEWEST, distance, extrapolate, step_error, weights
from hpcstoch.tensor.tebd.long_chain import Shortcut
from hpcstoch.tensor.tebd.runs import PILOT, Resolution, Runs

REFINEMENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_OTHER_FRAME = 0.55  # its exponent; above ½, since below it a frame can be thousands of times worse
_PLATEAU_CHI = 32  # the largest χ that is run only to see past a plateau

# Margins on the distance between the run at a rung and another run. The error study set them.
_TO_BETTER = 5.0  # to the rung above: that is this run's own error, but at one step and before extrapolation
_TO_EQUAL = 2.0  # to the same rung in another frame
_TO_WORSE = 0.01  # to the rung below, which is believed to be at most this much less accurate
_TO_WORSE_AT_CAP = 1.5  # the same where no rung lies above, so that it must carry the estimate

_FINAL_SHARE = 0.5  # of the tolerance, for truncation
_PILOT_SHARE = 0.4  # less, to spare a second start
_MOST_ROUNDING = 0.9  # if rounding takes more than this share of a tolerance,
_ROUNDINGS = 4.0  # aim at so many roundings instead
_SWAMPED = 0.5  # a sum whose relative rounding exceeds this may come out negative at any resolution
_UNRESOLVED = 0.05  # the share of a rare state's weight on which runs may differ, and still be trusted on its means
_COARSE_FAILURES = 10  # refinements after which a sum that is negative at coarse steps has left the extrapolation


Evaluator = Runs | Shortcut  # gives a formula's value at any resolution


class _Comparison(NamedTuple):
    margin: float
    other: Resolution


@dataclass
class Convergence:
    """The runs so far, and the rung `chi` that they have reached."""

    evaluator: Evaluator
    tolerance: float
    ladder: Ladder
    chi: int
    further_frames: tuple[float, ...] = ()  # exponents of frames that the pilot must agree with too
    plateaus: bool = False  # whether the value may stand still from one rung to the next, and then move on
    _error_below: np.ndarray | float = np.inf  # of truncation, at the rung below
    _stalled: bool = False
    _known: dict[Resolution, Value] = field(default_factory=dict)

    def pilot(self) -> Rounds[np.ndarray]:
        """Find the rung at one coarse step, and return the truncation error there."""
        while True:
            (value,) = yield from self._values([Resolution(self.chi, PILOT)])
            truncation = np.zeros(value.raw.shape)
            for comparison in self._pilot_comparisons():  # one by one, since the first rules out most rungs
                truncation = np.maximum(truncation, (yield from self._distance(comparison)))
                if self._rises(self._too_large(truncation, value, _PILOT_SHARE), truncation, value):
                    break
            else:
                return truncation

    def estimate(self) -> Rounds[Estimate]:
        count = FEWEST
        smooth = self.evaluator.longest.smooth()
        while True:
            truncation = yield from self.pilot()
            chi = self.chi
            earlier = np.full(truncation.shape, np.inf)
            while chi == self.chi:
                refinements = REFINEMENTS[:count]
                values = yield from self._values([Resolution(chi, refinement) for refinement in refinements])
                best, step = self._extrapolated(refinements, values, smooth)
                # Truncation can grow as the steps shrink. It is measured again at the end, or if they cease to help.
                wanting = self._too_large(step + truncation, best, 1.0) & (step > truncation)
                stalls = wanting & np.isfinite(step) & (step > earlier / PROGRESS)
                if stalls.any() or not wanting.any() or count >= _COARSE_FAILURES:
                    truncation = np.maximum(truncation, (yield from self._distance(self._fine_comparison(count))))
                wanting = self._too_large(step + truncation, best, 1.0)
                cut = wanting & (truncation > step / 2) & self._too_large(truncation, best, _FINAL_SHARE)
                noisy = stalls & (step < _TO_EQUAL * truncation)
                if self._rises(cut | noisy, truncation, best):
                    continue
                negative = np.isnan(values[-1].raw) & (count >= _COARSE_FAILURES)
                if not (wanting & ~cut & ~negative).any() or count == len(REFINEMENTS):
                    truncation = np.maximum(truncation, (yield from self._distance(self._fine_comparison(count))))
                    return self._report(best, step, truncation, refinements[-1])
                count += 1
                earlier = step

    def _pilot_comparisons(self) -> list[_Comparison]:
        above, below = self.ladder.above(self.chi), self.ladder.below(self.chi)
        aside = Resolution(self.chi, PILOT, _OTHER_FRAME)
        if above is None:
            at_cap = _Comparison(_TO_WORSE_AT_CAP, Resolution(below or self.chi * 3 // 4, PILOT))
            return [at_cap] * (not self.ladder.complete) + [_Comparison(_TO_BETTER, aside)]
        comparisons = [_Comparison(_TO_BETTER, Resolution(above, PILOT))]
        comparisons += [_Comparison(_TO_WORSE, Resolution(below, PILOT))] if below else []
        comparisons.append(_Comparison(_TO_EQUAL, aside))
        beyond = self.ladder.above(above)
        if self.plateaus and beyond and beyond <= _PLATEAU_CHI:
            comparisons.append(_Comparison(_TO_BETTER, Resolution(beyond, PILOT)))
        return comparisons + [_Comparison(1.0, Resolution(above, PILOT, each)) for each in self.further_frames]

    def _fine_comparison(self, count: int) -> _Comparison:
        """The pilot's main comparison, with about half of the most steps so far."""
        margin, other = self._pilot_comparisons()[0]
        exponent = _OTHER_FRAME if self.chi == self.ladder.top else other.exponent
        return _Comparison(margin, Resolution(other.chi, REFINEMENTS[max(count - 3, FEWEST - 1)], exponent))

    def _distance(self, comparison: _Comparison) -> Rounds[np.ndarray]:
        margin, other = comparison
        own, theirs = yield from self._values([Resolution(self.chi, other.refinement), other])
        # Truncation may keep only the likeliest way into a rare state, or none of an event, in every frame alike. So
        # agreement on a mean proves nothing unless the runs also agree on the weight by which it was divided.
        share = distance(np.asarray(own.condition), np.asarray(theirs.condition))
        misplaced = np.where((own.raw == 0) | (share > _UNRESOLVED), share, 0.0)
        return margin * self._pooled(np.maximum(distance(own.raw, theirs.raw), misplaced))

    def _pooled(self, errors: np.ndarray) -> np.ndarray:
        return errors if self.evaluator.formula.logarithmic or errors.shape[1] == 1 else pooled(errors)

    def _values(self, resolutions: list[Resolution]) -> Rounds[list[Value]]:
        new = [resolution for resolution in resolutions if resolution not in self._known]
        self._known.update(zip(new, (yield from together(map(self.evaluator.value, new))), strict=True))
        return [self._known[resolution] for resolution in resolutions]

    def _extrapolated(
        self, refinements: tuple[int, ...], values: list[Value], smooth: bool
    ) -> tuple[Value, np.ndarray]:
        raws = [value.raw for value in values]
        with np.errstate(all="ignore"):
            used = [(abs(weight), value) for weight, value in zip(weights(refinements), values, strict=True) if weight]
            rounding = np.asarray(sum(weight * value.rounding for weight, value in used))
            best = Value(extrapolate(refinements, raws), rounding, 2 * values[-1].method, values[-1].void)
            return best, self._pooled(step_error(refinements, raws, smooth))

    def _rises(self, wanted: np.ndarray, truncation: np.ndarray, value: Value) -> bool:
        """Go up a rung for the `wanted` numbers, unless they are so near rounding that the last rung did not help."""
        above = self.ladder.above(self.chi)
        if not wanted.any() or self._stalled or above is None:
            return False
        self._stalled = bool(stalled(truncation, self._error_below, value.rounding)[wanted].all())
        self._error_below = truncation
        if not self._stalled:
            self.chi = above
        return not self._stalled

    def _too_large(self, error: np.ndarray, value: Value, share: float) -> np.ndarray:
        """Where an error exceeds its share of the tolerance, and a finer run could do something about it."""
        with np.errstate(all="ignore"):
            allowed = self.tolerance / np.nan_to_num(self.evaluator.formula.result(value.raw)[1], nan=1.0)
            floor = np.nan_to_num(value.rounding + value.method, nan=0.0)
            lost_in_rounding = np.isnan(value.raw) & (floor > _SWAMPED) & self.evaluator.formula.logarithmic
            most = np.where(floor < _MOST_ROUNDING * allowed, share * (allowed - floor), _ROUNDINGS * floor)
            return (error > most) & ~(value.void | lost_in_rounding)

    def _report(self, best: Value, step: np.ndarray, truncation: np.ndarray, refinement: int) -> Estimate:
        error = step + truncation + best.rounding + best.method
        coarsest = self.evaluator.longest.steps(1)
        steps = refinement * coarsest
        rounding = Exceeds(self.tolerance, "rounding")
        of_cuts = AtMaxChi(self.tolerance, self.chi) if self.ladder.is_cap(self.chi) else rounding
        of_steps = AtMostSteps(self.tolerance, steps) if refinement == REFINEMENTS[-1] else rounding
        blamed = np.where(truncation > step / 2, np.array(of_cuts), np.array(of_steps))
        runs = sorted(resolution for resolution in self._known if resolution == Resolution(*resolution[:2]))
        return Estimate(
            best,
            error,
            flags_of(self.evaluator.formula, best, error, self.tolerance, blamed),
            settings={"chi": self.chi, "steps": steps},
            parts={"step_error": step, "truncation_error": truncation},
            history=[(run.chi, run.refinement * coarsest, self._known[run].raw) for run in runs],
        )


def flags_of(
    formula: Formula, value: Value, error: np.ndarray, tolerance: float, otherwise: Flag | np.ndarray
) -> np.ndarray:
    """As `limits`, with a flag of its own for an error that is neither rounding nor the formula's."""
    flags = limits(formula, value, error, tolerance, "")
    return np.where(flags == Exceeds(tolerance, ""), np.array(otherwise), flags)
