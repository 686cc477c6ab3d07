"""What goes into a result file, as a description that any number of ranks can then write."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from hpcstoch.planning.protocol import Answer
from hpcstoch.planning.rows import Row
from hpcstoch.store import hdf5
from hpcstoch.store.archive import Archive
from hpcstoch.store.provenance import Attributes, provenance
from hpcstoch.store.records import Description, Entry, Location
from hpcstoch.store.results import NUMBERS

PIECE_BYTES = 1 << 23  # about the most that a rank holds at a time


class Piece(NamedTuple):
    """Consecutive entries of a dataset, from `start`: whole records, or the named array of each."""

    start: int
    sources: list[tuple[Location, str | None]]


class Copied(NamedTuple):
    """A dataset that is copied from records piece by piece, and never held in memory."""

    shape: tuple[int, ...]
    dtype: str
    pieces: list[Piece]


@dataclass
class Contents:
    attributes: Attributes
    tables: dict[str, np.ndarray] = field(default_factory=dict)
    copied: dict[str, Copied] = field(default_factory=dict)

    @property
    def bytes(self) -> int:
        copied = sum(math.prod(data.shape) * np.dtype(data.dtype).itemsize for data in self.copied.values())
        return copied + sum(table.nbytes for table in self.tables.values())


def result_contents(
    settings: Mapping[str, Any],
    points: Sequence[Mapping[str, Any]],
    answers: Sequence[Answer],
    failures: Sequence[Description],
    archive: Archive,
    attributes: Attributes,
) -> Contents:
    """The contents for one answer at each sweep point. Every finished unit is kept, whether or not it is used now."""
    contents = Contents({**provenance("result"), **attributes})
    contents.tables["job"] = hdf5.text(json.dumps(settings))
    contents.tables["swept"] = hdf5.texts(points[0])
    contents.tables["points"] = hdf5.texts(json.dumps(dict(point)) for point in points)
    contents.tables["rows/point"] = np.repeat(np.arange(len(answers)), [len(answer.rows) for answer in answers])
    contents.tables.update(_row_tables([row for answer in answers for row in answer.rows]))
    for name in ("key", "label", "traceback"):
        contents.tables[f"failures/{name}"] = hdf5.texts(getattr(failure, name) for failure in failures)
    _add_units(contents, sorted(archive.finished.values(), key=lambda entry: entry.location))
    for point, answer in enumerate(answers):
        for name, parts in answer.samples.items():
            if parts:
                contents.copied[f"samples/{point}/{_escaped(name)}"] = _samples(parts, archive)
    return contents


def _row_tables(rows: list[Row]) -> dict[str, np.ndarray]:
    notes = {note: index for index, note in enumerate(dict.fromkeys(row.note for row in rows))}
    history = np.array([(index, *run) for index, row in enumerate(rows) for run in row.history], float).reshape(-1, 4)
    tables = {
        "notes": hdf5.texts(notes),
        "rows/note": np.array([notes[row.note] for row in rows], np.int64),
        "rows/observable": hdf5.texts(row.observable for row in rows),
        "rows/reliable": np.array([row.reliable for row in rows], np.uint8),
        "history/row": history[:, 0].astype(np.int64),
    }
    for column, name in enumerate(("chi", "steps", "estimate"), start=1):
        tables[f"history/{name}"] = history[:, column].copy()
    for name in ("time", "at", *NUMBERS):
        tables[f"rows/{name}"] = np.array([getattr(row, name) for row in rows], float)  # None becomes NaN
    for name in sorted({name for row in rows for name in row.details}):
        tables[f"rows/details/{_escaped(name)}"] = np.array([row.details.get(name) for row in rows], float)
    return tables


def _add_units(contents: Contents, entries: list[Entry]) -> None:
    for name in ("key", "label"):
        contents.tables[f"units/{name}"] = hdf5.texts(getattr(entry.description, name) for entry in entries)
    for name, dtype in (("cost", "f8"), ("seconds", "f8"), ("rank", "i8")):
        contents.tables[f"units/{name}"] = np.array([getattr(entry.description, name) for entry in entries], dtype)
    lengths = np.array([entry.location.length for entry in entries], np.int64)
    contents.tables["units/length"] = lengths
    contents.tables["units/offset"] = np.cumsum(lengths) - lengths
    runs = ((location, None, location.length) for location in _joined(entry.location for entry in entries))
    contents.copied["units/records"] = Copied((int(lengths.sum()),), "u1", _pieces(runs))


def _joined(locations: Iterable[Location]) -> list[Location]:
    """Records that follow each other in a file are read as one."""
    runs: list[Location] = []
    for location in locations:
        last = runs[-1] if runs else None
        follows = last and last.path == location.path and last.offset + last.length == location.offset
        if last and follows and last.length < PIECE_BYTES:
            runs[-1] = last._replace(length=last.length + location.length)
        else:
            runs.append(location)
    return runs


def _samples(parts: Sequence[tuple[str, str]], archive: Archive) -> Copied:
    sources = []
    for key, name in parts:
        description, location = archive.finished[key]
        dtype, shape = next((dtype, shape) for other, dtype, shape in description.arrays if other == name)
        sources.append((location, name, shape[0]))
    return Copied((sum(count for *_, count in sources), *shape[1:]), dtype, _pieces(sources))


def _pieces(sources: Iterable[tuple[Location, str | None, int]]) -> list[Piece]:
    """Group (record, array, number of entries) into pieces of bounded size."""
    pieces: list[Piece] = []
    start, held = 0, PIECE_BYTES
    for location, name, count in sources:
        if held >= PIECE_BYTES:
            pieces.append(Piece(start, []))
            held = 0
        pieces[-1].sources.append((location, name))
        start, held = start + count, held + location.length
    return pieces


def _escaped(name: str) -> str:
    """A name that HDF5 cannot take for a path."""
    return quote(name, safe=" ") if name.strip(".") else name.replace(".", "%2E")
