"""The algebra at one site. Tensors are (a, z, b), environments (bra, channel, ket), and operators (w, z′, z, v)."""

import numpy as np
from scipy.linalg import eigh_tridiagonal, expm

from hpcstoch.equilibrium.svd import svd
from hpcstoch.kernels.dmrg.krylov import arnoldi

Parts = tuple[np.ndarray, np.ndarray, np.ndarray]  # the generator to the left of a site, on it, and to its right
_CUTOFF = 1e-12  # singular values below this are rounding


def transposed(left: np.ndarray, site: np.ndarray, right: np.ndarray) -> Parts:
    return left.T, site.swapaxes(1, 2), right.T


def half_applied(left: np.ndarray, site: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """The generator's part up to this site applied to a tensor, shape (a′·z′, v·b)."""
    a, d, b = tensor.shape
    half = (left.reshape(-1, a) @ tensor.reshape(a, -1)).reshape(a, -1, b)
    return (_matrix(site) @ half).reshape(a * d, -1)


def extended(left: np.ndarray, site: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """The environment one site further on."""
    b = tensor.shape[2]
    return (tensor.reshape(-1, b).T @ half_applied(left, site, tensor)).reshape(b, -1, b)


def applied(left: np.ndarray, site: np.ndarray, right: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    return (half_applied(left, site, tensor) @ right.reshape(len(right), -1).T).reshape(tensor.shape)


def improved(
    parts: Parts, mask: np.ndarray, tensor: np.ndarray, symmetric: bool, depth: int, duration: float
) -> np.ndarray:
    """A better guess at the leading right eigenvector, of unit norm, from a Krylov space of this depth.

    With a finite `duration` it is the tensor evolved for that time, which is slower but cannot leap to a wrong vector.
    """
    left, site, right = parts
    dimension = int(mask.sum())
    depth = min(depth, dimension)
    memory = 2 if symmetric and dimension > 3 * depth else depth
    basis, projected = np.empty((depth + 1, tensor.size)), np.zeros((depth, depth + 1))
    basis[0] = tensor.ravel() / np.linalg.norm(tensor)
    flat = left.reshape(-1, len(left)), _matrix(site), right.reshape(len(right), -1), mask.ravel()
    left, site, right, mask = map(np.ascontiguousarray, flat)
    depth = arnoldi(left, site, right, mask, memory, basis, projected)
    matrix = projected[:depth, :depth].T
    if symmetric:
        weights = _greatest_of_symmetric(matrix)
    elif duration < np.inf:
        weights = expm(duration * (matrix - np.linalg.eigvals(matrix).real.max() * np.eye(depth)))[:, 0]
    else:
        weights = _rightmost(matrix, projected[depth - 1, depth])
    vector = weights @ basis[:depth]
    return (vector / np.copysign(np.linalg.norm(vector), weights[0])).reshape(tensor.shape)


def _greatest_of_symmetric(matrix: np.ndarray) -> np.ndarray:
    if len(matrix) <= 32:
        return np.linalg.eigh(matrix)[1][:, -1]
    last = (len(matrix) - 1,) * 2
    return eigh_tridiagonal(matrix.diagonal(), matrix.diagonal(-1), select="i", select_range=last, check_finite=False)[
        1
    ][:, 0]


def _rightmost(matrix: np.ndarray, remainder: float) -> np.ndarray:
    """Ritz values of an operator that is not normal may lie beyond its spectrum; their residuals give them away."""
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, (values.real - remainder * np.abs(vectors[-1])).argmax()]
    return (vector * np.exp(-1j * np.angle(vector[0]))).real


def new_basis(
    vectors: np.ndarray, pushed: np.ndarray, labels: np.ndarray, chi: int, extra: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Orthonormal columns for the next bond, their labels, and the weight that they leave out.

    The first, at most chi, hold the columns of `vectors` best. At most `extra` more hold most of what is left of
    `pushed`: the directions in which the generator would take the state, which lets one site at a time grow a bond.
    Rows with different `labels` are never mixed.
    """
    blocks = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
    spectra = [_left_singular(vectors[rows]) for rows in blocks]
    kept = _greatest([values for _, values in spectra], chi, _CUTOFF)
    spare = []
    for rows, (u, _), count in zip(blocks, spectra, kept, strict=True):
        outside = u[:, count:].T @ pushed[rows]
        weights, directions = np.linalg.eigh(outside @ outside.T)
        spare.append((u[:, count:] @ directions[:, ::-1], weights[::-1]))
    room = extra + min(chi - sum(kept), sum(kept))
    added = _greatest([weights for _, weights in spare], room, _CUTOFF**2 * np.vdot(pushed, pushed))
    basis, column = np.zeros((len(labels), sum(kept) + sum(added))), 0
    for rows, (u, _), (more, _), count, further in zip(blocks, spectra, spare, kept, added, strict=True):
        basis[rows, column : column + count + further] = np.hstack([u[:, :count], more[:, :further]])
        column += count + further
    discarded = sum(values[count:] @ values[count:] for (_, values), count in zip(spectra, kept, strict=True))
    return basis, np.repeat([labels[rows[0]] for rows in blocks], np.add(kept, added)), float(discarded)


def _matrix(site: np.ndarray) -> np.ndarray:
    return site.transpose(1, 3, 0, 2).reshape(-1, site.shape[0] * site.shape[2])


def _left_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A complete set of left singular vectors, and the singular values."""
    rows, columns = matrix.shape
    if columns < rows:
        q, r = np.linalg.qr(matrix, mode="complete")
        u, values, _ = svd(r[:columns])
        q[:, :columns] = q[:, :columns] @ u
        return q, values
    return svd(matrix)[:2]


def _greatest(blocks: list[np.ndarray], count: int, floor: float) -> list[int]:
    """How many of each block's falling values are among the `count` greatest of all, and above the floor."""
    if len(blocks) == 1:
        return [min(count, int((blocks[0] > floor).sum()))]
    values, owners = np.concatenate(blocks), np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    best = np.argsort(-values, kind="stable")[:count]
    return np.bincount(owners[best[values[best] > floor]], minlength=len(blocks)).tolist()
