"""The sum over all configurations of a product of several matrix products, weighted window by window."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcstoch.tensor.tebd.line import WindowedLine
from hpcstoch.tensor.tebd.mps import Mps


class Total(NamedTuple):
    """A weighted sum over configurations."""

    log: complex
    series: np.ndarray  # (terms, orders): each term of the weight summed with each order of the state, over the first
    windows: np.ndarray  # each window's distribution, if asked for

    @classmethod
    def of(cls, totals: np.ndarray, log_scale: float, windows: np.ndarray) -> "Total":
        """From sums that lack the factor e^log_scale, and distributions that are not normalised."""
        if (first := totals[0, 0]) == 0:
            return cls(-np.inf, np.zeros(totals.shape), np.zeros(windows.shape))
        distributions = windows / windows.sum(axis=1, keepdims=True)
        return cls(np.log(complex(first)) + log_scale, (totals / first).real, distributions.real)


def overlap(
    line: WindowedLine,
    factors: Sequence[Mps],
    logs: np.ndarray,
    series: np.ndarray | None = None,
    marginals: bool = False,
) -> Total:
    """As `State.total`, for the product of these functions. Only the first may have several orders."""
    d, reach = line.d, line.width - 1
    weights, log_scale = line.weights(logs)
    log_scale = log_scale + sum(factor.log_scale for factor in factors)
    terms = 1 if series is None else series.shape[-1] + 1
    by_site = (d, line.count // d, *[1] * len(factors))  # a window's last site, and those before it
    ahead = np.zeros((terms, *by_site[1:]))  # (term, the w − 1 sites before this one, each factor's bond)
    ahead[0] = 1
    passed = []
    for j in reversed(range(line.length)):
        ahead = ahead.reshape(terms, d, -1, *ahead.shape[2:])
        ahead = _through(ahead, [factor.tensors[j].transpose(1, 2, 0) for factor in factors])
        if j >= reach:
            ahead = ahead.repeat(d, axis=2) * weights[j - reach].reshape(by_site)
            for n in reversed(range(1, terms)):
                assert series is not None
                ahead[n] += sum(series[j - reach, :, m].reshape(by_site) * ahead[n - 1 - m] for m in range(n))
            passed += [ahead[0]] if marginals else []
        ahead = ahead.sum(axis=1)
        scale = np.abs(ahead[0]).max() or 1.0
        ahead /= scale
        log_scale += np.log(scale)
    windows = _distributions(factors, weights, passed[::-1]) if marginals else np.zeros((0, line.count))
    return Total.of(ahead.reshape(terms, -1), log_scale, windows)


def _distributions(factors: Sequence[Mps], weights: np.ndarray, passed: list[np.ndarray]) -> np.ndarray:
    """`passed` is the sum from each window's last site on, (its state, the sites before it, bonds)."""
    d = len(passed[0])
    reach = len(factors[0].tensors) - len(passed)
    behind = np.eye(len(factors[0].tensors[0]))[0].reshape(1, -1, *[1] * (len(factors) - 1))
    windows = []
    for j in range(len(factors[0].tensors)):
        if j < reach:
            behind = np.broadcast_to(behind, (d, *behind.shape))
        else:
            windows.append((behind * passed[j - reach]).reshape(weights.shape[1], -1).sum(axis=1))
            behind = behind * weights[j - reach].reshape(d, -1, *[1] * len(factors))
            behind = behind.reshape(d, -1, d, *behind.shape[2:]).sum(axis=2)  # the window's first site leaves
        behind = _through(behind[None], [factor.tensors[j].transpose(1, 0, 2) for factor in factors])[0]
        behind = behind.reshape(-1, *behind.shape[2:]) / (np.abs(behind).max() or 1.0)
    return np.array(windows)


def _through(sums: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Take each bond of (term, state, other sites, bond, …, bond) through its own matrices (state, in, out)."""
    for matrix in reversed(matrices):
        product = sums.reshape(*sums.shape[:2], -1, sums.shape[-1]) @ matrix
        sums = np.moveaxis(product.reshape(*sums.shape[:-1], -1), -1, 3)
    return sums
