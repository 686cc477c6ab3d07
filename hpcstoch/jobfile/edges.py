"""Lists of edges from CSV or whitespace-separated files.

A row is two sites and perhaps a weight. Titles and a header may stand above the rows, and comments anywhere. Nothing
that could be an edge is ever skipped, and nothing ambiguous is guessed.
"""

import re
from pathlib import Path
from typing import Any

from hpcstoch.jobfile.text import GROUPED, TextLine, is_number, number_in, read_text, split_lines
from hpcstoch.jobfile.values import shown
from hpcstoch.problem.errors import InputError

_KEY = "lattice.edges"
_INDEX = ("", "unnamed:0", "index", "id", "edge", "edgeid", "row", "no", "#")
_SOURCE = ("source", "src", "from", "i", "u", "node1", "site1")
_TARGET = ("target", "dst", "to", "j", "v", "node2", "site2")
_WEIGHT = ("weight", "w", "coupling", "j", "jij")


def read_edges(path: Path) -> list[list[Any]]:
    """[site, site] or [site, site, weight] for each row of the file."""
    text = read_text(_KEY, path)
    if text.startswith("%%MatrixMarket"):
        raise InputError(_KEY, f"{path.name!r} is a Matrix Market file; remove its header and its line of sizes")
    lines = split_lines(text)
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
            edges.append([*map(_site, cells[:2]), *map(number_in, cells[2:])])
        except ValueError as error:
            raise InputError(_KEY, f"{path.name!r}, line {row.number}, {shown(row.text)}: {error}") from None
    return edges


def _looks_like_data(cells: list[str]) -> bool:
    """Titles and headers start with words. A row with a slip in it must count as data, so that it is reported."""
    filled = [cell for cell in cells if cell]
    if is_number(filled[0]):
        return True
    return len(filled) in (2, 3) and is_number(filled[1]) and len(filled[0]) <= 4 and ":" not in filled[0]


def _leading_blanks(cells: list[str]) -> int:
    return next(index for index, cell in enumerate(cells) if cell)


def _columns(header: list[str], rows: list[TextLine]) -> list[int]:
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
    others = [column for column in others if is_number(rows[0].cells[column])]
    if len(columns) >= 2:
        return columns + (others if len(columns) == 2 and len(others) == 1 else [])
    return list(range(blank + (width - blank > 2 and names[blank] in _INDEX), width))


def _numbered(rows: list[TextLine]) -> bool:
    return all(row.cells[0] == str(number) and '"' in row.text for number, row in enumerate(rows, 1))


def _site(cell: str) -> int:
    if GROUPED.fullmatch(cell):
        raise ValueError(f"{cell} is ambiguous; write sites without separators or decimals")
    number = cell.replace(",", ".")
    if not is_number(number) or not float(number).is_integer():
        raise ValueError(f"{shown(cell)} is not the number of a site")
    return int(float(number))
