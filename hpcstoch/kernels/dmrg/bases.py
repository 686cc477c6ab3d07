"""Growing the basis of a bond, and carrying an operator across it. Shapes are as in `krylov`."""

import numpy as np

from hpcstoch.kernels.compiler import bare, kernel
from hpcstoch.kernels.dmrg.krylov import dot, half_applied, subtract

_ROUNDING = 1e-26  # a row whose weight is a smaller share of the whole says nothing


@kernel
def extended(environment: np.ndarray, site: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """The environment one site further on, where the channels of `site` to the right are seen from the other side."""
    (a, d, b), channels = tensor.shape, site.shape[3]
    products, onward = np.empty((b, channels * b)), np.empty((b, channels - 1, b))
    np.dot(tensor.reshape(a * d, b).T, half_applied(environment, site, tensor), products)
    for row in range(b):
        for w in range(channels - 1):
            for column in range(b):
                onward[row, w, column] = products[row, (channels - 2 - w) * b + column]
    return onward


@kernel
def shifted(
    basis: np.ndarray, kept: int, vectors: np.ndarray, following: np.ndarray, lost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The tensor that these orthonormal rows make, and the vectors (side, n, a, z, b) moved onto the next tensor.

    `lost` gets the inner products of what basis[:kept] leaves out of each vector.
    """
    (sides, count, a, d, b), (width, rows) = vectors.shape, basis.shape
    matrices, coordinates = vectors.reshape(sides * count, rows, b), np.empty((sides * count, width, b))
    rests, tensor = np.empty(matrices.shape), np.empty((rows, width))
    for n in range(len(matrices)):
        np.dot(basis, matrices[n], coordinates[n])
        np.dot(basis[:kept].T, coordinates[n][:kept], rests[n])
        subtract(rests[n].ravel(), 1.0, matrices[n].ravel())
        for m in range(n + 1):
            lost[n, m] = lost[m, n] = dot(rests[n].ravel(), rests[m].ravel())
    for row in range(rows):
        for k in range(width):
            tensor[row, k] = basis[k, row]
    moved = np.empty((sides * count * width, following.size // b))
    np.dot(coordinates.reshape(len(moved), b), following.reshape(b, moved.shape[1]), moved)
    return tensor.reshape(a, d, width), moved.reshape(sides, count, width, d, following.shape[2])


@kernel
def enriched(
    basis: np.ndarray, owners: np.ndarray, pushed: np.ndarray, labels: np.ndarray, extra: int
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows and their labels, with up to `extra` more, which hold most of what is left of `pushed`.

    Its columns are the directions in which the generator would take the state, which lets one site at a time grow a
    bond. It is used up.
    """
    kept, (rows, columns) = len(basis), pushed.shape
    wider, more = np.zeros((min(kept + extra, rows), rows)), np.empty(min(kept + extra, rows), np.int64)
    for k in range(kept):
        subtract(wider[k], -1.0, basis[k])
        more[k] = owners[k]
    floor, held = _ROUNDING * dot(pushed.ravel(), pushed.ravel()), np.empty_like(pushed)
    np.dot(basis.T, np.dot(basis, pushed, np.empty((kept, columns))), held)
    subtract(pushed.ravel(), 1.0, held.ravel())
    count = _add_rows(pushed, labels, wider, more, np.empty(rows + columns), kept, floor)
    return wider[:count], more[:count]


@bare
def _add_rows(
    rest: np.ndarray,
    labels: np.ndarray,
    basis: np.ndarray,
    owners: np.ndarray,
    work: np.ndarray,
    kept: int,
    floor: float,
) -> int:
    """Add orthonormal rows to basis[:kept] that hold most of the columns of `rest`, and return how many rows it has.

    `rest` is orthogonal to the basis already, and is used up. Each new row is a step of the power method from the
    heaviest row of `rest`, unless its weight is below `floor`. It mixes entries of one label, which `owners` records.
    """
    rows = len(rest)
    weights, combination = work[:rows], work[rows:]
    for i in range(rows):
        weights[i] = dot(rest[i], rest[i]) if labels[i] >= 0 else 0.0
    for count in range(kept, len(basis)):
        pivot, new = 0, basis[count]
        for i in range(rows):
            pivot = i if weights[i] > weights[pivot] else pivot
        if not weights[pivot] > floor:
            return count
        for i in range(rows):
            new[i] = dot(rest[i], rest[pivot]) / weights[pivot] if labels[i] == labels[pivot] else 0.0
        for k in range(count):  # what rounding left in `rest` is no longer small beside it
            subtract(new, dot(basis[k], new), basis[k])
        norm = np.sqrt(dot(new, new))
        if not norm > 0.5:  # its entry at the pivot was 1, so it was mostly rounding
            return count
        combination[:] = 0.0
        for i in range(rows):
            new[i] /= norm
            subtract(combination, -new[i], rest[i])
        for i in range(rows):
            if new[i] != 0.0:
                subtract(rest[i], new[i], combination)
                weights[i] = dot(rest[i], rest[i])
        owners[count] = labels[pivot]
    return len(basis)
