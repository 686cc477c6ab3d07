"""Long-time results for long chains that share no code with any solver."""

import math
from decimal import Decimal, localcontext

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

Z = np.array([-1.0, 1.0])


def ising_profile(couplings: np.ndarray, biases: np.ndarray) -> np.ndarray:
    """⟨z⟩ in equilibrium on an open chain at β = 1, by transfer matrices."""

    def messages(couplings: np.ndarray, biases: np.ndarray) -> np.ndarray:
        found = [np.ones(2)]
        for coupling, bias in zip(couplings, biases, strict=False):
            onward = np.exp(coupling * np.outer(Z, Z)) @ (found[-1] * np.exp(bias * Z))
            found.append(onward / onward.sum())
        return np.array(found)

    weights = messages(couplings, biases) * messages(couplings[::-1], biases[::-1])[::-1] * np.exp(np.outer(biases, Z))
    return weights @ Z / weights.sum(axis=1)


def glauber_ring_cumulants(size: int, coupling: float, s: float) -> np.ndarray:
    """θ and four cumulants of the activity, from free fermions: θ = Σ (√f_q − 1)/2, expanded in s."""
    gamma, q = math.tanh(2 * coupling), (2 * np.arange(size) + 1) * np.pi / size
    z, rest = math.exp(-s), math.cosh(2 * coupling) ** -2
    linear, square = -2 * gamma * z * np.cos(q), z**2 * (np.cos(q) ** 2 + rest * np.sin(q) ** 2)
    roots = [np.sqrt((gamma - z * np.cos(q)) ** 2 + rest * (z * np.sin(q)) ** 2)]
    for n in range(1, 5):
        coefficient = (linear + 2**n * square) / math.factorial(n)
        roots.append((coefficient - sum(roots[m] * roots[n - m] for m in range(1, n))) / (2 * roots[0]))
    return np.array([math.factorial(n) * (root - (n == 0)).sum() / 2 for n, root in enumerate(roots)])


def glauber_drift(couplings: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """The matrix A of Glauber's closed equations d⟨z⟩/dt = (A − 1)⟨z⟩, on an open chain without a field."""
    left, right = betas * np.append(0.0, couplings), betas * np.append(couplings, 0.0)
    together, opposed = np.tanh(left + right), np.tanh(left - right)
    return np.diag((together + opposed)[1:] / 2, -1) + np.diag((together - opposed)[:-1] / 2, 1)


def glauber_gap(couplings: np.ndarray, betas: np.ndarray) -> float:
    drift = glauber_drift(couplings, betas)
    return float(1 - np.linalg.eigvalsh(np.sqrt(drift * drift.T))[-1])


def glauber_activity(couplings: np.ndarray, betas: np.ndarray) -> float:
    """The steady rate of flips, from the closed equations for ⟨z z′⟩, at any temperature of each site."""
    drift, size = glauber_drift(couplings, betas), len(betas)
    one, same = sparse.csr_matrix(drift - np.eye(size)), np.eye(size).ravel()
    equations = sparse.diags(1 - same) @ sparse.kronsum(one, one) + sparse.diags(same)
    return float(size - spsolve(equations.tocsc(), same) @ drift.ravel()) / 2


def asep_steady_state(size: int, left: float, enter: float, leave: float) -> tuple[float, np.ndarray]:
    """The current and the profile by the matrix ansatz, for hops at the rates 1 and `left` ≠ 1, in 200 digits."""
    with localcontext(prec=200):
        q = Decimal(left)
        a, b = ((1 - q) / Decimal(rate) - 1 for rate in (enter, leave))
        powers = np.array([q**n if n else Decimal(1) for n in range(size + 1)])
        lower = ((1 - q * powers) * (1 - a * b * powers))[:-1]

        def particle(ket: np.ndarray) -> np.ndarray:
            return (1 + b * powers) * ket + np.append(ket[1:], 0)

        diagonal, first = 2 + (a + b) * powers, np.array([Decimal(1)] + [Decimal(0)] * size)
        bras, kets = [first], [first]
        for _ in range(size):
            kets.append(diagonal * kets[-1] + np.append(kets[-1][1:], 0) + np.append(0, lower * kets[-1][:-1]))
            bras.append(diagonal * bras[-1] + np.append(0, bras[-1][:-1]) + np.append(lower * bras[-1][1:], 0))
        profile = [bras[site] @ particle(kets[size - 1 - site]) / kets[-1][0] for site in range(size)]
        return float((1 - q) * kets[-2][0] / kets[-1][0]), np.array(profile, float)


def ssep_cumulants(size: int) -> tuple[float, float]:
    """The mean and the variance of the current between a full and an empty reservoir, with all rates 1."""
    bonds = size + 1
    return 1 / bonds, (bonds + 1) / (3 * bonds**2)
