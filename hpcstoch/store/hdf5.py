"""Opening hpcstoch's HDF5 files, and keeping text in them.

Parallel HDF5 cannot write strings of variable length, so all text is fixed-length UTF-8.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcstoch.problem.errors import InputError
from hpcstoch.store.files import check_version
from hpcstoch.store.provenance import Attributes


def open_file(path: Path) -> h5py.File:
    """Open a file for reading. Files are replaced whole and never changed, so they need no locks."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None
    try:
        try:
            file = h5py.File(path, "r", locking=False)
        except (OSError, ValueError):  # this process has it open with locks, or HDF5 is too old for the option
            file = h5py.File(path, "r")
    except OSError:
        raise InputError(str(path), "is not an hpcstoch result, or is damaged") from None
    try:
        if not kind_of(file):
            raise InputError(str(path), "is an HDF5 file, but not an hpcstoch result")
        check_version(path, int(file.attrs["format_version"]))
    except BaseException:
        file.close()
        raise
    return file


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    try:
        with open_file(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, RuntimeError) as error:
        raise InputError(str(path), f"is damaged: {error}") from None


def kind_of(file: h5py.File) -> str:
    """The word after "hpcstoch" in the file's `format`; empty for a stranger's file."""
    name = file.attrs.get("format")
    return name[9:].decode() if isinstance(name, bytes) and name.startswith(b"hpcstoch ") else ""


def texts(strings: Iterable[str]) -> np.ndarray:
    encoded = [string.encode(errors="backslashreplace") for string in strings]
    return np.array(encoded, dtype=h5py.string_dtype("utf-8", max(map(len, encoded), default=1) or 1))


def text(string: str) -> np.ndarray:
    return texts([string]).reshape(())


def read_texts(dataset: h5py.Dataset) -> list[str]:
    return [item.decode() for item in dataset[()].tolist()]


def read_json(dataset: h5py.Dataset) -> Any:
    return json.loads(dataset[()].decode())


def set_attributes(file: h5py.File, attributes: Attributes) -> None:
    for name, value in attributes.items():
        file.attrs[name] = text(value[:8000]) if isinstance(value, str) else value  # an attribute must fit in 64 kB


def get_attributes(file: h5py.File) -> Attributes:
    return {name: value.decode() if isinstance(value, bytes) else value.item() for name, value in file.attrs.items()}
