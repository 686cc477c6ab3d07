"""Exact results for long open chains, from methods that share no code with the solvers. β is 1 throughout."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import logsumexp
from scipy.stats import poisson

_SPINS = np.array([-1.0, 1.0])


def log_partition_function(size: int, coupling: float, bias: float) -> float:
    """By a transfer matrix."""
    logs = bias * _SPINS
    for _ in range(size - 1):
        logs = logsumexp(logs[:, None] + coupling * np.outer(_SPINS, _SPINS), axis=0) + bias * _SPINS
    return float(logsumexp(logs))


def _pulls(couplings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without a field, Glauber's rate is ½[1 − z·(l·z_left + r·z_right)]. These are l and r of each site."""
    left, right = np.append(0, couplings), np.append(couplings, 0)
    both, difference = np.tanh(left + right), np.tanh(left - right)
    return (both + difference) / 2, (both - difference) / 2


def _relaxation(couplings: np.ndarray) -> np.ndarray:
    left, right = _pulls(couplings)
    return np.diag(left[1:], -1) + np.diag(right[:-1], 1) - np.eye(len(left))


def glauber_profile(couplings: np.ndarray, start: np.ndarray, t: float) -> np.ndarray:
    """⟨z⟩ at each site, from Glauber's closed equations."""
    return expm(t * _relaxation(couplings)) @ start


def glauber_correlations(couplings: np.ndarray, start: np.ndarray, since: float, t: float) -> np.ndarray:
    """⟨z_i(t)·z_j(since)⟩, from independent sites with the means `start`."""
    size, relaxation = len(start), sparse.csr_matrix(_relaxation(couplings))

    def slope(_: float, flat: np.ndarray) -> np.ndarray:
        half = relaxation @ flat.reshape(size, size)
        return ((half + half.T) * (1 - np.eye(size))).ravel()

    first = np.outer(start, start) + np.diag(1 - start**2)
    return expm((t - since) * relaxation.toarray()) @ _integrate(slope, first.ravel(), since).reshape(size, size)


def free_fermions(size: int, first: float, last: float, tau: float, k: float, s: float) -> float:
    """ln⟨e^{−kW − s·activity}⟩ without a field, while the coupling runs straight from `first` to `last`.

    Walls hop, and appear and vanish in pairs, so their distribution stays e^λ·exp(½ c†Ac†)|0⟩. An edge of no energy
    beyond each end lets the end spins flip in the same way.
    """
    edges, gain, low = size + 1, np.exp(-s), np.arange(size)
    real = np.r_[0, np.ones(size - 1), 0]

    def paired(weights: np.ndarray) -> np.ndarray:
        upper = np.triu(np.outer(weights, weights), 1)
        return upper - upper.T

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        a, pace = flat[1:].reshape(edges, edges), (last - first) / tau
        left, right = _pulls(np.full(size - 1, first + pace * t))
        create, destroy = (1 - left - right) / 2, gain * (1 + left + right) / 2
        escape = np.append(left, 0) + np.append(0, right) + 2 * k * pace * real
        hops = [gain * (1 + left - right) / 2, -escape, gain * (1 - left + right) / 2]
        half = sparse.diags(hops, [-1, 0, 1]) @ a + (a[:, :-1] * destroy) @ a[1:]
        half[low, low + 1] += gain * create
        return np.append(destroy @ a[low, low + 1] - create.sum() + k * pace * (size - 1), half - half.T)

    def log_total(a: np.ndarray) -> float:
        return float(np.linalg.slogdet(np.eye(edges) - paired(np.ones(edges)) @ a)[1] / 2)

    start = paired(np.exp(-2 * first * real))
    end = _integrate(slope, np.append(0, start), tau)
    return float(end[0] + log_total(end[1:].reshape(edges, edges)) - log_total(start))


def exclusion_profile(start: np.ndarray, left: float, right: float, t: float) -> np.ndarray:
    """The density under symmetric exclusion at rate 1, between reservoirs of these densities."""
    size = len(start) + 2
    spreading = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    spreading[[0, -1]] = 0
    return (expm(t * spreading) @ np.r_[left, start, right])[1:-1]


def one_front(size: int, seed: float, back: float, t: float) -> np.ndarray:
    """ln P(n sites are passed). The front starts at the rate `seed`, advances at 1 and retreats at `back`."""
    forth, retreat = np.r_[seed, np.ones(size - 1)], np.r_[0, np.full(size - 2, back), 0]
    return _log_distribution(sparse.diags([forth, retreat], [-1, 1]), t)


def two_fronts(size: int, seed: float, t: float) -> np.ndarray:
    """ln P(n spins are up) in a Metropolis chain so cold that up spins spread only from its ends.

    An end spin turns up at the rate `seed`, and back at 1 while it is alone. A front advances at 1.
    """
    states = [(a, b) for a in range(size) for b in range(size - a)]  # the spins that are up at either end
    index = {state: i for i, state in enumerate(states)}
    rates = sparse.dok_matrix((len(index) + 1, len(index) + 1))
    for (a, b), i in index.items():
        if a == 1:
            rates[index[0, b], i] = 1
        if b == 1:
            rates[index[a, 0], i] = 1
        if a + b == size - 1:
            rates[len(index), i] = 1
        else:
            rates[index[a + 1, b], i], rates[index[a, b + 1], i] = 1 if a else seed, 1 if b else seed
    logs, up = _log_distribution(rates, t), np.append([sum(state) for state in index], size)
    return np.array([logsumexp(logs[up == n]) for n in range(size + 1)])


def _log_distribution(rates: sparse.spmatrix, t: float) -> np.ndarray:
    """From the first state. Every term of this series is positive, so each probability keeps its own precision."""
    escape = np.ravel(rates.sum(axis=0))
    clock = 1.1 * escape.max()
    tick = sparse.csr_matrix((rates + sparse.diags(clock - escape)) / clock)
    state, logs = np.eye(1, len(escape))[0], np.full(len(escape), -np.inf)
    with np.errstate(divide="ignore"):
        for weight in poisson.logpmf(np.arange(int(2 * clock * t) + 500), clock * t):
            logs, state = np.logaddexp(logs, weight + np.log(state)), tick @ state
    return logs


def _integrate(slope: Callable[[float, np.ndarray], np.ndarray], start: np.ndarray, t: float) -> np.ndarray:
    return solve_ivp(slope, (0, t), start, "DOP853", t_eval=[t], rtol=1e-12, atol=1e-13).y[:, 0]
