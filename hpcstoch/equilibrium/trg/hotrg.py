"""The steps of higher-order TRG: Xie, Chen, Qin, Zhu, Yang and Xiang, Phys. Rev. B 86, 045139 (2012).

A block of sites is a tensor with the legs (x−, x+, y−, y+). Two blocks merge along an axis, and the pairs of legs
on either side are projected down to χ states. Letters are those of the picture in `kernels/trg/merge.py`. The
projectors are oblique, so they need no mirror symmetry. Each function returns a tuple, as a `Task` needs.
"""

import math

import numpy as np
from scipy.linalg.lapack import dpstrf

from hpcstoch.equilibrium.trg.tensor import Tensor, contract
from hpcstoch.equilibrium.trg.truncation import Cut

_RANK_FLOOR = 2e-16  # of a Gram matrix: what weighs less is lost in its rounding


def _legs(axis: int, letters: str) -> str:
    """A block's letters, given as left, right, lower and upper for a merge along `axis`, in the order of its legs."""
    return letters if axis == 1 else letters[2:] + letters[:2]


def gram(lower: Tensor, upper: Tensor, axis: int, side: int, weight: float) -> tuple[Tensor]:
    """The pair of blocks times itself over all legs but the two on one side (0 for left), with the norm `weight`."""
    outer, copy = ("ro", "Ro") if side == 0 else ("or", "oR")
    below = contract(f"{_legs(axis, outer + 'um')},{_legs(axis, copy + 'uM')}->rRmM", lower, lower)
    above = contract(f"{_legs(axis, outer + 'md')},{_legs(axis, copy + 'Md')}->rRmM", upper, upper)
    both = contract("rRmM,sSmM->rsRS", below, above)
    return (Tensor(both.legs, 0, both.data * (weight / (np.linalg.norm(both.data) or 1.0))),)


def projectors(before: Tensor, after: Tensor, cut: Cut) -> tuple[Tensor, Tensor, Tensor]:
    """Q for the blocks before a cut, P for those after it, and the weight dropped, from their Gram matrices.

    With the Gram matrices written as LᵀL and RᵀR, and LRᵀ ≈ U·s·Vᵀ, they are Q = RᵀV/√s and P = LᵀU/√s.
    """
    left = [_root(before.matrix((0, 1), (2, 3), parity)) for parity in (0, 1)]
    right = left if after is before else [_root(after.matrix((0, 1), (2, 3), parity)) for parity in (0, 1)]
    parts, dropped = cut([one @ two.T for one, two in zip(left, right, strict=True)])
    legs = (*before.legs[:2], (len(parts[0][1]), len(parts[1][1])))
    q, p = Tensor.zeros(legs), Tensor.zeros(legs)
    for parity, (u, s, vh) in enumerate(parts):
        q.set_matrix((0, 1), (2,), parity, right[parity].T @ vh.T / np.sqrt(s))
        p.set_matrix((0, 1), (2,), parity, left[parity].T @ u / np.sqrt(s))
    return q, p, Tensor.number(dropped + _RANK_FLOOR)


def _root(matrix: np.ndarray) -> np.ndarray:
    """L with LᵀL = matrix, by Cholesky's method with pivoting, which stops at the rank and cannot fail."""
    if not matrix.size:
        return matrix
    factor, pivots, rank, _ = dpstrf(matrix, tol=_RANK_FLOOR * matrix.diagonal().max())
    return np.triu(factor[:rank])[:, np.argsort(pivots)]


def fusers(lower: Tensor, upper: Tensor, axis: int, side: int) -> tuple[Tensor, Tensor]:
    """Projectors that keep every state of the two legs on one side."""
    index = _legs(axis, "lrud").index("lr"[side])
    (even, odd), (other_even, other_odd) = pair = lower.legs[index], upper.legs[index]
    fused = (even * other_even + odd * other_odd, even * other_odd + odd * other_even)
    fuser = Tensor.zeros((*pair, fused))
    for parity, size in enumerate(fused):
        fuser.set_matrix((0, 1), (2,), parity, np.eye(size))
    return fuser, fuser


def merge(p: Tensor, lower: Tensor, upper: Tensor, q: Tensor, axis: int, part: int, parts: int) -> tuple[Tensor]:
    """The merged block, or one of `parts` terms that add up to it."""
    from hpcstoch.equilibrium.trg.kernels.merge import add_merged

    position = [_legs(axis, "lrud").index(letter) for letter in "lrud"]  # swaps pairs of legs, or does nothing
    legs = (p.legs[2], q.legs[2], lower.legs[position[2]], upper.legs[position[3]])
    exponent = p.exponent + lower.exponent + upper.exponent + q.exponent
    merged = Tensor.zeros([legs[index] for index in position], lower.parity ^ upper.parity, exponent)
    rows, columns = (position[0], position[2]), (position[3], position[1])  # au and db

    def block(tensor: Tensor, *parities: int) -> np.ndarray:
        return tensor.blocks[tuple(parities[index] for index in position)].transpose(position)

    for parity in (0, 1):
        out = np.zeros(merged.matrix_shape(rows, columns, parity))
        for k, r in ((0, 0), (0, 1), (1, 0), (1, 1)):
            m = parity ^ lower.parity ^ k ^ r
            share = slice(p.legs[1][k] * part // parts, p.legs[1][k] * (part + 1) // parts)
            inner = q.legs[0][r] * lower.legs[position[3]][m]
            if not out.size * inner * (share.stop - share.start):
                continue
            s = [k ^ m ^ d ^ upper.parity for d in (0, 1)]
            add_merged(
                tuple(p.blocks[a ^ k, k, a][:, share].transpose(1, 2, 0).copy() for a in (0, 1)),
                tuple(_rows(block(lower, a ^ k, r, a ^ parity, m).transpose(0, 2, 1, 3), 1) for a in (0, 1)),
                tuple(block(upper, k, s[d], m, d)[share].transpose(0, 3, 1, 2).copy() for d in (0, 1)),
                tuple(_rows(q.blocks[r, s[d], r ^ s[d]].transpose(2, 0, 1), 2) for d in (0, 1)),
                inner,
                out,
            )
        merged.set_matrix(rows, columns, parity, out)
    return (merged,)


def _rows(array: np.ndarray, legs: int) -> np.ndarray:
    """A contiguous matrix whose rows are the first `legs` legs."""
    return array.copy().reshape(math.prod(array.shape[:legs]), math.prod(array.shape[legs:]))


def ring(lower: Tensor, upper: Tensor, axis: int) -> tuple[Tensor]:
    """Two blocks joined all the way round the lattice, exactly: a transfer matrix from lk to rs."""
    return (contract(f"{_legs(axis, 'lrum')},{_legs(axis, 'ksmu')}->lkrs", lower, upper),)


def product(first: Tensor, second: Tensor) -> tuple[Tensor]:
    return (contract("lkmn,mnrs->lkrs", first, second),)


def trace(matrix: Tensor) -> tuple[Tensor]:
    total = sum(np.einsum("lklk", block) for parities, block in matrix.blocks.items() if parities[:2] == parities[2:])
    return (Tensor.number(float(total), matrix.exponent),)
