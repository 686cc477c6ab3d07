"""Choosing between the serial and the parallel writer, and falling back from the one to the other."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcstoch.batch.world import World
from hpcstoch.model.refusals import InputError
from hpcstoch.store import capability, files, hdf5, records, writer
from hpcstoch.store.contents import Contents, Copied, Piece
from hpcstoch.store.hdf5 import provenance

SWITCH = "HPCSTOCH_WRITER"
_CHOICES = ("auto", "serial", "parallel")


class Written(NamedTuple):
    driver: str  # "mpio" or "serial"
    reason: str = ""  # why it was serial
    fell_back: bool = False  # the parallel writer was tried, and failed


def chosen_writer() -> str:
    choice = os.environ.get(SWITCH, "").strip().lower() or "auto"
    if choice not in _CHOICES:
        raise InputError(SWITCH, f"must be one of {', '.join(_CHOICES)}, not {os.environ[SWITCH]!r}")
    return choice


def write(world: World, path: Path, contents: Contents) -> Written:
    """Call it on rank 0, within `world.share`."""
    reason, fell_back = _reason_for_serial(world, path), False
    if not reason:
        world.enlist(partial(_help_write, path))
        try:
            world.each(partial(writer.write, path, contents, world.comm))
            return Written("mpio")
        except Exception as error:  # a fault that is not MPI-IO's, such as a full disk, comes again below
            reason, fell_back = f"the parallel write failed ({' '.join(str(error).split())[:200]})", True
            files.discard(path)
    writer.write(path, contents)
    return Written("serial", reason, fell_back)


def probe(world: World, folder: Path) -> Written:
    """Write a small file in the folder just as a result is written, and read it back. Every rank must call it."""

    def try_it() -> Written:
        source, path = (folder.absolute() / f".hpcstoch-{files.unique_name()}.tmp" for _ in range(2))
        numbers = np.arange(world.size)
        record = records.encode(records.Description("", "", 0.0, 0.0, 0), {"numbers": numbers})
        sources: list[tuple[records.Location, str | None]] = [(records.Location(source, 0, len(record)), "numbers")]
        pieces = [Piece(rank * world.size, sources) for rank in range(world.size)]
        contents = Contents(provenance("probe"), {"text": hdf5.text("probe"), "table": numbers})
        contents.copied["copied"] = Copied((world.size**2,), numbers.dtype.str, pieces)
        try:
            with files.saving(folder):
                source.write_bytes(record)
                written = write(world, path, contents)
            with hdf5.reading(path) as file:
                hdf5.verify(file)
        finally:
            files.discard(source)
            files.discard(path)
        return written

    return world.share(try_it)


def _reason_for_serial(world: World, path: Path) -> str:
    choice = chosen_writer()
    if world.comm is None:
        return "there is one process"
    if not capability.hdf5_build()[1]:
        return "h5py was built without MPI"
    if ":" in str(path):
        return "MPI-IO would take the colon in the path for the name of a file system"
    if choice == "auto":
        return capability.unsafe_for_mpi_io(path.parent)
    return f"{SWITCH} is serial" if choice == "serial" else ""


def _help_write(path: Path, world: World) -> None:
    with suppress(Exception):  # rank 0 gets the same error, and acts on it
        world.each(partial(writer.write, path, None, world.comm))
