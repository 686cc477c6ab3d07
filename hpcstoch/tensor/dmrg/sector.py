"""Labels that keep a matrix product state inside one class of configurations.

Each basis state of the sites on one side of a bond carries a label, which says how those sites may be continued on the
other side. For a conserved number the label is the number so far, as in codes with quantum numbers; for "not empty" it
is whether there has been a particle yet.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.line import line_positions


@dataclass(frozen=True)
class Sector:
    """Bond i lies before position i. A label −1 marks states that no configuration of the class contains."""

    onward: list[np.ndarray]  # [position][label on its left, state] -> label on its right
    backward: list[np.ndarray]  # [position][label on its right, state] -> label on its left, as seen from the right
    fits: list[np.ndarray]  # [bond][onward label, backward label]: whether the two halves make a member of the class
    free: bool  # whether the class holds every configuration

    def mirrored(self) -> "Sector":
        return Sector(self.backward[::-1], self.onward[::-1], [fit.T for fit in self.fits[::-1]], self.free)

    def labels(self, position: int, left: np.ndarray) -> np.ndarray:
        """Those of each pair (left, state) at a site, given the labels of the bond before it."""
        step = self.onward[position]
        return np.zeros(len(left) * step.shape[1], int) if self.free else step[left].ravel()

    def mask(self, position: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Which entries (left, state, right) of a site's flat tensor lie in the class, given its bonds' labels."""
        if self.free:
            return ~np.zeros(len(left) * self.onward[0].shape[1] * len(right), bool)
        joined = self.labels(position, left)
        return (self.fits[position + 1][:, right][joined] & (joined >= 0)[:, None]).ravel()


def sector_of(table: np.ndarray) -> Sector:
    """From the array of `Diagram.table`."""
    return _sector_of(table.astype(int).tobytes(), table.shape[1])


@lru_cache(maxsize=1)
def _sector_of(table: bytes, d: int) -> Sector:
    onward = levels(np.frombuffer(table, int).reshape(-1, d))
    free = not any(step.any() for step in onward)
    backward, fits = [], [np.ones((1, 1), bool)]
    for step in reversed(onward):
        # A right half is known by the set of left labels that it completes.
        completes = np.where(step[:, None, :] >= 0, fits[-1][step].transpose(0, 2, 1), False)
        sets, labels = np.unique(completes.reshape(len(step), -1), axis=1, return_inverse=True)
        useless = int(not sets[:, 0].any())
        backward.append(labels.reshape(-1, d) - useless)
        fits.append(sets[:, useless:])
    return Sector(onward, backward[::-1], fits[::-1], free)


def levels(table: np.ndarray) -> list[np.ndarray]:
    """The rows of a table by position, with the children numbered from 0 at each."""
    steps, first, stop = [], 0, 1
    while first < len(table):
        rows = table[first:stop]
        steps.append(np.where(rows >= 0, rows - stop, -1))
        first, stop = stop, rows.max() + 1
    return steps


def is_single(table: np.ndarray) -> bool:
    """Whether a class is one configuration."""
    return bool((table >= 0).sum() == len(table))


def holds_all(table: np.ndarray) -> bool:
    """Whether a class is every configuration."""
    return bool((table >= 0).all())


def is_homogeneous(table: np.ndarray, lattice: Lattice) -> bool:
    """Whether translations map a class to itself, given that they map classes to classes. One member then tells."""
    positions = line_positions(lattice)
    row = 0
    member = []
    for _ in positions:
        member.append(int((table[row] >= 0).argmax()))
        row = table[row, member[-1]]
    by_cell = np.array(member)[positions].reshape(*lattice.shape, -1)
    moved = (np.roll(by_cell, 1, axis).ravel() for axis in range(lattice.axes))
    return all(contains(table, states[np.argsort(positions)]) for states in moved)


def contains(table: np.ndarray, states: np.ndarray) -> bool:
    """Whether the configuration with these states along the line is in a class."""
    row = 0
    return all((row := table[row, state]) >= 0 for state in states.tolist())


def overlap_varies(table: np.ndarray, states: np.ndarray) -> bool:
    """Whether the members of a class differ in how many of their sites agree with these states along the line."""
    overlaps = np.zeros(1, int)  # of the sites so far, for each label
    for onward, wanted in zip(levels(table), states.tolist(), strict=True):
        label, state = np.nonzero(onward >= 0)
        reached = overlaps[label] + (state == wanted)
        overlaps = np.zeros(onward.max() + 1, int)
        overlaps[onward[label, state]] = reached
        if (overlaps[onward[label, state]] != reached).any():
            return True
    return False
