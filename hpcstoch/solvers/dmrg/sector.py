"""Labels that keep a matrix product state inside one class of configurations.

Each basis state of the sites on one side of a bond carries a label, which says how those sites may be continued on the
other side. For a conserved number the label is the number so far, as in codes with quantum numbers; for "not empty" it
is whether there has been a particle yet.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Sector:
    """Bond i lies before position i. A label −1 marks states that no configuration of the class contains."""

    onward: list[np.ndarray]  # [position][label on its left, state] -> label on its right
    backward: list[np.ndarray]  # [position][label on its right, state] -> label on its left, as seen from the right
    fits: list[np.ndarray]  # [bond][onward label, backward label]: whether the two halves make a member of the class

    @classmethod
    def from_table(cls, table: np.ndarray) -> "Sector":
        """From the array of `Diagram.table`."""
        onward = levels(table)
        backward, fits = [], [np.ones((1, 1), bool)]
        for step in reversed(onward):
            # A right half is known by the set of left labels that it completes.
            completes = np.where(step[:, None, :] >= 0, fits[-1][step].transpose(0, 2, 1), False)
            sets, labels = np.unique(completes.reshape(len(step), -1), axis=1, return_inverse=True)
            useless = int(not sets[:, 0].any())
            backward.append(labels.reshape(-1, step.shape[1]) - useless)
            fits.append(sets[:, useless:])
        return cls(onward, backward[::-1], fits[::-1])

    def mirrored(self) -> "Sector":
        return Sector(self.backward[::-1], self.onward[::-1], [fit.T for fit in self.fits[::-1]])

    def mask(self, position: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Which entries (left, state, right) of a site's tensor lie in the class, given the labels of its bonds."""
        if self.free:
            return np.ones((len(left), self.onward[0].shape[1], len(right)), bool)
        joined = self.onward[position][left]
        return self.fits[position + 1][:, right][joined] & (joined >= 0)[..., None]

    @cached_property
    def free(self) -> bool:
        """Whether the class holds every configuration."""
        return all(not step.any() for step in self.onward)


def levels(table: np.ndarray) -> list[np.ndarray]:
    """The rows of a table by position, with the children numbered from 0 at each."""
    steps, first, stop = [], 0, 1
    while first < len(table):
        rows = table[first:stop]
        steps.append(np.where(rows >= 0, rows - stop, -1))
        first, stop = stop, rows.max() + 1
    return steps


def count_varies(table: np.ndarray, state: int) -> bool:
    """Whether the members of a class differ in how many of their sites are in this state."""
    counts = np.zeros(len(table) + 1, int)
    parents, states = np.nonzero(table >= 0)
    children, gains = table[parents, states], states == state
    for parent, child, gain in zip(parents.tolist(), children.tolist(), gains.tolist(), strict=True):
        counts[child] = counts[parent] + gain
    return bool((counts[children] != counts[parents] + gains).any())
