"""Noticing that a slice of work was spent importing or compiling, and so says nothing about the time to go."""

import sys
from functools import cache
from typing import Any

_compilations = 0


def mark() -> tuple[int, int]:
    """Differs between two moments if a module was imported, or a kernel compiled or loaded, in between."""
    if "numba" in sys.modules:
        _listen()
    return len(sys.modules), _compilations


@cache
def _listen() -> None:
    from numba.core import event  # Numba's documented interface for this

    class Counter(event.Listener):
        def on_start(self, _: Any) -> None:
            global _compilations
            _compilations += 1

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compiler_lock", Counter())
