"""What the sweeps so far say about the errors of their numbers (θ, x, profile…).

A search climbs a ladder of bond dimensions and sweeps on each rung until the numbers settle. Their error has three
parts: the drift that further sweeps would bring, truncation, and rounding.
"""

from dataclasses import dataclass

import numpy as np

from hpcstoch.solvers.exact.leading import PROFILE, RATE, SCGF

_GROUPS = (slice(SCGF, SCGF + 1), slice(RATE, RATE + 1), PROFILE)
_MAX_SWEEPS = 30  # on one rung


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
        changes = np.diff(self.numbers[-min(self.on_rung, 3) :], axis=0)
        if len(changes) < 2:
            return 10 * _widened(changes[0]) if len(changes) else np.full(self.numbers.shape[1], np.inf)
        drift = np.maximum(_widened(changes[1]), _widened(changes[0]) / 4)
        for group, ratio in zip(_GROUPS, self.ratios(), strict=True):
            drift[group] *= max(1.0, 2 * ratio / (1 - ratio))
        return drift

    def ratios(self) -> np.ndarray:
        """By what factor the last sweep shrank the changes of θ, x and the profile; 0 if they turned round."""
        earlier, later = np.diff(self.numbers[-3:], axis=0)
        ratios = [later[group] @ earlier[group] / max(earlier[group] @ earlier[group], 1e-300) for group in _GROUPS]
        return np.clip(ratios, 0.0, 0.98)

    def truncation(self) -> np.ndarray:
        """Twice the change since the last rung. Two rungs can agree by chance, so earlier evidence counts too."""
        ends = self.rung_ends[-3:]
        if len(ends) < 2:
            return np.full(self.numbers.shape[1], np.inf)
        changes = np.diff(self.numbers[ends], axis=0)
        by_chance = np.minimum(_widened(changes[0]) / 20, self._at_most(ends[-2]))
        return np.maximum(np.maximum(2 * _widened(changes[-1]), by_chance), self._sizes() * self.discarded[-1])

    def rounding(self) -> np.ndarray:
        errors = 1e-15 * (np.abs(self.numbers[-1]) + self._sizes() * self.numbers.shape[1]) / self.overlaps[-1]
        errors[RATE:] *= 30
        return errors

    def converged(self, targets: np.ndarray) -> bool:
        """Whether every number has met its target, or come as near as rounding allows."""
        return bool((self.errors() <= np.maximum(targets, 100 * self.rounding())).all())

    def settled(self, targets: np.ndarray) -> bool:
        """Whether more sweeps on this rung would gain little beside what the next rung will change."""
        if self.on_rung >= np.clip(self.chis[-1], 4, _MAX_SWEEPS):
            return True
        ends = self.rung_ends
        gained = _widened(self.numbers[-1] - self.numbers[ends[-2] if len(ends) > 1 else 0])
        enough = np.maximum(np.maximum(targets, 100 * self.rounding()), np.minimum(gained, self._at_most(-1)))
        return self.on_rung > 1 and bool((self.drift() <= 0.3 * enough).all())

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
