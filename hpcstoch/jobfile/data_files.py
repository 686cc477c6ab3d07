"""Columns of numbers and lists of edges from files, as spreadsheets and scripts save them.

Titles and a header may stand above the rows, and comments anywhere. No row that could hold data is skipped, and
nothing ambiguous is guessed.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcstoch.jobfile.table import Table
from hpcstoch.jobfile.text import GROUPED, TextLine, is_number, number_in, read_text, split_lines
from hpcstoch.jobfile.values import listed, shown, suggestion
from hpcstoch.model.refusals import InputError

_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|#.*[!?]|[\d.．]+", re.IGNORECASE)  # what stands in for a number
_ROW_NUMBERS = ("", "unnamed:0", "index", "id", "site", "edge", "node", "row", "no", "#", "i", "n")
_EDGES = "lattice.edges"
_EDGE_NUMBERS = ("", "unnamed:0", "index", "id", "edge", "edgeid", "row", "no", "#")
_SOURCE = ("source", "src", "from", "i", "u", "node1", "site1")
_TARGET = ("target", "dst", "to", "j", "v", "node2", "site2")
_WEIGHT = ("weight", "w", "coupling", "j", "jij")


class NotRead(Exception):
    """A file is needed where only what has been read before may be used."""


@dataclass
class DataFiles:
    """The edges and columns that a job reads. A stored job holds them in tables, and needs the files no more."""

    settings: Mapping[str, Any]
    folder: Path | None = None  # without one, no file is opened
    columns: dict[str, dict[str, list[float]]] = field(default_factory=dict)  # those used, by file and then by column
    edge_lists: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._stored = Table("value_files", self.settings.get("value_files", {}))
        self.edge_lists |= Table("edge_files", self.settings.get("edge_files", {})).given

    def __reduce__(self) -> Any:
        """Another rank might find another file under the same name."""
        return DataFiles, (self.settings, None, self.columns, self.edge_lists)

    def located(self, file: str) -> Path:
        if self.folder is None:
            raise NotRead(file)
        return self.folder / os.path.expanduser(file.replace("\0", ""))

    def column(self, key: str, file: str, column: str | int | None) -> list[float]:
        name = "only column" if column is None else f"column {shown(column)}"
        columns = self.columns.setdefault(file, {})
        if name not in columns:
            stored = self._stored.table(file, {})
            columns[name] = stored.get(name, listed) if name in stored else read_column(key, self.located(file), column)
        return columns[name]

    def edges(self, file: str) -> list[Any]:
        if file not in self.edge_lists:
            self.edge_lists[file] = read_edges(self.located(file))
        return listed("edge_files", self.edge_lists[file])


def read_column(key: str, path: Path, column: str | int | None) -> list[float]:
    """`column` is a heading, or a number from 1. Without it the file must have one column, or row numbers and one."""
    lines = split_lines(read_text(f"{key}.file", path))
    start = next((index for index, line in enumerate(lines) if _holds_values(line, lines[index + 1 :])), None)
    if start is None:
        raise InputError(f"{key}.file", f"{path.name!r} has no rows of numbers")
    above = [line.cells for line in reversed(lines[:start])]  # a row of units may stand below the header
    naming = [cells for cells in above if isinstance(column, str) and _folded(column) in map(_folded, cells)]
    header, rows = next(iter(naming or above), []), lines[start:]
    named = len([name for name in header if name])
    if all(re.fullmatch(r'"?[-+−]?\d+(,\d+([eE][-+]?\d+)?)?"?', row.text) for row in rows) and len(header) <= 1:
        if not named and column is None and _counts_up(rows, 0) and all(len(row.cells) == 2 for row in rows):
            raise InputError(f"{key}.file", f"{path.name!r}: {rows[0].text} may be one number or two; add a header")
        if named or not isinstance(column, int):  # one column, with decimal commas
            rows = [TextLine(row.number, row.text, [row.text.strip('"').replace("−", "-")]) for row in rows]
    if len(rows) == 1 and column is None and not named:  # all values in one row
        rows = [TextLine(rows[0].number, rows[0].text, [cell]) for cell in rows[0].cells if cell]
    width = max(len(row.cells) for row in rows)
    if len(header) == width - 1 > 0 and _counts_up(rows, 0) and '"' in rows[0].text:
        header = ["", *header]  # R gives its column of row numbers no heading
    index = _index(key, path, header, rows, column)
    numbers = []
    for row in rows:
        try:
            if len(row.cells) > max(len(header), len(rows[0].cells)):
                raise ValueError(f"it has {len(row.cells)} columns, more than line {rows[0].number}")
            if re.fullmatch(r"\([^,;]*\)", row.text):
                raise ValueError("brackets may mean a negative number; write it with a minus sign")
            numbers.append(number_in(row.cells[index] if index < len(row.cells) else ""))
        except ValueError as error:
            raise InputError(f"{key}.file", f"{path.name!r}, line {row.number}, {shown(row.text)}: {error}") from None
    return numbers


def _holds_values(line: TextLine, later: list[TextLine]) -> bool:
    """Titles and headers have words where the rows below them have numbers. A row with a slip in it is data."""
    numeric = [index for index, cell in enumerate(line.cells) if is_number(cell) or _MISSING.fullmatch(cell)]
    if not numeric or line.cells[0].endswith(":"):
        return False
    last = later[-1].cells if later else line.cells
    return numeric[0] == 0 or set(numeric) >= {index for index, cell in enumerate(last) if is_number(cell)}


def _index(key: str, path: Path, header: list[str], rows: list[TextLine], column: str | int | None) -> int:
    width, names = max(len(row.cells) for row in rows), [_folded(name) for name in header]
    if isinstance(column, int):
        if column > width:
            raise InputError(f"{key}.column", f"is {column}, but {path.name!r} has {width} columns")
        return column - 1
    if column is not None:
        found = [index for index, name in enumerate(header) if name == column]
        found = found or [index for index, name in enumerate(names) if name == _folded(column)]
        if len(found) == 1:
            return found[0]
        hint = suggestion(column, filter(None, header)) if header else "it has no header, so give the column's number"
        cause = f"has {len(found)} columns named {shown(column)}" if found else f"has no column {shown(column)}; {hint}"
        raise InputError(f"{key}.column", f"{path.name!r} {cause}")
    numeric = [index for index in range(width) if any(is_number("".join(row.cells[index : index + 1])) for row in rows)]
    first = numeric[0]
    if len(numeric) > 1 and _counts_up(rows, first) and (len(names) != width or names[first] in _ROW_NUMBERS):
        numeric = numeric[1:]
    if len(numeric) > 1:
        choices = ", ".join(shown(header[index]) if len(header) == width else str(index + 1) for index in numeric)
        raise InputError(f"{key}.column", f"missing, and {path.name!r} has several columns of numbers: {choices}")
    return numeric[0]


def _counts_up(rows: list[TextLine], index: int) -> bool:
    cells = ["".join(row.cells[index : index + 1]) for row in rows]
    return len(rows) > 1 and any(cells == [str(n) for n in range(first, first + len(rows))] for first in (0, 1))


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", name.lower())


def read_edges(path: Path) -> list[list[Any]]:
    """[site, site] or [site, site, weight] for each row of the file."""
    text = read_text(_EDGES, path)
    if text.startswith("%%MatrixMarket"):
        raise InputError(_EDGES, f"{path.name!r} is a Matrix Market file; remove its header and its line of sizes")
    lines = split_lines(text)
    start = next((index for index, line in enumerate(lines) if _is_edge(line.cells)), None)
    if start is None:
        raise InputError(_EDGES, f"{path.name!r} has no rows of two site numbers")
    rows = lines[start:]
    width = len(rows[0].cells)
    columns = _edge_columns(lines[start - 1].cells if start else [], rows)
    edges = []
    for row in rows:
        try:
            if len(row.cells) != width:
                raise ValueError(f"it has {len(row.cells)} columns, but line {rows[0].number} has {width}")
            if len(columns) not in (2, 3):
                raise ValueError("expected two sites and perhaps a weight; or name the columns source, target, weight")
            cells = [row.cells[column] for column in columns]
            edges.append([*map(_site, cells[:2]), *map(number_in, cells[2:])])
        except ValueError as error:
            raise InputError(_EDGES, f"{path.name!r}, line {row.number}, {shown(row.text)}: {error}") from None
    return edges


def _is_edge(cells: list[str]) -> bool:
    """Titles and headers start with words. A row with a slip in it must count as data, so that it is reported."""
    filled = [cell for cell in cells if cell]
    if is_number(filled[0]):
        return True
    return len(filled) in (2, 3) and is_number(filled[1]) and len(filled[0]) <= 4 and ":" not in filled[0]


def _leading_blanks(cells: list[str]) -> int:
    return next(index for index, cell in enumerate(cells) if cell)


def _edge_columns(header: list[str], rows: list[TextLine]) -> list[int]:
    """Which columns hold the two sites and the weight."""
    blank, width = min(_leading_blanks(row.cells) for row in rows), len(rows[0].cells)
    names = [_folded(name) for name in header]
    if len(names) == width - 1 > 1 and names[0] in _SOURCE and _numbered(rows):
        names.insert(0, "")  # R gives its column of row numbers no heading
    if len(names) != width:
        return list(range(blank, width))
    columns: list[int] = []
    for known in (_SOURCE, _TARGET, _WEIGHT):
        found = [names.index(name) for name in known if name in names]
        found += [column for column, name in enumerate(names) if name in known]
        columns += [column for column in found if column not in columns][:1]
        if len(columns) < (1 if known is _SOURCE else 2):
            break
    others = [column for column in range(blank, width) if column not in columns and names[column] not in _EDGE_NUMBERS]
    others = [column for column in others if is_number(rows[0].cells[column])]
    if len(columns) >= 2:
        return columns + (others if len(columns) == 2 and len(others) == 1 else [])
    return list(range(blank + (width - blank > 2 and names[blank] in _EDGE_NUMBERS), width))


def _numbered(rows: list[TextLine]) -> bool:
    return all(row.cells[0] == str(number) and '"' in row.text for number, row in enumerate(rows, 1))


def _site(cell: str) -> int:
    if GROUPED.fullmatch(cell):
        raise ValueError(f"{cell} is ambiguous; write sites without separators or decimals")
    number = cell.replace(",", ".")
    if not is_number(number) or not float(number).is_integer():
        raise ValueError(f"{shown(cell)} is not the number of a site")
    return int(float(number))
