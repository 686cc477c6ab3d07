"""Rows in columns, on their way from the plans to the result file. Memory does not grow with their number."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcstoch.planning.rows import Row
from hpcstoch.store.files import saving

COLUMNS = ("time", "at", "value", "error", "log_value", "log_error", "reliable")
BLOCK_ROWS = 1 << 15  # a block is then a few MB
_MEMORY_BYTES = 1 << 26  # beyond this, blocks wait in a nameless file


class RowBlock(NamedTuple):
    """Consecutive rows of one sweep point. Null is NaN."""

    observables: list[str]
    notes: list[str]
    details: list[str]
    table: np.ndarray  # (rows, ...): the indices into `observables` and `notes`, then COLUMNS, then the details
    history: np.ndarray  # (runs, 4): the row within this block, chi, steps, estimate


def packed(rows: Iterable[Row]) -> Iterator[RowBlock]:
    remaining, numbers = iter(rows), attrgetter(*COLUMNS)
    while some := list(islice(remaining, BLOCK_ROWS)):
        observables, notes = numbered(row.observable for row in some), numbered(row.note for row in some)
        details = sorted({name for row in some for name in row.details})
        table = [(observables[r.observable], notes[r.note], *numbers(r), *map(r.details.get, details)) for r in some]
        history = np.array([(index, *run) for index, row in enumerate(some) for run in row.history], float)
        yield RowBlock(list(observables), list(notes), details, np.array(table, float), history.reshape(-1, 4))


class RowSpool:
    """Takes sweep points in any order, and gives their blocks back in the order of the sweep."""

    def __init__(self, folder: Path) -> None:
        self.rows = self.runs = 0
        self.observables: set[str] = set()
        self.notes: set[str] = set()
        self.details: set[str] = set()
        self.flagged = 0
        self.first_flagged: tuple[int, str, str] | None = None  # its sweep point, observable and note
        self._folder = folder
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, dir=str(folder))  # noqa: SIM115  (`close` closes it)
        self._offsets: dict[int, list[int]] = {}

    def add(self, point: int, blocks: Iterable[RowBlock]) -> None:
        """If making the blocks raises, the point is not added."""
        offsets, rows, runs, flagged, first = [], 0, 0, 0, None
        for block in blocks:
            with saving(self._folder):
                offsets.append(self._file.tell())
                pickle.dump(block, self._file, pickle.HIGHEST_PROTOCOL)
            rows, runs = rows + len(block.table), runs + len(block.history)
            self.observables.update(block.observables)
            self.notes.update(block.notes)
            self.details.update(block.details)
            doubtful = block.table[block.table[:, 2 + COLUMNS.index("reliable")] == 0]
            flagged += len(doubtful)
            if len(doubtful) and not first:
                first = point, block.observables[int(doubtful[0, 0])], block.notes[int(doubtful[0, 1])]
        self._offsets[point] = offsets
        self.rows, self.runs, self.flagged = self.rows + rows, self.runs + runs, self.flagged + flagged
        self.first_flagged = min(filter(None, (self.first_flagged, first)), default=None)

    def blocks(self) -> Iterator[tuple[int, RowBlock]]:
        """Call it once all points are added."""
        for point, offsets in sorted(self._offsets.items()):
            for offset in offsets:
                self._file.seek(offset)
                yield point, pickle.load(self._file)

    def close(self) -> None:
        with saving(self._folder):
            self._file.close()


def numbered(texts: Iterable[str]) -> dict[str, int]:
    return {text: index for index, text in enumerate(dict.fromkeys(texts))}
