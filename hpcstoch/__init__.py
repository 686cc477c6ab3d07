"""High-variance means of driven stochastic lattice models.

The names below are the whole public interface. Each is imported on first use, so that a rank loads only what it needs.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpcstoch.analysis.dataset import load
    from hpcstoch.analysis.plot.api import plot
    from hpcstoch.api import Outcome, generator, run, solve
    from hpcstoch.model.refusals import InputError
    from hpcstoch.store.files import StorageError

__all__ = ["InputError", "Outcome", "StorageError", "generator", "load", "plot", "run", "solve"]

_HOMES = {
    "InputError": "model.refusals",
    "Outcome": "api",
    "StorageError": "store.files",
    "generator": "api",
    "load": "analysis.dataset",
    "plot": "analysis.plot.api",
    "run": "api",
    "solve": "api",
}


def _require_posix() -> None:
    """Checkpoints and stopping rest on POSIX's locks and signals, so the modules cannot even be imported without."""
    if os.name != "posix" or sys.platform in ("win32", "emscripten", "wasi"):
        from hpcstoch.model.refusals import InputError

        raise InputError(sys.platform, "hpcstoch needs Linux or another POSIX system; on Windows, run it under WSL")


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name != "InputError":
        _require_posix()
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
