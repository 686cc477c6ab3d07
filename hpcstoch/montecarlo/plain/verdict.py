"""From the moments of all blocks to rows: the estimate, its standard error, and whether to believe them.

A path's *influence* is the first-order change of the estimate when it is added, times the number of paths.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from hpcstoch.errors.flags import plain as flags
from hpcstoch.montecarlo.plain.estimator import Estimator
from hpcstoch.montecarlo.plain.moments import PLAIN, Moments, merged, scaled
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays
from hpcstoch.planning.rows import Row

FEWEST_PATHS = 20  # effective ones; with fewer, a standard error means little
_FEWEST_CHAINS = 10  # blocks, whose scatter gives the error of correlated starts
_LARGEST_SHARE = 0.1  # of the variance that one path may supply: a count of 10 in a yes-or-no question
_USUAL_SIGMAS = 3.2  # no outlier, even in a small sample
_RARE_JUMP_CHANCE = 0.25  # that an ensemble would hold a jump of the greatest effect, if this one does not
_MOST_INFLATION = 50.0  # of the variance by correlated starts
_HEAVY_TAIL = 3.0  # times √paths: weights with a tail too heavy for a variance still show about √paths effective ones
_LARGEST_LOG_ERROR = 0.4  # beyond, a logarithm is not linear over its own error
_UNSEEN_AT_MOST = 3.0  # paths of a kind that an ensemble could be expected to hold, given that it holds none
_ROUNDING = 1e-12  # of a value: paths that differ by less are alike
_HUGE = 1e100  # caps a shift, whose square then cannot overflow
_LOG_HUGE = 100.0  # and the logarithm of a weight
_LOG_LARGEST = 700.0  # of a double, about

Doubt = tuple[np.ndarray, Flag]


class Estimates:
    """All arrays end in the axes (times, cells). NaN stands for what cannot be estimated.

    The results of `blocks` hold the estimator's moments under `key`. Each of `rare` holds weighted paths of a kind that
    the blocks may never see, under the flag of a row to which they matter. `remedy` is the key that gives more paths.
    """

    def __init__(
        self,
        estimator: Estimator,
        blocks: Sequence[Arrays],
        key: str,
        correlated: bool,
        rare: Mapping[Flag, Arrays] = {},
        remedy: str = "solver.paths",
    ) -> None:
        self._estimator = estimator
        self._correlated = correlated
        self._remedy = remedy
        self._blocks = [estimator.own(Moments.from_arrays(block, key)) for block in blocks]
        self._all = merged(self._blocks)
        self._doubtful = any(block["doubtful"] for block in blocks)
        self._n = float(self._all.count)
        with np.errstate(all="ignore"):
            found = estimator.linearised(self._all, blocks[0].get(f"{key}.centres", np.zeros(0)))
            self._value = found.value
            self._gradient = found.gradient
            self._one_jump = found.one_jump
            self._certain = np.broadcast_to(found.certain, self._value.shape)
            self._present = np.full_like(self._value, self._n)  # effective paths that meet the condition
            if estimator.conditional:
                self._present = self._all.effective_paths(-1)
            weighted = [self._all.effective_paths(feature) for feature in range(len(estimator.weights))]
            self.effective_paths = np.min([self._present, *weighted], axis=0)
            self._rare = {why: self._shift_by_rare(paths, key) for why, paths in rare.items() if key in paths}
            self._doubted = [(where & ~self._certain, why) for where, why in self._doubts()]
            self.value, slope = estimator.result(self._value)
            self.error = np.where(self._certain, 0.0, self._widened_error() * slope)

    def rows(self, name: str, times: Sequence[float | None]) -> Iterator[Row]:
        estimator = self._estimator
        doubts = [*(flag for _, flag in self._doubted), None]
        first = np.argmax([*(where for where, _ in self._doubted), np.ones(self._value.shape, bool)], axis=0)
        for index, time in enumerate(times):
            places = repeat(None) if estimator.at is None else estimator.at[index % len(estimator.at)].tolist()
            for at, cell in zip(places, estimator.cell_of.tolist(), strict=False):
                row = self._row(name, time, at, (index, cell), doubts[first[index, cell]])
                yield row.flagged(flags.NotEquilibrated()) if self._doubtful else row

    def _row(self, name: str, time: float | None, at: float | None, cell: tuple[int, int], doubt: Flag | None) -> Row:
        value = float(self.value[cell])
        error = float(self.error[cell])
        effective = float(self.effective_paths[cell])
        more: dict[str, Any] = {"at": at, "details": {"paths": int(self._n), "effective_paths": effective}}
        if self._present[cell] == 0:
            return Row(name, time, **more).flagged(self._none_present)
        if isinstance(doubt, flags.FewPathsDominate):
            doubt = replace(doubt, effective=effective)
        if doubt is not None:
            more |= {"reliable": False, "note": str(doubt), "flags": (doubt,)}
        if not self._estimator.logarithmic:
            return Row.from_value(name, time, value, error, **more)
        if value == -np.inf:  # one path of the greatest weight is the scale of what may have been missed
            ceiling = next((weight.ceiling for weight in self._estimator.weights), 0.0)
            missed = math.exp(min(np.broadcast_to(ceiling, self.value.shape)[cell], _LOG_LARGEST)) / self._present[cell]
            return Row.from_value(name, time, 0.0, 0.0 if self._certain[cell] else missed, **more)
        return Row.from_log(name, time, value, error, **more)

    @property
    def _none_present(self) -> Flag:
        return (flags.NoneFitsObservations if self._estimator.observed else flags.NoneMeetsCondition)(key=self._remedy)

    def _doubts(self) -> Iterator[Doubt]:
        """The first that holds is the one reported."""
        estimator = self._estimator
        key = self._remedy
        if self._n < FEWEST_PATHS or (self._correlated and len(self._blocks) < _FEWEST_CHAINS):
            yield np.ones(self._value.shape, bool), flags.TooFewPaths(key=key)
        yield self._present < FEWEST_PATHS, flags.TooFewMeetCondition(key=key)
        if estimator.weights:
            # The heavier the tail, the more a sample overstates its own effective size, unless weights have a ceiling.
            unbounded = ~(self._worst_unseen <= self._error)
            few = self.effective_paths < np.maximum(FEWEST_PATHS, unbounded * _HEAVY_TAIL * np.sqrt(self._present))
            unfit = estimator.observed and not self._bounded_tail
            yield self.effective_paths == 0, self._none_present if unfit else flags.NoneGotThere(key=key)
            yield few, flags.FewPathsDominate(0.0, key=key)
            yield self._likely_unseen > self._error, flags.UnseenPathsMayDominate(key=key)
        elif estimator.observed:
            few = self._present < _HEAVY_TAIL * np.sqrt(self._n)
            yield few, flags.FewPathsDominate(0.0, key=key)
        yield from ((shift > self._error, flag) for flag, shift in self._rare.items())
        if not self._bounded_tail:
            yield self._never_varied, flags.AllAlike(key=key)
        if not estimator.weights or (estimator.carriers[len(estimator.weights) :] != PLAIN).any():
            share = max(_LARGEST_SHARE, _USUAL_SIGMAS**2 / self._n)
            yield self._extreme**2 > share * self._n**2 * self._independent_variance, flags.FewPathsCarryError(key=key)
        if estimator.logarithmic and not self._bounded_tail:
            yield ~(self._error < _LARGEST_LOG_ERROR), flags.UncertainDivisor(key=key)
        if self._correlated:
            stuck = self._block_variance > _MOST_INFLATION * self._independent_variance
            yield stuck & ~self._never_varied, flags.BlocksDisagree()

    def _widened_error(self) -> np.ndarray:
        """The standard error, and what unseen paths are likely to add."""
        error = np.hypot(self._error, np.fmax.reduce([self._likely_unseen, *self._rare.values()]))
        if self._estimator.logarithmic:
            error = np.where(error > 1, 1 + np.log(error), error)
        return error

    @cached_property
    def _error(self) -> np.ndarray:
        """With two more paths like the most extreme one: nothing in a large sample, but right for small counts."""
        variance = self._independent_variance
        extreme = self._extreme
        event = self._one_jump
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
        forgetting = np.zeros_like(self._value)
        general = np.zeros_like(self._value)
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
        """Likewise for two kinds of path, each times the chance that an ensemble holds one.

        The first is a usual path with one rare jump: ln w = ln⟨w⟩ + step. The second has twice what made the heaviest
        path so heavy: ln w = ln w_max + min(ln(w_max/⟨w⟩), step). If m paths are that heavy, m²/2n have it twice.
        """
        shift = self._all.shift
        weights = self._estimator.weights
        usual = self._all.mean[: len(weights)]
        once = []
        twice = []
        chance = []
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
        moments = self._all
        shifts = [np.zeros_like(self._value)]
        for index, log in enumerate(log_weights):
            heaviest = np.take_along_axis(moments.extremes, moments.extremes[index].argmax(axis=0)[None, None], 1)[:, 0]
            slope = np.abs((self._gradient * heaviest)[self._estimator.carriers == index].sum(axis=0))
            excess = np.minimum(np.expm1(np.maximum(log - moments.shift[index], 0)), _HUGE)
            shifts.append(slope * excess * np.broadcast_to(chance, (len(log_weights), *slope.shape))[index] / self._n)
        return np.fmax.reduce(shifts)

    def _shift_by_rare(self, paths: Arrays, key: str) -> np.ndarray:
        """What those of the weighted paths that lie beyond all plain ones would add.

        Paths that are `missing` count whatever they are like, since the plain ones had no chance to be of their kind.
        """
        carriers = self._estimator.carriers
        logarithms = len(self._estimator.weights)
        features = paths[key][-len(carriers) :].copy()
        excess = (features[:logarithms] - self._all.shift[:logarithms, None]).max(axis=0, initial=0.0)
        excess = np.maximum(np.nan_to_num(excess, posinf=0.0) - _LOG_HUGE, 0)  # taken out, lest the weights overflow
        features[:logarithms] -= excess
        influence = np.abs(self._influence(scaled(features, carriers, self._all.shift)))
        if "missing" in paths:
            logs = paths["log_probability"][:, None, None] + excess + np.log(influence)
            return np.exp(np.minimum(logs, np.log(_HUGE))).sum(axis=0)
        beyond = influence > 1.001 * self._extreme + self._rounding
        log_probability = np.minimum(paths["log_probability"][:, None, None], -np.log(self._n))
        total = np.where(beyond, np.exp(log_probability), 0).sum(axis=0)
        shifts = np.where(beyond, np.exp(np.minimum(log_probability + excess + np.log(influence), np.log(_HUGE))), 0)
        return shifts.sum(axis=0) / np.maximum(total * self._n / _UNSEEN_AT_MOST, 1)
