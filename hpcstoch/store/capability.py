"""What the installed HDF5 can do."""

import uuid
from pathlib import Path
from typing import Any


def hdf5_build() -> tuple[str, bool]:
    """The versions of h5py and HDF5, and whether they were built with MPI."""
    import h5py

    return f"{h5py.version.hdf5_version} under h5py {h5py.version.version}", bool(h5py.get_config().mpi)


def try_collective_write(comm: Any, folder: Path) -> None:
    """Have all ranks write one scratch file in the folder, and remove it."""
    import h5py

    path = folder / comm.bcast(f".hpcstoch-{uuid.uuid4().hex}.h5")
    try:
        with h5py.File(path, "w", driver="mpio", comm=comm) as file:
            file.create_dataset("ranks", (comm.size,), "i8")[comm.rank] = comm.rank
    finally:
        if comm.rank == 0 and path.exists():
            path.unlink()
