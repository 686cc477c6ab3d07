"""Running means and covariances of a few features of each path, in constant memory and without overflow."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from hpcstoch.planning.protocol import Arrays

PLAIN = -1  # the carrier of a feature that has no exponential weight


@dataclass(frozen=True)
class Moments:
    """The last axes are (times, cells). A feature is stored divided by e^shift."""

    count: np.ndarray  # (): paths
    shift: np.ndarray  # (features, ...): the greatest logarithm seen, or 0 for a feature that is not exponential
    mean: np.ndarray  # (features, ...)
    scatter: np.ndarray  # (features, features, ...): Σ of the products of deviations from the mean
    extremes: np.ndarray  # (features, a few paths, ...): the paths that lie furthest out

    @classmethod
    def of(cls, features: np.ndarray, carriers: ArrayLike = PLAIN) -> "Moments":
        """From features (features, paths, times, cells), and the carrier of each.

        A feature that is its own carrier is given as its logarithm. Any other is still to be multiplied by its carrier.
        """
        carriers = np.broadcast_to(carriers, len(features))
        shift = np.zeros_like(features[:, 0])
        shift[carriers != PLAIN] = features[carriers[carriers != PLAIN]].max(axis=1)
        values = scaled(features, carriers, shift)
        mean = values.mean(axis=1)
        deviations = values - mean[:, None]
        scatter = np.einsum("fptc,gptc->fgtc", deviations, deviations)
        return cls(np.array(features.shape[1]), shift, mean, scatter, _furthest(values))

    def rescaled(self, shift: np.ndarray) -> "Moments":
        factor = np.exp(self.shift - np.where(shift == -np.inf, 0, shift))
        scatter = self.scatter * factor * factor[:, None]
        return Moments(self.count, shift, self.mean * factor, scatter, self.extremes * factor[:, None])

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both sets of paths (Chan, Golub and LeVeque)."""
        shift = np.maximum(self.shift, other.shift)
        count = np.array(self.count + other.count)
        one, two = self.rescaled(shift), other.rescaled(shift)
        gap = two.mean - one.mean
        share = two.count / count
        scatter = one.scatter + two.scatter + gap * gap[:, None] * (one.count * share)
        extremes = _furthest(np.concatenate([one.extremes, two.extremes], axis=1))
        return Moments(count, shift, one.mean + gap * share, scatter, extremes)

    def effective_paths(self, feature: int) -> np.ndarray:
        """(Σw)²/Σw² of a feature that is never negative; 0 if it is always 0."""
        squares = self.scatter[feature, feature] + self.count * self.mean[feature] ** 2
        return (self.count * self.mean[feature]) ** 2 / np.where(squares > 0, squares, 1)

    def to_arrays(self, name: str) -> Arrays:
        return {f"{name}.{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, name: str) -> "Moments":
        return cls(*(arrays[f"{name}.{field.name}"] for field in fields(cls)))


def merged(parts: Sequence[Moments]) -> Moments:
    return sum(parts[1:], parts[0])


def scaled(features: np.ndarray, carriers: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The features as `Moments` stores them."""
    if (carriers == PLAIN).all():
        return features
    values = features.copy()
    offset = np.where(shift == -np.inf, 0, shift)
    for index in np.flatnonzero(carriers != PLAIN):  # a carrier comes before what it carries
        own = carriers[index] == index
        values[index] = np.exp(features[index] - offset[index]) if own else features[index] * values[carriers[index]]
    return values


def _furthest(values: np.ndarray) -> np.ndarray:
    """The paths with the least and greatest of each feature, and of the first over the last."""
    if len(values) == 1:
        return np.stack([values.min(axis=1), values.max(axis=1)], axis=1)
    present = values[-1] != 0
    with np.errstate(over="ignore"):
        ratio = values[0] / np.where(present, values[-1], 1)
    ends = [np.where(present, ratio, np.inf).argmin(axis=0), np.where(present, ratio, -np.inf).argmax(axis=0)]
    chosen = np.concatenate([values.argmin(axis=1), values.argmax(axis=1), ends])
    return np.take_along_axis(values, chosen[None], axis=1)
