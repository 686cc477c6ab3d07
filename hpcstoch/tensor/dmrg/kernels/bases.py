"""Growing the basis of a bond, and carrying an operator across it. Shapes are as in `krylov`."""

import numpy as np

from hpcstoch.kernels.compiler import bare, helper, kernel
from hpcstoch.tensor.dmrg.kernels.krylov import half_applied
from hpcstoch.tensor.dmrg.kernels.symmetric import dot, subtract

_CUTOFF = 1e-13  # singular values below this are rounding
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
    singular: tuple[np.ndarray, np.ndarray, np.ndarray],
    chi: int,
    widening: tuple[np.ndarray, np.ndarray, int],
    vectors: np.ndarray,
    following: np.ndarray,
    lost: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choose a bond's basis. Returns the tensor that it makes, its labels, and `vectors` moved onto the next tensor.

    `singular` has orthonormal rows, their descending values and their labels; up to `chi` of them are kept. `vectors`
    is (side, n, a, z, b), and `lost` gets the inner products of what those rows leave out of each.

    `widening` is (pushed, labels, extra). The columns of `pushed`, which is used up, are the directions in which the
    generator would take the state. The basis gains `extra` rows that hold most of them, and more while it is below
    `chi`. That lets one site at a time grow a bond.
    """
    (rows, values, owners), (pushed, labels, extra), (sides, count, a, d, b) = singular, widening, vectors.shape
    kept = min(chi, len(values))
    while kept > 1 and not values[kept - 1] > _CUTOFF:
        kept -= 1
    width = min(kept + extra + min(chi - kept, kept), a * d)
    basis, own = np.zeros((width, a * d)), np.empty(width, np.int64)
    for k in range(kept):
        subtract(basis[k], -1.0, rows[k])
        own[k] = owners[k]
    floor = _ROUNDING * dot(pushed.ravel(), pushed.ravel())
    width = _add_rows(_outside(rows[:kept], pushed), labels, basis, own, np.empty(a * d + pushed.shape[1]), kept, floor)
    matrices, tensor = vectors.reshape(sides * count, a * d, b), np.empty((a * d, width))
    for row in range(a * d):
        for k in range(width):
            tensor[row, k] = basis[k, row]
    coordinates, moved = np.empty((width, b)), np.empty((len(matrices), width, following.size // b))
    rests = matrices.copy()
    for n in range(len(matrices)):
        np.dot(np.dot(basis[:width], matrices[n], coordinates), following.reshape(b, moved.shape[2]), moved[n])
        _outside(rows[:kept], rests[n])
        for m in range(n + 1):
            lost[n, m] = lost[m, n] = dot(rests[n].ravel(), rests[m].ravel())
    return tensor.reshape(a, d, width), own[:width], moved.reshape(sides, count, width, d, following.shape[2])


@kernel
def marginal(vectors: np.ndarray, out: np.ndarray) -> bool:
    """out[z] = Σ right[a, z, b]·left[a, z, b] of the eigenvectors. Returns whether all the vectors are finite."""
    out[:] = 0.0
    for a in range(vectors.shape[2]):
        for z in range(len(out)):
            out[z] += dot(vectors[0, 0, a, z], vectors[-1, 0, a, z])
    return dot(vectors.ravel(), vectors.ravel()) < np.inf


@helper
def _outside(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Take out of the columns, in place, what these orthonormal rows hold of them."""
    coordinates, held = np.empty((len(basis), columns.shape[1])), np.empty(columns.shape)
    np.dot(basis.T, np.dot(basis, columns, coordinates), held)
    subtract(columns.ravel(), 1.0, held.ravel())
    return columns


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
