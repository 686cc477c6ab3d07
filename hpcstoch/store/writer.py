"""Writing a result file, from one process or from all ranks together."""

import ctypes
import errno
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain, cycle, groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcstoch.store import hdf5, records
from hpcstoch.store.contents import Columns, Contents, Piece, Shapes
from hpcstoch.store.files import StorageError
from hpcstoch.store.records import RecordReader, damaged_meanwhile

Share = dict[tuple[str, int], Piece]  # one rank's pieces, by dataset and by the collective write that they are part of


def check_room(path: Path, contents: Contents) -> None:
    """Fail now if the file cannot fit, since HDF5 does not recover well from a failed write."""
    needed = contents.bytes + 1024 * (64 + 2 * len(contents.layout))  # with room for HDF5's own structures
    try:
        with open(path, "wb") as probe:
            usage = shutil.disk_usage(path.parent)
            if usage.total and usage.free < needed:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            probe.truncate(needed)  # meets a limit on the size of a file
            _reserve(probe.fileno(), needed)  # meets a quota
    finally:
        path.unlink(missing_ok=True)


def _reserve(descriptor: int, size: int) -> None:
    """Linux's fallocate. Where a file system lacks it, `os.posix_fallocate` would write to every block instead."""
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    failed = fallocate and fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size))
    if failed and (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT):
        raise OSError(code, os.strerror(code))


def write(path: Path, contents: Contents | None, comm: Any = None) -> None:
    """With a communicator, every rank calls it, and rank 0 has the contents.

    Then every write is collective, even of data that only rank 0 has, and ranks take turns at the pieces of the large
    datasets. A rank that meets an error still joins every collective call, or the others would hang, and raises it
    afterwards.
    """
    outline: Any = None
    shares = None
    if contents is not None:
        ranks = comm.size if comm else 1
        turns = {name: -(-len(copied.pieces) // ranks) for name, copied in contents.copied.items()}
        outline = ({**contents.attributes, "driver": "mpio" if comm else "serial"}, contents.layout, turns)
        shares = _deal(contents, ranks)
    attributes, layout, turns = comm.bcast(outline) if comm else outline
    share = comm.scatter(shares) if comm else (shares or [{}])[0]
    with closing(RecordReader()) as reader, hdf5.create_file(path, comm) as file:
        hdf5.set_attributes(file, attributes)
        datasets = _Datasets(file, layout, comm)
        datasets.write_tables(contents)
        for name, count in turns.items():
            for turn in range(count):
                piece, data = share.get((name, turn)), None
                with datasets.deferring_errors():
                    data = _load(piece, reader) if piece else None
                datasets.write(name, piece.start if piece else 0, data)
        datasets.write_checksums()
    if datasets.errors:
        raise datasets.errors[0]


class _Datasets:
    """The datasets of a file that is being written. All ranks call the same methods in the same order."""

    def __init__(self, file: h5py.File, layout: Shapes, comm: Any) -> None:
        self.errors: list[Exception] = []
        self._comm = comm
        self._datasets = {name: file.create_dataset(name, *form, dcpl=_in_order()) for name, form in layout.items()}
        self._checksums: list[tuple[str, int, int]] = []  # dataset, first entry, CRC

    def write_tables(self, contents: Contents | None) -> None:
        """What only rank 0 has. It tells the others which datasets come next."""
        batches = iter(()) if contents is None else chain([contents.tables], contents.stream())
        starts: Counter[str] = Counter()
        while True:
            columns: Columns = {}
            with self.deferring_errors():
                columns = next(batches, {})
            if not (names := self._comm.bcast(list(columns)) if self._comm else list(columns)):
                return
            for name in names:
                self.write(name, starts[name], columns.get(name))
                starts[name] += columns[name].size if columns else 0

    def write(self, name: str, start: int, data: np.ndarray | None) -> None:
        """h5py skips the call for an empty slice, which hangs the other ranks; an empty selection does not."""
        dataset = self._datasets[name]
        if not dataset.size:
            return
        in_file = dataset.id.get_space()
        if data is None or not data.size:
            data, in_memory = np.zeros(1, dataset.dtype), h5py.h5s.create_simple((1,))
            in_memory.select_none()
            in_file.select_none()
        else:
            data = np.ascontiguousarray(data, dataset.dtype)
            in_memory = h5py.h5s.create_simple(data.shape)
            if dataset.shape:
                in_file.select_hyperslab((start,) + (0,) * (data.ndim - 1), data.shape)
            self._checksums.append((name, start, hdf5.checksum(data)))
        transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        if self._comm:
            transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
        with self.deferring_errors():
            dataset.id.write(in_memory, in_file, data, dxpl=transfer)

    def write_checksums(self) -> None:
        everyones = chain(*self._comm.allgather(self._checksums)) if self._comm else self._checksums
        for name, found in groupby(sorted(everyones), key=lambda entry: entry[0]):
            self._datasets[name].attrs[hdf5.CHECKSUMS] = np.array([entry[1:] for entry in found], np.int64)

    @contextmanager
    def deferring_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._comm:
                raise
            self.errors.append(error)


def _in_order() -> Any:
    """Creation properties by which datasets lie in the file in the order of the layout."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return properties


def _load(piece: Piece, reader: RecordReader) -> np.ndarray:
    parts = []
    for location, name in piece.sources:
        try:
            record = reader.read(location)
            parts.append(np.frombuffer(record, np.uint8) if name is None else records.decode(record)[1][name])
        except records.DamagedRecord:
            raise StorageError(damaged_meanwhile(location.path)) from None
    return np.concatenate(parts) if parts[1:] else parts[0]


def _deal(contents: Contents, ranks: int) -> list[Share]:
    shares: list[Share] = [{} for _ in range(ranks)]
    takers = cycle(shares)
    for name, copied in contents.copied.items():
        for index, piece in enumerate(copied.pieces):
            next(takers)[name, index // ranks] = piece
    return shares
