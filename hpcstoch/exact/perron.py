"""The leading eigenvalue and eigenvectors of an irreducible sparse matrix with no negative entry off its diagonal."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eig, eigh
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh, splu

from hpcstoch.exact.enumeration.resolvent import is_narrow

_DENSE = 150  # configurations, beyond which ARPACK is quicker than LAPACK
_ROUNDING = 2e-15  # of a product with the matrix, relative to the sizes of its terms
_LEAST_OVERLAP = 0.02  # of the two unit vectors; rounding is magnified by its inverse
_MOST_FRAMES = 6  # each new frame resolves about twelve more decades in the vectors
_NOISE = 1e-12  # an entry of a unit vector below this says nothing of the next frame
_NEGATIVE = -1e-3  # an entry below this is no rounding
_CLEARANCE = 1e-13  # of a shift from the eigenvalue, relative to the matrix, so that rounding cannot take it below
_APPROACH = 16.0  # the factor by which each shift comes nearer
_MOST_SHIFTS = 60  # enough for that to gain all digits, with a few steps back
_SOLVES = 8  # with each shift, which together cost about as much as its factors
_DEGREE = 24  # of the Chebyshev filter
_FILTER_EDGE = 0.995  # of a rough eigenvalue, which is known to 1e-3: the filter rises from just below the true one


@dataclass(frozen=True)
class PerronPair:
    """θ with its vectors in a frame: they are those of diag(frame)·matrix·diag(frame)⁻¹, and left·right = 1."""

    theta: float
    error: float
    left: np.ndarray
    right: np.ndarray
    frame: np.ndarray


def in_frame(matrix: csr_matrix, frame: np.ndarray) -> csr_matrix:
    return (diags(frame) @ matrix @ diags(1 / frame)).tocsr()


def leading(matrix: csr_matrix, symmetric: bool, seed: int) -> PerronPair:
    """All NaN on failure. Each seed starts from another vector and rounds differently, so two show what is known."""
    rng = np.random.default_rng(seed)
    dense = matrix.shape[0] <= _DENSE
    frame = np.ones(matrix.shape[0]) if symmetric else rng.uniform(0.8, 1.25, matrix.shape[0])
    order = rng.permutation(len(frame)) if dense else np.arange(len(frame))
    left = right = rng.uniform(0.5, 1.5, len(frame))
    for _ in range(_MOST_FRAMES):
        framed = matrix if symmetric else in_frame(matrix, frame)
        try:
            left, right = _dense(framed, symmetric, order) if dense else _sparse(framed, symmetric, right)
        except (ArpackError, np.linalg.LinAlgError):
            return PerronPair(np.nan, np.nan, frame * np.nan, frame * np.nan, frame)
        overlap = left @ right
        used = frame
        if overlap > _LEAST_OVERLAP:
            break
        # Nearly orthogonal vectors are ill determined, but they show the frame in which they would be parallel.
        frame = frame * np.sqrt((np.abs(left) + _NOISE) / (np.abs(right) + _NOISE))
        right = np.sqrt(np.abs(left * right)) + _NOISE
    product = framed @ right
    theta = left @ product / overlap
    residual = np.linalg.norm(product - theta * right)
    error = (residual + _ROUNDING * np.abs(left) @ (abs(framed) @ np.abs(right))) / abs(overlap)
    if min(left.min(), right.min()) < _NEGATIVE:  # only the leading vectors have one sign
        error += _ROUNDING * abs(framed).sum(axis=0).max() if symmetric else np.nan
    return PerronPair(theta, error, left / overlap, right, used)


def _dense(matrix: csr_matrix, symmetric: bool, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shuffled = matrix.toarray()[np.ix_(order, order)]
    back = np.argsort(order)
    if symmetric:
        vector = _positive(eigh(shuffled + shuffled.T)[1][back, -1])
        return vector, vector
    values, left, right = eig(shuffled, left=True)
    return _positive(left[back, values.real.argmax()]), _positive(right[back, values.real.argmax()])


def _sparse(matrix: csr_matrix, symmetric: bool, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if is_narrow(matrix):
        return _by_inverse_iteration(matrix, guess)
    # ARPACK's tolerance is relative to the eigenvalue, which the shift keeps away from 0.
    radius = abs(matrix).sum(axis=1).max()
    shifted = matrix + diags(np.full(len(guess), radius))
    settings = {"k": 1, "ncv": 40 if len(guess) <= 2**17 else 20, "tol": 1e-15, "maxiter": 3000}
    if symmetric:
        (rough,), nearby = eigsh(shifted, k=1, which="LA", v0=guess, ncv=20, tol=1e-3)
        vector = eigsh(_filter(shifted, _FILTER_EDGE * rough), which="LA", v0=nearby[:, 0], **settings)[1][:, 0]
        return _positive(vector), _positive(vector)
    left, right = (_positive(eigs(m, which="LR", v0=guess, **settings)[1][:, 0]) for m in (shifted.T, shifted))
    return left, right


def _by_inverse_iteration(matrix: csr_matrix, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a shift that falls towards the eigenvalue. Just while it lies above, all pivots are positive."""
    margin = _CLEARANCE * abs(matrix).sum(axis=1).max()
    left = right = _positive(np.abs(guess) + _NOISE)
    shift = above = matrix.sum(axis=1).max() + margin
    for _ in range(_MOST_SHIFTS):
        shifted = (diags(np.full(len(right), shift)) - matrix).tocsc()
        try:
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        if not factors.U.diagonal().min() > 0:
            shift = (shift + above) / 2
            continue
        above = shift
        for _ in range(_SOLVES):
            earlier = np.array([left, right])
            left = _positive(factors.solve(left, "T"))
            right = _positive(factors.solve(right))
        theta = left @ (matrix @ right) / (left @ right)
        if np.abs(earlier - [left, right]).max() < _ROUNDING or not above - theta > 2 * margin:
            break
        shift = theta + max((above - theta) / _APPROACH, margin)
    return left, right


def _filter(matrix: csr_matrix, edge: float) -> LinearOperator:
    """A polynomial of the matrix that stays within ±1 for eigenvalues from 0 to `edge`, and rises steeply beyond.

    It widens the tiny gaps of glassy models, so that the eigensolver keeps far fewer vectors for the same products.
    """
    doubled = (4 / edge * matrix - diags(np.full(matrix.shape[0], 2.0))).tocsr()

    def chebyshev(vector: np.ndarray) -> np.ndarray:
        previous = vector
        current = doubled @ vector / 2
        for _ in range(_DEGREE - 1):
            previous, current = current, doubled @ current - previous
        return current

    return LinearOperator(matrix.shape, chebyshev, dtype=float)


def _positive(vector: np.ndarray) -> np.ndarray:
    """The real unit vector whose greatest entry is positive."""
    real = (vector / vector[np.abs(vector).argmax()]).real
    return real / np.linalg.norm(real)
