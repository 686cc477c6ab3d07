"""Observables as functions of the means of features, with the gradients that carry errors through them.

Each takes `mean` and `shift` as `Moments` has them, and returns the value and its gradient with respect to `mean`.
A last feature g is the condition of `given`, by which the others are already multiplied.
"""

import numpy as np

Linearised = tuple[np.ndarray, np.ndarray]


def plain_mean(mean: np.ndarray, shift: np.ndarray) -> Linearised:
    """⟨x⟩, or ⟨xg⟩/⟨g⟩."""
    if len(mean) == 1:
        return mean[0], np.ones_like(mean)
    value = mean[0] / mean[1]
    return value, np.stack([1 / mean[1], -value / mean[1]])


def variance(mean: np.ndarray, shift: np.ndarray) -> Linearised:
    """From x, x² and perhaps g."""
    g = mean[2] if len(mean) == 3 else np.ones_like(mean[0])
    first, second = mean[0] / g, mean[1] / g
    gradient = np.stack([-2 * first / g, 1 / g, (2 * first**2 - second) / g])
    return np.maximum(second - first**2, 0), gradient[: len(mean)]


def log_product(powers: tuple[int, ...], mean: np.ndarray, shift: np.ndarray) -> Linearised:
    """ln Π |⟨feature⟩|^power."""
    exponents = np.array(powers[: len(mean)])[:, None, None]
    return (exponents * (np.log(np.abs(mean)) + shift)).sum(axis=0), exponents / mean


def relative_variance(mean: np.ndarray, shift: np.ndarray) -> Linearised:
    """⟨O²⟩/⟨O⟩² − 1, from O, O² and perhaps g."""
    log, gradient = log_product((-2, 1, 1), mean, shift)
    return np.maximum(np.expm1(log), 0), np.exp(log) * gradient


def free_energy_change(beta: float, mean: np.ndarray, shift: np.ndarray) -> Linearised:
    """Jarzynski's equality, ΔF = −ln⟨e^{−βW}⟩/β."""
    log, gradient = log_product((1,), mean, shift)
    return -log / beta, -gradient / beta


def dissipated_work(beta: float, mean: np.ndarray, shift: np.ndarray) -> Linearised:
    """⟨W⟩ − ΔF, from e^{−βW} and W."""
    change, gradient = free_energy_change(beta, mean[:1], shift[:1])
    return mean[1] - change, np.concatenate([-gradient, np.ones_like(gradient)])
