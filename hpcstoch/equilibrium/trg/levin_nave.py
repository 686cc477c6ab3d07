"""The original TRG step, Levin and Nave, Phys. Rev. Lett. 99, 120601 (2007), with or without weights on the bonds.

Each tensor is split along a diagonal into two with three legs, and the four halves round every other plaquette
are joined. That halves the number of tensors and turns the lattice by 45°. Two steps halve both sides. Bond weights
(Adachi, Okubo and Todo, Phys. Rev. B 105, L060402 (2022)) let each split see more of its surroundings.
"""

from typing import NamedTuple

import numpy as np

from hpcstoch.equilibrium.trg.tensor import Tensor, contract
from hpcstoch.equilibrium.trg.truncation import IMPURITY_FLOOR, Cut


class _Split(NamedTuple):
    first: list[Tensor]  # F, then dF for each impurity
    second: list[Tensor]  # G, then dG
    weight: Tensor
    dropped: float


def unweighted(tensor: Tensor) -> tuple[Tensor, ...]:
    """The weights of the x and y bonds before the first step."""
    return tuple(Tensor.diagonal(np.ones(even), np.ones(odd)) for even, odd in tensor.legs[::2])


def step(x: Tensor, y: Tensor, *tensors: Tensor, cut: Cut, power: float, turn_back: bool) -> tuple[Tensor, ...]:
    """From the bonds' weights, the tensor and its impurities: the weight dropped per new tensor, then all those anew.

    An impurity is the derivative of the tensor with respect to a field, so it is the same in every place, and the
    network with one tensor replaced by it sums to Z times the mean per tensor. The legs are (x−, x+, y−, y+).
    """
    rising, falling = _split(tensors, (0, 2), (1, 3), cut, power), _split(tensors, (0, 3), (1, 2), cut, power)
    north_east, south_west = (
        [contract("xYa,yY->xya", contract("XYa,xX->xYa", half, x), y) for half in halves]
        for halves in (rising.second, rising.first)
    )
    north_west, south_east = falling.first, falling.second

    def join(first: int, second: int, third: int, fourth: int) -> Tensor:
        """Letters s, e, n and w are the plaquette's sides."""
        below = contract("swa,seb->waeb", north_east[first], north_west[second])
        above = contract("nec,nwd->ecwd", south_west[third], south_east[fourth])
        return contract("waeb,ecwd->" + ("acbd" if turn_back else "dbac"), below, above)

    weights = (rising.weight, falling.weight) if turn_back else (falling.weight, rising.weight)
    results = [Tensor.number(rising.dropped + falling.dropped), *weights, join(0, 0, 0, 0)]
    for index in range(1, len(tensors)):
        results.append(join(index, 0, 0, 0) + join(0, index, 0, 0) + join(0, 0, index, 0) + join(0, 0, 0, index))
    return tuple(results)


def _split(
    tensors: tuple[Tensor, ...], rows: tuple[int, int], columns: tuple[int, int], cut: Cut, power: float
) -> _Split:
    """T ≈ F·w·Gᵀ, with w = s^power, F = U·√(s/w) and G = V·√(s/w).

    dF·w·Gᵀ + F·w·dGᵀ is all of an impurity dT but the part that is orthogonal to both U and V.
    """
    tensor = tensors[0]
    parts, dropped = cut([tensor.matrix(rows, columns, parity) for parity in (0, 1)])
    weight = Tensor.diagonal(*(s**power for _, s, _ in parts))
    halves: tuple[list[Tensor], list[Tensor]] = ([], [])
    for source in tensors:
        for side, (own, other) in enumerate(((rows, columns), (columns, rows))):
            exponent = source.exponent - (tensor.exponent if side else 0)
            half = Tensor.zeros((tensor.legs[own[0]], tensor.legs[own[1]], weight.legs[0]), 0, exponent)
            for parity, (u, s, vh) in enumerate(parts):
                near, far = (vh.T, u) if side else (u, vh.T)
                if source is tensor:
                    matrix = near
                else:
                    clear = s > IMPURITY_FLOOR
                    matrix = source.matrix(own, other, parity) @ far * (clear / s)
                    matrix -= (near * clear) @ (near.T @ matrix) / 2
                half.set_matrix((0, 1), (2,), parity, matrix * s ** ((1 - power) / 2))
            halves[side].append(half)
    return _Split(*halves, weight, dropped)
