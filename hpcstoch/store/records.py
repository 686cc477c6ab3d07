"""A unit's result or state as bytes that check themselves.

A record is a header, a JSON description and the arrays' data in C order. The header holds the length and the CRC-32
of the other two, so a journal can be indexed without reading its data, and damage stays within one record.
"""

import json
import math
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import BULK, Arrays
from hpcstoch.store.files import FORMAT_VERSION

MAGIC = b"\x89HPCSTO1"
PIECE_BYTES = 1 << 23  # about the most that a rank holds at a time while it copies records
_HEADER = struct.Struct("<8sIIQI")  # magic; length and CRC of the description; length and CRC of the data
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_OPEN_FILES = 64  # well within the usual limit of 1024


class DamagedRecord(Exception):
    pass


class Description(NamedTuple):
    key: str
    label: str
    cost: float
    seconds: float  # spent on the unit, earlier runs included
    rank: int
    arrays: tuple[tuple[str, str, tuple[int, ...]], ...] = ()  # name, dtype, shape
    progress: float = 1.0
    traceback: str = ""  # only if the unit failed
    # The fraction of the unit that was done in slices free of importing and compiling, and the seconds of those.
    timed_fraction: float = 0.0
    timed_seconds: float = 0.0
    format_version: int = FORMAT_VERSION  # of the file that it was found in; 2 stands for 1 as well


class Location(NamedTuple):
    """Bytes of a journal or a checkpoint or, if `in_result`, of the records in a result file."""

    path: Path
    offset: int
    length: int
    in_result: bool = False


class Stored(NamedTuple):
    description: Description
    location: Location


class Bundle(NamedTuple):
    """Records listed in columns, which is far cheaper than a `Stored` for each."""

    locations: list[Location]  # each of as many records as follow each other there
    columns: dict[str, np.ndarray]  # key, label, cost, seconds, rank and length, as a result file lists its units

    @classmethod
    def of(cls, entries: Sequence[Stored]) -> "Bundle":
        units = [entry.description for entry in entries]
        columns = {
            "key": np.array([unit.key.encode() for unit in units], "S"),
            "label": np.array([unit.label.encode(errors="backslashreplace") for unit in units], "S"),
            "cost": np.array([unit.cost for unit in units], "f8"),
            "seconds": np.array([unit.seconds for unit in units], "f8"),
            "rank": np.array([unit.rank for unit in units], "i8"),
            "length": np.array([entry.location.length for entry in entries], "i8"),
        }
        return cls(_merged(entry.location for entry in entries), columns)

    @classmethod
    def joined(cls, bundles: Sequence["Bundle"]) -> "Bundle":
        columns = {name: np.concatenate([bundle.columns[name] for bundle in bundles]) for name in bundles[0].columns}
        return cls(_merged(location for bundle in bundles for location in bundle.locations), columns)


def _merged(locations: Iterable[Location]) -> list[Location]:
    runs: list[Location] = []
    for location in locations:
        last = runs[-1] if runs else None
        follows = last and last.offset + last.length == location.offset and last.path == location.path
        if last and follows and last.length < PIECE_BYTES:
            runs[-1] = Location(last.path, last.offset, last.length + location.length, last.in_result)
        else:
            runs.append(location)
    return runs


def encode(description: Description, arrays: Arrays) -> bytes:
    return described(description, arrays)[1]


def described(description: Description, arrays: Arrays) -> tuple[Description, bytes]:
    """The description with these arrays listed in it, and the record of both."""
    listed, parts, crc, length = [], [], 0, 0
    for name, array in arrays.items():
        if array.dtype.kind not in "biufc":
            raise TypeError(f"the array {name!r} holds {array.dtype}, not numbers")
        listed.append((name, array.dtype.str, array.shape))
        parts.append(data := array.tobytes())
        crc, length = zlib.crc32(data, crc), length + len(data)
    fields = description._asdict() | {"arrays": tuple(listed)}
    text = _to_json(fields).encode()
    header = _HEADER.pack(MAGIC, len(text), zlib.crc32(text), length, crc)
    return Description._make(fields.values()), b"".join((header, text, *parts))


def decode(record: bytes, bulk: bool = True) -> tuple[Description, Arrays]:
    """The description and fresh copies of the arrays, with or without the per-path ones."""
    if len(record) < _HEADER.size:
        raise DamagedRecord
    magic, text_length, text_crc, data_length, data_crc = _HEADER.unpack_from(record)
    offset = _HEADER.size + text_length
    data = memoryview(record)[offset:]
    if magic != MAGIC or len(data) != data_length or zlib.crc32(data) != data_crc:
        raise DamagedRecord
    description = _parse(record[_HEADER.size : offset], text_crc)
    return description, arrays_in(record, description, bulk)


def arrays_in(record: bytes, description: Description, bulk: bool = True) -> Arrays:
    """Unchecked, for a record that has not been on disk."""
    arrays, offset = {}, _HEADER.size + _HEADER.unpack_from(record)[1]
    for name, dtype, shape in description.arrays:
        array = np.ndarray(shape, dtype, record, offset)
        offset += array.nbytes
        if bulk or not name.startswith(BULK):
            arrays[name] = array.copy()
    return arrays


def scan(path: Path) -> Iterator[Stored | None]:
    """The records of a file, their data unread, and None for each stretch of bytes that is no record."""
    with open(path, "rb") as file:
        offset, end = 0, os.fstat(file.fileno()).st_size
        while offset < end:
            try:
                description, length = _peek(file, offset, end)
            except DamagedRecord:
                yield None
                offset = _next_magic(file, offset + 1, end)
            else:
                yield Stored(description, Location(path, offset, length))
                offset += length


def read_at(file: BinaryIO, offset: int) -> tuple[Description, Arrays]:
    length = _peek(file, offset, os.fstat(file.fileno()).st_size)[1]
    file.seek(offset)
    return decode(file.read(length))


def _parse(text: bytes, crc: int) -> Description:
    if not text or zlib.crc32(text) != crc:
        raise DamagedRecord
    return Description(**{"format_version": 2, **json.loads(text.decode())})


def _peek(file: BinaryIO, offset: int, end: int) -> tuple[Description, int]:
    file.seek(offset)
    header = file.read(_HEADER.size)
    if len(header) < _HEADER.size:
        raise DamagedRecord
    magic, text_length, text_crc, data_length, _ = _HEADER.unpack(header)
    length = _HEADER.size + text_length + data_length
    if magic != MAGIC or offset + length > end:
        raise DamagedRecord
    description = _parse(file.read(text_length), text_crc)
    if data_length != sum(math.prod(shape) * np.dtype(dtype).itemsize for _, dtype, shape in description.arrays):
        raise DamagedRecord  # a wrong length would hide the records that follow
    return description, length


def _next_magic(file: BinaryIO, offset: int, end: int, stride: int = 1 << 20) -> int:
    for start in range(offset, end, stride):
        file.seek(start)
        found = file.read(stride + len(MAGIC)).find(MAGIC)
        if found >= 0:
            return start + found
    return end


class RecordReader:
    """Reads records by location, keeping the latest files open. It loads HDF5 only for those in a result."""

    def __init__(self) -> None:
        self._descriptors: dict[Path, int] = {}
        self._result: Any = None

    def read(self, location: Location) -> bytes:
        try:
            return self._read(location)
        except DamagedRecord:
            if location.path not in self._descriptors:
                raise
        os.close(self._descriptors.pop(location.path))  # on NFS, what another node has added shows on opening anew
        return self._read(location)

    def _read(self, location: Location) -> bytes:
        path, offset, length, in_result = location
        try:
            if in_result:
                return self.result_records(path)[offset : offset + length].tobytes()
            if path not in self._descriptors:
                if len(self._descriptors) == _OPEN_FILES:
                    os.close(self._descriptors.pop(next(iter(self._descriptors))))
                self._descriptors[path] = os.open(path, os.O_RDONLY)
            descriptor, record = self._descriptors[path], b""
            while len(record) < length and (more := os.pread(descriptor, length - len(record), offset + len(record))):
                record += more
        except (OSError, KeyError, RuntimeError, InputError):
            raise DamagedRecord from None
        if len(record) < length:
            raise DamagedRecord
        return record

    def result_records(self, path: Path) -> Any:
        if self._result is None:
            from hpcstoch.store import hdf5

            self._result = hdf5.open_file(path)["units/records"]
        return self._result

    def result(self, key: str, location: Location, bulk: bool = True) -> tuple[Description, Arrays]:
        description, arrays = decode(self.read(location), bulk)
        if description.key != key:
            raise DamagedRecord
        return description, arrays

    def close(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.popitem()[1])
        if self._result is not None:
            self._result.file.close()
            self._result = None


def damaged_meanwhile(path: Path | str) -> str:
    return f"{path} was damaged during the run; the same command repairs it"
