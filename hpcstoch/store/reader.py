"""Reading records by their location. HDF5 is loaded only for those in a result, so most ranks never import it."""

import os
from pathlib import Path
from typing import Any

from hpcstoch.planning.protocol import Arrays
from hpcstoch.problem.errors import InputError
from hpcstoch.store import records
from hpcstoch.store.records import DamagedRecord, Description, Location

_OPEN_FILES = 64  # well within the usual limit of 1024


class RecordReader:
    """Reads records by location, keeping the latest files open."""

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
            record = os.pread(self._descriptors[path], length, offset)
            while len(record) < length and (
                more := os.pread(self._descriptors[path], length - len(record), offset + len(record))
            ):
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
        description, arrays = records.decode(self.read(location), bulk)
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
