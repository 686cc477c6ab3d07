"""The arguments of the TEBD kernels. This file does not import Numba.

A window of w sites slides along the line. With a and b the bonds behind and ahead of it:

    carry     [b][states of w − 1 sites][a]     the site furthest behind varies fastest
    window    [b][states of w sites][a]
    a tensor  [bond towards the window][state][bond away from it]

The last index is padded with zeros. Between steps the carry holds the first w − 1 sites. Where derivatives by the
tilt s are carried, an axis of `orders` holds the coefficients of 1, ε, ε², … at the tilt s − ε.
"""

from typing import NamedTuple

import numpy as np


class Tape(NamedTuple):
    """Matrix-product states, one after the other. All orders of a state share its tensors."""

    tensors: np.ndarray  # (states, sites, room)
    bonds: np.ndarray  # (states, sites + 1)
    carry: np.ndarray  # (states, orders, room)
    d: int  # the states of a site
    chi: int  # no bond is larger
    pad: int  # a bond of size n takes the room (n + pad) & ~pad

    def part(self, first: int, last: int | None) -> "Tape":
        states = slice(first, last)
        return self._replace(tensors=self.tensors[states], bonds=self.bonds[states], carry=self.carry[states])


class Wiring(NamedTuple):
    """Where the gates act."""

    placement: np.ndarray  # (gates, 2): each gate's class and its row of `members`
    first_gate: np.ndarray  # (windows + 1,): window p has the gates first_gate[p]:first_gate[p + 1]
    members: np.ndarray  # (2, shapes, blocks·K): the configurations in each block, and the same when mirrored
    reverse: np.ndarray  # (configurations,): each configuration mirrored
    tilt_class: np.ndarray  # (windows,)


class Steps(NamedTuple):
    """Time steps. Each changes the frame F if it has a new one, applies the tilts, and sweeps the gates to and fro."""

    schedule: np.ndarray  # (steps, 3): each one's kind, its frame, and 1 if that differs from the frame before
    gates: np.ndarray  # (kinds, classes, 1 or orders, blocks·K, K): half a step each
    tilts: np.ndarray  # (1 or kinds, classes, 1 or orders, configurations): diagonal factors
    # (frames, 3 or 5, windows, configurations): F, 1/F, and 1/F times the change from the frame before; for cuts that
    # preserve probabilities, also the factors of 1/F that hold a window's first site, and those that hold its last.
    frames: np.ndarray


# What the compiler is told is passed as the length of a tuple, since that is part of a type.
Constant = tuple[int, ...]


def constant(value: int) -> Constant:
    return (0,) * value
