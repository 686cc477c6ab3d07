"""What the sweeps so far say about the errors of their numbers (θ, four cumulants, profile…).

A search climbs a ladder of bond dimensions and sweeps on each rung until the numbers settle. Their error has four
parts: the drift that further sweeps would bring, truncation, what modes too slow to drift can hide, and rounding.
The factors below were set on `benchmarks.dmrg_errors`, with other seeds than those that it reports.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.errors.ladder import Margins, pooled
from hpcstoch.observables.long_time import SCGF

HEAD = 5  # θ and the cumulants, of which the first is x
PROFILE = slice(HEAD, None)
RUNGS = (4, 8, *(round(12 * 1.5**k) for k in range(14)))
LEAST_RISE = 1.4  # closer rungs would differ by less than the error that is left

_NOTHING = 1e-20  # of discarded weight
_CRAMPED = 0.1  # of discarded weight
_PATIENCE = 8  # sweeps on one rung
_LONG_PATIENCE = 30  # if the numbers are still creeping
_CREEPING = 0.4  # the ratio of successive changes from which they are
_SLOWEST = 0.98  # the greatest such ratio that is believed
_UNKNOWN_DRIFT = 10.0  # in units of the last change, while no ratio is known
_DRIFT_FALL = 4.0  # a change is taken to be at least the one before over this, since it may pass through zero
_SETTLED_SHARE = 0.3  # of what the rung can achieve anyway, to which the drift must fall
_MARGINS = Margins(last=2.0, earlier=1 / 20)
_PROFILE_SPREAD = 30.0  # no site's change is taken to be less than the greatest over this
_SECOND_ORDER = 10.0  # the most that θ or a cumulant errs by, in units of `Record.cut`
_FREE_SHARE = 0.1  # of a target: an error this small leaves room for ties and rivals, which are added later
_SURE = 10.0  # a rung is sure of its θ to this many times its last changes and what its cuts can do
_ROUNDING = 4e-15  # for each site, relative to the size of a number
_NEAR_ROUNDING = 100.0  # sweeps jitter by up to this many times the rounding error
_NEAR_RESOLUTION = 10.0  # and by this many times what rounding hides behind a small gap
_THROWN = 0.05  # a change of a site's distribution in one sweep that is no convergence
_AT_REST = 0.02  # and one that shows that no wall is on the move


@dataclass(frozen=True)
class Record:
    """The first five have an entry for each sweep, and the next four are those of the last."""

    chis: np.ndarray
    discarded: np.ndarray  # the weight that was cut, summed over the bonds and the vectors
    cut: np.ndarray  # what that can do to θ and each cumulant: the products of what the left and right vectors lost
    numbers: np.ndarray  # θ, the cumulants and the profile
    moved: np.ndarray  # the greatest change of a site's distribution since the sweep before, from 0 to 1
    overlap: np.ndarray  # the cosine between the left and right eigenvectors
    sizes: np.ndarray  # what each number changes by when the state changes wholly at one place
    unsolved: np.ndarray  # what slow modes can hide of it behind the residuals of the sites' problems
    unresolved: np.ndarray  # and behind rounding
    targets: np.ndarray  # the error that it may have
    degenerate: bool  # whether another state of the class has nearly the same θ
    first: int = RUNGS[0]  # the rung that need only find the phase

    @cached_property
    def rung_ends(self) -> np.ndarray:
        """The last sweep on each rung."""
        return np.flatnonzero(np.diff(self.chis, append=-1))

    @cached_property
    def on_rung(self) -> int:
        return int((self.chis == self.chis[-1]).sum())

    @cached_property
    def errors(self) -> np.ndarray:
        return self._drift + self._truncation + self.hidden + self._rounding

    @property
    def reported_errors(self) -> np.ndarray:
        """Far below a target, a chance agreement of rungs is all that sets an error. The safer bound is then free."""
        bounds = np.minimum(self._at_most(-1), _FREE_SHARE * self.targets)
        bounds[PROFILE] = 0.0
        return np.maximum(self.errors, bounds)

    @property
    def hidden(self) -> np.ndarray:
        """The part of the errors that modes which the sweeps do not follow could hide."""
        return self.unsolved + self.unresolved + self._abandoned

    @property
    def leak(self) -> float:
        """The rate at which what is cut could carry weight off to another phase."""
        return float(self.sizes[SCGF] * self.discarded[-1] / self.overlap)

    @property
    def attainable(self) -> np.ndarray:
        """The least errors that can be asked for, given what rounding hides behind a small gap."""
        return _NEAR_RESOLUTION * self.unresolved

    def converged(self, apart_from_slow_modes: bool = False) -> bool:
        """Whether every number has met its target, or come as near as rounding allows. Two rungs prove too little."""
        tried = len(self.rung_ends) > 2 or self.discarded.max() < _NOTHING
        errors = self.errors - apart_from_slow_modes * (self.unsolved + self._abandoned)
        return tried and bool((errors <= self._allowed).all())

    def settled(self) -> bool:
        """Whether more sweeps on this rung would gain little beside what the next rung will change."""
        if self.chis[-1] <= self.first and self.on_rung > 1 and self.moved[-1] <= _AT_REST:
            return True
        patience = np.clip(self.chis[-1], RUNGS[0], _LONG_PATIENCE if self.slow() else _PATIENCE)
        return self.on_rung >= patience or not self._lagging.any()

    def cramped(self) -> bool:
        """Whether so much is cut that the next rung will undo whatever more sweeps on this one gain."""
        return self.on_rung > 2 and bool(self.discarded[-1] > _CRAMPED)

    def slow(self) -> bool:
        """Whether what has not settled is creeping, rather than jittering with the truncation."""
        return self.on_rung > 2 and bool((self._ratios[self._lagging] > _CREEPING).any())

    def erratic(self) -> bool:
        """Whether sweeps throw the state about, as they can where the generator is very far from normal."""
        if self.on_rung < 3 or self.chis[-1] < max(self.first + 1, RUNGS[1]):
            return False
        return bool(self._ratios[SCGF] == 0 and self._ratios[-1] < _CREEPING and self.moved[-1] > _THROWN)

    def stalled(self) -> bool:
        """Whether many sweeps have cut nothing, so that a higher rung cannot help."""
        return len(self.chis) > _LONG_PATIENCE and bool(self.discarded[-_LONG_PATIENCE:].max() < _NOTHING)

    @cached_property
    def _drift(self) -> np.ndarray:
        """The sum of the changes yet to come, if they go on shrinking as they have."""
        if self.on_rung < 2:
            return np.full(len(self.sizes), np.inf)
        changes = [_widened(change) for change in np.diff(self.numbers[-min(self.on_rung, 3) :], axis=0)]
        factors = np.maximum(2 * self._ratios / (1 - self._ratios), 1.0 if len(changes) > 1 else _UNKNOWN_DRIFT)
        return factors * np.maximum(changes[-1], changes[0] / _DRIFT_FALL)

    @cached_property
    def _truncation(self) -> np.ndarray:
        """From the change since the last rung. Two rungs can agree by chance, so earlier evidence counts too."""
        ends = self.rung_ends[-3:]
        if len(ends) < 2:
            return np.full(len(self.sizes), np.inf)
        changes = np.diff(self.numbers[ends], axis=0)
        earlier = np.minimum(_widened(changes[0]), self._at_most(ends[-2]) / _MARGINS.earlier)
        least = np.append(self.cut[-1], self.sizes[PROFILE] * self.discarded[-1])
        if self.degenerate:  # what is cut may couple the two states, and then counts at first order
            least[:HEAD] = self.sizes[:HEAD] * np.sqrt(self.discarded[-1])
        return np.maximum(_MARGINS.error(_widened(changes[-1]), earlier), least)

    @cached_property
    def _abandoned(self) -> np.ndarray:
        """The distance from any earlier rung that was sure of a greater θ.

        A projected generator that is not symmetric can have a false leading eigenvalue at one site. The sweeps then
        leap to it, and may fall back on an eigenvector that is not the leading one, and converge to that.
        """
        ends, thetas = self.rung_ends[:-1], self.numbers[:, SCGF]
        doubts = np.abs(np.diff(thetas[ends], prepend=thetas[0])) + np.abs(thetas[ends] - thetas[ends - 1])
        doubts += _SECOND_ORDER * self.cut[ends, SCGF] + self._rounding[SCGF] + self.unresolved[SCGF]
        sure = ends[thetas[ends] - thetas[-1] > _SURE * doubts]
        return _MARGINS.error(self.numbers[sure] - self.numbers[-1]).max(axis=0, initial=0.0)

    @cached_property
    def _rounding(self) -> np.ndarray:
        return _ROUNDING * (np.abs(self.numbers[-1]) + self.sizes * len(self.sizes)) / self.overlap

    @cached_property
    def _allowed(self) -> np.ndarray:
        return np.maximum(self.targets, _NEAR_ROUNDING * self._rounding + self.attainable)

    @cached_property
    def _lagging(self) -> np.ndarray:
        ends = self.rung_ends
        gained = _widened(self.numbers[-1] - self.numbers[ends[-2] if len(ends) > 1 else 0])
        enough = np.maximum(self._allowed, np.minimum(gained, self._at_most(-1)))
        return (self._drift > _SETTLED_SHARE * enough) | (self.on_rung < 2)

    @cached_property
    def _ratios(self) -> np.ndarray:
        """By what factor the last sweep shrank each change, or that of the whole profile; 0 if it turned round."""
        if len(self.numbers) < 3:
            return np.zeros(len(self.sizes))
        earlier, later = np.diff(self.numbers[-3:], axis=0)
        along, square = later * earlier, earlier**2
        along[PROFILE], square[PROFILE] = along[PROFILE].sum(), square[PROFILE].sum()
        return (along / np.maximum(square, 1e-300)).clip(0.0, _SLOWEST)

    def _at_most(self, sweep: int) -> np.ndarray:
        """Roughly the most that a sweep's truncation does: the profile errs by the root of the weight that is cut."""
        bounds = self.sizes * np.sqrt(self.discarded[sweep])
        bounds[:HEAD] = _SECOND_ORDER * self.cut[sweep]
        return bounds


def _widened(change: np.ndarray) -> np.ndarray:
    """The size of each change, with those of the profile pooled."""
    sizes = np.abs(change)
    sizes[PROFILE] = np.maximum(pooled(sizes[PROFILE]), sizes[PROFILE].max() / _PROFILE_SPREAD)
    return sizes


def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The total variation between the distributions of each site, from (sites, d) to (sites,)."""
    return np.abs(first - second).sum(axis=1) / 2
