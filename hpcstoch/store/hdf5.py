"""Opening hpcstoch's HDF5 files, checking what is read from them, and keeping text and provenance in them.

HDF5 checks its own structures and the attributes, in the file layout of its release 1.8. The data are checked here:
each dataset's attribute `crc32` lists the first entry and the CRC-32 of each stretch that was written at once.
Parallel HDF5 cannot write strings of variable length, so all text is fixed-length UTF-8.
"""

import json
import platform
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcstoch.model.refusals import InputError
from hpcstoch.store.files import FORMAT_VERSION, check_version

CHECKSUMS = "crc32"
_UNCHECKED_FORMAT = 1  # it has no checksums
_LAYOUT = ("v108", "v108")
# What h5py, NumPy and json raise on bytes that make no sense.
_SYMPTOMS = (OSError, LookupError, ValueError, RuntimeError, TypeError, OverflowError, AttributeError)
_REPAIR = "`hpcstoch run` with its job repairs it from the intact work"
Attributes = dict[str, str | int | float]


class DamagedFile(InputError):
    pass


def create_file(path: Path, comm: Any = None) -> h5py.File:
    """A new file, which all ranks of `comm` write if there is one."""
    if comm is not None:
        return h5py.File(path, "w", libver=_LAYOUT, driver="mpio", comm=comm)
    return _unlocked(path, "w", libver=_LAYOUT)


def open_file(path: Path) -> h5py.File:
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None
    try:
        file = _unlocked(path, "r")
    except _SYMPTOMS:
        raise DamagedFile(str(path), "is not an hpcstoch result, or is damaged") from None
    try:
        with reporting_damage(path):
            if not kind_of(file):
                raise InputError(str(path), "is an HDF5 file, but not an hpcstoch result")
            check_version(path, int(file.attrs["format_version"]))
    except BaseException:
        file.close()
        raise
    return file


def _unlocked(path: Path, mode: str, **options: Any) -> h5py.File:
    """Files are replaced whole and never changed, so they need no locks, which shared file systems often refuse."""
    try:
        return h5py.File(path, mode, locking=False, **options)
    except (OSError, ValueError):  # this process has it open with locks, or HDF5 is too old for the option
        return h5py.File(path, mode, **options)


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _SYMPTOMS as error:
        raise DamagedFile(str(path), f"is damaged ({error}); {_REPAIR}") from None


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    with reporting_damage(path), open_file(path) as file:
        yield file


def kind_of(file: h5py.File) -> str:
    """The word after "hpcstoch" in the file's `format`; empty for a stranger's file."""
    name = file.attrs["format"] if "format" in list(file.attrs) else None  # `get` would take damage for absence
    return name[9:].decode() if isinstance(name, bytes) and name.startswith(b"hpcstoch ") else ""


def members(group: h5py.Group, *names: str) -> dict[str, Any]:
    """What the nested group of these names holds; nothing if there is none. h5py's `get` takes damage for absence."""
    for name in names:
        if not group.id.links.exists(name.encode()):
            return {}
        group = group[name]
    return {name: group[name] for name in group}


def checksum(data: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(data).reshape(-1).view(np.uint8).data)


def read(dataset: h5py.Dataset) -> np.ndarray:
    """A whole dataset, checked. Call it within `reading`."""
    data = dataset[...]
    if data.size and dataset.file.attrs["format_version"] != _UNCHECKED_FORMAT:
        starts, expected = dataset.attrs[CHECKSUMS].T.tolist()
        entries = np.atleast_1d(data)
        if [checksum(entries[start:end]) for start, end in pairwise([*starts, None])] != expected:
            raise ValueError(f"{dataset.name[1:]} does not match its checksum")
    return data


def verify(group: h5py.Group, skip: tuple[str, ...] = ()) -> None:
    """Check every dataset below a group, but for the members that are named."""
    for name, member in members(group).items():
        if name not in skip:
            (verify if isinstance(member, h5py.Group) else read)(member)


def texts(strings: Iterable[str]) -> np.ndarray:
    return as_texts(np.array([string.encode(errors="backslashreplace") for string in strings], "S"))


def as_texts(encoded: np.ndarray) -> np.ndarray:
    """Mark an array of bytes as UTF-8."""
    return encoded.view(h5py.string_dtype("utf-8", encoded.itemsize))


def text(string: str) -> np.ndarray:
    return texts([string]).reshape(())


def read_texts(dataset: h5py.Dataset) -> list[str]:
    return [item.decode() for item in read(dataset).tolist()]


def read_json(dataset: h5py.Dataset) -> Any:
    return json.loads(read(dataset).item().decode())


def set_attributes(file: h5py.File, attributes: Attributes) -> None:
    for name, value in attributes.items():
        file.attrs[name] = text(value[:8000]) if isinstance(value, str) else value  # an attribute must fit in 64 kB


def get_attributes(file: h5py.File) -> Attributes:
    values = {name: file.attrs[name] for name in file.attrs}
    return {name: value.decode() if isinstance(value, bytes) else value.item() for name, value in values.items()}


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
