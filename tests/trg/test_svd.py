"""The compiled singular value decomposition, against LAPACK's."""

import numpy as np
import pytest

from hpcstoch.equilibrium.trg.truncation import _compiled

SPECTRA = {
    "flat": lambda n: np.linspace(2, 1, n),
    "graded": lambda n: 0.3 ** np.arange(n),
    "tied": lambda n: 0.1 ** (np.arange(n) // 3),
    "rank 2": lambda n: 1e-120 * (np.arange(n) < 2),
    "zero": np.zeros,
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (9, 3), (32, 32), (64, 61)])
@pytest.mark.parametrize("mixed", [True, False])
def test_triplets(spectrum, shape, mixed):
    rng, n = np.random.default_rng(0), min(shape)
    left, right = (np.linalg.qr(rng.normal(size=(m, n)))[0] if mixed else rng.permutation(np.eye(m, n)) for m in shape)
    values = SPECTRA[spectrum](n)
    matrix, rounding = (left * values) @ right.T, 2e-14 * values[0]
    u, s, vh = _compiled(matrix, 8)
    np.testing.assert_allclose(s, values, rtol=0, atol=rounding)
    np.testing.assert_allclose(matrix @ vh.T, u * s[:8], rtol=0, atol=rounding)
    np.testing.assert_allclose(u.T @ matrix, s[:8, None] * vh, rtol=0, atol=rounding)
    for vectors in (u.T, vh):
        np.testing.assert_allclose(vectors @ vectors.T, np.eye(min(n, 8)), atol=1e-13)
