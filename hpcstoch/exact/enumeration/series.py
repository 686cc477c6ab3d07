"""Arithmetic on Taylor series, held as arrays whose first axis is the order."""

import math
from collections.abc import Callable, Sequence

import numpy as np


def factorials(length: int) -> np.ndarray:
    return np.array([math.factorial(n) for n in range(length)], float)


def product(a: Sequence | np.ndarray, b: np.ndarray, times: Callable = np.multiply) -> np.ndarray:
    """As long as b; a may be shorter."""
    return np.array([sum(times(a[j], b[n - j]) for j in range(min(n + 1, len(a)))) for n in range(len(b))])


def quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    found: list[np.ndarray] = []
    for n in range(len(a)):
        found.append((a[n] - sum(b[j] * found[n - j] for j in range(1, n + 1))) / b[0])
    return np.array(found)


def logarithm(a: np.ndarray) -> np.ndarray:
    """The series of ln(a/a[0]), for a series of numbers."""
    orders = np.arange(1, len(a))
    return np.append(0.0, quotient(orders * a[1:], a) / orders)


def exponential(x: np.ndarray, order: int) -> np.ndarray:
    """The series of e^{x·δ}."""
    return np.array([x**n / math.factorial(n) for n in range(order + 1)])


def scale(sizes: np.ndarray) -> float:
    """The least σ for which sizes[n] ≤ sizes[0]·σⁿ/n!."""
    orders = np.arange(1, len(sizes))
    return float(((sizes / sizes[0] * factorials(len(sizes)))[1:] ** (1 / orders)).max(initial=0.0))
