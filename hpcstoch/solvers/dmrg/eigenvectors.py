"""Improving the vectors at the centre of a network, and reading numbers from them.

Cumulants are derivatives of θ by s. With L = Σ εⁿ Lₙ at s + ε, the Taylor coefficients of the right eigenvector solve
(L₀ − θ₀) rₙ = Σ (θₘ − Lₘ) rₙ₋ₘ over m ≥ 1, and those of the left one likewise. The series of ⟨l|L|r⟩/⟨l|r⟩ then gives
each θₙ with an error that is the product of two vectors' errors.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from hpcstoch.solvers.dmrg.convergence import HEAD, Reading
from hpcstoch.solvers.dmrg.local import ROUNDING, Effort, Eigenpair, Projected, applied
from hpcstoch.solvers.dmrg.network import Network

_GAP_REACH = 5  # a slow mode that is seen at one site is allowed for at this many around it
_LOST = 1e-6  # the norm below which a guess at the slowest mode is replaced
_LEFT_EIGENVECTOR, _LEFT_DERIVATIVES = 300.0, 20.0  # priorities; ten times as much leaves the right vectors no room
_DERIVATIVE = 0.5  # the priority of each derivative beside the one before, which is less entangled
_UNALIGNED = 0.02  # the least cosine between what two vectors lose, since the generator can turn one towards the other
_FACTORIALS = np.array([math.factorial(n) for n in range(HEAD)], float)


class Sought(NamedTuple):
    conserving: bool  # whether θ is known to be 0, as at s = 0 in a class that cannot be left
    slowest_mode: bool  # whether the next eigenvector is wanted too: vector 1, with its imaginary part as vector 2
    scouting: bool = False  # whether only the phase is, for which derivatives would take up too many basis states


def priorities(network: Network, sought: Sought) -> np.ndarray:
    """How much each vector (side, n) counts when a bond is cut; 0 if it is not sought.

    Where probability is conserved, the left vectors are simple and the right ones are not. Holding the former almost
    exactly costs little, and makes the products of errors small. The last right vector then meets no error at all.
    """
    weights = np.ones(network.vectors.shape[:2])
    if network.order:
        weights *= _DERIVATIVE ** np.arange(network.order + 1)
    if _leans_left(network, sought):
        weights[1], weights[1, 0] = _LEFT_DERIVATIVES, _LEFT_EIGENVECTOR
        weights[0, -1] *= not network.order
    if sought.scouting and network.order:
        weights[:, 1:] = 0.0
    return weights


def _leans_left(network: Network, sought: Sought) -> bool:
    return sought.conserving and not sought.slowest_mode and not network.line.symmetric


def improve(network: Network, effort: Effort, sought: Sought) -> None:
    """Bring every vector at the centre nearer to that of the projected generator."""
    i, line, mask = network.centre, network.line, network.mask()
    old = network.vectors.reshape(*network.vectors.shape[:2], -1)
    new, residuals, nothing = np.zeros_like(old), network.residuals[i], np.empty((0, len(mask)))
    sides = [Projected(parts, mask, nothing, line.symmetric, line.scales[0], effort) for parts in network.parts()]
    pairs = _eigenpairs(sides, old[:, 0], 0.0 if sought.conserving else None)
    for side, pair in enumerate(pairs):
        vector = pair.vector.real
        new[side, 0], residuals[side, 0] = vector / np.sqrt(vector @ vector), pair.residual
    if sought.slowest_mode or (network.order and not sought.scouting):
        sides = [some.without(new[side, 0], new[-1 - side, 0]) for side, some in enumerate(sides)]
    if sought.slowest_mode:
        guesses = [
            _outside(old[side, 1:].sum(axis=0), new[side, 0], new[-1 - side, 0], mask) for side in range(len(old))
        ]
        for side, pair in enumerate(pairs := _eigenpairs(sides, guesses, None)):
            new[side, 1:], residuals[side, 1] = [pair.vector.real, pair.vector.imag][: old.shape[1] - 1], pair.residual
    elif network.order and not sought.scouting:
        _differentiate(network, sides, pairs[0].value.real, old, new, _leans_left(network, sought))
    if not math.isnan(pairs[0].gap):
        network.gaps[i] = pairs[0].gap
    network.accept(new)


def _eigenpairs(sides: list[Projected], guesses: np.ndarray | list[np.ndarray], near: float | None) -> list[Eigenpair]:
    right = sides[0].leading(guesses[0], near)
    same = near if math.isnan(right.gap) else right.value  # a dense solution says which left vector belongs to it
    return [right, *(left.leading(guesses[1], same) for left in sides[1:])]


def _outside(guess: np.ndarray, leading: np.ndarray, dual: np.ndarray, mask: np.ndarray) -> np.ndarray:
    guess = guess - (dual @ guess) / (dual @ leading) * leading
    return guess if np.linalg.norm(guess) > _LOST else np.cos(np.arange(len(mask))) * mask


def _differentiate(
    network: Network, sides: list[Projected], theta: float, old: np.ndarray, new: np.ndarray, leans_left: bool
) -> None:
    """Fill new[side, 1:] with the Taylor coefficients of the eigenvectors new[side, 0]."""
    operators = [network.parts(n) for n in range(1, network.order + 1)]
    for side, projected in enumerate(sides):
        vectors, dual = new[side], new[-1 - side, 0] / (new[0, 0] @ new[-1, 0])
        thetas: list[float] = []
        for n in range(1, network.order + 1 - (leans_left and side == 0)):
            source = -sum(applied(operators[m][side], vectors[n - 1 - m]) for m in range(n)) * projected.mask
            source += np.dot(thetas, vectors[n - 1 : 0 : -1])
            thetas.append(-dual @ source)
            guess = old[side, n] - (dual @ old[side, n]) * vectors[0]
            vectors[n], residual = projected.solved(theta, source + thetas[-1] * vectors[0], guess)
            network.residuals[network.centre, side, n] = residual


def read(network: Network, sought: Sought, moved: bool = False) -> Reading:
    """θ and the cumulants. `moved` says that the state has changed much since the local gaps were found."""
    vectors = network.vectors.reshape(*network.vectors.shape[:2], -1)
    scales, residuals, orders = network.line.scales, network.residuals, len(network.line.scales)
    count, lost = vectors.shape[1], np.sqrt(np.einsum("ivv->iv", network.lost))
    discarded = float(((lost / np.linalg.norm(vectors, axis=2).ravel().clip(min=1.0)) ** 2).sum())
    products = np.maximum(np.abs(network.lost), _UNALIGNED * lost[:, None] * lost[..., None]).sum(axis=0)
    products = products[:count, -count:]  # [right vector, left vector]
    if sought.slowest_mode:
        products = products[1:, 1:].sum(keepdims=True)
        vectors, residuals = (np.array([1, 1j])[: vectors.shape[1] - 1] @ vectors[:, 1:])[:, None], residuals[..., 1:2]
        vectors = vectors / np.linalg.norm(vectors, axis=2, keepdims=True)
    right, left, norms = vectors[0], vectors[-1], np.linalg.norm(vectors, axis=2)
    numerators, overlaps = np.zeros(orders, right.dtype), _series(left @ right.T, orders)
    for n in range(orders):
        parts = network.parts(n)[0]
        images = np.array([applied(parts, r.real.copy()) for r in right], right.dtype)
        if sought.slowest_mode:
            images += 1j * applied(parts, right[0].imag.copy())
        numerators[n:] += _series(left @ images.T, orders - n)
    thetas = np.zeros(HEAD, right.dtype)
    for n in range(orders):
        thetas[n] = (numerators[n] - thetas[:n] @ overlaps[n:0:-1]) / overlaps[0]
    numbers, sizes, overlap = thetas.real * _FACTORIALS * (-1.0) ** np.arange(HEAD), np.zeros(HEAD), abs(overlaps[0])
    sizes[:orders] = _FACTORIALS[:orders] * np.convolve(np.convolve(norms[0], norms[-1]), scales)[:orders]
    if sought.conserving and not sought.slowest_mode:
        numbers[0] = -abs(numbers[0])  # θ is a loss of probability, and a gain is no better
    gaps = np.full_like(network.gaps, network.gaps.min()) if moved else minimum_filter1d(network.gaps, _GAP_REACH)
    floor = ROUNDING * (scales[0] + abs(numbers[0])) * norms
    unsolved, unresolved = (_hidden(some, norms, gaps) / overlap for some in (residuals + floor, floor[None]))
    cut = np.zeros(HEAD)
    cut[:orders] = _FACTORIALS[:orders] * np.convolve(_series(products, orders), scales)[:orders] / overlap
    return Reading(numbers, discarded, cut, sizes, overlap, unsolved - unresolved, unresolved)


def _series(products: np.ndarray, count: int) -> np.ndarray:
    """The sums of products[a, b] over a + b = n, for n below `count`."""
    return np.array([np.trace(products[::-1], n + 1 - len(products)) for n in range(count)])


def _hidden(residuals: np.ndarray, norms: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """What slow modes can hide behind residuals (positions, side, n): in θ, each cumulant and each marginal.

    A mode that changes a marginal is seen near it, unless it leads to another phase, which other starts find.
    """
    errors = np.minimum(residuals / np.maximum(gaps, 1e-300)[:, None, None], np.maximum(norms, 1.0))
    hidden = np.zeros(HEAD)
    for n in range(residuals.shape[2]):
        hidden[n] = _FACTORIALS[n] * (residuals[:, ::-1, n::-1] * errors[:, :, : n + 1]).sum(axis=2).max()
    return np.append(hidden, maximum_filter1d(errors[:, :, 0].max(axis=1), _GAP_REACH))
