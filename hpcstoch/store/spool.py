"""Rows in columns, on their way from the plans to the result file. Memory does not grow with their number."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcstoch.planning.rows import Row
from hpcstoch.store.files import saving

Numbering = dict[str, int]
TEXTS = ("observable", "note", "method")
COLUMNS = ("time", "at", "value", "error", "log_value", "log_error", "reliable")
BLOCK_ROWS = 1 << 15  # a block is then a few MB
_RUN_BYTES = 4 * 8  # in a block's history
_MEMORY_BYTES = 1 << 26  # beyond this, blocks wait in a nameless file


class RowBlock(NamedTuple):
    """Consecutive rows of one sweep point, as doubles. Null is NaN."""

    rows: int
    texts: dict[str, list[str]]  # the distinct values of each of TEXTS
    details: list[str]
    table: bytes  # (rows, ...): the indices into `texts`, then COLUMNS, then the details
    history: bytes  # (runs, 4): the row within this block, chi, steps, estimate
    flagged: int
    first_flagged: tuple[str, str] | None  # its observable and note


def packed(rows: Iterable[Row]) -> Iterator[RowBlock]:
    remaining, numbers = iter(rows), attrgetter(*COLUMNS)
    while some := list(islice(remaining, BLOCK_ROWS)):
        texts = {column: numbered(map(attrgetter(column), some)) for column in TEXTS}
        indices = zip(*([texts[column][getattr(row, column)] for row in some] for column in TEXTS), strict=True)
        details = sorted({name for row in some for name in row.details})
        table = [(*own, *numbers(row), *map(row.details.get, details)) for own, row in zip(indices, some, strict=True)]
        history = [(index, *run) for index, row in enumerate(some) for run in row.history]
        flagged = [(row.observable, row.note) for row in some if not row.reliable]
        data = np.array(table, float).tobytes(), np.array(history, float).tobytes()
        distinct = {column: list(numbering) for column, numbering in texts.items()}
        yield RowBlock(len(some), distinct, details, *data, len(flagged), next(iter(flagged), None))


class RowSpool:
    """Takes sweep points in any order, and gives their blocks back in the order of the sweep."""

    def __init__(self, folder: Path) -> None:
        self.rows = self.runs = 0
        self.texts: dict[str, set[str]] = {column: set() for column in TEXTS}
        self.details: set[str] = set()
        self.flagged = 0
        self.first_flagged: tuple[int, str, str] | None = None  # its sweep point, observable and note
        self._folder = folder
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, dir=str(folder))  # noqa: SIM115  (`close` closes it)
        self._places: dict[int, list[tuple[int, int]]] = {}  # the offset and the length of each point's blocks

    def add(self, point: int, blocks: Iterable[RowBlock]) -> None:
        """If making the blocks raises, the point is not added."""
        places, rows, runs, flagged, first = [], 0, 0, 0, None
        for block in blocks:
            with saving(self._folder):
                places.append((self._file.tell(), self._file.write(pickle.dumps(tuple(block)))))
            rows, runs, flagged = rows + block.rows, runs + len(block.history) // _RUN_BYTES, flagged + block.flagged
            for column, texts in block.texts.items():
                self.texts[column].update(texts)
            self.details.update(block.details)
            first = first or (block.first_flagged and (point, *block.first_flagged))
        self._places[point] = places
        self.rows, self.runs, self.flagged = self.rows + rows, self.runs + runs, self.flagged + flagged
        if first:
            self.first_flagged = min(first, self.first_flagged or first)

    def tables(self, texts: dict[str, Numbering], details: Numbering) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Call it once all points are added, with the numbers to give to all texts and details.

        Gives a few MB at a time: a table whose columns are the point and then those of a block, and its history.
        """
        points, blocks, first, rows = [], [], 0, 0
        for point in sorted(self._places):
            for offset, length in self._places[point]:
                self._file.seek(offset)
                points.append(point)
                blocks.append(RowBlock._make(pickle.loads(self._file.read(length))))
                rows += blocks[-1].rows
                if rows - first >= BLOCK_ROWS or rows == self.rows:
                    yield _joined(points, blocks, first, texts, details)
                    points, blocks, first = [], [], rows

    def close(self) -> None:
        with saving(self._folder):
            self._file.close()


def _joined(
    points: list[int], blocks: list[RowBlock], first: int, texts: dict[str, Numbering], details: Numbering
) -> tuple[np.ndarray, np.ndarray]:
    """Many blocks are joined at once, since a point may have only one row. `first` is the number of their first."""
    counts = [block.rows for block in blocks]
    fixed = 1 + len(TEXTS) + len(COLUMNS)
    start = 0
    table = np.full((sum(counts), fixed + len(details)), np.nan)
    table[:, 0] = np.repeat(points, counts)
    for names, alike in groupby(blocks, attrgetter("details")):
        columns = [*range(1, fixed), *(fixed + details[name] for name in names)]
        part = np.frombuffer(b"".join(block.table for block in alike)).reshape(-1, len(columns))
        table[start : start + len(part), columns] = part
        start += len(part)
    for index, column in enumerate(TEXTS, start=1):
        numbers = np.array([texts[column][text] for block in blocks for text in block.texts[column]])
        offsets = np.repeat(_starts(len(block.texts[column]) for block in blocks), counts)
        table[:, index] = numbers[table[:, index].astype(int) + offsets]
    history = np.frombuffer(b"".join(block.history for block in blocks)).reshape(-1, 4).copy()
    history[:, 0] += first + np.repeat(_starts(counts), [len(block.history) // _RUN_BYTES for block in blocks])
    return table, history


def _starts(lengths: Iterable[int]) -> np.ndarray:
    return np.cumsum([0, *lengths])[:-1]


def numbered(texts: Iterable[str]) -> Numbering:
    return {text: index for index, text in enumerate(dict.fromkeys(texts))}
