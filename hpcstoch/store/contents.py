"""What goes into a result file, as a description that any number of ranks can then write."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from hpcstoch.planning.protocol import Samples
from hpcstoch.store import hdf5, records
from hpcstoch.store.archive import Archive
from hpcstoch.store.provenance import Attributes, provenance
from hpcstoch.store.records import Description, Location
from hpcstoch.store.results import SPARE_JOB
from hpcstoch.store.spool import BLOCK_ROWS, COLUMNS, RowBlock, RowSpool, numbered

PIECE_BYTES = 1 << 23  # about the most that a rank holds at a time
_HISTORY = ("row", "chi", "steps", "estimate")


class Piece(NamedTuple):
    """Consecutive entries of a dataset, from `start`: whole records, or the named array of each."""

    start: int
    sources: list[tuple[Location, str | None]]


class Copied(NamedTuple):
    """A dataset that is copied from records piece by piece, and never held in memory."""

    shape: tuple[int, ...]
    dtype: str
    pieces: list[Piece]


Layout = dict[str, tuple[tuple[int, ...], Any]]  # the shape and the dtype of each dataset
Columns = dict[str, np.ndarray]


@dataclass
class Contents:
    attributes: Attributes
    tables: Columns = field(default_factory=dict)  # small enough to hold
    copied: dict[str, Copied] = field(default_factory=dict)
    streamed: Layout = field(default_factory=dict)
    stream: Callable[[], Iterable[Columns]] = tuple  # gives the next entries of the streamed datasets, again and again

    @property
    def layout(self) -> Layout:
        tables: Layout = {name: (table.shape, table.dtype) for name, table in self.tables.items()}
        return tables | self.streamed | {name: (data.shape, data.dtype) for name, data in self.copied.items()}

    @property
    def bytes(self) -> int:
        return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in self.layout.values())


def result_contents(
    settings: Mapping[str, Any],
    points: Sequence[Mapping[str, Any]],
    rows: RowSpool,
    samples: Mapping[int, Samples],
    failures: Sequence[Description],
    archive: Archive,
    attributes: Attributes,
) -> Contents:
    """Every finished unit is kept, whether or not the job uses it now. `samples` is by sweep point."""
    contents, job = Contents({**provenance("result"), **attributes}), json.dumps(settings)
    spare = records.encode(Description(SPARE_JOB, "", 0.0, 0.0, 0), {"json": np.frombuffer(job.encode(), np.uint8)})
    contents.tables[SPARE_JOB] = np.frombuffer(spare, np.uint8)
    contents.tables["swept"] = hdf5.texts(points[0])
    contents.tables["points"] = hdf5.texts(json.dumps(dict(point)) for point in points)
    _add_rows(contents, rows)
    contents.tables["job"] = hdf5.text(job)
    for name in ("key", "label", "traceback"):
        contents.tables[f"failures/{name}"] = hdf5.texts(getattr(failure, name) for failure in failures)
    _add_units(contents, archive)
    for point, named in sorted(samples.items()):
        for name, parts in named.items():
            if parts:
                contents.copied[f"samples/{point}/{_escaped(name)}"] = _samples(parts, archive)
    return contents


def _add_rows(contents: Contents, spool: RowSpool) -> None:
    observables, notes, details = map(sorted, (spool.observables, spool.notes, spool.details))
    contents.tables["notes"] = hdf5.texts(notes)
    names = hdf5.texts(observables)
    columns = ["point", "observable", "note", *COLUMNS, *(f"details/{_escaped(name)}" for name in details)]
    dtypes = {"point": "i8", "row": "i8", "observable": names.dtype, "note": "i8", "reliable": "u1"}
    contents.streamed |= {f"rows/{name}": ((spool.rows,), dtypes.get(name, "f8")) for name in columns}
    contents.streamed |= {f"history/{name}": ((spool.runs,), dtypes.get(name, "f8")) for name in _HISTORY}
    observable_number, note_number, detail_number = map(numbered, (observables, notes, details))
    fixed = 3 + len(COLUMNS)  # the columns before the details

    def widened(point: int, block: RowBlock) -> np.ndarray:
        """The block's table with the columns and the numbering of the whole result."""
        table = np.full((len(block.table), len(columns)), np.nan)
        table[:, 0] = point
        table[:, 1] = np.array([observable_number[name] for name in block.observables])[block.table[:, 0].astype(int)]
        table[:, 2] = np.array([note_number[note] for note in block.notes])[block.table[:, 1].astype(int)]
        table[:, [*range(3, fixed), *(fixed + detail_number[name] for name in block.details)]] = block.table[:, 2:]
        return table

    def stream() -> Iterator[Columns]:
        tables, histories, rows, written = [], [], 0, 0
        for point, block in spool.blocks():
            tables.append(widened(point, block))
            histories.append(block.history + np.array([rows, 0, 0, 0]))
            rows += len(block.table)
            if rows - written >= BLOCK_ROWS or rows == spool.rows:
                some = dict(zip((f"rows/{name}" for name in columns), np.concatenate(tables).T, strict=True))
                some["rows/observable"] = names[some["rows/observable"].astype(int)]
                yield some | dict(zip((f"history/{n}" for n in _HISTORY), np.concatenate(histories).T, strict=True))
                tables, histories, written = [], [], rows

    contents.stream = stream


def _add_units(contents: Contents, archive: Archive) -> None:
    entries = sorted(archive.finished.values(), key=lambda entry: entry.location)
    parts = [records.unit_columns(entries), *(bundle.columns for bundle in archive.bundles)]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    columns["offset"] = np.cumsum(columns["length"]) - columns["length"]
    for name, column in columns.items():
        contents.tables[f"units/{name}"] = hdf5.as_texts(column) if column.dtype.kind == "S" else column
    locations = _joined(saved.location for some in (entries, archive.bundles) for saved in some)
    runs = ((location, None, location.length) for location in locations)
    contents.copied["units/records"] = Copied((int(columns["length"].sum()),), "u1", _pieces(runs))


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
