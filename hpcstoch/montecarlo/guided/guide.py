"""A guide ln ψ(z, t) = Σ θ(t)[index of each term] + φ(n, t), and the slices of time in which it is held still."""

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.planning.protocol import BULK, Arrays

_MOST_SLICES = 4000  # besides those that the drive's breaks force
_DRIVE_STEP = 0.15  # the share by which a drive may change a rate within a slice
_MOST_DRIVE_SLICES = 600
_RESAMPLINGS = 4  # slices for each unit of variance in ln weight, so that weights are never far apart when resampled


@dataclass(frozen=True)
class Guide:
    """Linear between knots. Two knots at one time make a jump, and the first knot is just before t = 0."""

    knots: np.ndarray
    theta: np.ndarray  # (1 or knots, indices)
    phi: np.ndarray  # (1 or knots, evenly spaced values of n)
    pace: np.ndarray  # like phi: by how much the guided rate of all jumps usually exceeds the true one
    grid: np.ndarray  # the ends of the slices

    @classmethod
    def none(cls, layout: Layout, variance: float = 0.0) -> "Guide":
        return cls(
            np.zeros(1), np.zeros((1, layout.terms.size)), np.zeros((1, 2)), np.zeros((1, 2)), slices(layout, variance)
        )

    @classmethod
    def of(cls, arrays: Arrays) -> "Guide":
        return cls(*(arrays[BULK + field.name] for field in fields(cls)))

    def arrays(self) -> Arrays:
        return {BULK + field.name: getattr(self, field.name) for field in fields(self)}

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """θ, φ and the pace; for a negative time, those of the start."""
        after = int(np.searchsorted(self.knots, time, side="right"))
        low, high = max(after - 1, 0), min(after, len(self.knots) - 1)
        share = 0.0 if low == high else (time - self.knots[low]) / (self.knots[high] - self.knots[low])
        theta, phi, pace = (
            v[0].astype(float) if len(v) == 1 else (1 - share) * v[low].astype(float) + share * v[high].astype(float)
            for v in (self.theta, self.phi, self.pace)
        )
        return theta, phi, pace


def breaks_of(layout: Layout) -> np.ndarray:
    breaks = layout.target.process.model.breaks()
    return np.append(breaks[breaks < layout.target.time], layout.target.time)


def slices(
    layout: Layout, variance: float, knots: np.ndarray | None = None, wanted: np.ndarray | None = None
) -> np.ndarray:
    """Slices that follow the drive, allow for resampling, and number about `wanted` between successive knots."""
    breaks, end = breaks_of(layout), layout.target.time
    if end == 0:
        return breaks
    fine = np.linspace(breaks[:-1], breaks[1:], 2 + 256 // len(breaks)).ravel()
    fine = np.unique(np.concatenate([fine, [] if knots is None else knots]))
    drive = layout.drive_changes(fine)[0] / _DRIVE_STEP
    density = (
        drive * min(1, _MOST_DRIVE_SLICES / max(drive.sum(), 1)) + (8 + _RESAMPLINGS * variance) * np.diff(fine) / end
    )
    if knots is not None and wanted is not None:
        density = np.maximum(density, np.diff(np.interp(fine, knots, np.append(0, np.cumsum(wanted)))))
    count = np.append(0, np.cumsum(density * min(1, _MOST_SLICES / density.sum())))
    marks = np.interp(breaks, fine, count)
    inner = [np.linspace(low, high, 1 + int(np.ceil(high - low)))[1:-1] for low, high in pairwise(marks)]
    return np.unique(np.concatenate([breaks, np.interp(np.concatenate(inner), count, fine)]))
