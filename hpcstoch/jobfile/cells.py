"""A delimited table as columns of text, and those as numbers or as the names of nodes.

The `csv` module splits the rows. What is decided here is which lines are comments, and which separator is meant.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain, compress, count, islice, repeat
from operator import iadd
from pathlib import Path

import numpy as np

from hpcstoch.jobfile import limits
from hpcstoch.jobfile.text import read_text
from hpcstoch.jobfile.values import shown
from hpcstoch.model.refusals import InputError

Name = str | int  # of a node
SAMPLE = 50  # rows that show a table's form; also the most that may stand above its data

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][+-]?\d+)?")
_WHOLE = re.compile(r"-?[1-9][0-9]{0,99}|0")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.000 is one or a thousand
_ERROR = r"#[¡¿]?[^\W\da-z_][^\Wa-z]*(?:/[^\Wa-z]+)?[!?]?"  # a spreadsheet's, in any language: #REF!, #N/A, #NV
_MISSING = re.compile(rf"{_ERROR}|#+|Err:\d+|(?i:[+-]?(nan|inf|infinity)|n/?a|null|none)")
_COMMENT = re.compile(r"""\s*["']?(#|%|//|```)""")
_QUOTED_OR_REMARK = re.compile(rf'("[^"]*")|(?<=[\d"])\s+(?!{_ERROR}(?!\w))#.*| +#\s.*')
_INVISIBLE = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "\x1a": ""})


def cleaned(cell: str) -> str:
    cell = cell.strip()
    if cell[:1] in ("'", "=") and (quoted := re.fullmatch("'(.*)'|=\"(.*)\"", cell)):
        return (quoted[1] or quoted[2] or "").strip()
    return cell


def _with_minus(cell: str) -> str:
    return cell.replace("−", "-").replace("–", "-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_with_minus(cell)))


def is_missing(cell: str) -> bool:
    """Whether a program wrote this in place of a value."""
    return bool(_MISSING.fullmatch(cell))


def is_value(cell: str) -> bool:
    """What no heading is: a number, or something in place of one."""
    return is_number(cell) or is_missing(cell)


def number_in(cell: str) -> float:
    if not is_number(cell):
        brackets = "; brackets may mean a negative number, so write a minus sign" if cell.startswith("(") else ""
        raise ValueError(f"{shown(cell)} is not a number{brackets}" if cell else "a value is missing")
    if "," in cell and _GROUPED.fullmatch(cell):
        raise ValueError(f"{cell} is ambiguous; write numbers with a decimal point and no separators")
    return float(_with_minus(cell).replace(",", "."))


def name_in(cell: str, among_numbers: bool) -> Name:
    """A node: a whole number or text. Among named nodes, only what is plainly a whole number counts as one."""
    if not cell:
        raise ValueError("a node is missing")
    if (among_numbers or cell[0] == "#") and is_missing(cell):
        raise ValueError(f"{shown(cell)} is an error or a missing value, not a node")
    if cell[0] <= "9" and _WHOLE.fullmatch(cell):
        return int(cell)
    if among_numbers and is_number(cell):
        if _GROUPED.fullmatch(cell):
            raise ValueError(f"{cell} is ambiguous; write nodes without separators or decimals")
        if not (number := number_in(cell)).is_integer() or abs(number) > 2**53:
            raise ValueError(f"{shown(cell)} is not the number of a node")
        return int(number)
    if cell[0].isdigit() and re.fullmatch(r"\d{1,3}([ ',]\d{3})+", cell):
        raise ValueError(f"{cell} is ambiguous; write nodes without separators")
    if len(cell) > limits.NAME_LENGTH or (not cell.isprintable() and min(cell) < " "):
        raise ValueError(f"a node's name is one line of at most {limits.NAME_LENGTH} characters, with no control codes")
    return cell


def in_order(names: Iterable[Name]) -> list[Name]:
    """Numbers by size, and then text by code point."""
    distinct = dict.fromkeys(names)
    numbers = [name for name in distinct if not isinstance(name, str)]
    texts = [name for name in distinct if isinstance(name, str)]
    return [*sorted(numbers), *sorted(texts)]


def positions(nodes: list[Name], names: list[Name]) -> np.ndarray:
    """Where each of the names stands among the nodes."""
    position = dict(zip(nodes, count()))
    return np.fromiter(map(position.__getitem__, names), np.int64, len(names))


def folded(heading: str) -> str:
    return re.sub(r"[\s_.\-]", "", unicodedata.normalize("NFKC", heading).lower())


@dataclass(frozen=True)
class Cells:
    """The rows of a file that hold anything, padded to one width."""

    key: str  # the setting to blame
    file: str
    text: list[str]  # the file's lines
    separator: str
    columns: list[list[str]]
    lines: np.ndarray  # where each row starts, from 1
    comments: dict[int, list[str]]  # the cells of the first comments, by their lines
    header: tuple[str, ...] = ()  # one heading for each column, if there is a header

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, number: int) -> list[str]:
        """Without empty cells at its end."""
        return _trimmed(column[number] for column in self.columns)

    def last_rows(self) -> list[list[str]]:
        return [self.row(number) for number in range(max(len(self) - SAMPLE, 0), len(self))]

    def line(self, row: int) -> str:
        """As it stands in the file."""
        return self.text[self.lines[row] - 1].strip()

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(self.key, f"{self.file!r}, line {self.lines[row]}, {shown(self.line(row))}: {cause}")

    def starting_at(self, row: int, header: Sequence[str] = ()) -> "Cells":
        """The rows from this one on, under these headings."""
        if row >= len(self):
            raise InputError(self.key, f"{self.file!r} has no rows of data")
        columns = [column[row:] for column in self.columns]
        while len(columns) > len(header) and not any(map(str.strip, columns[-1])):
            columns.pop()
        body = replace(self, columns=columns, lines=self.lines[row:])
        if not header:
            return body
        if len(header) == len(columns) - 1 and body.has_row_names():
            header = ["", *header]
        if len(header) < len(columns):
            wide = next(number for number in range(len(body)) if len(body.row(number)) > len(header))
            raise body.fault(wide, f"it has {len(body.row(wide))} columns, but the header has {len(header)}")
        unfilled = [[""] * len(body) for _ in range(len(header) - len(columns))]
        return replace(body, columns=columns + unfilled, header=tuple(header))

    def has_row_names(self) -> bool:
        """Whether the first column is as R writes it, in quotes and with no heading."""
        line = self.line(0)
        is_numbered = [cleaned(cell) for cell in self.columns[0][:3]] == ["1", "2", "3"][: len(self)]
        return line.startswith('"') and (is_numbered or not line.endswith('"')) and all(self.columns[-1])

    def numbers(self, column: int) -> np.ndarray:
        cells = self.columns[column]
        if _only(cells, "0123456789+-.eE "):
            try:
                return np.fromiter(map(float, cells), float, len(cells))
            except ValueError:
                pass  # the loop below names the line
        numbers = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                numbers[row] = number_in(cleaned(cell))
            except ValueError as error:
                raise self.fault(row, str(error)) from None
        return numbers

    def nodes(self, *columns: int) -> tuple[list[Name], np.ndarray]:
        """The distinct nodes in these columns, in order, and which of them each cell names; shape (rows, columns)."""
        cells = list(chain.from_iterable(self.columns[column] for column in columns))
        if (numbers := _whole_numbers(cells)) is not None:
            numbers, which = np.unique(numbers, return_inverse=True)
            return numbers.tolist(), which.reshape(len(columns), -1).T
        # Sorting 64-bit hashes is thrice as quick as a dictionary. Two of a million names share one once in 4·10⁷.
        hashes, which = np.unique(np.fromiter(map(hash, cells), np.int64, len(cells)), return_inverse=True)
        examples = np.empty(len(hashes), np.int64)
        examples[which] = np.arange(len(cells))
        which = which.reshape(len(columns), -1).T
        spellings = [cleaned(cells[example]) for example in examples.tolist()]
        sample = list(map(cleaned, cells[:: 1 + len(cells) // 1000]))
        among_numbers = 2 * sum(map(is_value, sample)) >= len(sample)
        names = []
        faults = {}
        for number, spelling in enumerate(spellings):
            try:
                names.append(name_in(spelling, among_numbers))
            except ValueError as error:
                faults[number] = str(error)
        if faults:
            row, column = np.argwhere(np.isin(which, list(faults)))[0]
            raise self.fault(row, faults[which[row, column]])
        nodes = in_order(names)
        return nodes, positions(nodes, names)[which]

    def names(self, column: int) -> list[Name]:
        """The node in each row."""
        nodes, which = self.nodes(column)
        return [nodes[number] for number in which[:, 0].tolist()]

    def holds_numbers(self, column: int) -> bool:
        """Whether most of a column's cells are numbers, judged by a sample."""
        sample = self.columns[column][:: 1 + len(self) // SAMPLE]
        return 2 * sum(is_value(cleaned(cell)) for cell in sample) >= len(sample)


def _only(cells: list[str], characters: str) -> bool:
    return not "".join(cells).encode().translate(None, characters.encode())


def _whole_numbers(cells: list[str]) -> np.ndarray | None:
    """All at once, if every cell is nothing but digits and fits."""
    if not cells[0].isdigit():
        return None
    joined = " ".join(cells).encode()
    if joined.translate(None, b"0123456789") != b" " * (len(cells) - 1):
        return None
    numbers = np.fromstring(joined, np.int64, sep=" ")
    return numbers if len(numbers) == len(cells) and numbers.max() < 10**18 else None


def _trimmed(cells: Iterable[str]) -> list[str]:
    row = [cleaned(cell) for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def read_cells(key: str, path: Path) -> Cells:
    return split_cells(key, path.name, read_text(key, path))


def split_cells(key: str, file: str, text: str, separator: str = "") -> Cells:
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    original = text.split("\n")
    lines = original.copy() if (plain := _without_python(text)) == text else plain.split("\n")
    marks = [mark for mark in ("#", "%", "//", "```") if mark in text]
    marked = sorted({number for mark in marks for number, line in enumerate(lines) if mark in line})
    comments = {number: lines[number] for number in marked if _COMMENT.match(lines[number])}
    for number in marked:
        lines[number] = "" if number in comments else _QUOTED_OR_REMARK.sub(r"\1", lines[number])
    sample = list(islice(filter(str.strip, reversed(lines)), SAMPLE))
    first = list(islice(filter(str.strip, lines), 3)) if len(sample) == SAMPLE else []  # with any header
    separator = separator or _separator(key, file, sample + first)
    typical = max((_split(line, separator) for line in sample[:3]), key=len, default=[])
    top = next((number for number, line in enumerate(lines) if line.strip()), 0)
    for number, line in list(comments.items()):
        cells = _split(line, separator) or [""]
        could_be_header = number < top and not any(map(is_value, cells))
        if not could_be_header and _is_row(cells, typical, separator):
            lines[number] = comments.pop(number)
    headings = {number + 1: _headings(line, separator) for number, line in islice(comments.items(), SAMPLE)}
    columns, starts = _columns(key, file, lines, separator, quoted='"' in text)
    return Cells(key, file, original, separator, columns, starts, headings)


def _without_python(text: str) -> str:
    """Printed tuples become plain rows, and networkx's {'weight': 0.5} a plain number."""
    if "}" in text:
        weight = r"(?:[^\n]*?'weight': (?:np\.\w+\()?([^,(){}\n]+))?"
        text = re.sub(rf"\{{(?=['}}]){weight}[^\n]*\}}$", r"\1", text, flags=re.MULTILINE)
    if ")" in text or "]" in text:
        text = re.sub(r"^ *[(\[]([^()\[\]\n]*,[^()\[\]\n]*)[)\]],? *$", r"\1", text, flags=re.MULTILINE)
    return text


def _reader(lines: Iterable[str], separator: str, strict: bool) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _split(line: str, separator: str) -> list[str]:
    return _trimmed(next(_reader([line[: csv.field_size_limit()]], separator, strict=False), []))


def _separator(key: str, file: str, lines: list[str]) -> str:
    """The mark that fits these lines best, or else spaces, which also stand within names and dates."""
    mark = max("\t;|,", key=lambda separator: _fit(lines, separator))
    if not _fit(lines, mark)[0]:
        return " "
    spaced = [_split(line, " ") for line in lines]
    marked = [list(filter(None, _split(line, mark))) for line in lines]
    if _rows_of_numbers(spaced) > _rows_of_numbers(marked):
        return " "
    # "Room 1,5" is a name and a number, whether the space or the comma parts them.
    both_ways = [row for row in spaced if len(row) > 1 and all(is_number(cell) for cell in row if "," in cell)]
    with_commas = [row for row in both_ways if "," in "".join(row)]
    if mark != "," or 2 * len(with_commas) < sum("," in line for line in lines) or _rows_of_numbers(marked):
        return mark
    if re.search(r'"\s+"', lines[0]):
        return " "
    if any(len(row) == len(with_commas[0]) and not any(map(is_number, row)) for row in both_ways):
        return " "  # as the header is
    if any(len(row) > 1 and not any(map(is_number, row)) and " " not in row[0] for row in marked):
        return mark
    cause = "may be split at the space or at the comma; add a header"
    raise InputError(key, f"{file!r}: {shown(' '.join(with_commas[0]))} {cause}")


def _rows_of_numbers(rows: list[list[str]]) -> int:
    return sum(len(row) > 1 and all(map(is_number, row)) for row in rows)


def _fit(lines: list[str], separator: str) -> tuple[bool, int, int]:
    """Whether it splits most lines, how many numbers it sets free, and how many lines it gives the same width."""
    rows = [row for line in lines if len(row := _split(line, separator)) > 1 or line.endswith(separator)]
    splits = 2 * sum(separator in line for line in lines) >= len(lines) and bool(rows)
    alike = max(Counter(map(len, rows)).values(), default=0)
    return splits, sum(is_number(cell) for row in rows for cell in row), alike


def _is_row(cells: list[str], typical: list[str], separator: str) -> bool:
    """Whether a line that starts with # is data: it starts with an error, or a word in the shape of the other rows."""
    first = cells[0]
    if re.fullmatch(_ERROR, first) and (first[-1] in "!?" or "/" in first):
        return True
    if len(cells) == 1:
        return len(typical) == 1 and len(first) > 2 and bool(re.fullmatch(_ERROR, first))
    if len(cells) != len(typical) or not re.fullmatch(r"#[^\W\d]\S*|##+", first):
        return False
    if not any(map(is_number, typical)):  # any words have the shape of a row of names
        return separator != " " or is_missing(first)
    numeric = [cell for cell, other in zip(cells[1:], typical[1:], strict=True) if is_number(other)]
    return all(map(is_value, numeric)) and (bool(numeric) or is_missing(first))


def _headings(comment: str, separator: str) -> list[str]:
    """`numpy.savetxt` writes its header as a comment, with whatever separator the user typed."""
    line = re.sub(r"^\s*(#+|%+|//) *(\w+: )?", "", comment)
    return max((_split(line, mark) for mark in (separator, ",")), key=len) if separator in line else line.split()


def _columns(key: str, file: str, lines: list[str], separator: str, quoted: bool) -> tuple[list[list[str]], np.ndarray]:
    """The columns of the rows that hold anything, and the line at which each row starts."""
    blank = separator + " \t"
    if quoted:
        padding = re.compile(f'" +(?=[{separator}]|$)')
        lines = [padding.sub('"', line) if line.replace('""', "").strip(blank) else "" for line in lines]
    filled = list(map(bool, map(str.strip, lines, repeat(blank))))
    starts = np.flatnonzero(np.frombuffer(bytes(filled), bool)) + 1
    kept = compress(lines, filled)
    reader = _reader((line + "\n" for line in kept) if quoted else kept, separator, strict=True)
    cells: list[str] = []
    ends: list[int] = []  # of the rows in `cells`
    try:
        ends.extend(map(len, accumulate(reader, iadd, initial=cells)))  # twice as quick as a loop in Python
    except csv.Error as error:
        raise InputError(key, f"{file!r}, line {starts[len(ends) - 1]}: {error}; is a quote left open?") from None
    widths = np.diff(ends)
    if len(widths) < len(starts):  # cells in quotes span lines
        breaks = np.cumsum([0, *(cell.count("\n") for cell in cells)])
        starts = starts[np.arange(len(widths)) + breaks[ends[:-1]]]
    width = int(widths.max(initial=0))
    if len(cells) == width * len(widths):
        return [cells[column::width] for column in range(width)], starts
    if width * len(widths) > limits.LISTED_IN_SWEEP:
        raise InputError(key, f"{file!r}, line {starts[widths.argmax()]}: it has {width:,} columns")
    padded = np.full((len(widths), width), "", object)
    padded[np.arange(width) < widths[:, None]] = cells
    return padded.T.tolist(), starts
