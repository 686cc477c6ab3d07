"""Each of Numba's internals does what it is used for, and its plain route gives the same answer."""

import re
from contextlib import nullcontext
from pathlib import Path

import numba
import numpy as np
import pytest

import hpcstoch
from hpcstoch.kernels import compiler, internals
from hpcstoch.tensor.tebd.kernels import simd


def remove(monkeypatch, internal):
    monkeypatch.setitem(internals.INTERNALS, internal, internals.Internal("", ("compiler:gone",)))


@pytest.mark.parametrize("internal", internals.INTERNALS)
def test_this_numba_has_it(internal):
    assert internals.available(internal)


def test_no_other_file_reaches_into_numba():
    """Its events lie in `core`, but are documented. So is the interface for new types, which `reference.py` uses."""
    private = re.compile(
        r"numba\.(core(?! import event)|np|cpython)|from numba import .*core|cgutils|context\.(?!get_value_type)\w+\("
    )
    sources = [path for path in Path(hpcstoch.__file__).parent.rglob("*.py") if "numba" in path.read_text()]
    assert {path.name for path in sources if private.search(path.read_text())} == {"internals.py", "reference.py"}


@pytest.mark.parametrize("present", [True, False])
def test_the_options_shape_a_helper_and_it_works_without_them(present, monkeypatch):
    for option in () if present else ("no_cpython_wrapper", "no_cfunc_wrapper", "forceinline", "_nrt"):
        remove(monkeypatch, option)
    second = compiler.bare_inline(lambda array: array[1])
    assert compiler.kernel(lambda array: second(array))(np.arange(3.0)) == 1
    (code,) = second.inspect_llvm().values()
    own = next(line for line in code.splitlines() if line.startswith("define") and "lambda" in line)
    attributes = re.search(rf"attributes {re.search(r'[#][0-9]+', own)[0]} = .*", code)[0]
    assert ("alwaysinline" in attributes) == present
    assert [mark in code for mark in ("@_ZN7cpython", "@cfunc.")] == [not present] * 2
    allocate = compiler.bare(lambda: np.ones(2).sum())
    with pytest.raises(numba.NumbaError, match="NRT") if present else nullcontext():
        assert numba.njit(lambda: allocate())() == 2


@pytest.mark.parametrize(("present", "copies"), [(True, 1), (False, 2)])
def test_constants_cause_no_further_copies(present, copies, monkeypatch):
    if not present:
        remove(monkeypatch, "call templates")
    double = simd.inline(lambda number: 2 * number)
    assert numba.njit(lambda: double(1) + double(2))() == 6
    assert len(double.signatures) == copies


@pytest.mark.parametrize("present", [True, False])
def test_a_kernel_calls_no_code_that_the_process_could_have_from_elsewhere(present, monkeypatch, tmp_path):
    """A weak symbol is bound to the first copy loaded, and copies of one helper may round differently."""
    if not present:
        remove(monkeypatch, "private helpers")
    monkeypatch.setenv("HPCSTOCH_CACHE", str(tmp_path))

    def total(count):
        return np.ones(count).sum()

    total.__module__ = "hpcstoch.toy.kernels.sums"
    assert (kernel := compiler.kernel(total))(3) == 3
    assert ("define linkonce_odr" in kernel.inspect_llvm(kernel.signatures[0])) != present


@pytest.mark.parametrize("address", [simd._data_pointer, simd._plain_address])
def test_both_routes_point_into_an_array(address):
    assert numba.njit(lambda array: simd.shift(address(array), 1)[1])(np.arange(6.0).reshape(2, 3)[1]) == 5
