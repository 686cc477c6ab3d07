"""What the installed HDF5, and the file system, can do."""

import os
import re
from pathlib import Path

# File systems that cache writes on each node, so that ranks can overwrite each other's bytes, or that lack the locks
# by which MPI-IO would prevent it.
_UNSAFE_FILE_SYSTEMS = ("nfs", "cifs", "smb", "fuse", "9p", "afs", "virtiofs")
_MOUNTS = Path("/proc/self/mounts")


def hdf5_build() -> tuple[str, bool]:
    """The versions of h5py and HDF5, and whether they were built with MPI."""
    import h5py

    return f"{h5py.version.hdf5_version} under h5py {h5py.version.version}", bool(h5py.get_config().mpi)


def unsafe_for_mpi_io(folder: Path) -> str:
    """Why several ranks should not write one file in this folder; empty if nothing is known against it."""
    if os.environ.get("ROMIO_FSTYPE_FORCE", "").lower().startswith("nfs"):
        return "MPI-IO is set to its NFS driver, which is unsafe"
    kind = _file_system(folder)
    return f"MPI-IO is unsafe on {kind}" if kind.startswith(_UNSAFE_FILE_SYSTEMS) else ""


def _file_system(folder: Path) -> str:
    try:
        lines = os.fsdecode(_MOUNTS.read_bytes()).splitlines()
    except OSError:
        return ""
    kinds = {}  # a later mount hides an earlier one at the same place
    for _, place, kind, *_ in map(str.split, lines):
        kinds[Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), place))] = kind
    folder = folder.resolve()
    return next((kinds[place] for place in (folder, *folder.parents) if place in kinds), "")
