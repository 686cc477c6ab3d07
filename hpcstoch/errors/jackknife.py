"""The jackknife: the error of any function of means, from how it moves when each group of samples is left out.

Groups must be independent. Within one, samples may be as correlated as they like.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Jackknife:
    value: np.ndarray
    parts: np.ndarray  # (groups, …): what each group adds to the variance

    @property
    def variance(self) -> np.ndarray:
        return self.parts.sum(axis=0)

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.variance)

    @property
    def effective_groups(self) -> np.ndarray:
        return effective_groups(self.parts)


def jackknife(
    samples: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray] = np.asarray, most_groups: int | None = None
) -> Jackknife:
    """Of independent samples along the first axis. `statistic` takes means, stacked along that axis, to its values."""
    means = np.concatenate([samples.mean(axis=0, keepdims=True), left_out_means(samples, most_groups)])
    values = statistic(means)
    return Jackknife(values[0], variance_parts(values[1:]))


def left_out_means(samples: np.ndarray, most_groups: int | None = None) -> np.ndarray:
    """The mean without each of some consecutive groups of nearly equal size; by default without each sample."""
    count = len(samples)
    ends = np.linspace(0, count, min(count, most_groups or count) + 1).astype(int)
    remaining = np.expand_dims(count - np.diff(ends), tuple(range(1, samples.ndim)))
    return (samples.sum(axis=0) - np.add.reduceat(samples, ends[:-1])) / remaining


def variance_parts(left_out: np.ndarray) -> np.ndarray:
    """Each group's part of the variance, from the statistic without each. Parts of independent sets of groups add."""
    groups = len(left_out)
    changes = left_out - left_out[0]  # so that values which are all alike have no variance, even by rounding
    return (changes - changes.mean(axis=0)) ** 2 * (groups - 1) / groups


def effective_groups(parts: np.ndarray) -> np.ndarray:
    """How many groups carry the variance: a third of them if they are Gaussian, and 1 if one dominates; 0 for none."""
    largest = parts.max(axis=0)
    shares = parts / np.where(largest > 0, largest, 1)
    return shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1)
