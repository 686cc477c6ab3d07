"""The original TRG step, Levin and Nave, Phys. Rev. Lett. 99, 120601 (2007), with or without weights on the bonds.

Each tensor is split along a diagonal into two with three legs, and the four halves round every other plaquette
are joined. That halves the number of tensors and turns the lattice by 45°. Two steps halve both sides. Bond weights
(Adachi, Okubo and Todo, Phys. Rev. B 105, L060402 (2022)) let each split see more of its surroundings.
"""

from typing import NamedTuple

import numpy as np

from hpcstoch.equilibrium.trg.tensor import Leg, Tensor
from hpcstoch.equilibrium.trg.truncation import IMPURITY_FLOOR, Cut


class _Split(NamedTuple):
    first: np.ndarray  # F, then dF for each impurity; (tensors, x, y, new states)
    second: np.ndarray  # G, then dG
    leg: Leg  # the new one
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
    from hpcstoch.equilibrium.trg.kernels.plaquette import join

    rising, falling = (_split(tensors, order, cut, power) for order in ((0, 2, 1, 3), (0, 3, 1, 2)))
    if not (sum(rising.leg) and sum(falling.leg)):  # the tensor is 0, and so is Z
        return Tensor.number(2.0), *(Tensor.zeros([(1, 0)] * legs) for legs in (2, 2, *[4] * len(tensors)))
    weights = np.multiply.outer(x.diagonal_entries(), y.diagonal_entries())[:, :, None]
    halves = rising.second * weights, falling.first, rising.first * weights, falling.second
    # The new legs a, b, c and d come from those halves in turn. They become (a, c, b, d) or (d, b, a, c).
    new = (rising, falling) if turn_back else (falling, rising)
    legs, order = (new[0].leg,) * 2 + (new[1].leg,) * 2, (0, 2, 1, 3) if turn_back else (2, 1, 3, 0)
    sides = np.array([*tensors[0].legs[2:], rising.leg, falling.leg])
    data = np.zeros((len(tensors), Tensor.size(legs)))
    join(halves, sides, np.array(legs), order, data)
    exponent = tensors[0].exponent + 2 * (x.exponent + y.exponent)
    joined = (Tensor(legs, 0, own, exponent + tensor.exponent) for own, tensor in zip(data, tensors, strict=True))
    return Tensor.number(rising.dropped + falling.dropped), new[0].weight, new[1].weight, *joined


def _split(tensors: tuple[Tensor, ...], order: tuple[int, int, int, int], cut: Cut, power: float) -> _Split:
    """T ≈ F·w·Gᵀ, with w = s^power, F = U·√(s/w) and G = V·√(s/w). F has the first two legs of `order`.

    dF·w·Gᵀ + F·w·dGᵀ is all of an impurity dT but the part that is orthogonal to both U and V.
    """
    from hpcstoch.equilibrium.trg.kernels.plaquette import as_matrix, fill_half

    legs = np.array(tensors[0].legs)
    parts, dropped = cut([as_matrix(tensors[0].data, legs, order, parity) for parity in (0, 1)])
    leg, sizes = (len(parts[0][1]), len(parts[1][1])), [sum(tensors[0].legs[axis]) for axis in order]
    halves = [np.zeros((len(tensors), *sizes[side : side + 2], sum(leg))) for side in (0, 2)]
    for parity, (u, s, vh) in enumerate(parts):
        factors, v = s ** ((1 - power) / 2), vh.T
        for number, tensor in enumerate(tensors if len(s) else ()):
            sides = (u, v)
            if number:
                matrix, clear = as_matrix(tensor.data, legs, order, parity), s > IMPURITY_FLOOR
                left, right = matrix @ v * (clear / s), matrix.T @ u * (clear / s)
                sides = left - (u * clear) @ (u.T @ left) / 2, right - (v * clear) @ (v.T @ right) / 2
            for half, vectors, (one, two) in zip(halves, sides, (order[:2], order[2:]), strict=True):
                fill_half(half[number], legs[one], legs[two], parity, np.ascontiguousarray(vectors), factors)
    return _Split(halves[0], halves[1], leg, Tensor.diagonal(*(s**power for _, s, _ in parts)), dropped)
