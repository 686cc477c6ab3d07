"""Edge files: which lines of a table are edges, and which columns hold their nodes and weights.

No line that could be an edge is passed over. One that could as well be a title, a header or a line of sizes is refused.
"""

import re
import statistics
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hpcstoch.jobfile.cells import SAMPLE, Cells, cleaned, folded, is_missing, is_number, is_value, split_cells
from hpcstoch.jobfile.network import KEY, Network, is_structured, read_structured
from hpcstoch.jobfile.text import read_text
from hpcstoch.jobfile.values import shown
from hpcstoch.model.refusals import InputError

_NODE = "(?:node|site|vertex|id)*"
_ENDS = [  # the headings of an edge's two ends, the plainest first
    (f"{_NODE}(source|src|from|origin){_NODE}", f"{_NODE}(target|dst|dest|to|destination){_NODE}"),
    ("(node|site|vertex|id)[1ai]", "(node|site|vertex|id)[2bj]"),
    ("i", "j"),
    ("u", "v"),
]
_WEIGHTS = ("weight", "weights", "w", "coupling", "j", "jij")
_ROW_NUMBERS = ("", "unnamed:0", "index", "id", "edge", "edgeid", "row", "no", "#")
_UNIT = re.compile(r"[-–]?|\[.*\]|\(.*\)")


def read_network(path: Path, size: int | None = None, weighted: bool = True) -> Network:
    """Any file of edges. `size` is the number of sites, if the job gives it."""
    text = read_text(KEY, path)
    if is_structured(text):
        return read_structured(path, text)
    cells, remarks = _edge_rows(split_cells(KEY, path.name, text), size)
    source, target, weight = _edge_columns(cells)
    nodes, ends = cells.nodes(source, target)
    _refuse_stray_rows(cells, source, target, nodes)
    try:
        weights = None if weight is None else cells.numbers(weight)
    except InputError:
        if weighted:
            raise
        weights = None
    return Network(nodes, ends, weights, remarks=remarks)


def end_columns(header: Sequence[str]) -> tuple[int, int] | None:
    """The columns whose headings say that they hold the source and the target."""
    headings = [folded(heading) for heading in header]
    for patterns in _ENDS:
        sources, targets = ([n for n, name in enumerate(headings) if re.fullmatch(end, name)] for end in patterns)
        if sources and targets:
            return min(sources, key=lambda n: len(headings[n])), min(targets, key=lambda n: len(headings[n]))
    return None


def _edge_rows(cells: Cells, size: int | None) -> tuple[Cells, list[str]]:
    """The rows that are edges, under their header, and what the log should say of the lines above them."""
    if not cells:
        raise InputError(KEY, f"{cells.file!r} has no rows of data")
    widths = [len(row) for row in cells.last_rows()]
    width = statistics.mode(reversed(widths))
    if (headed := _under_known_header(cells, width)) is not None:
        return headed, []
    for line, headings in reversed(cells.comments.items()):
        if line < cells.lines[0] and end_columns(headings) and len(headings) in widths:
            has_sizes = len(cells.row(0)) < width and _counts_the_rest(cells, size)
            return cells.starting_at(int(has_sizes), headings), []
    return _under_titles(cells, width, size)


def _under_known_header(cells: Cells, width: int) -> Cells | None:
    """The rows below a line that names the source and the target, if one stands above the data."""
    for number in range(min(len(cells), SAMPLE)):
        row = cells.row(number)
        is_sentence = cells.separator == " " and len(row) > width + 1 and not is_number(row[0])
        if sum(map(is_number, row)) >= 2 and not is_sentence and not any(cell.endswith(":") for cell in row):
            break
        if (ends := end_columns(row)) and _is_header(cells, number, ends):
            for above in range(number):
                if len(cells.row(above)) > 1 and _names_a_node(cells, above, ends):
                    raise cells.fault(above, "it names a node, but stands above the header; put # before a title")
            has_units = number + 1 < len(cells) and all(map(_UNIT.fullmatch, cells.row(number + 1)))
            return cells.starting_at(number + 1 + has_units, row)
    return None


def _under_titles(cells: Cells, width: int, size: int | None) -> tuple[Cells, list[str]]:
    """The last of the titles is a header, if it has a cell for each column."""
    blank = min(next((n for n, cell in enumerate(row) if cell), 0) for row in cells.last_rows())
    start = 0
    while start < min(len(cells) - 1, SAMPLE) and _is_title(cells, start, (blank, blank + 1), width, size):
        start += 1
    header = cells.row(start - 1) if start else []
    body = cells.starting_at(start)
    if header[:1] != [""] and _counts_the_rest(body, size):
        return body.starting_at(1), [f"{cells.file!r}, line {body.lines[0]} is taken as the numbers of nodes and edges"]
    if len(header) == len(body.columns) - 1 > 1 and cells.line(start - 1)[0] == '"' and body.has_row_names():
        header = ["", *header]
    if len(header) == len(body.columns) > 1:
        remark = f"{cells.file!r}, line {cells.lines[start - 1]}, {shown(header)} is taken as a header"
        return replace(body, header=tuple(header)), [remark]
    return body, []


def _names_a_node(cells: Cells, number: int, ends: tuple[int, int]) -> bool:
    """Whether this row has a name, not a number, that later rows have as a node."""
    names = {cell for column, cell in enumerate(cells.row(number)) if column in ends and cell and not is_number(cell)}
    later = [cells.columns[column][number + 1 :] for column in ends if column < len(cells.columns)]
    return any(not names.isdisjoint(map(cleaned, column)) for column in later if _mentions(column, names))


def _mentions(column: list[str], names: set[str]) -> bool:
    """Far quicker than a look at each cell, which it mostly spares."""
    joined = "\n".join(column)
    return any(name in joined for name in names)


def _is_header(cells: Cells, number: int, ends: tuple[int, int]) -> bool:
    """Nodes may be called u and v, and a title may say "from here to there"."""
    row = cells.row(number)
    if any(map(is_number, row)) or (cells.separator == " " and len(row) > max(map(len, cells.last_rows()[-3:]))):
        return False
    return len(row[ends[0]]) > 1 or not _names_a_node(cells, number, ends)


def _is_title(cells: Cells, number: int, ends: tuple[int, int], width: int, size: int | None) -> bool:
    """Whether a leading row is a title or a header with unknown headings, and not an edge."""
    row = cells.row(number)
    first, second = ([*row, *[""] * (ends[1] + 1)][column] for column in ends)
    if is_number(first) or any(is_missing(cell) and cell.startswith("#") for cell in row):
        return False
    if first.endswith(":") or second == "=" or (cells.separator == " " and len(row) > width + 1):
        return True
    if _names_a_node(cells, number, ends) or is_missing(first):
        return False
    if not (first and second):
        return not is_number(second)
    last = cells.last_rows()[-1]
    numeric = [column for column, cell in enumerate(last) if is_number(cell)]
    if numeric and not any(is_value(cell) for cell in row) and (len(numeric) > 1 or numeric[0] > ends[1]):
        return True  # words stand above numbers
    later = {cleaned(cell) for column in cells.columns[ends[0] : ends[1] + 1] for cell in column[number + 1 :]}
    among_names = not all(is_number(cell) for cell in later if cell)
    if among_names and len(row) == width and any(map(is_number, row[ends[1] :])):
        return False  # its weight or its second node is a number
    if len(row) != width and not (is_number(second) and len(row) > width):
        return True
    if len(later | {first, second}) == size:
        return False
    if size is not None and (len(later) == size or not among_names) and not is_number(second):
        return True
    remedy = "put # before a title, and head the columns source and target"
    raise cells.fault(number, f"it may be an edge, a title or a header; {remedy}")


def _counts_the_rest(cells: Cells, size: int | None) -> bool:
    """Whether the first row only gives the numbers of nodes and edges, as "n m" or a matrix's "n n m"."""
    row = cells.row(0)
    if len(cells) < 2 or len(cells.row(1)) < 2 or not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in row):
        return False
    if len(row) != 2 and not (len(row) == 3 and row[0] == row[1]):
        return False
    nodes, edges = int(row[0]), int(row[-1])
    could_be_edge = len(row) == min(len(cells.row(1)), 3) and row[0] != row[1]
    if len(cells) - 1 not in (edges, 2 * edges):
        if len(row) == 2 and nodes == size and len(cells.row(1)) > 2 and is_number(cells.row(1)[2]):
            raise cells.fault(0, f"it announces {edges:,} edges, but {len(cells) - 1:,} follow")
        return False
    names, ends = cells.starting_at(1).nodes(0, 1)
    if len(cells) - 1 != edges and len({frozenset(pair) for pair in ends.tolist()}) != edges:
        return False
    if could_be_edge and (len(names) > nodes or size not in (None, nodes)):
        return False
    if could_be_edge and nodes in names and edges <= nodes and edges in names:
        pair = {names.index(nodes), names.index(edges)}
        if not any(set(other) == pair for other in ends.tolist()):  # else both readings give the same graph
            remedy = "put # before it, or if it is an edge, head the columns source and target"
            raise cells.fault(0, f"it may be an edge, or count the nodes and the edges; {remedy}")
    if (len(names) != nodes) if size is None else (size != nodes):
        found = f"the edges name {len(names):,}" if size is None else f"lattice.size is {size:,}"
        remedy = "set lattice.size, or if it is an edge, head the columns source and target"
        raise cells.fault(0, f"it seems to announce {nodes:,} nodes, but {found}; {remedy}")
    return True


def _edge_columns(cells: Cells) -> tuple[int, int, int | None]:
    """The columns of the source, the target and the weight. Unless so headed, that is the only other number."""
    headings = [folded(heading) for heading in cells.header]
    filled = [n for n, column in enumerate(cells.columns) if any(map(str.strip, column))]
    if headings:
        filled = [n for n in filled if headings[n] not in _ROW_NUMBERS] if len(filled) > 2 else filled
    if len(filled) < 2 and not end_columns(cells.header):
        raise cells.fault(0, "an edge needs two nodes")
    if len(filled) > 2 and not end_columns(cells.header) and _is_dimacs(cells, filled[0]):
        remedy = 'head the columns, as in "kind source target"'
        raise cells.fault(0, f"its first letter may be a node, or mark an edge as in DIMACS; {remedy}")
    ends = end_columns(cells.header) or (filled[0], filled[1])
    for weight in _WEIGHTS:
        if found := [n for n, heading in enumerate(headings) if heading == weight and n not in ends]:
            return *ends, found[0]
    others = [n for n in filled if n not in ends]
    numeric = [n for n in others if cells.holds_numbers(n)]
    if end_columns(cells.header):
        return *ends, numeric[0] if len(numeric) == 1 else None
    remedy = "expected two nodes and perhaps a weight; or head the columns source, target and weight"
    if len(numeric) > 1:
        raise cells.fault(0, remedy)
    for column in [] if headings else set(others) - set(numeric):  # notes, unless they look like more of the row
        nodes = {*cells.columns[ends[0]], *cells.columns[ends[1]]} - {""}
        for row, cell in enumerate(cells.columns[column]):
            if cell in nodes or is_value(cleaned(cell)):
                raise cells.fault(row, f"it has more columns than other rows; {remedy}")
    return *ends, numeric[0] if numeric else None


def _is_dimacs(cells: Cells, column: int) -> bool:
    letters = cells.columns[column]
    return cells.separator == " " and set(letters) in ({"e"}, {"a"}) and cells.holds_numbers(column + 1)


def _refuse_stray_rows(cells: Cells, source: int, target: int, nodes: list[str | int]) -> None:
    """Any text can name a node, so a repeated header or a comment must not pass for an edge."""
    if not isinstance(nodes[-1], str):
        return
    headings = cells.header and (cells.header[source], cells.header[target])
    if not (headings and headings[0] in nodes) and "\n#" not in "\n".join(["", *map(str, nodes)]):
        return
    for row, pair in enumerate(zip(cells.columns[source], cells.columns[target], strict=True)):
        if tuple(map(cleaned, pair)) == headings:
            raise cells.fault(row, "it repeats the header")
        if cleaned(pair[0]).startswith("#") and not cells.line(row).startswith('"'):
            raise cells.fault(row, "it may be an edge or a comment; put a space after #, or the name in quotes")
