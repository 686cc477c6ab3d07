"""Functions of a configuration as plain matrix products, for the steps that are too rare to need a kernel."""

from dataclasses import dataclass

import numpy as np

_ROUNDING = 1e-15  # a singular value below this share of the largest is noise


@dataclass(frozen=True)
class Mps:
    """f(z) = e^log_scale·Π tensors[j][:, z_j, :]. The last bond has size 1, and the first numbers the orders in ε."""

    tensors: list[np.ndarray]  # (left, state, right)
    log_scale: float = 0.0

    @classmethod
    def product(cls, weights: np.ndarray) -> "Mps":
        """Of the weights of each position, (length, d)."""
        return cls(list(weights[:, None, :, None]))

    @classmethod
    def exponential(cls, terms: np.ndarray) -> "Mps":
        """e^X, where X is a sum in the form of `WindowedLine.along`."""
        peaks = terms.max(axis=(1, 2), keepdims=True)
        return cls(_remembering(list(np.exp(terms - peaks)[..., None, None])), float(peaks.sum()))

    @classmethod
    def linear(cls, terms: np.ndarray, offset: float) -> "Mps":
        """X + offset. The bond carries the pair (1, the sum so far)."""
        matrices = list(np.eye(2) + terms[..., None, None] * np.array([[0, 1], [0, 0]]))
        matrices[0] = np.array([[1, offset]]) @ matrices[0]
        matrices[-1] = matrices[-1][..., 1:]
        return cls(_remembering(matrices))

    @classmethod
    def counter(cls, terms: np.ndarray, target: int, exactly: bool) -> "Mps":
        """1 where a sum of whole numbers is at least `target`, or exactly that, and elsewhere 0.

        The bond carries the count so far, as long as the outcome still depends on it.
        """
        least = terms.min(axis=(1, 2), keepdims=True)
        terms = terms - least
        target -= int(least.sum())
        most = np.append(0, np.cumsum(terms.max(axis=(1, 2))))
        if target > most[-1] or (exactly and target < 0):
            return cls.product(np.zeros((len(terms), terms.shape[2])))
        target = max(target, 0)
        lowest = np.maximum(target - (most[-1] - most), 0)
        highest = np.minimum(most, target)
        counts = [np.arange(low, high + 1) for low, high in zip(lowest, highest, strict=True)]
        matrices = []
        for table, before, after in zip(terms, counts, counts[1:], strict=False):
            reached = table[..., None, None] + before[:, None]
            matrices.append((reached if exactly else np.minimum(reached, target)) == after)
        return cls(_remembering(matrices))

    def times(self, other: "Mps") -> "Mps":
        """The product of the two functions."""
        tensors = []
        for own, theirs in zip(self.tensors, other.tensors, strict=True):
            both = own[:, None, :, :, None] * theirs[None, :, :, None, :]  # (left, left′, state, right, right′)
            tensors.append(both.reshape(len(own) * len(theirs), own.shape[1], -1))
        return Mps(tensors, self.log_scale + other.log_scale)

    def compressed(self, chi: int) -> "Mps":
        """Cut to bonds of at most chi by successive SVDs. All tensors but the first are then right-orthonormal."""
        tensors = list(self.tensors)
        log_scale = self.log_scale
        rest = np.eye(len(tensors[0]))
        for j, tensor in enumerate(tensors):
            tensor = np.tensordot(rest, tensor, 1)
            isometry, rest = np.linalg.qr(tensor.reshape(-1, tensor.shape[2]))
            tensors[j] = isometry.reshape(*tensor.shape[:2], -1)
            norm = np.linalg.norm(rest)
            if not 0 < norm < np.inf:  # the function is zero, or has overflowed
                return Mps(
                    [np.full((len(one) if k == 0 else 1, one.shape[1], 1), norm) for k, one in enumerate(tensors)]
                )
            rest = rest / norm
            log_scale += np.log(norm)
        for j in range(len(tensors) - 1, 0, -1):
            tensor = tensors[j] @ rest
            left, values, right = np.linalg.svd(tensor.reshape(len(tensor), -1), full_matrices=False)
            rank = min(chi, int((values > _ROUNDING * values[0]).sum()))
            tensors[j] = right[:rank].reshape(rank, *tensor.shape[1:])
            rest = left[:, :rank] * values[:rank]
        tensors[0] = tensors[0] @ rest
        return Mps(tensors, log_scale)

    def first(self, sites: int) -> "Mps":
        """Of the first sites alone, with all others in the state 0."""
        tensors = self.tensors[:sites]
        for frozen in self.tensors[sites:]:
            tensors[-1] = tensors[-1] @ frozen[:, 0]
        return Mps(tensors, self.log_scale)

    def normalised(self) -> "Mps":
        """With the sum 1, unless that is 0. Each tensor takes a share of the factor, so no partial sum overflows."""
        tensors = []
        so_far = np.ones(1)
        for tensor in self.tensors:
            so_far = so_far @ tensor.sum(axis=1)
            largest = so_far[np.abs(so_far).argmax()] or np.inf
            so_far = so_far / largest
            tensors.append(tensor / largest)
        return Mps(tensors)

    def padded(self) -> np.ndarray:
        """One array (length, bond, d, bond), filled up with zeros."""
        bond = max(map(len, self.tensors))
        array = np.zeros((len(self.tensors), bond, self.tensors[0].shape[1], bond))
        for room, tensor in zip(array, self.tensors, strict=True):
            room[: len(tensor), :, : tensor.shape[2]] = tensor
        return array


def split(block: np.ndarray) -> list[np.ndarray]:
    """A tensor (left, state, …, state, right) as one for each state. Nothing is rounded: the outer ones only copy."""
    left, right = [], []
    while block.ndim > 3:
        if block.shape[0] * block.shape[1] <= block.shape[-2] * block.shape[-1]:
            size = block.shape[0] * block.shape[1]
            left.append(np.eye(size, dtype=block.dtype).reshape(*block.shape[:2], size))
            block = block.reshape(size, *block.shape[2:])
        else:
            size = block.shape[-2] * block.shape[-1]
            right.append(np.eye(size, dtype=block.dtype).reshape(size, *block.shape[-2:]))
            block = block.reshape(*block.shape[:-2], size)
    return [*left, block, *right[::-1]]


def _remembering(matrices: list[np.ndarray]) -> list[np.ndarray]:
    """Tensors from matrices (states of the sites before, state, left, right), by carrying those states in the bond."""
    memory, d = matrices[0].shape[:2]
    before, state = np.indices((memory, d))
    tensors = []
    for matrix in matrices:
        tensor = np.zeros((memory, matrix.shape[2], d, memory, matrix.shape[3]))
        tensor[before, :, state, (before * d + state) % memory] = matrix
        tensors.append(tensor.reshape(memory * matrix.shape[2], d, -1))
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1].sum(axis=2, keepdims=True)
    return tensors
