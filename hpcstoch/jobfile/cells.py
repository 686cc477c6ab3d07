"""Lines of a CSV or whitespace-separated file, split into cells, and the numbers in those."""

import csv
import re
from dataclasses import dataclass

from hpcstoch.jobfile.values import shown

_NUMBER = re.compile(r"[+-]?(\d{1,30}(\.\d*)?|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.000 is one or a thousand
_NETWORKX = re.compile(r"\{(?:'weight': ([^,{}]+))?\}$")
_COMMENT = re.compile(r"""(?:^\s*["']?(?:#|%|//)|\s#)(?!N/A|[A-Z/0]+[!?])""")  # but not a spreadsheet's #REF!
_LOOKALIKES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "−": "-", "–": "-"})


@dataclass(frozen=True)
class Line:
    number: int
    text: str
    cells: list[str]


def split_lines(text: str) -> list[Line]:
    """The lines that hold anything, split into cells."""
    lines = []
    for number, whole in enumerate(text.translate(_LOOKALIKES).split("\n"), 1):
        line = _COMMENT.split(whole, maxsplit=1)[0].rstrip()
        cells = _cells(_NETWORKX.sub(lambda match: match[1] or "", line))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(Line(number, whole.strip(), cells))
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


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def number_in(cell: str) -> float:
    if "," in cell and GROUPED.fullmatch(cell):
        raise ValueError(f"{cell} is ambiguous; write numbers with a decimal point and no separators")
    if not _NUMBER.fullmatch(number := cell.replace(",", ".")):
        raise ValueError(f"{shown(cell)} is not a number")
    return float(number)
