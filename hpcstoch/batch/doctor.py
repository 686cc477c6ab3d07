"""Findings about the installation: what is there, and what to do about what is wrong."""

import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from hpcstoch.kernels.cache import node_folder, user_folder


@dataclass(frozen=True)
class Finding:
    topic: str
    found: str
    advice: str = ""
    faulty: bool = False  # whether runs would fail, or waste their cores


def software() -> Finding:
    packages = ", ".join(f"{name} {version(name)}" for name in ("hpcstoch", "numpy", "scipy", "numba", "mpi4py"))
    return Finding("Python", f"{platform.python_version()} at {sys.executable}; {packages}")


def numba_internals() -> Iterator[Finding]:
    from hpcstoch.kernels.internals import INTERNALS, available

    if costs := [internal.without for name, internal in INTERNALS.items() if not available(name)]:
        advice = "Results are the same. For full speed, install an older Numba or a newer hpcstoch."
        yield Finding("Numba", f"with this version, {'; '.join(costs)}", advice, faulty=True)


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def threads() -> Finding:
    import numpy  # noqa: F401  (which loads the BLAS)

    libraries = [
        f"{pool['internal_api']} {pool['version']}" for pool in threadpool_info() if pool["user_api"] == "blas"
    ]
    blas = ", ".join(dict.fromkeys(libraries)) or "an unknown library"
    return Finding("Threads", f"{len(usable_cores())} usable cores; BLAS is {blas}, held to one thread in each rank")


def kernel_cache() -> Finding:
    folder = user_folder()
    sizes = list(_file_sizes(folder))
    contents = f"{len(sizes)} kernels, {sum(sizes) / 1e6:.0f} MB"
    if _writable(folder):
        return Finding("Kernel cache", f"{folder} ({contents})")
    advice = "Set HPCSTOCH_CACHE to a writable folder that outlives the job."
    if node := node_folder():
        return Finding("Kernel cache", f"{folder} ({contents}) is read-only, so new kernels go to {node}", advice)
    return Finding("Kernel cache", "no folder is writable, so every rank compiles in every run", advice, faulty=True)


def _file_sizes(folder: Path) -> Iterator[int]:
    try:
        yield from (path.stat().st_size for path in folder.glob("*/[!.]*") if path.is_file())
    except OSError:
        return


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
