"""Lists of edges from CSV or whitespace-separated files.

A row is two sites and perhaps a weight. Titles and a header may stand above the rows, and comments anywhere. Nothing
that could be an edge is ever skipped, and nothing ambiguous is guessed.
"""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcstoch.jobfile.text import read_text
from hpcstoch.jobfile.values import shown
from hpcstoch.problem.errors import InputError

_KEY = "lattice.edges"
_NUMBER = re.compile(r"[+-]?(\d{1,30}(\.\d*)?|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.000 is one or a thousand
_NETWORKX = re.compile(r"\{(?:'weight': ([^,{}]+))?\}$")
_COMMENT = re.compile(r"""(?:^\s*["']?(?:#|%|//)|\s#)(?!N/A|[A-Z/0]+[!?])""")  # but not a spreadsheet's #REF!
_INDEX = ("", "unnamed:0", "index", "id", "edge", "edgeid", "row", "no", "#")
_SOURCE = ("source", "src", "from", "i", "u", "node1", "site1")
_TARGET = ("target", "dst", "to", "j", "v", "node2", "site2")
_WEIGHT = ("weight", "w", "coupling", "j", "jij")
_LOOKALIKES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "−": "-", "–": "-"})


@dataclass(frozen=True)
class _Line:
    number: int
    text: str
    cells: list[str]


def read_edges(path: Path) -> list[list[Any]]:
    """[site, site] or [site, site, weight] for each row of the file."""
    text = read_text(_KEY, path)
    if text.startswith("%%MatrixMarket"):
        raise InputError(_KEY, f"{path.name!r} is a Matrix Market file; remove its header and its line of sizes")
    lines = _lines(text)
    start = next((index for index, line in enumerate(lines) if _looks_like_data(line.cells)), None)
    if start is None:
        raise InputError(_KEY, f"{path.name!r} has no rows of two site numbers")
    rows = lines[start:]
    width = len(rows[0].cells)
    columns = _columns(lines[start - 1].cells if start else [], rows)
    edges = []
    for row in rows:
        try:
            if len(row.cells) != width:
                raise ValueError(f"it has {len(row.cells)} columns, but line {rows[0].number} has {width}")
            if len(columns) not in (2, 3):
                raise ValueError("expected two sites and perhaps a weight; or name the columns source, target, weight")
            cells = [row.cells[column] for column in columns]
            edges.append([*map(_site, cells[:2]), *map(_weight, cells[2:])])
        except ValueError as error:
            raise InputError(_KEY, f"{path.name!r}, line {row.number}, {shown(row.text)}: {error}") from None
    return edges


def _lines(text: str) -> list[_Line]:
    """The lines that hold anything, split into cells."""
    lines = []
    for number, whole in enumerate(text.translate(_LOOKALIKES).split("\n"), 1):
        line = _COMMENT.split(whole, maxsplit=1)[0].rstrip()
        cells = _cells(_NETWORKX.sub(lambda match: match[1] or "", line))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(_Line(number, whole.strip(), cells))
    return lines


def _cells(line: str) -> list[str]:
    line = re.sub(r"^\s*[(\[](.*)[)\]],?$", r"\1", line)
    unquoted = re.sub(r'"[^"]*"', "", line)
    delimiter = next((mark for mark in ";|" if mark in unquoted), None)
    if delimiter is None and "," in unquoted and not re.search(r"\d\s+[-+\d]", unquoted):
        delimiter = ","
    if delimiter is None:
        delimiter, line = (
            ("\t", line) if re.search(r"[A-Za-z] \w.*\t|^\t[A-Za-z]", line) else (" ", " ".join(line.split()))
        )
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip().removeprefix("=").strip("'\" ") for cell in cells]


def _looks_like_data(cells: list[str]) -> bool:
    """Titles and headers start with words. A row with a slip in it must count as data, so that it is reported."""
    filled = [cell for cell in cells if cell]
    if _NUMBER.fullmatch(filled[0].replace(",", ".")):
        return True
    return len(filled) in (2, 3) and bool(_NUMBER.fullmatch(filled[1])) and len(filled[0]) <= 4 and ":" not in filled[0]


def _leading_blanks(cells: list[str]) -> int:
    return next(index for index, cell in enumerate(cells) if cell)


def _columns(header: list[str], rows: list[_Line]) -> list[int]:
    """Which columns hold the two sites and the weight."""
    blank, width = min(_leading_blanks(row.cells) for row in rows), len(rows[0].cells)
    names = [re.sub(r"[\s_]", "", name.lower()) for name in header]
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
    others = [column for column in range(blank, width) if column not in columns and names[column] not in _INDEX]
    others = [column for column in others if _NUMBER.fullmatch(rows[0].cells[column].replace(",", "."))]
    if len(columns) >= 2:
        return columns + (others if len(columns) == 2 and len(others) == 1 else [])
    return list(range(blank + (width - blank > 2 and names[blank] in _INDEX), width))


def _numbered(rows: list[_Line]) -> bool:
    return all(row.cells[0] == str(number) and '"' in row.text for number, row in enumerate(rows, 1))


def _site(cell: str) -> int:
    if _GROUPED.fullmatch(cell):
        raise ValueError(f"{cell} is ambiguous; write sites without separators or decimals")
    number = cell.replace(",", ".")
    if not _NUMBER.fullmatch(number) or not float(number).is_integer():
        raise ValueError(f"{shown(cell)} is not the number of a site")
    return int(float(number))


def _weight(cell: str) -> float:
    if "," in cell and _GROUPED.fullmatch(cell):
        raise ValueError(f"{cell} is ambiguous; write weights with a decimal point and no separators")
    if not _NUMBER.fullmatch(number := cell.replace(",", ".")):
        raise ValueError(f"{shown(cell)} is not a number")
    return float(number)
