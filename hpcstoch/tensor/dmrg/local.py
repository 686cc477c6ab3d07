"""Eigenvectors and linear systems of the generator projected onto one site and the bases on either side of it.

Every solution comes with its residual. Small problems are solved densely, which moves modes however slow they are, and
shows the gap to the next eigenvalue. A residual over that gap bounds what a slow mode can hide.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, lapack

from hpcstoch.tensor.dmrg.kernels.krylov import Parts, applied, arnoldi, dense, lanczos
from hpcstoch.tensor.dmrg.kernels.symmetric import greatest_of_dense

ROUNDING = 2e-15  # the least residual of a unit vector, in units of the greatest rate

_FIRST_DEPTH = 8  # of a Krylov space; it grows by half until the residual is small enough
_DEEPEST = {True: 200, False: 40}  # before a restart, by symmetry: without it, the cost grows like the depth squared
_INVERSE_DEPTH = 10  # enough for the few eigenvalues nearest to a shift
_LEAST_SHIFT = 1e-9  # from an eigenvalue, in units of the greatest rate, so that rounding leaves the others visible
_STIR = 1e-3  # the amplitude of all modes that is added to a vector, so that the gap is seen even if it has converged
_TRUSTED = 0.03  # the relative residual up to which an eigenvalue of the inverse is taken for a real one
_UNRESOLVED = 1e-14  # of a gap, in those units: rounding would pick the eigenvector, so the guess is kept instead
_DEFLATION = 10.0  # how far a known eigenvalue is moved to the left, in units of the greatest rate
_BARE = (
    np.array([0.0, 1.0]).reshape(2, 1, 1, 1),
    np.empty((1, 0, 1)),
)  # a site and a right part that leave only the left


class LocalEffort(NamedTuple):
    reduction: float  # of the residual, at which iterations stop
    steps: int  # the most multiplications
    dense_first: int  # problems up to this dimension are solved densely
    dense_after: int  # and up to this one, if the iterations fall short
    duration: float = np.inf  # if finite, a vector is evolved for this time: slow, but it cannot leap to a wrong one


class Eigenpair(NamedTuple):
    value: complex
    vector: np.ndarray  # flat, of unit norm; real if the value is
    residual: float
    gap: float = np.nan  # the distance to the nearest other eigenvalue, if the solution was dense


@dataclass(slots=True)
class Projected:
    """The operator A, which is `parts` inside `mask`, less the outer product of the two rows of `deflation`."""

    parts: Parts
    mask: np.ndarray
    deflation: np.ndarray  # (0 or 2, entries)
    symmetric: bool
    scale: float  # the greatest rate
    effort: LocalEffort

    def without(self, vector: np.ndarray, dual: np.ndarray) -> "Projected":
        """With the eigenvalue of this vector moved out of the way. `dual` is the eigenvector of the other side."""
        deflation = np.array([_DEFLATION * self.scale / (dual @ vector) * vector, dual])
        return Projected(self.parts, self.mask, deflation, self.symmetric, self.scale, self.effort)

    def leading(self, guess: np.ndarray, near: complex | None = None) -> Eigenpair:
        """The eigenvector whose eigenvalue has the greatest real part, or is nearest to a known value."""
        effort, dimension = self.effort, int(np.count_nonzero(self.mask))
        if dimension <= effort.dense_first:
            return self._dense_leading(guess, near)
        pair, steps, enough = Eigenpair(0.0, guess, np.inf), effort.steps, ROUNDING * self.scale
        reduction, most = effort.reduction, min(steps, dimension, _DEEPEST[self.symmetric])
        value: complex
        while steps > 0 and pair.residual > enough:
            if self.symmetric:
                value, vector, residual, enough = lanczos(
                    self.parts, self.mask, self.deflation, pair.vector, most, reduction, enough
                )
            else:
                for depth, basis, projected in self._krylov(_real(pair.vector), most):
                    enough = max(enough, reduction * projected[0, 1])
                    value, weights, residual = self._ritz(projected, depth, near)
                    vector = weights @ basis[:depth]
                    if residual <= enough:
                        break
            pair, steps, reduction = Eigenpair(value, vector, residual), steps - most, 0.0
        falls_short = pair.residual > enough and dimension <= effort.dense_after
        return self._dense_leading(pair.vector, near) if falls_short else pair

    def solved(self, shift: float, source: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, float]:
        """The x with (A − shift)·x = source, by GMRES, and its residual."""
        effort, dimension = self.effort, int(np.count_nonzero(self.mask))
        if dimension > effort.dense_first:
            steps, enough = effort.steps, None
            while steps >= _FIRST_DEPTH:
                rest = source + shift * guess - self._applied(guess)
                residual = first = np.sqrt(rest @ rest)
                enough = enough or max(effort.reduction * first, ROUNDING * self.scale * np.sqrt(guess @ guess))
                if first <= enough:
                    return guess, first
                for depth, basis, projected in self._krylov(rest, min(steps, dimension, _DEEPEST[self.symmetric])):
                    matrix = projected[:depth, : depth + 1].T - shift * np.eye(depth + 1, depth)
                    weights = first * lapack.dgels(matrix, np.eye(depth + 1, 1))[1][:, 0]
                    if (residual := abs(weights[depth])) <= enough:
                        return guess + weights[:depth] @ basis[:depth], residual
                guess, steps = guess + weights[:depth] @ basis[:depth], steps - depth
            if dimension > effort.dense_after:
                return guess, residual
        matrix, entries = self._matrix()
        matrix.flat[:: dimension + 1] -= shift + ROUNDING * self.scale  # finite, even if two eigenvalues coincide
        solution = np.zeros_like(guess)
        solution[entries] = lapack.dgesv(matrix, source[entries])[2]
        return solution, 0.0

    def _applied(self, vector: np.ndarray) -> np.ndarray:
        product = applied(self.parts, self.mask, vector)
        return product - (self.deflation[1] @ vector) * self.deflation[0] if len(self.deflation) else product

    def _matrix(self) -> tuple[np.ndarray, np.ndarray]:
        entries = self.mask.nonzero()[0]
        matrix = dense(self.parts, entries)
        return matrix - np.outer(*self.deflation[:, entries]) if len(self.deflation) else matrix, entries

    def _krylov(self, start: np.ndarray, most: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Ever deeper spaces: the depth, the basis and `arnoldi`'s matrix."""
        basis, projected = np.empty((most + 1, len(start))), np.zeros((most, most + 1))
        np.divide(start, np.sqrt(start @ start), out=basis[0])
        depth, stop = 0, min(_FIRST_DEPTH if self.effort.duration == np.inf else most, most)
        while True:
            depth = arnoldi(self.parts, self.mask, self.deflation, basis, projected, (depth, stop), self.symmetric)
            yield depth, basis, projected
            if depth == most or projected[depth - 1, depth] == 0:
                return
            stop = most if 7 * depth >= 4 * most else depth + depth // 2

    def _ritz(self, projected: np.ndarray, depth: int, near: complex | None) -> tuple[complex, np.ndarray, float]:
        """The best eigenvalue that a Krylov space offers, the weights of its vector, and its residual."""
        remainder = projected[depth - 1, depth]
        matrix = projected[:depth, :depth].T
        values, vectors = _eig(matrix)
        if self.effort.duration < np.inf:
            weights = expm(self.effort.duration * (matrix - values.real.max() * np.eye(depth)))[:, 0]
            weights /= np.linalg.norm(weights)
            value = weights @ matrix @ weights
            return value, weights, np.hypot(np.linalg.norm(matrix @ weights - value * weights), remainder * weights[-1])
        # Ritz values of an operator that is not normal may lie beyond its spectrum; their residuals give them away.
        residuals = remainder * np.abs(vectors[-1])
        best = (_merits(values, near) - residuals).argmax()
        return values[best], _real_if_can(values[best], vectors[:, best]), residuals[best]

    def _dense_leading(self, guess: np.ndarray, near: complex | None) -> Eigenpair:
        matrix, entries = self._matrix()
        size, start = len(entries), _real(guess)[entries]
        if size == 1:
            value, vector, gap = matrix[0, 0], np.ones(1), np.inf
        elif self.symmetric:
            value, vector, gap = greatest_of_dense(matrix)
            if gap < _UNRESOLVED * self.scale:
                tied = lapack.dsyevr(matrix, range="I", il=size - 1, iu=size)[1]
                if (length := np.linalg.norm(start @ tied)) > _STIR:
                    vector = tied @ (start @ tied) / length
        else:
            value, vector, gap = self._by_inverse(matrix, start / np.linalg.norm(start), near)
        whole = np.zeros(len(guess), vector.dtype)
        whole[entries], rest = vector if vector.dot(start).real >= 0 else -vector, matrix.dot(vector) - value * vector
        return Eigenpair(value, whole, math.sqrt(np.vdot(rest, rest).real), gap)

    def _by_inverse(
        self, matrix: np.ndarray, start: np.ndarray, near: complex | None
    ) -> tuple[complex, np.ndarray, float]:
        """Arnoldi's method on (shift − A)⁻¹, with the shift just to the right of the eigenvalue."""
        size, product = len(start), matrix @ start
        quotient = start @ product
        margin = max(float(np.linalg.norm(product - quotient * start)), _LEAST_SHIFT * self.scale)
        shift = (quotient if near is None else near.real) + margin
        shifted = -matrix
        shifted.flat[:: size + 1] += shift
        inverse = lapack.dgetri(*lapack.dgetrf(shifted.T, overwrite_a=True)[:2], 64 * size, overwrite_lu=True)[0].T
        depth = min(size, _INVERSE_DEPTH)
        basis, projected = np.empty((depth + 1, size)), np.zeros((depth, depth + 1))
        basis[0] = start + _STIR * _noise(size)
        basis[0] /= np.linalg.norm(basis[0])
        parts = inverse[:, None, :], *_BARE
        depth = arnoldi(parts, np.ones(size, bool), np.empty((0, size)), basis, projected, (0, depth), False)
        inverses, vectors = _eig(projected[:depth, :depth].T)
        values, doubts = shift - 1 / inverses, projected[depth - 1, depth] * np.abs(vectors[-1] / inverses)
        doubts[values.imag < 0] = np.inf
        best = np.where(doubts <= max(_TRUSTED, doubts.min()), _merits(values, near), -np.inf).argmax()
        others = values[(values != values[best]) & (values != values[best].conjugate())]
        gap = np.abs(others - values[best]).min(initial=np.inf)
        vector = (
            _real_if_can(values[best], vectors[:, best]) @ basis[:depth]
            if gap > _UNRESOLVED * self.scale
            else inverse @ start
        )
        vector = inverse @ vector  # what is left of the stirring lies in fast modes, which this damps
        return values[best], vector / np.linalg.norm(vector), gap


def _real(vector: np.ndarray) -> np.ndarray:
    """A real vector with a part of both eigenvectors of a complex pair."""
    return vector.real + vector.imag if vector.dtype == complex else vector


def _merits(values: np.ndarray, near: complex | None) -> np.ndarray:
    """Of a complex pair, the one above the real axis is taken."""
    return np.where(values.imag < 0, -np.inf, values.real if near is None else -np.abs(values - near))


def _real_if_can(value: complex, weights: np.ndarray) -> np.ndarray:
    """The weights of an eigenvector, with the phase of the vector that the Krylov space began with."""
    return (
        weights * np.exp(-1j * np.angle(weights[0])) if value.imag else weights.real * np.copysign(1.0, weights[0].real)
    )


def _eig(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a complex pair, only the vector above the real axis is right. NumPy's own wrapper takes twice as long."""
    real, imaginary, _, vectors, failed = lapack.dgeev(matrix, compute_vl=False)
    if failed or not np.isfinite(real).all():
        raise np.linalg.LinAlgError("the Krylov space was lost")
    if imaginary.any():
        above, vectors = (imaginary > 0).nonzero()[0], vectors.astype(complex)
        vectors[:, above] += 1j * vectors[:, above + 1]
    return real + 1j * imaginary, vectors


@cache
def _noise(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=size) / np.sqrt(size)
