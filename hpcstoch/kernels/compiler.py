"""The decorators that make kernels.

A package keeps its kernels in a folder `kernels`. They may call each other, and those of the packages above it.
"""

import logging
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from llvmlite import binding

from hpcstoch.kernels import internals
from hpcstoch.kernels.cache import Entry, digest, source_digest

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorize, but infinities and NaNs keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
# Numba's settings that change the code it makes.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT", "ENABLE_AVX")
_imported_source = cache(source_digest)


def helper(function: F) -> F:
    """A function that only kernels call."""
    return cast(F, _dispatcher(function, no_cpython_wrapper=True))


def inline(function: F) -> F:
    """A helper that LLVM must inline, which compiles far sooner than having Numba do so."""
    return cast(F, _dispatcher(function, forceinline=True, no_cpython_wrapper=True))


def bare(function: F) -> F:
    """A helper without reference counts, whose atomic updates can cost more than its work. It cannot allocate."""
    return cast(F, _dispatcher(function, _nrt=False, no_cpython_wrapper=True))


def bare_inline(function: F) -> F:
    """A bare helper that LLVM must inline."""
    return cast(F, _dispatcher(function, _nrt=False, no_cpython_wrapper=True, forceinline=True))


def kernel(function: F) -> F:
    """A function that Python calls. It is cached on disk; one process of a node compiles it while the others wait."""
    dispatcher, family = _dispatcher(function), _family(function)
    # Source elsewhere is not hashed, so its code could go stale.
    if not numba.config.DISABLE_JIT and _is_ours(function):
        internals.keep_on_disk(
            dispatcher,
            partial(_entry, function),
            on_miss=partial(_announce, family),
            fresh=lambda: source_digest(family) == _imported_source(family),  # or old and new source may have mixed
        )
    return cast(F, dispatcher)


@cache
def processor() -> tuple[str, str, str]:
    """What Numba compiles for: the platform, the processor, and its features as in "+avx2,-avx512f"."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every platform, and then goes by the name
            features = ""
    return binding.get_process_triple(), name or binding.get_host_cpu_name(), features


def _dispatcher(function: Callable[..., Any], **options: bool) -> Any:
    _imported_source(_family(function))  # hashed as it is imported, not as it may be later
    return numba.njit(**internals.known_options(no_cfunc_wrapper=True, **options), **_OPTIONS)(function)


def _family(function: Callable[..., Any]) -> str:
    """The package: `tensor.tebd` for hpcstoch.tensor.tebd.kernels.sweep."""
    return function.__module__.partition(".kernels.")[0].partition(".")[2]


def _is_ours(function: Callable[..., Any]) -> bool:
    return function.__module__.startswith("hpcstoch.") and ".kernels." in function.__module__


def _entry(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Entry:
    identity = (
        (function.__module__, function.__qualname__, function.__code__.co_firstlineno),
        [_described(kind) for kind in kinds],
        processor(),
        (sys.version, np.__version__, numba.__version__, llvmlite.__version__),
        [getattr(numba.config, name, None) for name in _SETTINGS],
    )
    family = _family(function)
    return Entry(f"{family}-{_imported_source(family)}/{function.__name__}-{digest(repr(identity).encode())}")


def _described(kind: Any) -> tuple[Any, ...]:
    """A Numba type, with the field names that a named tuple's own name leaves out."""
    if isinstance(kind, numba.types.BaseTuple):
        return str(kind), getattr(kind, "fields", ()), [_described(part) for part in kind.types]
    return (str(kind),)


@cache
def _announce(family: str) -> None:
    logging.getLogger("hpcstoch").info("compiling the %s kernels; later runs reuse them", family.rpartition(".")[2])
