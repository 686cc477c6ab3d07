"""How an observable is estimated: a few features of each path, and a function of their means."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcstoch.montecarlo.plain.moments import PLAIN, Moments
from hpcstoch.montecarlo.plain.sample import Followed, Sample


@dataclass(frozen=True)
class Weight:
    """What limits the logarithm of an exponential feature."""

    ceiling: np.ndarray  # no path has more
    step: float  # about the most that one rare jump adds


class Linearised(NamedTuple):
    """Arrays broadcast to (times, cells)."""

    value: np.ndarray
    gradient: np.ndarray  # (features, ...): by the means, as `Moments` holds them
    one_jump: np.ndarray | float  # what one jump may change the contribution of one path by
    certain: np.ndarray  # where no two paths can differ


class Estimator(ABC):
    """The features are first the logarithm of each of `weights`, and last the condition if there is one.

    A *cell* is one number that is estimated at each time. Rows that a symmetry makes equal share a cell.
    """

    wanted = Followed()
    weights: tuple[Weight, ...] = ()
    carriers = np.array([PLAIN])  # for each feature, as `Moments.of` takes them
    conditional = False
    observed = False  # observations weight the paths
    logarithmic = False  # `result` gives the logarithm
    cell_of = np.zeros(1, int)  # by row
    at: np.ndarray | None = None  # (times or 1, rows)

    @property
    def cells(self) -> int:
        return int(self.cell_of.max(initial=-1)) + 1

    @abstractmethod
    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        """Each feature, which broadcasts to (paths, times, cells)."""

    @abstractmethod
    def linearised(self, moments: Moments, centres: np.ndarray) -> Linearised: ...

    def centres(self, trial: Sample) -> np.ndarray:
        """Values near which powers of a quantity are taken, lest high cumulants be lost in rounding."""
        return np.zeros(0)

    def result(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The number to report, and the size of its derivative by the value."""
        return value, 1.0

    def share_of_one(self, moments: Moments) -> np.ndarray | float:
        """How much more than one in `count` a path counts for, if it meets the condition."""
        if not self.conditional:
            return 1.0
        return moments.extremes[-1].max(axis=0) / moments.mean[-1]

    def features(self, sample: Sample, centres: np.ndarray) -> np.ndarray:
        """Shape (features, paths, times, cells)."""
        with np.errstate(divide="ignore"):
            return np.array(np.broadcast_arrays(*self.read(sample, centres), np.empty(self.cells))[:-1], dtype=float)

    def own(self, moments: Moments) -> Moments:
        """Without the features in front of this estimator's, which a stored block may hold too."""
        last = slice(-len(self.carriers), None)
        kept = {name: getattr(moments, name)[last] for name in ("shift", "mean", "extremes")}
        return replace(moments, scatter=moments.scatter[last, last], **kept)
