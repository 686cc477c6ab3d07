"""The left and right eigenvectors that a search has found, without its gauge, as plain arrays."""

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.line import line_positions
from hpcstoch.model.placed import PlacedSum
from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.dmrg.exponentials import Mps, exponential


def eigenvector_arrays(lattice: Lattice, left: Mps, right: Mps, gauge: PlacedSum) -> Arrays:
    """`left` and `right`, (positions, bond, state, bond), and the site at each position.

    Σ right = Σ left·right = 1. Tensors are padded with zeros, and the first and the last bond have the one state 0.
    """
    flat = [np.ones((1, tensor.shape[1], 1)) for tensor in right]
    right = _normalised(_times_exponential(lattice, right, gauge.scaled(-1)), flat)
    left = _normalised(_times_exponential(lattice, left, gauge), right)
    return {"left": _padded(left), "right": _padded(right), "order": np.argsort(line_positions(lattice))}


def _times_exponential(lattice: Lattice, state: Mps, logs: PlacedSum) -> Mps:
    """Up to a constant."""
    d = state[0].shape[1]
    everything = np.repeat(np.arange(1, lattice.size + 1)[:, None], d, axis=1)
    pairs = zip(state, exponential(lattice, everything, logs), strict=True)
    return [np.einsum("azb,czd->aczbd", own, factor).reshape(len(own) * len(factor), d, -1) for own, factor in pairs]


def _normalised(state: Mps, dual: Mps) -> Mps:
    """So that its product with `dual` is 1. Each tensor takes a share of the factor, so no partial sum overflows."""
    tensors = []
    so_far = np.ones((1, 1))  # (dual's bond, own bond)
    for own, other in zip(state, dual, strict=True):
        so_far = np.tensordot(other, np.tensordot(so_far, own, 1), ((0, 1), (0, 1)))
        largest = so_far.flat[np.abs(so_far).argmax()]
        so_far /= largest
        tensors.append(own / largest)
    return tensors


def _padded(state: Mps) -> np.ndarray:
    width = max(map(len, state))
    array = np.zeros((len(state), width, state[0].shape[1], width))
    for padded, tensor in zip(array, state, strict=True):
        padded[: len(tensor), :, : tensor.shape[2]] = tensor
    return array
