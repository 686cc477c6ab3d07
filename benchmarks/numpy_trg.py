"""The baseline for TRG: bond-weighted TRG in plain NumPy, for the Ising ferromagnet without a field.

Adachi, Okubo and Todo, Phys. Rev. B 105, L060402 (2022). It is the Levin–Nave step with a weight s^(−1/2) left on
each new bond. The legs of a tensor are left, up, right and down.
"""

import numpy as np


def split(tensor: np.ndarray, chi: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """T[abcd] ≈ Σ F[abx]·w[x]·G[cdx]; returns F, w and G."""
    u, s, vh = np.linalg.svd(tensor.reshape(tensor.shape[0] * tensor.shape[1], -1), full_matrices=False)
    s = s[s > 1e-14 * s[0]][:chi]
    first = (u[:, : len(s)] * s**0.75).reshape(*tensor.shape[:2], -1)
    second = (vh[: len(s)].T * s**0.75).reshape(*tensor.shape[2:], -1)
    return first, s**-0.5, second


def log_partition_function(coupling: float, side: int, chi: int) -> float:
    """ln Z of the side × side torus at βJ = coupling; the side is a power of two."""
    half = np.array([[1.0, 1.0], [1.0, -1.0]]) * np.sqrt([np.cosh(coupling), np.sinh(coupling)])
    tensor = np.einsum("zl,zu,zr,zd->lurd", half, half, half, half)
    horizontal = vertical = np.ones(2)
    log_z, tensors = 0.0, side * side
    while tensors > 1:
        scale = np.abs(tensor).max()
        log_z += tensors * np.log(scale)
        left_up, falling, right_down = split(tensor / scale, chi)
        up_right, rising, down_left = split(tensor.transpose(1, 2, 3, 0) / scale, chi)
        weights = np.outer(horizontal, vertical)[:, :, None]
        one = np.tensordot(left_up * weights, up_right, (0, 1))  # u, new, u′, new
        other = np.tensordot(right_down * weights, down_left, (0, 1))  # d, new, d′, new
        tensor = np.tensordot(one, other, ((0, 2), (2, 0)))
        horizontal, vertical, tensors = falling, rising, tensors // 2
    return float(log_z + np.log(np.einsum("lulu,l,u", tensor, horizontal, vertical)))
