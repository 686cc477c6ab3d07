"""Writing a result file, from one process or from all ranks together."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcstoch.store import hdf5, records
from hpcstoch.store.archive import RecordReader
from hpcstoch.store.contents import Contents, Piece
from hpcstoch.store.files import StorageError
from hpcstoch.store.provenance import Attributes


def can_write_in_parallel(path: Path) -> bool:
    return bool(h5py.get_config().mpi) and ":" not in str(path)  # MPI-IO takes "a:b" for a file system and a name


def check_room(path: Path, contents: Contents) -> None:
    """Fail now if the file cannot fit, since HDF5 does not recover well from a failed write."""
    needed = contents.bytes + 1024 * (64 + len(contents.tables) + 2 * len(contents.copied))
    try:
        with open(path, "wb") as probe:
            usage = shutil.disk_usage(path.parent)
            if usage.total and usage.free < needed:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if hasattr(os, "posix_fallocate"):  # also meets quotas and limits on the size of a file
                try:
                    os.posix_fallocate(probe.fileno(), 0, needed)
                except OSError as error:
                    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                        raise
    finally:
        path.unlink(missing_ok=True)


def write_serial(path: Path, contents: Contents) -> None:
    with closing(RecordReader()) as reader, h5py.File(path, "w", locking=False) as file:
        datasets = _create(file, {**contents.attributes, "driver": "serial"}, _shapes(contents))
        _fill_tables(datasets, contents)
        for name, copied in contents.copied.items():
            for piece in copied.pieces:
                data = _load(piece, reader)
                datasets[name][piece.start : piece.start + len(data)] = data


def write_parallel(path: Path, contents: Contents | None, comm: Any) -> None:
    """Called by every rank, with the contents on rank 0. Ranks take turns at the pieces of the large datasets.

    A rank that meets an error still joins every collective call, or the others would hang, and raises it afterwards.
    """
    outline = shares = None
    if contents is not None:
        turns = {name: -(-len(copied.pieces) // comm.size) for name, copied in contents.copied.items()}
        outline = ({**contents.attributes, "driver": "mpio"}, _shapes(contents), turns)
        shares = _deal(contents, comm.size)
    attributes, shapes, turns = comm.bcast(outline)
    share = comm.scatter(shares)
    errors: list[Exception] = []
    with closing(RecordReader()) as reader, h5py.File(path, "w", driver="mpio", comm=comm) as file:
        datasets = _create(file, attributes, shapes)
        if contents is not None:
            with _deferred(errors):
                _fill_tables(datasets, contents)
        for name, count in turns.items():
            for turn in range(count):
                piece, data = share.get((name, turn)), None
                with _deferred(errors):
                    data = _load(piece, reader) if piece else None
                with _deferred(errors):
                    _write_collectively(datasets[name], piece.start if piece else 0, data)
    if errors:
        raise errors[0]


def _shapes(contents: Contents) -> dict[str, tuple[tuple[int, ...], Any]]:
    tables = {name: (table.shape, table.dtype) for name, table in contents.tables.items()}
    return tables | {name: (data.shape, data.dtype) for name, data in contents.copied.items()}


def _create(file: h5py.File, attributes: Attributes, shapes: dict[str, tuple[tuple[int, ...], Any]]) -> dict[str, Any]:
    hdf5.set_attributes(file, attributes)
    return {name: file.create_dataset(name, shape, dtype) for name, (shape, dtype) in shapes.items()}


def _fill_tables(datasets: dict[str, Any], contents: Contents) -> None:
    for name, table in contents.tables.items():
        if table.size:
            datasets[name][...] = table


def _load(piece: Piece, reader: RecordReader) -> np.ndarray:
    parts = []
    for location, name in piece.sources:
        try:
            record = reader.read(location)
            parts.append(np.frombuffer(record, np.uint8) if name is None else records.decode(record)[1][name])
        except records.DamagedRecord:
            raise StorageError(f"{location.path} was damaged during the run; the same command repairs it") from None
    return np.concatenate(parts)


def _deal(contents: Contents, ranks: int) -> list[dict[tuple[str, int], Piece]]:
    """Each rank's pieces, by dataset and by the collective write that they are part of."""
    shares: list[dict[tuple[str, int], Piece]] = [{} for _ in range(ranks)]
    takers = cycle(shares)
    for name, copied in contents.copied.items():
        for index, piece in enumerate(copied.pieces):
            next(takers)[name, index // ranks] = piece
    return shares


def _write_collectively(dataset: h5py.Dataset, start: int, data: np.ndarray | None) -> None:
    """h5py skips the call for an empty slice, which hangs the other ranks; an empty selection does not."""
    if not dataset.size:
        return
    in_file = dataset.id.get_space()
    if data is None or not data.size:
        data = np.zeros(1, dataset.dtype)
        in_memory = h5py.h5s.create_simple((1,))
        in_memory.select_none()
        in_file.select_none()
    else:
        in_memory = h5py.h5s.create_simple(data.shape)
        in_file.select_hyperslab((start,) + (0,) * (data.ndim - 1), data.shape)
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    dataset.id.write(in_memory, in_file, data, dxpl=transfer)


@contextmanager
def _deferred(errors: list[Exception]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        errors.append(error)
