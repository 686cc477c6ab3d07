"""Text files, however an editor or a spreadsheet saved them: their lines, cells and numbers."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

from hpcstoch.jobfile import limits
from hpcstoch.jobfile.values import shown
from hpcstoch.model.refusals import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save it as plain text",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as plain text",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x89HDF": "an HDF5 file, not text",
    b"{\\rtf": "rich text; save it as plain text",
}
_NUMBER = re.compile(r"[+-]?(\d{1,30}(\.\d*)?|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.000 is one or a thousand
_NETWORKX = re.compile(r"\{(?:'weight': ([^,{}]+))?\}$")
_COMMENT = re.compile(r"""(?:^\s*["']?(?:#|%|//)|\s#)(?!N/A|[A-Z/0]+[!?])""")  # but not a spreadsheet's #REF!
_LOOKALIKES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "−": "-", "–": "-"})


def read_text(key: str, path: Path) -> str:
    """The file's text, with \\n between lines."""
    where = "" if key == str(path) else f"{str(path)!r} "
    try:
        with open(path, "rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(key, f"{where}cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(key, f"{where}is larger than the limit of {limits.FILE_BYTES // 2**20} MiB")
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(key, f"{where}is {what}")
    text = _decoded(data)
    if "\0" in text:
        raise InputError(key, f"{where}is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


@dataclass(frozen=True)
class TextLine:
    number: int
    text: str
    cells: list[str]


def split_lines(text: str) -> list[TextLine]:
    """The lines that hold anything, split into cells."""
    lines = []
    for number, whole in enumerate(text.translate(_LOOKALIKES).split("\n"), 1):
        line = _COMMENT.split(whole, maxsplit=1)[0].rstrip()
        cells = _cells(_NETWORKX.sub(lambda match: match[1] or "", line))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(TextLine(number, whole.strip(), cells))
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
