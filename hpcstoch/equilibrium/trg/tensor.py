"""Tensors that conserve a parity, with a scale that cannot overflow.

Each leg has even states and odd states, and a block is stored only if its legs' parities add up to the tensor's.
That makes contractions four times cheaper, and no truncation can break the symmetry. Without one, all states are even.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

Leg = tuple[int, int]  # the numbers of even and of odd states
Parities = tuple[int, ...]


@cache
def _layout(legs: tuple[Leg, ...], parity: int) -> tuple[dict[Parities, tuple[slice, tuple[int, ...]]], int]:
    """The place and shape of each block of this total parity along one flat index, and that index's length."""
    places, size = {}, 0
    for parities in itertools.product((0, 1), repeat=len(legs)):
        if sum(parities) % 2 == parity:
            shape = tuple(leg[part] for leg, part in zip(legs, parities, strict=True))
            places[parities] = slice(size, size + math.prod(shape)), shape
            size += math.prod(shape)
    return places, size


@dataclass
class Tensor:
    """2^exponent times the blocks in `data`. Scaling by powers of two adds no rounding."""

    legs: tuple[Leg, ...]
    parity: int
    data: np.ndarray
    exponent: int = 0

    @classmethod
    def zeros(cls, legs: Sequence[Leg], parity: int = 0, exponent: int = 0) -> "Tensor":
        return cls(tuple(legs), parity, np.zeros(_layout(tuple(legs), parity)[1]), exponent)

    @classmethod
    def number(cls, value: float, exponent: int = 0) -> "Tensor":
        return cls((), 0, np.array([value]), exponent)

    @classmethod
    def one(cls, legs: int) -> "Tensor":
        """The number 1, with legs of one state each."""
        return cls(((1, 0),) * legs, 0, np.ones(1))

    @classmethod
    def diagonal(cls, even: np.ndarray, odd: np.ndarray) -> "Tensor":
        data, split = np.zeros(len(even) ** 2 + len(odd) ** 2), len(even) ** 2
        data[: split : len(even) + 1], data[split :: len(odd) + 1] = even, odd
        return cls(((len(even), len(odd)),) * 2, 0, data)

    def diagonal_entries(self) -> np.ndarray:
        """The inverse of `diagonal`, without the exponent: the even entries, and then the odd ones."""
        even, odd = self.legs[0]
        return np.concatenate([self.data[: even**2 : even + 1], self.data[even**2 :: odd + 1]])

    @staticmethod
    def size(legs: tuple[Leg, ...]) -> int:
        """The length of the data of an even tensor."""
        return _layout(legs, 0)[1]

    @classmethod
    def from_dense(cls, array: np.ndarray, legs: Sequence[Leg], parity: int = 0, exponent: int = 0) -> "Tensor":
        """From an array in which each leg's even states come first."""
        tensor = cls.zeros(legs, parity, exponent)
        for parities, block in tensor.blocks.items():
            parts = zip(legs, parities, strict=True)
            block[...] = array[tuple(slice(leg[0], None) if odd else slice(leg[0]) for leg, odd in parts)]
        return tensor

    @classmethod
    def from_header(cls, header: np.ndarray, data: np.ndarray) -> "Tensor":
        parity, exponent, *sizes = header.tolist()
        return cls(tuple(zip(sizes[::2], sizes[1::2], strict=True)), parity, data, exponent)

    @property
    def header(self) -> np.ndarray:
        """All but `data`, as integers."""
        return np.array([self.parity, self.exponent, *itertools.chain(*self.legs)], np.int64)

    @cached_property
    def blocks(self) -> dict[Parities, np.ndarray]:
        """Views of `data`."""
        places = _layout(self.legs, self.parity)[0]
        return {parities: self.data[place].reshape(shape) for parities, (place, shape) in places.items()}

    @property
    def log_norm(self) -> float:
        norm = float(np.linalg.norm(self.data))
        return math.log(norm) + self.exponent * math.log(2) if norm else -math.inf

    def levelled(self) -> "Tensor":
        """The same tensor, rescaled in place so that `data` has a norm near 1."""
        shift = max(math.frexp(float(np.linalg.norm(self.data)))[1], -1000)
        self.data *= 2.0**-shift
        self.exponent += shift
        return self

    def __add__(self, other: "Tensor") -> "Tensor":
        small, large = sorted((self, other), key=lambda tensor: (tensor.data.any(), tensor.exponent))
        factor = math.ldexp(1.0, min(small.exponent - large.exponent, 0))
        return Tensor(self.legs, self.parity, large.data + factor * small.data, large.exponent)

    def matrix_shape(self, rows: Sequence[int], columns: Sequence[int], parity: int) -> tuple[int, int]:
        return self._fused(rows, parity)[1], self._fused(columns, parity ^ self.parity)[1]

    def matrix(self, rows: Sequence[int], columns: Sequence[int], parity: int) -> np.ndarray:
        """The entries whose legs `rows` have this total parity, with those legs fused, and the others too."""
        matrix = np.empty(self.matrix_shape(rows, columns, parity))
        for block, tile in self._tiles(matrix, rows, columns, parity):
            tile[...] = block
        return matrix

    def set_matrix(self, rows: Sequence[int], columns: Sequence[int], parity: int, matrix: np.ndarray) -> None:
        """The inverse of `matrix`."""
        for block, tile in self._tiles(matrix, rows, columns, parity):
            block[...] = tile

    def _fused(self, axes: Sequence[int], parity: int) -> tuple[dict[Parities, tuple[slice, tuple[int, ...]]], int]:
        return _layout(tuple(self.legs[axis] for axis in axes), parity)

    def _tiles(
        self, matrix: np.ndarray, rows: Sequence[int], columns: Sequence[int], parity: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Views, of one shape, of each block and of its place in the matrix."""
        order = (*rows, *columns)
        for row_parities, (row_place, _) in self._fused(rows, parity)[0].items():
            for column_parities, (column_place, _) in self._fused(columns, parity ^ self.parity)[0].items():
                tile = matrix[row_place, column_place]
                if tile.size:
                    parities = row_parities + column_parities
                    block = self.blocks[tuple(parities[order.index(axis)] for axis in range(len(order)))]
                    block = block.transpose(order)
                    yield block, tile.reshape(block.shape)


def contract(formula: str, first: Tensor, second: Tensor) -> Tensor:
    """Like `einsum` for two tensors: letters that both have are summed over, and all others are kept."""
    inputs, output = formula.split("->")
    one, two = inputs.split(",")
    shared = [letter for letter in one if letter in two]
    rows, columns = ([letter for letter in letters if letter not in shared] for letters in (one, two))
    legs = dict(zip(one + two, first.legs + second.legs, strict=True))
    result = Tensor.zeros(
        [legs[letter] for letter in output], first.parity ^ second.parity, first.exponent + second.exponent
    )
    left_axes = [one.index(letter) for letter in rows], [one.index(letter) for letter in shared]
    right_axes = [two.index(letter) for letter in columns], [two.index(letter) for letter in shared]
    result_axes = [output.index(letter) for letter in rows], [output.index(letter) for letter in columns]
    for parity in (0, 1):
        left = first.matrix(*left_axes, parity)
        if left.size:
            square = first is second and left_axes == right_axes  # BLAS then does half the work
            right = left if square else second.matrix(*right_axes, parity ^ result.parity)
            result.set_matrix(*result_axes, parity, left @ right.T)
    return result
