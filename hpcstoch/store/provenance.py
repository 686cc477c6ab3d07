"""What made a file."""

import platform
import sys
from datetime import UTC, datetime
from functools import cache
from importlib import metadata

import h5py

from hpcstoch.store.files import FORMAT_VERSION

Attributes = dict[str, str | int | float]


def provenance(kind: str) -> Attributes:
    """The root attributes that every kind of file has."""
    return {
        "format": f"hpcstoch {kind}",
        **release(),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": " ".join(sys.argv),
        "host": platform.node(),
        "machine": platform.machine(),
        "python_version": platform.python_version(),
        "hdf5_version": h5py.version.hdf5_version,
        **{f"{name}_version": _version(name) for name in ("numpy", "scipy", "numba", "h5py", "mpi4py")},
    }


def release() -> Attributes:
    return {"format_version": FORMAT_VERSION, "hpcstoch_version": _version("hpcstoch")}


@cache
def _version(package: str) -> str:
    try:
        return getattr(sys.modules.get(package), "__version__", None) or metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"
