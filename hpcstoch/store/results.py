"""Reading a result file. docs/results.md describes its layout."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import h5py
import numpy as np

from hpcstoch.model.refusals import InputError
from hpcstoch.planning.rows import Row
from hpcstoch.store import hdf5, records
from hpcstoch.store.hdf5 import Attributes, release

NUMBERS = ("value", "error", "log_value", "log_error")
TIME_TABLE = "[time]"  # labels the values of a sweep over that whole table, since "time" is a column of the rows
SPARE_JOB = "spare_job"  # the dataset with a second copy of the job, and the key of the record that it is
_WITH_METHODS = 3  # the first format that names each row's method, and the axes of states
_BLOCK_ROWS = 1 << 14  # a few MB as Python objects
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SPARE_JOB_WITHIN = 1 << 20  # bytes from the start of the file; it is the first dataset


@dataclass(frozen=True)
class Result:
    settings: dict[str, Any]  # the job, with its defaults filled in
    swept: list[str]  # dotted names
    points: list[dict[str, Any]]  # the swept settings at each point
    rows: list[dict[str, Any]]  # as `show --format json` prints them
    history: list[list[tuple[float, float, float]]]  # for each row, the (chi, steps, estimate) of the runs behind it
    attributes: Attributes  # versions, ranks, driver, ...

    @property
    def complete(self) -> bool:
        """No sweep point failed or was left unfinished."""
        return bool(self.attributes["complete"])


class KeptArray(NamedTuple):
    array: np.ndarray
    dimensions: tuple[str, ...] | None  # of a state; None for per-path data


Kept = dict[int, dict[str, KeptArray]]  # by sweep point and name


def column_of(swept: str) -> str:
    """The key of the rows that holds a swept setting."""
    return TIME_TABLE if swept == "time" else swept


def work_folder(output: Path) -> Path:
    """Where the work for an output is kept until it is in that file."""
    return output.with_name(output.name + ".work")


@contextmanager
def reading(path: str | Path) -> Iterator[h5py.File]:
    path = Path(path)
    if path.name and not os.path.exists(path) and os.path.isdir(work_folder(path)):
        raise InputError(str(path), "is not written yet; see `hpcstoch status`, or `hpcstoch gather --partial`")
    with hdf5.reading(path) as file:
        if (kind := hdf5.kind_of(file)) != "result":
            raise InputError(str(path), f"holds a {kind} report, not the result of a run")
        yield file


def read(path: str | Path) -> Result:
    with reading(path) as file:
        stored = StoredRows(file)
        points, rows = stored.points, list(stored)
        history: list[list[tuple[float, float, float]]] = [[] for _ in rows]
        for row, *run in zip(
            *(hdf5.read(file["history"][n]).tolist() for n in ("row", "chi", "steps", "estimate")), strict=True
        ):
            history[row].append((_whole(run[0]), _whole(run[1]), run[2]))
        return Result(hdf5.read_json(file["job"]), list(points[0]), points, rows, history, hdf5.get_attributes(file))


def read_rows(path: str | Path) -> "StoredRows":
    with reading(path) as file:
        return StoredRows(file)


def read_header(path: str | Path) -> tuple[dict[str, Any], bool]:
    """The job's settings and whether its result is complete, without reading the rows."""
    with reading(path) as file:
        return hdf5.read_json(file["job"]), bool(file.attrs["complete"])


def read_counts(path: str | Path) -> tuple[int, int, int]:
    """The numbers of sweep points, of the units that they used, and of rows."""
    with reading(path) as file:
        return len(file["points"]), int(file.attrs["units_used"]), len(file["rows/point"])


def salvage_job(path: Path) -> dict[str, Any] | None:
    """The settings of a result that is too damaged for `read_header`, found without HDF5; None if there are none."""
    try:
        with open(path, "rb") as file:
            head = file.read(_SPARE_JOB_WITHIN)
            if sum(a != b for a, b in zip(head, _SIGNATURE, strict=False)) > 1:
                return None  # such as an archive with a result in it
            description, arrays = records.read_at(file, head.index(records.MAGIC))
        return json.loads(arrays["json"].tobytes()) if description.key == SPARE_JOB else None
    except (OSError, ValueError, records.DamagedRecord):
        return None


def is_current(path: str | Path) -> bool:
    """Whether this release wrote the file, and its rows are intact. Another release may draw other rows from the
    same units."""
    try:
        with reading(path) as file:
            hdf5.verify(file, skip=("samples", "units"))
            return hdf5.get_attributes(file).items() >= release().items()
    except InputError:
        return False


def points_with_samples(path: str | Path) -> list[int]:
    with reading(path) as file:
        return sorted(map(int, hdf5.members(file, "samples")))


def read_samples(path: str | Path, point: int = 0) -> dict[str, np.ndarray]:
    """The per-path data of one sweep point, by name."""
    with reading(path) as file:
        return {unquote(name): hdf5.read(data) for name, data in hdf5.members(file, "samples", str(point)).items()}


def read_kept(path: str | Path) -> Kept:
    """The per-path data and the states of all sweep points."""
    kept: Kept = {}
    with reading(path) as file:
        named = hdf5.read_json(file["dimensions"]) if file.attrs["format_version"] >= _WITH_METHODS else {}
        for point, group in hdf5.members(file, "samples").items():
            dimensions = {name: tuple(axes) for name, axes in named.get(point, {}).items()}
            arrays = {unquote(name): hdf5.read(data) for name, data in hdf5.members(group).items()}
            kept[int(point)] = {name: KeptArray(array, dimensions.get(name)) for name, array in arrays.items()}
    return kept


def as_read(row: Row) -> dict[str, Any]:
    """A row's own keys and values, just as reading it from a file would give them."""
    read: dict[str, Any] = {"observable": row.observable, "time": _number(row.time)}
    if (at := _number(row.at)) is not None:
        read["at"] = _whole(at)
    read |= {name: _number(getattr(row, name)) for name in NUMBERS}
    read |= {"reliable": bool(row.reliable), "note": row.note}
    if row.method:
        read["method"] = row.method
    for name in sorted(row.details):
        if (number := _number(row.details[name])) is not None:
            read.setdefault(name, _whole(number))
    return read


class StoredRows:
    """A result's rows, held as checked columns. As dictionaries they take ten times the memory, so each pass over
    them makes those a block at a time."""

    def __init__(self, file: h5py.File) -> None:
        table, self._path = file["rows"], Path(file.filename)
        swept = [column_of(name) for name in hdf5.read_texts(file["swept"])]
        points = map(json.loads, hdf5.read_texts(file["points"]))
        self.points = [dict(zip(swept, point.values(), strict=True)) for point in points]
        self._notes, self._observables = hdf5.read_texts(file["notes"]), hdf5.read(table["observable"])
        self._methods = hdf5.read(table["method"]) if file.attrs["format_version"] >= _WITH_METHODS else None
        self._columns = {n: hdf5.read(table[n]) for n in ("point", "time", "at", *NUMBERS, "reliable", "note")}
        self._details = {unquote(name): hdf5.read(data) for name, data in hdf5.members(table, "details").items()}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        with hdf5.reporting_damage(self._path):  # format 1 has no checksums that would have told sooner
            for start in range(0, len(self._observables), _BLOCK_ROWS):
                yield from self._block(slice(start, start + _BLOCK_ROWS))

    def _block(self, part: slice) -> Iterator[dict[str, Any]]:
        column, details = (
            {name: _numbers(data[part]) for name, data in some.items()} for some in (self._columns, self._details)
        )
        methods = None if self._methods is None else self._methods[part].tolist()
        for index, observable in enumerate(self._observables[part].tolist()):
            row = self.points[column["point"][index]] | {"observable": observable.decode()}
            row["time"] = column["time"][index]
            if column["at"][index] is not None:
                row["at"] = _whole(column["at"][index])
            row.update({name: column[name][index] for name in NUMBERS})
            row.update(reliable=bool(column["reliable"][index]), note=self._notes[column["note"][index]])
            if methods and methods[index]:
                row["method"] = methods[index].decode()
            for name, values in details.items():
                if values[index] is not None:
                    row.setdefault(name, _whole(values[index]))
            yield row


def _number(number: float | None) -> float | None:
    return float(number) if number is not None and math.isfinite(number) else None


def _numbers(column: np.ndarray) -> list[Any]:
    return [number if math.isfinite(number) else None for number in column.tolist()]


def _whole(number: float) -> float:
    """Counts and sites are stored as doubles, but read better as integers."""
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
