"""Every use of Numba beyond its public interface, each with a plain route for a release of Numba that lacks it.

All but one only save time. `hpcstoch doctor` says which are missing, and at what cost.
"""

import logging
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple

from llvmlite.binding import Linkage

from hpcstoch.kernels.cache import Entry


class Internal(NamedTuple):
    without: str  # what the plain route costs
    names: tuple[str, ...]  # below numba.core


def _option(name: str, without: str) -> Internal:
    return Internal(without, (f"cpu:CPUTargetOptions.{name}",))


INTERNALS = {
    "no_cpython_wrapper": _option("no_cpython_wrapper", "helpers take longer to compile"),
    "no_cfunc_wrapper": _option("no_cfunc_wrapper", "kernels take longer to compile"),
    "forceinline": _option("forceinline", "kernels call their helpers instead of inlining them"),
    "_nrt": _option("_nrt", "helpers count references to their arrays"),
    "call templates": Internal(
        "helpers are compiled again for each constant argument", ("dispatcher:Dispatcher.get_call_template",)
    ),
    "array data": Internal("pointers into arrays pass through integers", ("base:BaseContext.make_array",)),
    "private helpers": Internal(
        "the last bits of a result may depend on which process compiled the kernels",
        ("codegen:CPUCodeLibrary._optimize_final_module",),
    ),
    "disk cache": Internal(
        "every process compiles its own kernels",
        (
            "caching:NullCache.load_overload",
            "caching:NullCache.save_overload",
            "codegen:CPUCodeLibrary.has_dynamic_globals",
            "compiler:CompileResult._rebuild",
            "compiler:CompileResult._reduce",
            "compiler_lock:global_compiler_lock",
            "serialize:dumps",
            "sigutils:normalize_signature",
        ),
    ),
}


def _core(name: str) -> Any:
    return resolve_name(f"numba.core.{name}")


def available(internal: str) -> bool:
    try:
        for name in INTERNALS[internal].names:
            _core(name)
    except (ImportError, AttributeError):
        return False
    return True


def known_options(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options of `njit` that this Numba has."""
    return {name: value for name, value in options.items() if available(name)}


def ignore_constants(dispatcher: Any) -> None:
    """Compile a function once for its arguments' types, and not again for each constant that it is given."""
    if available("call templates") and hasattr(dispatcher, "py_func"):
        from numba.types import unliteral

        typed = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, *rest: typed(tuple(map(unliteral, args)), *rest)


def array_data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Inside an intrinsic, the pointer to an array's first element. Needs "array data"."""
    return context.make_array(kind)(context, builder, array).data


@contextmanager
def private_helpers(name: str) -> Iterator[None]:
    """While the kernel of this name compiles, bind it to its own copies of the helpers that it does not inline.

    Those copies are optimised a second time, which can reorder sums. Numba would have the kernel call whichever copy
    the process met first, so one that had compiled it would round differently from one that had loaded it.
    """
    if not available("private helpers"):
        yield
        return
    libraries = _core("codegen:CPUCodeLibrary")
    optimize = libraries._optimize_final_module

    def optimize_and_hide(library: Any) -> None:
        optimize(library)
        for function in library.get_defined_functions() if library.name == name else ():
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal

    libraries._optimize_final_module = optimize_and_hide
    try:
        yield
    finally:
        libraries._optimize_final_module = optimize


def keep_on_disk(
    dispatcher: Any, entry: Callable[[tuple[Any, ...]], Entry], on_miss: Callable[[], None], fresh: Callable[[], bool]
) -> None:
    """Keep compiled code in `entry((*argument types, return type))`, and have one process of a node compile it.

    This replaces Numba's own cache, whose index files can pair a signature with another's code when two processes
    write; for that reason the plain route keeps nothing. Code is stored only while `fresh()`.
    """
    if not available("disk cache") or not hasattr(dispatcher, "_cache"):
        _cannot_keep("its cache has changed")
        return

    def types(signature: Any) -> tuple[Any, ...]:
        arguments, returned = _core("sigutils:normalize_signature")(signature)
        return (*arguments, returned)

    class DiskCache(_core("caching:NullCache")):  # type: ignore[misc]
        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                context.refresh()
                if data := entry(types(signature)).read():
                    return _core("compiler:CompileResult._rebuild")(context, *pickle.loads(data))
            except Exception as error:  # the names are there, but no longer mean what they did
                _cannot_keep(repr(error))
            on_miss()
            return None

        def save_overload(self, signature: Any, compiled: Any) -> None:
            try:
                if compiled.library.has_dynamic_globals:
                    logging.getLogger("hpcstoch").warning("%s holds addresses and cannot be cached", dispatcher)
                elif fresh():
                    entry(types(signature)).write(_core("serialize:dumps")(compiled._reduce()))
            except Exception as error:
                _cannot_keep(repr(error))

    def once_per_node(signature: Any) -> Any:
        # This lock is always taken before a claim, or two threads could wait for each other.
        with _core("compiler_lock:global_compiler_lock"), private_helpers(dispatcher.py_func.__qualname__):
            kinds = types(signature)
            if kinds[:-1] in dispatcher.signatures or entry(kinds).read():
                return load_or_compile(signature)
            with entry(kinds).claim():
                return load_or_compile(signature)

    load_or_compile = dispatcher.compile
    dispatcher._cache, dispatcher.compile = DiskCache(), once_per_node


@cache
def _cannot_keep(reason: str) -> None:
    logging.getLogger("hpcstoch").warning("compiled kernels cannot be kept with this version of Numba: %s", reason)
