"""What the sweeps so far say about the errors of their numbers (θ, x, profile…).

A search climbs a ladder of bond dimensions and sweeps on each rung until the numbers settle. Their error has three
parts: the drift that further sweeps would bring, truncation, and rounding.
"""

from dataclasses import dataclass

import numpy as np

from hpcstoch.measure.long_time import PROFILE, RATE, SCGF

_GROUPS = (slice(SCGF, SCGF + 1), slice(RATE, RATE + 1), PROFILE)
_MAX_SWEEPS = 30  # on one rung
_NOTHING = 1e-20  # of discarded weight


def ladder(top: int) -> list[int]:
    """Bond dimensions up to `top`, far enough apart that the change from one to the next exceeds the error left."""
    rungs = [4, 8, *(round(12 * 1.5**k) for k in range(16))]
    return [chi for chi in rungs if 1.4 * chi <= top] + [top]


@dataclass(frozen=True)
class Record:
    """One entry for each sweep, there and back."""

    chis: np.ndarray
    numbers: np.ndarray  # (sweeps, 2 + positions)
    discarded: np.ndarray  # the weight that was cut, summed over the bonds
    overlaps: np.ndarray  # the cosine between the left and right eigenvectors
    scale: float  # the size of the generator's terms
    degenerate: bool  # whether another state of the class has nearly the same θ

    @property
    def rung_ends(self) -> np.ndarray:
        """The last sweep on each rung."""
        return np.flatnonzero(np.diff(self.chis, append=-1))

    @property
    def on_rung(self) -> int:
        return int((self.chis == self.chis[-1]).sum())

    def errors(self) -> np.ndarray:
        return self.drift() + self.truncation() + self.rounding()

    def drift(self) -> np.ndarray:
        """The sum of the changes yet to come, if they go on shrinking as they have. Unknown, they shrink slowly."""
        if self.on_rung < 2:
            return np.full(self.numbers.shape[1], np.inf)
        changes = [_widened(change) for change in np.diff(self.numbers[-min(self.on_rung, 3) :], axis=0)]
        ratios = self._ratios()
        factors = np.maximum(2 * ratios / (1 - ratios), 1.0 if len(changes) > 1 else 10.0)
        return factors * np.maximum(changes[-1], changes[0] / 4)

    def truncation(self) -> np.ndarray:
        """Twice the change since the last rung. Two rungs can agree by chance, so earlier evidence counts too."""
        ends = self.rung_ends[-3:]
        if len(ends) < 2:
            return np.full(self.numbers.shape[1], np.inf)
        changes = np.diff(self.numbers[ends], axis=0)
        by_chance = np.minimum(_widened(changes[0]) / 20, self._at_most(ends[-2]))
        least = self._sizes() * self.discarded[-1]
        if self.degenerate:  # what is cut may couple the two states, and then shifts θ at first order
            least[: RATE + 1] = self.scale * np.sqrt(self.discarded[-1]) * np.array([1.0, 10.0])
        return np.max([2 * _widened(changes[-1]), by_chance, least], axis=0)

    def rounding(self) -> np.ndarray:
        errors = 4e-15 * (np.abs(self.numbers[-1]) + self._sizes() * self.numbers.shape[1]) / self.overlaps[-1]
        errors[RATE:] *= 10
        return errors

    def converged(self, targets: np.ndarray) -> bool:
        """Whether every number has met its target, or come as near as rounding allows. Two rungs prove too little."""
        tried = len(self.rung_ends) > 2 or self.discarded.max() < _NOTHING
        return tried and bool((self.errors() <= np.maximum(targets, 100 * self.rounding())).all())

    def settled(self, targets: np.ndarray) -> bool:
        """Whether more sweeps on this rung would gain little beside what the next rung will change."""
        patience = np.clip(self.chis[-1], 4, _MAX_SWEEPS if self.slow(targets) else 8)
        return self.on_rung >= patience or not self._lagging(targets).any()

    def slow(self, targets: np.ndarray) -> bool:
        """Whether what has not settled is creeping, rather than jittering with the truncation."""
        return self.on_rung > 2 and bool((self._ratios()[self._lagging(targets)] > 0.4).any())

    def erratic(self) -> bool:
        """Whether sweeps throw the state about, as they can where the generator is very far from normal."""
        if self.on_rung < 3 or self.chis[-1] < 8:
            return False
        ratios, profiles = self._ratios(), self.numbers[-2:, PROFILE]
        return bool(ratios[SCGF] == 0 and ratios[-1] < 0.3 and np.ptp(profiles, axis=0).max() > 0.05)

    def stalled(self) -> bool:
        """Whether many sweeps have cut nothing, so that a higher rung cannot help."""
        return len(self.chis) > _MAX_SWEEPS and bool(self.discarded[-_MAX_SWEEPS:].max() < _NOTHING)

    def _lagging(self, targets: np.ndarray) -> np.ndarray:
        ends = self.rung_ends
        gained = _widened(self.numbers[-1] - self.numbers[ends[-2] if len(ends) > 1 else 0])
        enough = np.maximum(np.maximum(targets, 100 * self.rounding()), np.minimum(gained, self._at_most(-1)))
        return (self.drift() > 0.3 * enough) | (self.on_rung < 2)

    def _ratios(self) -> np.ndarray:
        """By what factor the last sweep shrank the change of θ, of x and of the whole profile; 0 if it turned round."""
        ratios = np.zeros(self.numbers.shape[1])
        if len(self.numbers) > 2:
            earlier, later = np.diff(self.numbers[-3:], axis=0)
            for group in _GROUPS:
                ratios[group] = later[group] @ earlier[group] / max(earlier[group] @ earlier[group], 1e-300)
        return ratios.clip(0.0, 0.98)

    def _sizes(self) -> np.ndarray:
        """What each number changes by when the state changes wholly at one place."""
        sizes = np.full(self.numbers.shape[1], self.scale)
        sizes[PROFILE] = 1.0
        return sizes

    def _at_most(self, sweep: int) -> np.ndarray:
        """Roughly the most that a sweep's truncation does: θ errs by the weight that is cut, the rest by its root."""
        bounds = self._sizes() * np.sqrt(self.discarded[sweep])
        bounds[SCGF] = 10 * self.scale * self.discarded[sweep]
        return bounds


def _widened(change: np.ndarray) -> np.ndarray:
    """The size of each change. Any one site's may pass through zero, so it is lent those of the sites around it."""
    sizes = np.abs(change)
    padded = np.pad(sizes[PROFILE], 3)
    sizes[PROFILE] = np.maximum(np.lib.stride_tricks.sliding_window_view(padded, 7).max(axis=1), padded.max() / 30)
    return sizes
