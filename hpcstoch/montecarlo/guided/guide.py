"""A guide ln ψ(z, t) = Σ θ(t)[where each place reads its table] + φ(n, t), and the slices in which it is held still."""

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.pace import most_jumps
from hpcstoch.planning.protocol import BULK, Arrays

# The slices change only the variance. Each costs a look-up of every spot of every path.
_FEWEST_SLICES = 8
_FEWEST_IN_A_CYCLE = 2
_MOST_SLICES = 4000  # besides those that breaks force
_DRIVE_STEP = 0.15  # the share by which a drive may change a rate within a slice
_MOST_DRIVE_SLICES = 600
_SLICES_PER_VARIANCE = 4  # of ln weight, so that weights are never far apart when they are resampled
_MOST_JUMPS = 2e4  # of a path in one slice, so that a population can be saved about every second


@dataclass(frozen=True)
class Guide:
    """Linear between knots. Two knots at one time make a jump, and the first knot is just before t = 0."""

    knots: np.ndarray
    theta: np.ndarray  # (1 or knots, entries of the tables)
    phi: np.ndarray  # (1 or knots, evenly spaced values of n)
    added: np.ndarray  # like phi: by how much φ usually raises the rate of all jumps
    grid: np.ndarray  # the ends of the slices

    @classmethod
    def local(cls, knots: np.ndarray, theta: np.ndarray, grid: np.ndarray) -> "Guide":
        return cls(knots, theta, np.zeros((1, 1)), np.zeros((1, 1)), grid)

    @classmethod
    def none(cls, layout: Layout, variance: float = 0.0) -> "Guide":
        return cls.local(np.zeros(1), np.zeros((1, layout.features.size)), slices(layout, variance))

    @classmethod
    def of(cls, arrays: Arrays) -> "Guide":
        return cls(*(arrays[BULK + field.name] for field in fields(cls)))

    def arrays(self) -> Arrays:
        return {BULK + field.name: getattr(self, field.name) for field in fields(self)}

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """θ, φ and the rate that φ adds."""
        after = int(np.searchsorted(self.knots, time, side="right"))
        low = max(after - 1, 0)
        high = min(after, len(self.knots) - 1)
        share = 0.0 if low == high else (time - self.knots[low]) / (self.knots[high] - self.knots[low])

        def between(rows: np.ndarray) -> np.ndarray:
            if len(rows) == 1:
                return rows[0].astype(float)
            return (1 - share) * rows[low].astype(float) + share * rows[high].astype(float)

        return between(self.theta), between(self.phi), between(self.added)

    @property
    def of_start(self) -> tuple[np.ndarray, np.ndarray]:
        """θ and φ just before t = 0."""
        return self.at(-1.0)[:2]


def slices(
    layout: Layout, variance: float, knots: np.ndarray | None = None, wanted: np.ndarray | None = None
) -> np.ndarray:
    """Slices that follow the drive, allow for resampling, and number about `wanted` between successive knots."""
    target = layout.target
    breaks = target.breaks
    if target.end == 0:
        return breaks
    fine = np.linspace(breaks[:-1], breaks[1:], 2 + 256 // len(breaks)).ravel()
    fine = np.unique(np.concatenate([fine, [] if knots is None else knots[knots < target.end]]))
    drive = layout.drive_changes(fine) / _DRIVE_STEP
    even = (_FEWEST_IN_A_CYCLE if target.endless else _FEWEST_SLICES) + _SLICES_PER_VARIANCE * variance
    even = max(even, most_jumps(layout.process, target.end) / _MOST_JUMPS)
    density = drive * min(1, _MOST_DRIVE_SLICES / max(drive.sum(), 1)) + even * np.diff(fine) / target.end
    if knots is not None and wanted is not None:
        density = np.maximum(density, np.diff(np.interp(fine, knots, np.append(0, np.cumsum(wanted)))))
    count = np.append(0, np.cumsum(density * min(1, _MOST_SLICES / density.sum())))
    marks = np.interp(breaks, fine, count)
    inner = [np.linspace(low, high, 1 + int(np.ceil(high - low)))[1:-1] for low, high in pairwise(marks)]
    return np.unique(np.concatenate([breaks, np.interp(np.concatenate(inner), count, fine)]))
