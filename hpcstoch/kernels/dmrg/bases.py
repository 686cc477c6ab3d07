"""Growing the basis of a bond, and carrying an operator across it. Shapes are as in `krylov`."""

import numpy as np

from hpcstoch.kernels.compiler import helper, kernel
from hpcstoch.kernels.dmrg.krylov import dot, half_applied, subtract

_ROUNDING = 1e-26  # a row whose weight is a smaller share of the whole says nothing


@kernel
def extended(environment: np.ndarray, site: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """The environment one site further on."""
    a, d, b = tensor.shape
    onward = np.empty((b, site.shape[3] * b))
    np.dot(tensor.reshape(a * d, b).T, half_applied(environment, site, tensor), onward)
    return onward.reshape(b, site.shape[3], b)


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
    floor, coordinates, held = (
        _ROUNDING * dot(pushed.ravel(), pushed.ravel()),
        np.empty((kept, columns)),
        np.empty_like(pushed),
    )
    np.dot(basis.T, np.dot(basis, pushed, coordinates), held)
    subtract(pushed.ravel(), 1.0, held.ravel())
    count = _add_rows(pushed, labels, wider, more, kept, floor)
    return wider[:count], more[:count]


@helper
def _add_rows(
    rest: np.ndarray, labels: np.ndarray, basis: np.ndarray, owners: np.ndarray, kept: int, floor: float
) -> int:
    """Add orthonormal rows to basis[:kept] that hold most of the columns of `rest`, and return how many rows it has.

    `rest` is orthogonal to the basis already, and is used up. Each new row is a step of the power method from the
    heaviest row of `rest`, unless its weight is below `floor`. It mixes entries of one label, which `owners` records.
    """
    rows, columns = rest.shape
    weights, combination = np.empty(rows), np.empty(columns)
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
