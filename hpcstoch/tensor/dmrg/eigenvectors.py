"""Improving the vectors at the centre of a network, and reading numbers from them.

Cumulants are derivatives of θ by s. With L = Σ εⁿ Lₙ at s + ε, the Taylor coefficients of the right eigenvector solve
(L₀ − θ₀) rₙ = Σ (θₘ − Lₘ) rₙ₋ₘ over m ≥ 1, and those of the left one likewise. The series of ⟨l|L|r⟩/⟨l|r⟩ then gives
each θₙ with an error that is the product of two vectors' errors.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from hpcstoch.exact.enumeration import series
from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.dmrg.convergence import HEAD
from hpcstoch.tensor.dmrg.kernels.krylov import applied
from hpcstoch.tensor.dmrg.local import ROUNDING, Eigenpair, LocalEffort, Projected
from hpcstoch.tensor.dmrg.network import Network

_GAP_REACH = 5  # a slow mode that is seen at one site is allowed for at this many around it
_LOST = 1e-6  # the norm below which a guess at the slowest mode is replaced
_LEFT_EIGENVECTOR, _LEFT_DERIVATIVES = 300.0, 20.0  # priorities; ten times as much leaves the right vectors no room
_DERIVATIVE = 0.5  # the priority of each derivative beside the one before, which is less entangled
_UNALIGNED = 0.02  # the least cosine between what two vectors lose, since the generator can turn one towards the other
_FACTORIALS = series.factorials(HEAD)


class Sought(NamedTuple):
    conserving: bool  # whether θ is known to be 0, as at s = 0 in a class that cannot be left
    slowest_mode: bool  # whether the next eigenvector is wanted too: vector 1, with its imaginary part as vector 2
    scouting: bool = False  # whether only the phase is, for which derivatives would take up too many basis states
    regauging: bool = True  # whether a gauge is too, in which the left and the right vector are alike


def priorities(network: Network, sought: Sought) -> np.ndarray:
    """How much each vector (side, n) counts when a bond is cut; 0 if it is not sought.

    Where probability is conserved, the left vectors are simple and the right ones are not. Holding the former almost
    exactly costs little, and makes the products of errors small. The last right vector then meets no error at all.
    """
    weights = np.ones(network.vectors.shape[:2])
    if network.mpo.order:
        weights *= _DERIVATIVE ** np.arange(network.mpo.order + 1)
    if _leans_left(network, sought):
        weights[1], weights[1, 0] = _LEFT_DERIVATIVES, _LEFT_EIGENVECTOR
        weights[0, -1] *= not network.mpo.order
    if sought.scouting and network.mpo.order:
        weights[:, 1:] = 0.0
    return weights


def _leans_left(network: Network, sought: Sought) -> bool:
    return sought.conserving and not sought.slowest_mode and not network.mpo.symmetric


def improve(network: Network, effort: LocalEffort, sought: Sought) -> None:
    """Bring every vector at the centre nearer to that of the projected generator."""
    i, mpo, mask = network.centre, network.mpo, network.mask()
    old = network.vectors.reshape(*network.residuals.shape[1:], -1)
    new, residuals, nothing = np.zeros(old.shape), network.residuals[i], np.empty((0, len(mask)))
    sides = [Projected(parts, mask, nothing, mpo.symmetric, mpo.scales[0], effort) for parts in network.parts()]
    pairs = _eigenpairs(sides, old[:, 0], 0.0 if sought.conserving else None)
    for side, pair in enumerate(pairs):  # a poor basis can make the leading pair complex
        new[side, 0] = pair.vector if mpo.symmetric else pair.vector.real / np.linalg.norm(pair.vector.real)
        residuals[side, 0] = pair.residual
    if sought.slowest_mode or (mpo.order and not sought.scouting):
        sides = [some.without(new[side, 0], new[-1 - side, 0]) for side, some in enumerate(sides)]
    if sought.slowest_mode:
        guesses = [
            _outside(old[side, 1:].sum(axis=0), new[side, 0], new[-1 - side, 0], mask) for side in range(len(old))
        ]
        for side, pair in enumerate(pairs := _eigenpairs(sides, guesses, None)):
            new[side, 1:], residuals[side, 1] = [pair.vector.real, pair.vector.imag][: old.shape[1] - 1], pair.residual
    elif mpo.order and not sought.scouting:
        _differentiate(network, sides, pairs[0].value.real, old, new, _leans_left(network, sought))
    if not math.isnan(pairs[0].gap):
        network.gaps[i] = pairs[0].gap
    network.accept(new, sought.regauging)


def _eigenpairs(sides: list[Projected], guesses: np.ndarray | list[np.ndarray], near: float | None) -> list[Eigenpair]:
    right = sides[0].leading(guesses[0], near)
    if len(sides) == 1:
        return [right]
    same = near if math.isnan(right.gap) else right.value  # a dense solution says which left vector belongs to it
    return [right, sides[1].leading(guesses[1], same)]


def _outside(guess: np.ndarray, leading: np.ndarray, dual: np.ndarray, mask: np.ndarray) -> np.ndarray:
    guess = guess - (dual @ guess) / (dual @ leading) * leading
    return guess if np.linalg.norm(guess) > _LOST else np.cos(np.arange(len(mask))) * mask


def _differentiate(
    network: Network, sides: list[Projected], theta: float, old: np.ndarray, new: np.ndarray, leans_left: bool
) -> None:
    """Fill new[side, 1:] with the Taylor coefficients of the eigenvectors new[side, 0]."""
    operators = [network.parts(n) for n in range(1, network.mpo.order + 1)]
    for side, projected in enumerate(sides):
        vectors, dual = new[side], new[-1 - side, 0] / (new[0, 0] @ new[-1, 0])
        thetas: list[float] = []
        for n in range(1, network.mpo.order + 1 - (leans_left and side == 0)):
            source = -sum(applied(operators[m][side], projected.mask, vectors[n - 1 - m]) for m in range(n))
            source += np.dot(thetas, vectors[n - 1 : 0 : -1])
            thetas.append(-dual @ source)
            guess = old[side, n] - (dual @ old[side, n]) * vectors[0]
            vectors[n], residual = projected.solved(theta, source + thetas[-1] * vectors[0], guess)
            network.residuals[network.centre, side, n] = residual


def read(
    network: Network, sought: Sought, profile: np.ndarray, span: float | np.ndarray, moved: bool = False
) -> Arrays:
    """What a `Record` holds of the sweep that has ended with this profile. `span` is the range of z.

    In place of a profile there may be means that belong to no one site, each with its own size as `span`.
    `moved` says that the state has changed much since the local gaps were found.
    """
    vectors = network.vectors.reshape(*network.vectors.shape[:2], -1)
    scales, residuals, orders = network.mpo.scales, network.residuals, len(network.mpo.scales)
    count, lost = vectors.shape[1], np.sqrt(np.einsum("ivv->iv", network.lost))
    discarded = float(((lost / np.linalg.norm(vectors, axis=2).ravel().clip(min=1.0)) ** 2).sum())
    products = np.maximum(np.abs(network.lost), _UNALIGNED * lost[:, None] * lost[..., None]).sum(axis=0)
    products = products[:count, -count:]  # [right vector, left vector]
    if sought.slowest_mode:
        products = products[1:, 1:].sum(keepdims=True)
        vectors, residuals = (np.array([1, 1j])[: vectors.shape[1] - 1] @ vectors[:, 1:])[:, None], residuals[..., 1:2]
        vectors = vectors / np.linalg.norm(vectors, axis=2, keepdims=True)
    right, left, norms = vectors[0], vectors[-1], np.linalg.norm(vectors, axis=2)
    numerators, overlaps = np.zeros(orders, right.dtype), _by_total_order(left @ right.T, orders)
    for n in range(orders):
        parts, mask = network.parts(n)[0], network.mask()
        images = np.array([applied(parts, mask, r.real.copy()) for r in right], right.dtype)
        if sought.slowest_mode:
            images += 1j * applied(parts, mask, right[0].imag.copy())
        numerators[n:] += _by_total_order(left @ images.T, orders - n)
    thetas = np.pad(series.quotient(numerators, overlaps), (0, HEAD - orders))
    numbers, sizes, overlap = thetas.real * _FACTORIALS * (-1.0) ** np.arange(HEAD), np.zeros(HEAD), abs(overlaps[0])
    sizes[:orders] = _FACTORIALS[:orders] * np.convolve(np.convolve(norms[0], norms[-1]), scales)[:orders]
    if sought.conserving and not sought.slowest_mode:
        numbers[0] = -abs(numbers[0])  # θ is a loss of probability, and a gain is no better
    gaps = np.full_like(network.gaps, network.gaps.min()) if moved else minimum_filter1d(network.gaps, _GAP_REACH)
    floor = ROUNDING * (scales[0] + abs(numbers[0])) * norms
    unsolved, unresolved = (_hidden(some, norms, gaps, span) / overlap for some in (residuals + floor, floor[None]))
    cut = np.zeros(HEAD)
    cut[:orders] = _FACTORIALS[:orders] * np.convolve(_by_total_order(products, orders), scales)[:orders] / overlap
    found = {"discarded": np.array(discarded), "cut": cut, "numbers": np.append(numbers, profile)}
    found |= {"overlap": np.array(overlap), "sizes": np.append(sizes, np.broadcast_to(span, len(profile)))}
    return found | {"unsolved": unsolved - unresolved, "unresolved": unresolved}


def _by_total_order(products: np.ndarray, count: int) -> np.ndarray:
    """The sums of products[a, b] over a + b = n, for n below `count`."""
    return np.array([np.trace(products[::-1], n + 1 - len(products)) for n in range(count)])


def _hidden(residuals: np.ndarray, norms: np.ndarray, gaps: np.ndarray, span: float | np.ndarray) -> np.ndarray:
    """What slow modes can hide behind residuals (positions, side, n): in θ, each cumulant and the profile.

    A mode that changes a marginal is seen near it, unless it leads to another phase, which other starts find.
    """
    errors = np.minimum(residuals / np.maximum(gaps, 1e-300)[:, None, None], np.maximum(norms, 1.0))
    hidden = np.zeros(HEAD)
    for n in range(residuals.shape[2]):
        hidden[n] = _FACTORIALS[n] * (residuals[:, ::-1, n::-1] * errors[:, :, : n + 1]).sum(axis=2).max()
    if isinstance(span, np.ndarray):
        return np.append(hidden, span * (errors / np.maximum(norms, 1.0)).max())
    return np.append(hidden, span * maximum_filter1d(errors[:, :, 0].max(axis=1), _GAP_REACH))
