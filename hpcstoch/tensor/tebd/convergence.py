"""Raising the bond dimension and the number of steps until a formula's value is within a tolerance.

Both ladders are fixed, so a tighter tolerance passes through the runs of a looser one and reuses them. χ is chosen
first, at one cheap time step. Runs at that χ with ever more steps are then extrapolated, which gives the time-step
error. The truncation error is the largest of several comparisons, since any one can be small by chance, and runs
that differ only in χ can agree on a wrong number.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcstoch.observables.formula import Estimate, Value, limits
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.tensor.tebd.extrapolation import FEWEST, distance, extrapolate, step_error, weights
from hpcstoch.tensor.tebd.long_chain import Shortcut
from hpcstoch.tensor.tebd.runs import PILOT, Resolution, Runs

REFINEMENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_OTHER_FRAME = 0.55  # its exponent; above ½, since below it a frame can be thousands of times worse

# Margins on the distance between the run at a rung and another run. The error study set them.
_TO_BETTER = 5.0  # to the rung above: that is this run's own error, but at one step and before extrapolation
_TO_EQUAL = 2.0  # to the same rung in another frame
_TO_WORSE = 0.01  # to the rung below, which is believed to be at most this much less accurate
_TO_WORSE_AT_CAP = 1.5  # the same where no rung lies above, so that it must carry the estimate

_PILOT_SHARE, _FINAL_SHARE = 0.4, 0.5  # of the tolerance, for truncation; the pilot's is less, to spare a second start
_NEAR_ROUNDING = 1e3  # an error within this many roundings may be nothing else
_MOST_ROUNDING, _FLOORS = 0.9, 4.0  # if rounding takes more than this share of a tolerance, aim at so many roundings
_SWAMPED = 0.5  # a sum whose relative rounding exceeds this may come out negative at any resolution
_PROGRESS = 3.0  # a further rung or refinement that helps at all divides the error by more than this
_UNRESOLVED = 0.05  # the share of a rare state's weight on which runs may differ, and still be trusted on its means
_NEIGHBOURS = ((2, 1.0), (5, 0.5), (12, 0.1))  # (distance, share): a site's error is at least this share of theirs
_COARSE_FAILURES = 10  # refinements after which a sum that is negative at coarse steps has left the extrapolation


Evaluator = Runs | Shortcut  # gives a formula's value at any resolution


class _Comparison(NamedTuple):
    margin: float
    other: Resolution


@dataclass
class Convergence:
    """The runs so far. `chis` are the rungs. If `complete`, the last is the full rank, at which nothing is cut."""

    evaluator: Evaluator
    tolerance: float
    chis: list[int]
    complete: bool
    rung: int = 0
    further_frames: tuple[float, ...] = ()  # exponents of frames that the pilot must agree with too
    _before: np.ndarray | float = np.inf  # the truncation error at the rung below
    _stalled: bool = False
    _known: dict[Resolution, Value] = field(default_factory=dict)

    @property
    def chi(self) -> int:
        return self.chis[self.rung]

    @property
    def _at_top(self) -> bool:
        return self.rung + 1 == len(self.chis)

    @property
    def at_cap(self) -> bool:
        return self._at_top and not self.complete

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
        count, smooth = FEWEST, self.evaluator.longest.smooth()
        while True:
            truncation = yield from self.pilot()
            rung, earlier = self.rung, np.full(truncation.shape, np.inf)
            while rung == self.rung:
                refinements = REFINEMENTS[:count]
                values = yield from self._values([Resolution(self.chi, refinement) for refinement in refinements])
                best, step = self._extrapolated(refinements, values, smooth)
                # Truncation can grow as the steps shrink. It is measured again at the end, or if they cease to help.
                wanting = self._too_large(step + truncation, best, 1.0) & (step > truncation)
                stalls = wanting & np.isfinite(step) & (step > earlier / _PROGRESS)
                if stalls.any() or not wanting.any() or count >= _COARSE_FAILURES:
                    truncation = np.maximum(truncation, (yield from self._distance(self._fine_comparison(count))))
                wanting = self._too_large(step + truncation, best, 1.0)
                cut = wanting & (truncation > step / 2) & self._too_large(truncation, best, _FINAL_SHARE)
                noisy = stalls & (step < _TO_EQUAL * truncation)
                if self._rises(cut | noisy, truncation, best):
                    continue
                hopeless = np.isnan(values[-1].raw) & (count >= _COARSE_FAILURES)
                if not (wanting & ~cut & ~hopeless).any() or count == len(REFINEMENTS):
                    truncation = np.maximum(truncation, (yield from self._distance(self._fine_comparison(count))))
                    return self._report(best, step, truncation, refinements[-1])
                count, earlier = count + 1, step

    def _pilot_comparisons(self) -> list[_Comparison]:
        below = Resolution(self.chis[self.rung - 1] if self.rung else self.chi * 3 // 4, PILOT)
        aside = Resolution(self.chi, PILOT, _OTHER_FRAME)
        if not self._at_top:
            above = _Comparison(_TO_BETTER, Resolution(self.chis[self.rung + 1], PILOT))
            further = [_Comparison(1.0, above.other._replace(exponent=exponent)) for exponent in self.further_frames]
            return [above, *[_Comparison(_TO_WORSE, below)] * (self.rung > 0), _Comparison(_TO_EQUAL, aside), *further]
        at_cap = _Comparison(_TO_WORSE_AT_CAP, below)
        return [*[at_cap] * (not self.complete), _Comparison(_TO_BETTER, aside)]

    def _fine_comparison(self, count: int) -> _Comparison:
        """The pilot's main comparison, with about half of the most steps so far."""
        margin, other = self._pilot_comparisons()[0]
        exponent = _OTHER_FRAME if self._at_top else other.exponent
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
        """Along a profile a difference changes sign, and so is far below the error at some sites."""
        if self.evaluator.formula.logarithmic or errors.shape[1] == 1:
            return errors
        from scipy.ndimage import maximum_filter1d  # its import takes as long as a small job

        return np.max([share * maximum_filter1d(errors, 2 * reach + 1) for reach, share in _NEIGHBOURS], axis=0)

    def _values(self, resolutions: list[Resolution]) -> Rounds[list[Value]]:
        new = [resolution for resolution in resolutions if resolution not in self._known]
        self._known.update(zip(new, (yield from together(map(self.evaluator.value, new))), strict=True))
        return [self._known[resolution] for resolution in resolutions]

    def _extrapolated(
        self, refinements: tuple[int, ...], values: list[Value], smooth: bool
    ) -> tuple[Value, np.ndarray]:
        with np.errstate(all="ignore"):
            raws, finest = [value.raw for value in values], values[-1]
            used = [(abs(weight), value) for weight, value in zip(weights(refinements), values, strict=True) if weight]
            rounding = np.asarray(sum(weight * value.rounding for weight, value in used))
            best = Value(extrapolate(refinements, raws), rounding, 2 * finest.method, finest.void)
            return best, self._pooled(step_error(refinements, raws, smooth))

    def _rises(self, wanted: np.ndarray, truncation: np.ndarray, value: Value) -> bool:
        """Go up a rung for the `wanted` numbers, unless they are so near rounding that the last rung did not help."""
        if not wanted.any() or self._stalled or self._at_top:
            return False
        stalled = (truncation > self._before / _PROGRESS) & (truncation < _NEAR_ROUNDING * value.rounding)
        self._stalled, self._before = bool(stalled[wanted].all()), truncation
        self.rung += not self._stalled
        return not self._stalled

    def _too_large(self, error: np.ndarray, value: Value, share: float) -> np.ndarray:
        """Where an error exceeds its share of the tolerance, and a finer run could do something about it."""
        with np.errstate(all="ignore"):
            allowed = self.tolerance / np.nan_to_num(self.evaluator.formula.result(value.raw)[1], nan=1.0)
            floor = np.nan_to_num(value.rounding + value.method, nan=0.0)
            lost_in_rounding = np.isnan(value.raw) & (floor > _SWAMPED) & self.evaluator.formula.logarithmic
            most = np.where(floor < _MOST_ROUNDING * allowed, share * (allowed - floor), _FLOORS * floor)
            return (error > most) & ~(value.void | lost_in_rounding)

    def _report(self, best: Value, step: np.ndarray, truncation: np.ndarray, refinement: int) -> Estimate:
        error, coarsest = step + truncation + best.rounding + best.method, self.evaluator.longest.steps(1)
        steps = refinement * coarsest
        cut = f"max_chi = {self.chi}" if self.at_cap else "rounding"
        stepped = f"the time step, at {steps} steps" if refinement == REFINEMENTS[-1] else "rounding"
        causes = np.where(truncation > step / 2, cut, stepped)
        runs = sorted(resolution for resolution in self._known if resolution == Resolution(*resolution[:2]))
        return Estimate(
            best,
            error,
            limits(self.evaluator.formula, best, error, self.tolerance, causes),
            settings={"chi": self.chi, "steps": steps},
            parts={"step_error": step, "truncation_error": truncation},
            history=[(run.chi, run.refinement * coarsest, self._known[run].raw) for run in runs],
        )
