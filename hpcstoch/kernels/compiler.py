"""The decorators that make kernels. A subpackage's kernels may call only each other and the files beside this one."""

import logging
import pickle
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize, sigutils
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock

from hpcstoch.kernels.cache import Entry, digest, source_digest

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorize, but infinities and NaNs keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
# Numba's settings that change the code it makes.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT")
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
    dispatcher = _dispatcher(function)
    if numba.config.DISABLE_JIT or not function.__module__.startswith(f"{__package__}."):
        return cast(F, dispatcher)  # source elsewhere is not hashed, so its code could go stale
    disk = dispatcher._cache = _DiskCache(function)
    load_or_compile = dispatcher.compile

    def once_per_node(signature: Any) -> Any:
        with global_compiler_lock:  # always taken before a claim, or two threads could wait for each other
            entry = disk.entry(signature, dispatcher.targetctx)
            if tuple(sigutils.normalize_signature(signature)[0]) in dispatcher.overloads or entry.read():
                return load_or_compile(signature)
            with entry.claim():
                return load_or_compile(signature)

    dispatcher.compile = once_per_node
    return cast(F, dispatcher)


def _dispatcher(function: Callable[..., Any], **options: bool) -> Any:
    _imported_source(_family(function))  # hashed as it is imported, not as it may be later
    return numba.njit(no_cfunc_wrapper=True, **options, **_OPTIONS)(function)


def _family(function: Callable[..., Any]) -> str:
    """The subpackage: `tebd` for hpcstoch.kernels.tebd.sweep."""
    return function.__module__.removeprefix(f"{__package__}.").partition(".")[0]


class _DiskCache(caching.NullCache):
    """Replaces Numba's cache, whose index files can pair a signature with another's code when two nodes write."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.family = _family(function)

    def entry(self, signature: Any, context: Any) -> Entry:
        arguments, returned = sigutils.normalize_signature(signature)
        identity = (
            (self.function.__module__, self.function.__qualname__, self.function.__code__.co_firstlineno),
            [_described(kind) for kind in (*arguments, returned)],
            context.codegen().magic_tuple(),  # the processor and its features
            (sys.version, np.__version__, numba.__version__, llvmlite.__version__),
            [getattr(numba.config, name, None) for name in _SETTINGS],
        )
        name = f"{self.function.__name__}-{digest(repr(identity).encode())}"
        return Entry(f"{self.family}-{_imported_source(self.family)}/{name}")

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if data := self.entry(signature, context).read():
            return CompileResult._rebuild(context, *pickle.loads(data))
        _announce(self.family)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            logging.getLogger("hpcstoch").warning("%s holds addresses and cannot be cached", self.function.__name__)
        elif source_digest(self.family) == _imported_source(self.family):  # or old and new source may have mixed
            self.entry(signature, compiled.target_context).write(serialize.dumps(compiled._reduce()))


def _described(kind: Any) -> tuple[Any, ...]:
    """A Numba type, with the field names that a named tuple's own name leaves out."""
    if isinstance(kind, numba.types.BaseTuple):
        return str(kind), getattr(kind, "fields", ()), [_described(part) for part in kind.types]
    return (str(kind),)


@cache
def _announce(family: str) -> None:
    logging.getLogger("hpcstoch").info("compiling the %s kernels; later runs reuse them", family)
