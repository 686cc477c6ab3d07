"""Text files, however an editor or a spreadsheet saved them."""

import codecs
from pathlib import Path

from hpcstoch.jobfile import limits
from hpcstoch.problem.errors import InputError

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
