"""Derivatives of a stationary rate, from the same long paths as the rate.

A derivative is the covariance of what adds up in a segment with the score of the path before and during it. The path
forgets its past, so only the score within a window is used. Each segment then adds the same noise however long the path
is, and the variance falls as one over its length.

A step lasts at least eight correlation times. So a window of half a step misses at most a sixth of what it adds to one
of a quarter, and serves if that is little. Otherwise a whole step does, and two steps test it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.errors.flags.gradients import NoLogarithm, SeveralSteadyStates
from hpcstoch.errors.flags.plain import FewPathsCarryError, StillDrifting
from hpcstoch.errors.jackknife import jackknife
from hpcstoch.model.drive import Knots
from hpcstoch.model.process import Process, Product
from hpcstoch.model.quantities import Quantity
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.long_runs import MEASURED, LongPaths
from hpcstoch.observables.kinds import LongTime
from hpcstoch.observables.kinds.drives import TimelessGradient
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays
from hpcstoch.planning.rows import Row

if TYPE_CHECKING:
    from hpcstoch.montecarlo.plain.responses import Responding
    from hpcstoch.montecarlo.plain.sampler import Sampler

_SEGMENTS = 8  # of a step; a window is one segment longer than it need be
_WINDOWS = tuple(1 + int(steps * _SEGMENTS) for steps in (0.25, 0.5, 1, 2))
_MOST_ADDED = 2.0  # errors, of which a sixth is a bias that hardly shows
_CHANCE = 3.0  # errors of what a longer window adds, within which that is taken for noise
_MOST_ENTRIES = 1 << 20  # of the scores that are read at once
_RUNAWAY = 1e4  # times the expected attempts, beyond which a path is taken to explode
_FALSE_ALARM = 1e-4  # the chance that two windows which are both long enough are taken to differ
_KEPT_SIGMAS = 4.0  # of the correlation between the halves of a path, beyond which paths keep their own rates
LARGEST_SHARE = 0.6  # of the variance that one group may supply; one of 32 Gaussian ones has more once in 1e5


@lru_cache(maxsize=2)
def _responding(process: Process, knots: tuple[Knots, ...], quantity: Quantity) -> "Responding":
    from hpcstoch.montecarlo.plain.responses import Responding

    return Responding(process.lattice, process.model, knots, quantity, (), late=True)


@dataclass(frozen=True, eq=False)
class ScoredLongPaths(LongPaths):
    """For one quantity. The result also holds means over each group's paths and their measured segments:

    responses  (groups, 9, values): for each window, its score times the segment's rate beyond `centres`, and its score
               alone; and then the rate's own derivative for a fixed path
    """

    perturbed: Process
    knots: tuple[Knots, ...]

    means = (*LongPaths.means, "responses")

    @property
    def memory(self) -> int:
        return super().memory + 500 * self._paths * len(self.knots)

    def _begin(self, sampler: "Sampler", state: Arrays) -> None:
        super()._begin(sampler, state)
        state["responses"] = np.zeros((self.groups, 2 * len(_WINDOWS) + 1, len(self.knots)))
        state["recent"] = np.zeros((self._paths, _WINDOWS[-1], len(self.knots)))  # the scores, less the latest

    def _walk(self, state: Arrays, steps: int, part: int) -> None:
        most = max(1, _MOST_ENTRIES // (self._paths * _SEGMENTS * 2 * (len(self.knots) + len(_WINDOWS))))
        for first in range(0, steps, most):
            self._walk_scored(state, min(most, steps - first), part)

    def _walk_scored(self, state: Arrays, steps: int, part: int) -> None:
        from hpcstoch.montecarlo.walker.paths import ExplosionError

        segment = self.step / _SEGMENTS
        times = np.linspace(0, steps * self.step, steps * _SEGMENTS + 1)[1:]
        attempts = int(_RUNAWAY * (steps * self.step_share / sizing.JUMP + _RUNAWAY))
        responding = _responding(self.perturbed, self.knots, self.quantities[0])
        paths = responding.run(state["states"], times, state["stream"], attempts)
        if not paths.attempts.all():
            raise ExplosionError(float(paths.clock.min() + state["done"] * self.step))
        state["states"] = paths.states.astype(state["states"].dtype)
        scores = np.concatenate([state["recent"], paths.totals[:, :, 0]], axis=1)
        state["recent"] = scores[:, -_WINDOWS[-1] :] - scores[:, -1:]
        if part < 0:
            return
        duration = MEASURED * self.burn_in * self.step
        state["rates"][:, part, 0] += self._by_group(paths.values[:, -1]) * 2 / duration
        excess = np.diff(paths.values, axis=1, prepend=0.0) - self.centres[0] * segment
        # A window's score is that at its end less that at its start, so each reading of the score gets one factor.
        factors = np.zeros((self._paths, len(_WINDOWS), 2, scores.shape[1]))
        for index, window in enumerate(_WINDOWS):
            for row, factor in enumerate((excess, np.full_like(excess, segment))):
                factors[:, index, row, _WINDOWS[-1] :] += factor
                factors[:, index, row, _WINDOWS[-1] - window : -window] -= factor
        state["responses"][:, :-1] += (
            self._by_group(factors.reshape(self._paths, -1, scores.shape[1]) @ scores) / duration
        )
        state["responses"][:, -1] += self._by_group(paths.totals[:, -1, 1]) / duration


@dataclass(frozen=True)
class SteadyGradients:
    """What `stationary_rows` needs to give these too. All are of one rate."""

    perturbed: Process
    kinds: Mapping[str, TimelessGradient]

    @property
    def of(self) -> LongTime:
        of = next(iter(self.kinds.values())).of
        assert isinstance(of, LongTime)
        return of

    def scored(self, unit: LongPaths) -> ScoredLongPaths:
        knots = tuple(some for kind in self.kinds.values() for some in kind.knots)
        settings = {field.name: getattr(unit, field.name) for field in fields(unit)}
        return ScoredLongPaths(**settings, perturbed=self.perturbed, knots=knots)

    def rows(self, unit: LongPaths, results: Sequence[Arrays], rate: Row, key: str) -> list[Row]:
        """They have the flags of the `rate`, so that whatever cures those is done for them too."""
        from scipy.special import stdtrit

        responses, halves, at_rest = (
            np.concatenate([result[name] for result in results]) for name in ("responses", "rates", "at_rest")
        )
        groups, _, values = responses.shape
        rates = np.broadcast_to(halves.mean(axis=1)[:, None], (groups, 1, values))
        samples = np.concatenate([responses, rates], axis=1)
        divided = np.concatenate([np.full(len(kind.knots), kind.of_logarithm) for kind in self.kinds.values()])
        has_logarithm = abs(rate.value or 0.0) > 3 * (rate.error or 0.0)

        def by_window(means: np.ndarray) -> np.ndarray:
            rate = means[:, -1:]
            found = means[:, 0:-2:2] - (rate - unit.centres[0]) * means[:, 1:-2:2] + means[:, -2:-1]
            return found / np.where(divided & has_logarithm, rate, 1.0)

        found = jackknife(samples, by_window)
        added = jackknife(samples, lambda means: np.diff(by_window(means), axis=1))
        changes = np.abs(added.value) - 1e-12 * np.abs(found.value[1:])
        half_serves = (changes[0] <= _MOST_ADDED * found.error[1]) & (changes[1] <= _CHANCE * added.error[1])
        chosen = np.where(half_serves, 1, 2), np.arange(values)
        error = found.error[chosen] * np.sqrt((groups - 1) / (groups - 3))  # as Student's distribution is widened
        sigmas = -stdtrit(groups - 1, _FALSE_ALARM / (2 * values))
        doubts: list[tuple[np.ndarray, Flag]] = [
            (np.full(values, self._may_change_shares(halves[..., 0], at_rest)), SeveralSteadyStates()),
            (found.parts.max(axis=0)[chosen] > LARGEST_SHARE * found.variance[chosen], FewPathsCarryError(key=key)),
            (changes[2] > sigmas * added.error[2], StillDrifting()),
        ]
        names = [(name, at) for name, kind in self.kinds.items() for at in range(len(kind.knots))]
        rows = []
        for column, (name, at) in enumerate(names):
            if divided[column] and not has_logarithm:
                rows.append(Row(name, None, at).flagged(rate.flags[0] if rate.flags else NoLogarithm()))
                continue
            row = Row.from_value(name, None, found.value[chosen][column], error[column], at=at, details=rate.details)
            for flag in rate.flags or [flag for where, flag in doubts if where[column]][:1]:
                row = row.flagged(flag)
            rows.append(row)
        return rows

    def _may_change_shares(self, halves: np.ndarray, at_rest: np.ndarray) -> bool:
        """Whether paths end in steady states of different rates, whose shares a window cannot see change."""
        if 0 < at_rest.mean() < 1:
            return True
        if self.perturbed.model.conserves_numbers and isinstance(self.perturbed.start, Product) and not at_rest.any():
            return False
        first, second = (halves - halves.mean(axis=0)).T
        return bool(first @ second > _KEPT_SIGMAS * np.sqrt((first @ first) * (second @ second) / len(first)))
