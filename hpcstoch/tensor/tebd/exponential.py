"""Exponentials of many small generators at once, accurate in every entry however small it is."""

import numpy as np

_LAST_TERM = 1e-19  # of Taylor's series; far below rounding, so that small entries are accurate too


def exponentials(generators: np.ndarray) -> np.ndarray:
    """e^G over the last two axes. Every entry is accurate if G is real and has no negative entry off the diagonal."""
    return _two_state(generators) if generators.shape[-1] == 2 else _taylor(generators)


def series_exponentials(generators: np.ndarray) -> np.ndarray:
    """e^G for G = Σ εᵏ·generators[…, k, :, :], to the same order, through the block matrix that multiplies by G."""
    *outer, orders, size, _ = generators.shape
    matrix = np.zeros((*outer, orders, size, orders, size))
    for k in range(orders):
        matrix[..., k:, :, k, :] = generators[..., : orders - k, :, :]
    return _taylor(matrix.reshape(*outer, orders * size, -1))[..., :size].reshape(generators.shape)


def _two_state(generators: np.ndarray) -> np.ndarray:
    """The closed form, arranged so that only positive terms are added."""
    a, b, c, d = (generators[..., i, j] for i in range(2) for j in range(2))
    half = (a - d) / 2
    gap = np.sqrt(half**2 + b * c) + 1e-150  # the eigenvalues are (a + d)/2 ± gap
    first = (half * gap.conj()).real > 0  # whether the larger one is nearer to a
    far = gap + np.where(first, half, -half)
    near = b * c / far
    top = np.exp(np.where(first, a, d) + near)
    low, spread = top * np.exp(-2 * gap), top * np.expm1(-2 * gap) / (-2 * gap)
    own, other = np.where(first, far, near), np.where(first, near, far)
    entries = [low + spread * own, spread * b, spread * c, low + spread * other]
    return np.stack(entries, axis=-1).reshape(generators.shape)


def _taylor(generators: np.ndarray) -> np.ndarray:
    """Taylor's series of G shifted to have no negative entry, with scaling and squaring."""
    identity = np.eye(generators.shape[-1])
    shift = np.diagonal(generators.real, axis1=-2, axis2=-1).min(axis=-1)[..., None, None]
    positive = generators - shift * identity
    norm = max(np.abs(positive).sum(axis=-2).max(initial=0.0), 1e-300)
    if not np.isfinite(norm):
        return np.full_like(generators, np.nan)
    squarings = max(0, int(np.ceil(np.log2(norm))) + 1)
    positive, norm = positive / 2**squarings, norm / 2**squarings
    order, size = 1, norm
    while size > _LAST_TERM:
        order += 1
        size *= norm / order
    result = identity + positive / order
    for term in range(order - 1, 0, -1):
        result = identity + positive @ result / term
    result = result * np.exp(shift / 2**squarings)
    for _ in range(squarings):
        result = result @ result
    return result
