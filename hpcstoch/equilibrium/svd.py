"""The singular value decomposition, for every solver that needs one."""

import numpy as np


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thin U, s, Vᴴ. Divide and conquer is fast but now and then fails to converge; QR iteration then takes over."""
    try:
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
        if np.isfinite(s).all() and np.isfinite(u).all() and np.isfinite(vh).all():
            return u, s, vh
    except np.linalg.LinAlgError:
        pass
    from scipy.linalg import svd as scipy_svd

    return scipy_svd(matrix, full_matrices=False, lapack_driver="gesvd")
