"""What goes into a result file, as a description that any number of ranks can then write."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from hpcstoch.jobfile import Job
from hpcstoch.planning.protocol import Parts, Samples, StateArray
from hpcstoch.store import hdf5, records
from hpcstoch.store.archive import Archive
from hpcstoch.store.hdf5 import Attributes, provenance
from hpcstoch.store.records import PIECE_BYTES, Bundle, Description, Location, Stored
from hpcstoch.store.results import SPARE_JOB
from hpcstoch.store.spool import COLUMNS, TEXTS, RowSpool, numbered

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


Shapes = dict[str, tuple[tuple[int, ...], Any]]  # the shape and the dtype of each dataset
Columns = dict[str, np.ndarray]


@dataclass
class Contents:
    attributes: Attributes
    tables: Columns = field(default_factory=dict)  # small enough to hold
    copied: dict[str, Copied] = field(default_factory=dict)
    streamed: Shapes = field(default_factory=dict)
    stream: Callable[[], Iterable[Columns]] = tuple  # gives the next entries of the streamed datasets, again and again

    @property
    def layout(self) -> Shapes:
        tables: Shapes = {name: (table.shape, table.dtype) for name, table in self.tables.items()}
        return tables | self.streamed | {name: (data.shape, data.dtype) for name, data in self.copied.items()}

    @property
    def bytes(self) -> int:
        return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in self.layout.values())


def result_contents(
    job: Job,
    rows: RowSpool,
    samples: Mapping[int, Samples],
    failures: Sequence[Description],
    archive: Archive,
    used: Set[str],
    attributes: Attributes,
) -> Contents:
    """`samples` is by sweep point, and `used` has the keys of the units that the plans asked for."""
    contents, settings = Contents({**provenance("result"), **attributes}), json.dumps(job.settings)
    spare = records.encode(
        Description(SPARE_JOB, "", 0.0, 0.0, 0), {"json": np.frombuffer(settings.encode(), np.uint8)}
    )
    contents.tables[SPARE_JOB] = np.frombuffer(spare, np.uint8)
    contents.tables["swept"] = hdf5.texts(json.loads(job.labels[0]))
    contents.tables["points"] = hdf5.texts(job.labels)
    _add_rows(contents, rows, np.array(job.parts.owners))
    contents.tables["job"] = hdf5.text(settings)
    for name in ("key", "label", "traceback"):
        contents.tables[f"failures/{name}"] = hdf5.texts(getattr(failure, name) for failure in failures)
    _add_units(contents, archive.worth_keeping(used), archive.bundles)
    _add_samples(contents, samples, archive)
    return contents


def _add_rows(contents: Contents, spool: RowSpool, owners: np.ndarray) -> None:
    numberings = {column: numbered(sorted(texts)) for column, texts in spool.texts.items()}
    details = numbered(sorted(spool.details))
    contents.tables["notes"] = hdf5.texts(numberings["note"])
    spelled_out = {column: hdf5.texts(numberings[column]) for column in ("observable", "method")}
    columns = ["point", *TEXTS, *COLUMNS, *(f"details/{_escaped(name)}" for name in details)]
    dtypes: dict[str, Any] = {"point": "i8", "row": "i8", "note": "i8", "reliable": "u1"}
    dtypes |= {column: texts.dtype for column, texts in spelled_out.items()}
    contents.streamed |= {f"rows/{name}": ((spool.rows,), dtypes.get(name, "f8")) for name in columns}
    contents.streamed |= {f"history/{name}": ((spool.runs,), dtypes.get(name, "f8")) for name in _HISTORY}

    def stream() -> Iterator[Columns]:
        for table, history in spool.tables(numberings, details):
            some = dict(zip((f"rows/{name}" for name in columns), table.T, strict=True))
            for column, values in {"point": owners, **spelled_out}.items():
                some[f"rows/{column}"] = values[some[f"rows/{column}"].astype(int)]
            yield some | dict(zip((f"history/{name}" for name in _HISTORY), history.T, strict=True))

    contents.stream = stream


def _add_samples(contents: Contents, samples: Mapping[int, Samples], archive: Archive) -> None:
    dimensions: dict[int, dict[str, tuple[str, ...]]] = {}
    for point, named in sorted(samples.items()):
        for name, kept in named.items():
            if isinstance(kept, StateArray):
                dimensions.setdefault(point, {})[name] = kept.dimensions
            if parts := kept.parts if isinstance(kept, StateArray) else kept:
                contents.copied[f"samples/{point}/{_escaped(name)}"] = _samples(parts, archive)
    contents.tables["dimensions"] = hdf5.text(json.dumps(dimensions))


def _add_units(contents: Contents, entries: list[Stored], bundles: list[Bundle]) -> None:
    entries.sort(key=lambda entry: (str(entry.location.path), entry.location.offset))
    locations, columns = Bundle.joined([Bundle.of(entries), *bundles])
    columns["offset"] = np.cumsum(columns["length"]) - columns["length"]
    for name, column in columns.items():
        contents.tables[f"units/{name}"] = hdf5.as_texts(column) if column.dtype.kind == "S" else column
    runs = ((location, None, location.length) for location in locations)
    contents.copied["units/records"] = Copied((int(columns["length"].sum()),), "u1", _pieces(runs))


def _samples(parts: Parts, archive: Archive) -> Copied:
    sources = []
    for key, name in parts:
        description, location = archive.finished[key]
        dtype, shape = next((dtype, shape) for other, dtype, shape in description.arrays if other == name)
        sources.append((location, name, shape[0] if shape else 1))
    joined = (sum(count for *_, count in sources), *shape[1:]) if shape else ()
    return Copied(joined, dtype, _pieces(sources))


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
