"""From the moments of all blocks to rows: the estimate, its standard error, and whether to believe them.

A path's *influence* is the first-order change of the estimate when it is added, times the number of paths.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcstoch.planning.rows import Row
from hpcstoch.sampling import formulas
from hpcstoch.sampling.estimators import Estimator
from hpcstoch.sampling.moments import Moments, merged, scaled

FEWEST_PATHS = 20  # effective ones; with fewer, a standard error means little
_FEWEST_CHAINS = 10
_LARGEST_SHARE = 0.1  # of the variance that one path may supply: a count of 10 in a yes-or-no question
_USUAL_SIGMAS = 3.2  # no outlier, even in a small sample
_RARE_JUMP_CHANCE = 0.25  # that an ensemble would hold a jump of the greatest effect, if this one does not
_MOST_INFLATION = 50.0  # of the variance by correlated starts
_ROUNDING = 1e-12
_HUGE = 1e100

Doubt = tuple[np.ndarray, str]


@dataclass(frozen=True)
class Scouted:
    """Paths from mirror images of typical starts, which may be far too rare to be sampled."""

    features: np.ndarray  # (features, scouts, times, cells)
    log_probability: np.ndarray  # (scouts,): the share of all paths that each stands for


class Verdict:
    """All arrays end in the axes (times, cells). NaN stands for what cannot be estimated."""

    def __init__(self, estimator: Estimator, blocks: Sequence[Moments], correlated: bool, scouted: Scouted) -> None:
        self._estimator, self._blocks, self._correlated, self._scouted = estimator, blocks, correlated, scouted
        self._all = merged(blocks)
        self._n = float(self._all.count)
        with np.errstate(all="ignore"):
            self.value, self._gradient = estimator.formula(self._all.mean, self._all.shift)
            self._certain = np.broadcast_to(estimator.certain, self.value.shape)
            self._present = np.full_like(self.value, self._n)  # effective paths that meet the condition
            if estimator.conditional:
                self._present = self._all.effective_paths(-1)
            weighted = [self._all.effective_paths(feature) for feature in range(len(estimator.weights))]
            self.effective_paths = np.min([self._present, *weighted], axis=0)
            if estimator.formula is formulas.variance:
                self.value = self.value * np.where(self._present > 1, self._present / (self._present - 1), 1)
            self.doubts = [(where & ~self._certain, why) for where, why in self._doubts()]
            self.error = np.where(self._certain, 0.0, self._widened_error())

    def rows(self, name: str, times: Sequence[float]) -> Iterator[Row]:
        estimator = self._estimator
        for index, time in enumerate(times):
            for place, cell in enumerate(estimator.cell_of):
                at = None if estimator.at is None else estimator.at[index % len(estimator.at), place].item()
                details = {"paths": int(self._n), "effective_paths": float(self.effective_paths[index, cell])}
                yield replace(self._row(name, time, (index, cell)), at=at, details=details)

    def _row(self, name: str, time: float, cell: tuple[int, int]) -> Row:
        value, error = float(self.value[cell]), float(self.error[cell])
        if self._present[cell] == 0:
            return Row(name, time).flagged("no path met the condition")
        reason = next((why for where, why in self.doubts if where[cell]), "")
        doubted = {"reliable": not reason, "note": reason.format(effective=self.effective_paths[cell])}
        if not self._estimator.logarithmic:
            return Row.from_value(name, time, value, error, **doubted)
        if value == -np.inf:  # one path of the greatest weight is the scale of what may have been missed
            ceiling = np.broadcast_to(self._estimator.weights[0].ceiling, self.value.shape)[cell]
            missed = 0.0 if self._certain[cell] else np.exp(min(ceiling, 700)) / self._n
            return Row.from_value(name, time, 0.0, missed, **doubted)
        return Row.from_log(name, time, value, error, **doubted)

    def _doubts(self) -> Iterator[Doubt]:
        """The first that holds is the one reported."""
        weighted, everywhere = bool(self._estimator.weights), np.ones(self.value.shape, bool)
        more = "; raise solver.paths"
        if self._n < FEWEST_PATHS or (self._correlated and len(self._blocks) < _FEWEST_CHAINS):
            yield everywhere, "too few paths to estimate an error" + more
        yield self._present < FEWEST_PATHS, "too few paths met the condition" + more
        if weighted:
            # The heavier the tail, the more a sample overstates its own effective size, unless weights have a ceiling.
            unbounded = ~(self._worst_unseen <= self._error)
            few = self.effective_paths < np.maximum(FEWEST_PATHS, unbounded * 3 * np.sqrt(self._present))
            yield self.effective_paths == 0, "no path got there" + more
            yield few, "a few paths dominate the average (effective sample size {effective:.3g})" + more
            yield self._likely_unseen > self._error, "paths too rare to have been seen may dominate the average" + more
        yield self._scouted_shift > self._error, "starts too rare to have been seen matter" + more
        if not self._bounded_tail:
            yield self._never_varied, "every path gave the same value, so the error is only a scale" + more
        if not weighted:
            share = max(_LARGEST_SHARE, _USUAL_SIGMAS**2 / self._n)
            rare = self._extreme**2 > share * self._n**2 * self._independent_variance
            yield rare, "the error rests on a few rare paths" + more
        if self._estimator.formula is formulas.relative_variance:
            yield ~(self._error < 0.4 * (1 + self.value)), "the mean is too uncertain to divide by" + more
        if self._correlated:
            stuck = (self._block_variance > _MOST_INFLATION * self._independent_variance) & ~self._never_varied
            yield stuck, "blocks disagree, so the starts may not be in equilibrium; raise solver.equilibration"

    def _widened_error(self) -> np.ndarray:
        """The standard error, and what unseen paths are likely to add."""
        error = np.hypot(self._error, np.fmax(self._scouted_shift, self._likely_unseen))
        if self._estimator.logarithmic:
            error = np.where(error > 1, 1 + np.log(error), error)
        return error

    @cached_property
    def _error(self) -> np.ndarray:
        """With two more paths like the most extreme one: nothing in a large sample, but right for small counts."""
        variance, extreme = self._independent_variance, self._extreme
        event = self._estimator.event * self._n / self._present
        if self._correlated:  # as far as mirror images cancel, so do their extremes
            variance = self._block_variance
            extreme = np.fmin(extreme, np.fmax(extreme * np.sqrt(variance / self._independent_variance), event))
        extreme = np.where(self._never_varied | self._bounded_tail, np.fmax(extreme, event), extreme)
        return np.sqrt(variance + 2 * (extreme / self._n) ** 2 + (self._rounding / 1000) ** 2)

    @property
    def _bounded_tail(self) -> bool:
        """A distribution's cell, to which any unseen path may add nothing, however alike the seen ones are."""
        return any(weight.step == np.inf for weight in self._estimator.weights)

    @cached_property
    def _independent_variance(self) -> np.ndarray:
        scatter = np.einsum("ftc,fgtc,gtc->tc", self._gradient, self._all.scatter, self._gradient)
        return np.maximum(scatter, 0) / (self._n * (self._n - 1))

    @cached_property
    def _block_variance(self) -> np.ndarray:
        """From the scatter of independent chains. One estimate suits chains that forget, the other any at all."""
        forgetting, general = np.zeros_like(self.value), np.zeros_like(self.value)
        for block in self._blocks:
            share = block.count / self._n
            square = self._influence(block.rescaled(self._all.shift).mean[:, None])[0] ** 2
            forgetting += share * square / (len(self._blocks) - 1)
            general += share**2 * square / (1 - share)
        return np.maximum(forgetting, general)

    def _influence(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("ftc,fptc->ptc", self._gradient, values - self._all.mean[:, None])

    @cached_property
    def _extreme(self) -> np.ndarray:
        return np.abs(self._influence(self._all.extremes)).max(axis=0)

    @cached_property
    def _rounding(self) -> np.ndarray:
        return _ROUNDING * np.abs(self._gradient * self._all.mean).sum(axis=0)

    @cached_property
    def _never_varied(self) -> np.ndarray:
        return self._extreme <= self._rounding

    @cached_property
    def _worst_unseen(self) -> np.ndarray:
        """How far one more path would move the estimate, were its weight at the ceiling."""
        return self._shift_by([weight.ceiling for weight in self._estimator.weights], 1.0)

    @cached_property
    def _likely_unseen(self) -> np.ndarray:
        """Likewise for a usual path with one rare jump, or for one with the luck of the heaviest twice over."""
        shift, weights = self._all.shift, self._estimator.weights
        usual, once, twice, chance = self._all.mean[: len(weights)], [], [], []
        if self._estimator.conditional:
            usual = usual / self._all.mean[-1]
        for feature, weight in enumerate(weights):
            lead = np.maximum(-np.log(usual[feature]), 0)  # of the heaviest path
            once.append(np.fmin(weight.ceiling, shift[feature] - lead + weight.step))
            twice.append(np.fmin(weight.ceiling, shift[feature] + np.minimum(lead, weight.step)))
            as_heavy = self._all.scatter[feature, feature] / (1 - self._all.mean[feature]) ** 2
            chance.append(np.fmin(as_heavy**2 / (2 * self._n), 1))
        return np.fmax(self._shift_by(once, _RARE_JUMP_CHANCE), self._shift_by(twice, np.array(chance)))

    def _shift_by(self, log_weights: list[np.ndarray], chance: np.ndarray | float) -> np.ndarray:
        """What a path adds beyond the heaviest one seen, times the chance that an ensemble holds it."""
        count = len(log_weights)
        room = np.array([np.maximum(log - self._all.shift[index], 0) for index, log in enumerate(log_weights)])
        excess = chance * np.minimum(np.expm1(room), _HUGE) if count else 0.0
        return np.fmax.reduce(np.abs(self._gradient[:count]) * excess / self._n, initial=0.0)

    @cached_property
    def _scouted_shift(self) -> np.ndarray:
        """What scouts that lie beyond all sampled paths would add. Being unseen, they cannot be commoner than 3/n."""
        logarithms, log_probability = len(self._estimator.weights), self._scouted.log_probability[:, None, None]
        features = self._scouted.features.copy()
        excess = (features[:logarithms] - self._all.shift[:logarithms, None]).max(axis=0, initial=0.0)
        excess = np.maximum(np.nan_to_num(excess, posinf=0.0) - 100, 0)  # taken out of the weights, lest they overflow
        features[:logarithms] -= excess
        influence = np.abs(self._influence(scaled(features, logarithms, self._all.shift)))
        beyond = influence > 1.001 * self._extreme + self._rounding
        log_probability = np.minimum(log_probability, -np.log(self._n))
        total = np.where(beyond, np.exp(log_probability), 0).sum(axis=0)
        shifts = np.where(beyond, np.exp(np.minimum(log_probability + excess + np.log(influence), np.log(_HUGE))), 0)
        return shifts.sum(axis=0) / np.maximum(total * self._n / 3, 1)
