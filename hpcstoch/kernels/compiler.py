"""The decorators that make kernels. A subpackage's kernels may call only each other and the files beside this one."""

import fcntl
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from hpcstoch.kernels.cache import cache_folder

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorize, but infinities and NaNs keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
_locked: set[Path] = set()
_announced: set[str] = set()


def helper(function: F) -> F:
    """A function that only kernels call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def inline(function: F) -> F:
    """A helper that LLVM must inline, which compiles far sooner than having Numba do so."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """A function that Python calls. It is cached on disk; one process compiles it while the others wait."""
    family = function.__module__.split(".")[2]
    folder = cache_folder(family)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous
    if numba.config.DISABLE_JIT:
        return function
    load_or_compile, compile_afresh = dispatcher.compile, dispatcher._compiler.compile

    def one_at_a_time(signature: Any) -> Any:
        with _exclusive(folder):
            return load_or_compile(signature)

    def announced(*signature: Any) -> Any:
        if family not in _announced:
            _announced.add(family)
            logging.getLogger("hpcstoch").info("compiling the %s kernels; later runs reuse them", family)
        return compile_afresh(*signature)

    dispatcher.compile, dispatcher._compiler.compile = one_at_a_time, announced
    return cast(F, dispatcher)


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    if folder in _locked:
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        with suppress(OSError):  # a file system without locks costs repeated compiling, no more
            fcntl.flock(lock, fcntl.LOCK_EX)
        _locked.add(folder)
        try:
            yield
        finally:
            _locked.discard(folder)
