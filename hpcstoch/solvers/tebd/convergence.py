"""Raising the bond dimension and the number of steps until a formula's value is within a tolerance.

The ladders are fixed, so a tighter tolerance climbs through the runs of a looser one and reuses them. The time-step
error comes from the extrapolation. The truncation error comes from two comparisons, since runs that differ only in
χ can agree on a wrong number: with the same extrapolation one rung lower in χ and in a second frame, and with one
run at the same χ in a third frame.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hpcstoch.measure.formula import Estimate, Formula, Value, limits
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.solvers.tebd.extrapolation import FEWEST, distance, extrapolate, step_error, weights
from hpcstoch.solvers.tebd.runs import Resolution

LEVELS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
PILOT_LEVEL = 3
_NEAR_ROUNDING = 1e3
_UNRESOLVED = 0.05
_SECOND_LEAN, _THIRD_LEAN = 0.55, 0.6  # both above ½, since below it a frame can be thousands of times worse


class Sampler(Protocol):
    @property
    def formula(self) -> Formula: ...
    def value(self, resolution: Resolution) -> Rounds[Value]: ...
    def steps(self, level: int) -> int: ...
    def smooth(self) -> bool: ...


def bond_ladder(smallest: int, max_chi: int, full_rank: int) -> list[tuple[int, int]]:
    """Pairs (χ, the χ it is compared with) from 2, 3, 4, 6, 8, …. At full rank nothing is cut, and both are equal."""
    top = min(max_chi, full_rank)
    rungs = [chi for power in range(14) for chi in (2 << power, 3 << power) if smallest <= chi and 1.15 * chi <= top]
    pairs = list(zip([*rungs[1:], top], rungs or [top * 3 // 4], strict=True))
    return [*pairs[:-1], (top, top)] if top == full_rank else pairs


def _misplaced(main: Value, *others: Value) -> np.ndarray:
    """The share of a mean's weight on which runs disagree, where their agreement on the mean itself proves nothing.

    Truncation may keep only the likeliest way into a rare state, or none of an event, in every frame alike.
    """
    share = np.max([distance(np.asarray(main.condition), np.asarray(other.condition)) for other in others], axis=0)
    return np.where((main.raw == 0) | (share > _UNRESOLVED), share, 0.0)


@dataclass
class Climb:
    sampler: Sampler
    tolerance: float
    ladder: list[tuple[int, int]]
    rung: int = 0
    _before: np.ndarray | float = np.inf  # the truncation error at the last rung
    _stalled: bool = False
    _known: dict[Resolution, Value] = field(default_factory=dict)

    @property
    def chi(self) -> int:
        return self.ladder[self.rung][0]

    def pilot(self) -> Rounds[None]:
        """Find the rung at one coarse step, where that is cheap."""
        self._before = np.inf
        while self.rung + 1 < len(self.ladder):
            (main,), (check,), wobble = yield from self._values((PILOT_LEVEL,))
            truncation = self._truncation(distance(main.raw, check.raw), wobble)
            if not self._rises(self._too_large(truncation, main, 0.3), truncation, main):
                return

    def estimate(self) -> Rounds[Estimate]:
        yield from self.pilot()
        count, smooth, self._before = FEWEST, self.sampler.smooth(), np.inf
        while True:
            levels = LEVELS[:count]
            mains, checks, wobble = yield from self._values(levels)
            with np.errstate(all="ignore"):
                raws, finest = [value.raw for value in mains], mains[-1]
                rounding = sum(
                    abs(weight) * value.rounding for weight, value in zip(weights(levels), mains, strict=True)
                )
                best = Value(extrapolate(levels, raws), np.asarray(rounding), 2 * finest.method, finest.void)
                step = step_error(levels, raws, smooth)
                gap = distance(best.raw, extrapolate(levels, [value.raw for value in checks]))
                truncation = self._truncation(np.maximum(gap, distance(finest.raw, checks[-1].raw)), wobble)
            wanting = self._too_large(step + truncation, best, 1.0)
            # A sum that is negative only at coarse steps drops out of the extrapolation as finer ones are added.
            coarse_failure = np.isfinite(finest.raw + checks[-1].raw) & ~np.isfinite(truncation) & (count < 10)
            cut = wanting & (truncation > step / 2) & self._too_large(truncation, best, 0.5)
            if self._rises(cut & ~coarse_failure, truncation, best):
                continue
            if not (wanting & (~cut | coarse_failure)).any() or count == len(LEVELS):
                return self._report(best, step, truncation, levels[-1])
            count += 1

    def _rises(self, wanted: np.ndarray, truncation: np.ndarray, value: Value) -> bool:
        """Go up a rung for the `wanted` numbers, unless they are so near rounding that the last rung did not help."""
        if not wanted.any() or self._stalled or self.rung + 1 == len(self.ladder):
            return False
        stalled = (truncation > self._before / 3) & (truncation < _NEAR_ROUNDING * value.rounding)
        self._stalled, self._before = bool(stalled[wanted].all()), truncation
        self.rung += not self._stalled
        return not self._stalled

    def _values(self, levels: tuple[int, ...]) -> Rounds[tuple[list[Value], list[Value], np.ndarray]]:
        """The values at this rung and at the one below, and how far the third frame moves a value."""
        chi, lower = self.ladder[self.rung]
        wanted = [Resolution(chi, level) for level in levels]
        wanted += [Resolution(lower, level, _SECOND_LEAN) for level in levels]
        aside = Resolution(chi, PILOT_LEVEL, _THIRD_LEAN)
        new = [resolution for resolution in (*wanted, aside) if resolution not in self._known]
        self._known.update(zip(new, (yield from together(map(self.sampler.value, new))), strict=True))
        values, third = [self._known[resolution] for resolution in wanted], self._known[aside]
        mains, checks = values[: len(levels)], values[len(levels) :]
        main, check = (some[levels.index(PILOT_LEVEL)] for some in (mains, checks))
        wobble = np.maximum(distance(main.raw, third.raw), _misplaced(main, check if lower > 1 else third, third))
        return mains, checks, wobble

    def _truncation(self, gap: np.ndarray, wobble: np.ndarray) -> np.ndarray:
        """The rung below is typically a hundred times less accurate; χ = 1, which holds no correlation, far less.

        The margin is wider while caution costs only another rung than at the top, where it costs a flag.
        """
        margin = 0.005 if self.ladder[self.rung][1] == 1 else 1.5 if self.rung + 1 < len(self.ladder) else 0.5
        return np.maximum(margin * gap, 4 * wobble)

    def _too_large(self, error: np.ndarray, value: Value, share: float) -> np.ndarray:
        """Where an error exceeds its share of the tolerance, and a finer run could do something about it."""
        with np.errstate(all="ignore"):
            allowed = self.tolerance / np.nan_to_num(self.sampler.formula.result(value.raw)[1], nan=1.0)
            floor = np.nan_to_num(value.rounding + value.method, nan=0.0)
            hopeless = np.isnan(value.raw) & (floor > 0.5) & self.sampler.formula.logarithmic
            most = np.where(floor < 0.9 * allowed, share * (allowed - floor), 4 * floor)
            return (error > most) & ~(value.void | hopeless)

    def _report(self, best: Value, step: np.ndarray, truncation: np.ndarray, level: int) -> Estimate:
        error, steps = step + truncation + best.rounding + best.method, self.sampler.steps(level)
        chi, lower = self.ladder[self.rung]
        cut = f"max_chi = {chi}" if self.rung + 1 == len(self.ladder) and chi > lower else "rounding"
        causes = np.where(
            truncation > step / 2, cut, f"the time step, at {steps} steps" if level == LEVELS[-1] else "rounding"
        )
        return Estimate(
            best,
            error,
            limits(self.sampler.formula, best, error, self.tolerance, causes),
            settings={"chi": chi, "steps": steps},
            parts={"step_error": step, "truncation_error": truncation},
            history=self._history(),
        )

    def _history(self) -> list[tuple[int, int, np.ndarray]]:
        """The first value found at each χ and number of steps, the third frame aside."""
        first: dict[tuple[int, int], np.ndarray] = {}
        for (chi, level, lean), value in self._known.items():
            if lean != _THIRD_LEAN:
                first.setdefault((chi, self.sampler.steps(level)), value.raw)
        return [(*run, first[run]) for run in sorted(first)]
