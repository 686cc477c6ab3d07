"""The NumPy baseline: TEBD of the paper's quench on pairs of spins, with a brick wall of two-site gates.

Right-canonical tensors and their Schmidt values are updated as by Hastings, J. Math. Phys. 50, 095207 (2009), which
needs no division and lets a whole layer go through one stacked LAPACK call.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy.linalg import expm, lapack

TAU, COUPLING, K = 10.0, 1.0, 2.0  # hτ, βJ, and the k of ⟨e^{−kβW}⟩
PAIRS = 100
Layer = tuple[int, np.ndarray]  # the first bond, and the gates of the left end, the bulk and the right end


def bias(t: float) -> float:
    return float(1 + np.tanh(np.sin((t / TAU - 0.5) * np.pi)) / np.tanh(1)) / 2


def _pieces() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For four spins: z, the neighbours' sum, each spin's flip minus the identity, and which spins a bond flips."""
    configurations = np.arange(16)
    z = 2.0 * (configurations >> np.arange(3, -1, -1)[:, None] & 1) - 1
    neighbours = (np.eye(4, k=1) + np.eye(4, k=-1)) @ z
    flips = np.array([np.eye(16)[configurations ^ 8 >> spin] - np.eye(16) for spin in range(4)])
    return z, neighbours, flips, np.array([[1.0, 1, 1, 0], [0, 1, 1, 0], [0, 1, 1, 1]])


_Z, _NEIGHBOURS, _FLIPS, _OWNED = _pieces()


def layers(start: float, dt: float, steps: int) -> Iterator[Layer]:
    """Half an even layer, an odd one and half an even one a step, with adjoining halves merged."""
    owed = np.eye(16)
    for t in start + dt * np.arange(steps):
        rates = 1 / (1 + np.exp(2 * _Z * (COUPLING * _NEIGHBOURS + bias(t + dt / 2))))
        by_spin = _FLIPS * rates[:, None] * dt + np.eye(16) * (K * (bias(t + dt) - bias(t)) * _Z)[:, None]
        half = expm(np.tensordot(_OWNED, by_spin, 1) / 2)
        yield 0, half @ owed
        yield 1, np.broadcast_to(half[1] @ half[1], half.shape)
        owed = half
    yield 0, owed


def gibbs_state() -> tuple[list[np.ndarray], list[np.ndarray], float]:
    """The start: right-canonical tensors (left, pair, right), the Schmidt values left of each, and the log norm."""
    follows = np.exp(COUPLING * np.array([[1.0, -1.0], [-1.0, 1.0]])) / (2 * np.cosh(COUPLING))
    pair = np.einsum("ab,bc,cd->abcd", follows, follows, np.eye(2)).reshape(2, 4, 2)
    tensors = [pair.mean(axis=0, keepdims=True), *[pair] * (PAIRS - 2), pair.sum(axis=2, keepdims=True)]
    for i in range(PAIRS - 1):
        q, r = np.linalg.qr(tensors[i].reshape(-1, 2))
        tensors[i], tensors[i + 1] = q.reshape(-1, 4, 2), np.tensordot(r, tensors[i + 1], 1)
    schmidt = [np.ones(1)] * (PAIRS + 1)
    for i in range(PAIRS - 1, 0, -1):
        u, s, v = np.linalg.svd(tensors[i].reshape(2, -1), full_matrices=False)
        tensors[i], tensors[i - 1], schmidt[i] = v.reshape(2, 4, -1), tensors[i - 1] @ (u * s), s / np.linalg.norm(s)
    norm = np.linalg.norm(tensors[0])
    tensors[0] = tensors[0] / norm
    return tensors, schmidt, float(np.log(norm))


def log_sum(tensors: list[np.ndarray]) -> float:
    vector, log = np.eye(len(tensors[0]))[0], 0.0
    for tensor in tensors:
        vector = vector @ tensor.sum(axis=1)
        norm = np.linalg.norm(vector)
        vector, log = vector / norm, log + np.log(norm)
    return float(log + np.log(vector[0]))


def gate_of(gates: np.ndarray, bond: int) -> np.ndarray:
    return gates[0 if bond == 0 else 2 if bond == PAIRS - 2 else 1]


class Engine(Protocol):
    def __init__(self, chi: int) -> None: ...
    def apply(self, first: int, gates: np.ndarray) -> None: ...
    def log_mean(self) -> float: ...


def evolve(engine: Engine, start: float, dt: float, steps: int) -> None:
    for first, gates in layers(start, dt, steps):
        engine.apply(first, gates)


class BondByBond:
    """One direct LAPACK call a bond: the best at large χ."""

    def __init__(self, chi: int) -> None:
        self.chi = chi
        self.tensors, self.schmidt, self.log_norm = gibbs_state()

    def apply(self, first: int, gates: np.ndarray) -> None:
        tensors = self.tensors
        for bond in range(first, PAIRS - 1, 2):
            left, right = len(tensors[bond]), tensors[bond + 1].shape[2]
            joined = tensors[bond].reshape(4 * left, -1) @ tensors[bond + 1].reshape(-1, 4 * right)
            joined = gate_of(gates, bond) @ joined.reshape(left, 16, right)
            weighted = (self.schmidt[bond][:, None, None] * joined).reshape(4 * left, -1)
            _, s, v, failed = lapack.dgesdd(weighted, full_matrices=False)
            if failed:
                raise np.linalg.LinAlgError("the SVD did not converge")
            s, v = s[: self.chi], v[: self.chi]
            norm = np.sqrt(s @ s)
            self.log_norm += np.log(norm)
            self.schmidt[bond + 1], tensors[bond + 1] = s / norm, v.reshape(-1, 4, right)
            tensors[bond] = (joined.reshape(4 * left, -1) @ v.T / norm).reshape(left, 4, -1)

    def log_mean(self) -> float:
        return self.log_norm + log_sum(self.tensors)


class StackedSvd:
    """All bonds padded to χ, and one stacked call a layer."""

    def __init__(self, chi: int) -> None:
        tensors, schmidt, self.log_norm = gibbs_state()
        self.chi, self.tensors, self.schmidt = chi, np.zeros((PAIRS, chi, 4, chi)), np.zeros((PAIRS, chi))
        for i, tensor in enumerate(tensors):
            self.tensors[i, : len(tensor), :, : tensor.shape[2]], self.schmidt[i, : len(tensor)] = tensor, schmidt[i]

    def leading(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, s, v = np.linalg.svd(matrices)
        return s[:, : self.chi], np.ascontiguousarray(v[:, : self.chi])

    def apply(self, first: int, gates: np.ndarray) -> None:
        chi, lefts, rights = self.chi, slice(first, PAIRS - 1, 2), slice(first + 1, PAIRS, 2)
        bare = self.tensors[lefts].reshape(-1, 4 * chi, chi) @ self.tensors[rights].reshape(-1, chi, 4 * chi)
        bare = bare.reshape(-1, chi, 16, chi)
        joined = gates[1] @ bare
        if first == 0:
            joined[0], joined[-1] = gates[0] @ bare[0], gates[2] @ bare[-1]
        s, v = self.leading((self.schmidt[lefts, :, None, None] * joined).reshape(-1, 4 * chi, 4 * chi))
        norms = np.sqrt(np.einsum("bk,bk->b", s, s))
        self.log_norm += np.log(norms).sum()
        self.schmidt[rights], self.tensors[rights] = s / norms[:, None], v.reshape(-1, chi, 4, chi)
        updated = joined.reshape(-1, 4 * chi, 4 * chi) @ v.mT / norms[:, None, None]
        self.tensors[lefts] = updated.reshape(-1, chi, 4, chi)

    def log_mean(self) -> float:
        return self.log_norm + log_sum(list(self.tensors))


class StackedEigh(StackedSvd):
    """The same from the Gram matrices' eigenvectors: the best at small χ."""

    def leading(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squares, vectors = np.linalg.eigh(matrices.mT @ matrices)
        kept = slice(None, -self.chi - 1, -1)
        return np.sqrt(np.abs(squares[:, kept])), np.ascontiguousarray(vectors.mT[:, kept])


ENGINES: dict[str, type[Engine]] = {"NumPy gesdd": BondByBond, "NumPy svd": StackedSvd, "NumPy eigh": StackedEigh}
