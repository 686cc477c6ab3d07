"""Tables of values: a column of one number for each site or edge, or several columns found by their headings."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcstoch.jobfile.cells import SAMPLE, Cells, Name, cleaned, folded, is_number, is_value, read_cells, split_cells
from hpcstoch.jobfile.edge_lists import end_columns
from hpcstoch.jobfile.values import shown, suggestion
from hpcstoch.model.refusals import InputError

NODE_HEADINGS = ("node", "site", "nodeid", "siteid", "vertex", "edge", "edgeid", "id")  # the plainest first
_INDEX_HEADINGS = ("", "unnamed:0", "index", "label", "name", "row", "no", "#", "i", "n")
_NODE_NUMBER_HEADING = re.compile(r"(node|site|vertex)(index|idx|number|num|no|nr|#)")
_ONE_NUMBER = re.compile(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?")


def read_table(key: str, path: Path, required: Mapping[str, Sequence[str]]) -> tuple[Cells, dict[str, int]]:
    """A table with a header, and where each required column is. `required` has the headings that each may have."""

    def found(header: Sequence[str]) -> dict[str, int]:
        places = {name: heading_place(header, headings) for name, headings in required.items()}
        return {name: place for name, place in places.items() if place is not None}

    cells = read_cells(key, path)
    best: dict[str, int] = {}
    rows = {cells.lines[number]: cells.row(number) for number in range(min(len(cells), SAMPLE))}
    for line, header in (rows | cells.comments).items():
        if len(places := found(header)) == len(required):
            start = int(np.searchsorted(cells.lines, line, side="right"))
            for number in range(start - (line in rows)):
                if sum(map(is_number, cells.row(number))) > 1:
                    raise cells.fault(number, "it stands above the header")
            cells = cells.starting_at(start, header)
            return cells, found(cells.header)
        best = max(best, places, key=len)
    missing = next(name for name in required if name not in best)
    raise InputError(key, f"{path.name!r} has no column {shown(missing)}; its header needs {', '.join(required)}")


def heading_place(header: Sequence[str], headings: Sequence[str]) -> int | None:
    """The column under the first of these headings that the header has."""
    known = [folded(heading) for heading in header]
    return next((known.index(heading) for heading in headings if heading in known), None)


def _under_header(cells: Cells, is_wanted: Callable[[Sequence[str]], bool]) -> Cells:
    """The rows of data. Above them stand titles and a header, and of several the wanted one is taken."""
    last = cells.last_rows()[-1] if cells else []
    start = 0
    while start < min(len(cells), SAMPLE) and _is_heading(cells.row(start), last, cells.separator):
        start += 1
    if start == len(cells):
        raise InputError(cells.key, f"{cells.file!r} has no rows of numbers")
    if start > 1 and len(row := cells.row(start - 1)) == len(last) and re.search(r"\d[.,．]\d", row[-1]):
        start -= 1  # below a header this is no row of units, but a value with a slip in it
    above = {cells.lines[number]: cells.row(number) for number in range(start)}
    width = len(cells.row(start))
    comments = {line: row for line, row in cells.comments.items() if line < cells.lines[start] and len(row) == width}
    for line, header in [*reversed(above.items()), *reversed(comments.items())]:
        if is_wanted(header):
            if len(between := [number for number in range(start) if cells.lines[number] > line]) > 1:
                raise cells.fault(between[0], "it has no number")  # one such row is taken for the units
            return cells.starting_at(start, header)
    header = next(reversed(above.values()), [])
    is_from_r = start > 0 and cells.line(start - 1).startswith('"') and cells.starting_at(start).has_row_names()
    fits = len(header) == len(last) or (len(header) == len(last) - 1 and is_from_r)
    return cells.starting_at(start, header if fits else ())


def _is_heading(row: list[str], last: list[str], separator: str) -> bool:
    """Titles and headers have words where the rows below them have numbers. A row with a slip in it is data."""
    numeric = {column for column, cell in enumerate(row) if is_value(cell)}
    if not numeric or row[0].endswith(":") or row == ["", "0"]:  # the last is how pandas heads a Series with no name
        return True
    if len(row) == len(last) and separator != " ":
        return heading_place(row, NODE_HEADINGS) is not None and not is_value(row[0]) and is_value(last[0])
    return 0 not in numeric and not numeric >= {column for column, cell in enumerate(last) if is_number(cell)}


def read_column(
    key: str, path: Path, column: str | int | None, labels: Collection[Name] = ()
) -> list[float] | dict[str, Any]:
    """The numbers under a heading, or in the column of this number from 1, or in the only column of values.

    If the rows name their nodes or edges, the result is a table for `matching.in_lattice_order`. A column of
    the graph's `labels` names them under any heading.
    """
    cells = read_cells(f"{key}.file", path)

    def is_wanted(header: Sequence[str]) -> bool:
        if isinstance(column, str):
            return folded(column) in map(folded, header)
        if cells.separator == " " and len(header) > len(cells.row(len(cells) - 1)):
            return False  # a title may say "from here to there"
        return bool(end_columns(header)) or heading_place(header, NODE_HEADINGS) is not None

    if cells.separator == "," and _has_decimal_commas(cells, column):
        cells = split_cells(cells.key, cells.file, "\n".join(cells.text), separator=";")
    cells = _under_header(cells, is_wanted)
    if len(cells) == 1 and column is None and not cells.header:  # all values stand in one row
        row = [cell for cell in cells.row(0) if cell]
        cells = replace(cells, columns=[row], lines=cells.lines.repeat(len(row)))
    _refuse_wide_rows(cells)
    index = _value_column(key, cells, column)
    numbers = cells.numbers(index).tolist()
    names = _row_names(cells, index, labels)
    return {"values": numbers, **names} if names else numbers


def _has_decimal_commas(cells: Cells, column: str | int | None) -> bool:
    """Whether rows such as 0,5 are one number each."""
    start = len(cells)
    while start and _ONE_NUMBER.fullmatch(",".join(cells.row(start - 1))):
        start -= 1
    if start == len(cells) or start > SAMPLE or re.search(r'^"\d+",|\d,\s', cells.line(-1)):
        return False
    above = [row for line, row in cells.comments.items() if line < cells.lines[start]]
    heading = cells.row(start - 1) if start else (above or [[]])[-1]
    if len(heading) == 1 and (" " not in heading[0] or heading[0] == column):
        return True
    if len(heading) > 1 and start and not all(" " in cell for cell in heading):
        return False
    is_header = heading_place(heading, NODE_HEADINGS) == 0 or folded(str(column)) in map(folded, heading)
    if isinstance(column, int) or (len(heading) == 2 and is_header):
        return False
    if all(cells.columns[-1][start:]) and _is_numbering(cells.columns[0][start:]):
        raise cells.fault(start, "it may be one number or two; add a header of one word for each column")
    return True


def _is_numbering(cells: list[str]) -> bool:
    """Whether these are the numbers from 0 or from 1, in any order."""
    names = set(map(cleaned, cells))
    return len(cells) > 1 and any(names == set(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _refuse_wide_rows(cells: Cells) -> None:
    """Without a header, a number beyond the first row's last column shows that a row was split wrongly."""
    width = len(cells.header or cells.row(0))
    for column in cells.columns[width:]:
        for row, cell in enumerate(column):
            if is_number(cleaned(cell)):
                raise cells.fault(row, f"it has more columns than line {cells.lines[0]}")


def _value_column(key: str, cells: Cells, column: str | int | None) -> int:
    header, width = cells.header, len(cells.columns)
    if isinstance(column, int):
        if column > width:
            raise InputError(f"{key}.column", f"is {column}, but {cells.file!r} has {width} columns")
        return column - 1
    if column is not None:
        found = [index for index, heading in enumerate(header) if heading == column]
        found = found or [index for index, heading in enumerate(header) if folded(heading) == folded(column)]
        if len(found) == 1:
            return found[0]
        hint = suggestion(column, filter(None, header)) if header else "it has no header, so give the column's number"
        cause = f"has {len(found)} columns named {shown(column)}" if found else f"has no column {shown(column)}; {hint}"
        raise InputError(f"{key}.column", f"{cells.file!r} {cause}")
    numeric = [index for index in range(width) if cells.holds_numbers(index)] or [width - 1]
    naming = {*(end_columns(header) or ()), heading_place(header, NODE_HEADINGS)}
    is_index = not header or folded(header[numeric[0]]) in _INDEX_HEADINGS
    if len(numeric) > 1 and is_index and _is_numbering(cells.columns[numeric[0]]):
        naming.add(numeric[0])
    numeric = [index for index in numeric if index not in naming]
    if not numeric:
        raise InputError(cells.key, f"{cells.file!r} has no column of numbers beside the names of its rows")
    if len(numeric) > 1:
        choices = ", ".join(shown(header[index]) if header else str(index + 1) for index in numeric)
        raise InputError(f"{key}.column", f"missing, and {cells.file!r} has several columns of numbers: {choices}")
    return numeric[0]


def _row_names(cells: Cells, value_column: int, labels: Collection[Name]) -> dict[str, Any]:
    """What the rows are called. Names under no plain heading are `tentative`: they count if the lattice has them."""
    header = [heading if index != value_column else "value" for index, heading in enumerate(cells.header)]
    node = heading_place(header, NODE_HEADINGS)
    names: dict[str, Any] = {}
    if ends := end_columns(header):
        names["sources"], names["targets"] = (cells.names(end) for end in ends)
        return names | ({"tentative": True} if len(header[ends[0]]) == 1 else {})  # i and j may be a site's coordinates
    if node is not None:
        return {"nodes": cells.names(node)}
    others = [index for index in range(len(cells.columns)) if index != value_column]
    filled = [index for index in others if all(map(str.strip, cells.columns[index]))]
    texts = [index for index in filled if not cells.holds_numbers(index)]
    indices = [index for index in filled[:1] if not header or folded(header[index]) in _INDEX_HEADINGS]
    distinct = [index for index in texts if len(set(cells.columns[index])) == len(cells)]
    numbered = [index for index in filled if header and _NODE_NUMBER_HEADING.fullmatch(folded(header[index]))]
    labelled = _label_counts(cells, filled, labels)
    best = _best_labelled(cells, labelled)
    if len(best) > 1 and not numbered:  # either could name the nodes, so they serve only as the ends of edges
        return {"sources": cells.names(best[-2]), "targets": cells.names(best[-1])}
    pair = [index for index in labelled if not header or folded(header[index]) not in _INDEX_HEADINGS]
    with suppress(InputError):  # the columns hold other values, and no names
        if len(pair) == 2:
            names["sources"], names["targets"] = cells.names(pair[0]), cells.names(pair[1])
        elif value_column > 1 and filled[:2] == [0, 1]:
            names["sources"], names["targets"] = cells.names(0), cells.names(1)
    with suppress(InputError):
        if candidates := numbered or best or distinct or indices or texts:
            names["nodes"] = cells.names(candidates[0])
    return names and {**names, "tentative": True}


def _label_counts(cells: Cells, columns: list[int], labels: Collection[Name]) -> dict[int, int]:
    """For each of these columns whose entries are mostly labels, how many different ones it has."""
    spellings = set(map(str, labels))
    counts = {}
    for index in columns if labels else ():
        entries = set(map(cleaned, set(cells.columns[index])))
        count = len(entries & spellings)
        if 2 * count > len(entries):
            counts[index] = count
    return counts


def _best_labelled(cells: Cells, counts: dict[int, int]) -> list[int]:
    """The columns with the most labels among those that repeat no entry; of equal columns, one."""
    distinct = [index for index in counts if len(set(cells.columns[index])) == len(cells)]
    most = max((counts[index] for index in distinct), default=0)
    best = {tuple(map(cleaned, cells.columns[index])): index for index in distinct if counts[index] == most}
    return sorted(best.values())
