"""Helpers without reference counts, whose atomic updates would cost more than a jump does. They cannot allocate."""

from typing import cast

from hpcstoch.kernels.compiler import F, _dispatcher


def bare(function: F) -> F:
    """A function that only kernels call."""
    return cast(F, _dispatcher(function, _nrt=False, no_cpython_wrapper=True))


def bare_inline(function: F) -> F:
    """A bare function that LLVM must inline."""
    return cast(F, _dispatcher(function, _nrt=False, no_cpython_wrapper=True, forceinline=True))
