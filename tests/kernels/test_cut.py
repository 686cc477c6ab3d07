"""TEBD's cut against an SVD, and its products against NumPy's, in the tiles for narrow and for wide registers."""

import os
import runpy
import subprocess
import sys

import numba
import numpy as np
import pytest

from hpcstoch.tensor.tebd.kernels import products, simd
from hpcstoch.tensor.tebd.kernels.simd import address
from hpcstoch.tensor.tebd.kernels.smallest import leading_pair
from hpcstoch.tensor.tebd.kernels.truncation import leading_basis


@numba.njit
def _general(gram, chi, basis, adjoint, scratch, reals):
    pointers = address(basis), address(adjoint), adjoint.shape[1], address(scratch), address(reals)
    return leading_basis(address(gram), len(gram), chi, False, *pointers)[0]


@numba.njit
def _pair(gram, basis, adjoint):
    return leading_pair(address(gram), address(basis), address(adjoint))


def kept(matrix, chi, pair=False):
    """The orthonormal columns that the cut keeps."""
    size, gram = len(matrix), np.ascontiguousarray((matrix @ matrix.conj().T).T)
    basis, adjoint = np.zeros((chi, size), gram.dtype), np.zeros((size, 2 if pair else -(-chi // 4) * 4), gram.dtype)
    if pair:
        _pair(gram, basis, adjoint)
    rank = (
        chi
        if pair
        else _general(gram, chi, basis, adjoint, np.zeros((size + 2) * size, gram.dtype), np.zeros(2 * size))
    )
    assert np.array_equal(adjoint[:, :rank], basis[:rank].conj().T)
    assert np.allclose(basis[:rank] @ adjoint[:, :rank], np.eye(rank), rtol=0, atol=1e-12)
    return basis[:rank].T


def normal(rng, shape, dtype):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def dropped(matrix, basis):
    return np.linalg.norm(matrix - basis @ (basis.conj().T @ matrix))


@pytest.mark.parametrize(
    ("chi", "dtype", "pair"),
    [(2, float, True), (2, float, False), (6, float, False), (16, float, False), (8, complex, False)],
)
@pytest.mark.parametrize("graded", [False, True])
def test_the_cut_drops_little_more_than_the_svd(chi, dtype, pair, graded):
    """Rows that are graded like the singular values, as a canonical state's are, resolve those below √ε too."""
    rng, size, ratios = np.random.default_rng(chi), 2 * chi, []
    values = (1e-11 if graded else 1e-4) ** (np.arange(size) / chi)
    for _ in range(100):
        left, right = (np.linalg.qr(normal(rng, (rows, size), dtype))[0] for rows in (size, 2 * size))
        matrix = rng.permutation(values[:, None] * right.T) if graded else left * values @ right.T
        matrix = matrix @ (np.eye(2 * size) + normal(rng, (2 * size, 2 * size), dtype) / size)
        best = np.linalg.norm(np.linalg.svd(matrix, compute_uv=False)[chi:])
        ratios.append(dropped(matrix, kept(matrix, chi, pair)) / best)
    assert min(ratios) > 1 - 1e-4 and np.median(ratios) < 1.1 and max(ratios) < 2


def test_a_matrix_of_low_rank_is_kept_whole():
    rng = np.random.default_rng(0)
    matrix = normal(rng, (16, 3), float) @ normal(rng, (3, 32), float)
    assert dropped(matrix, kept(matrix, 8)) < 1e-13 * np.linalg.norm(matrix)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_products_in_both_tilings(wide, dtype, monkeypatch):
    """LLVM splits the tiles meant for AVX-512 where the processor lacks it, so both tilings run anywhere."""
    monkeypatch.setattr(simd, "WIDE_REGISTERS", wide)
    product = runpy.run_path(products.__file__, run_name=products.__name__)["product"]

    @numba.njit
    def multiply(c, a, b):
        (rows, columns), depth = c.shape, len(b)
        product(rows, columns, address(c), address(a), address(b), (columns, depth, 1, columns), depth, True)

    rng = np.random.default_rng(1)
    for rows, columns, depth in np.ndindex(10, 12, 4):
        a, b = normal(rng, (rows, depth), dtype), normal(rng, (depth, 4 * columns or 2), dtype)
        c = np.full((rows + 1, b.shape[1]), np.nan, dtype)
        multiply(c[:rows], a, b)
        assert np.allclose(c[:rows], a.conj() @ b, rtol=0, atol=1e-13) and np.isnan(c[rows]).all()


ASSEMBLY = """
import numba
from hpcstoch.tensor.tebd.kernels import products, simd
pointer = numba.types.CPointer(numba.float64)
rows = numba.njit((pointer, numba.intp))(lambda p, n: products.product(n, n, p, p, p, (n, n, 1, n), n, False))
print(simd.WIDE_REGISTERS, "zmm" in rows.inspect_asm(rows.signatures[0]))
"""


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="AVX-512 is an extension of x86")
@pytest.mark.parametrize(("name", "features", "wide"), [("znver4", "+avx512f", True), ("haswell", "+avx2", False)])
def test_the_tiling_follows_the_processor_compiled_for(name, features, wide):
    target = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}  # compiled and read, never run
    done = subprocess.run([sys.executable, "-c", ASSEMBLY], env=os.environ | target, capture_output=True, text=True)
    assert done.stdout.split() == [str(wide)] * 2, done.stderr
