"""Rows as JSON, as CSV, or as a table for people."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

Rows = Sequence[Mapping[str, Any]]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_CELL_WIDTH = 60


def write_rows(rows: Rows, style: str, stream: TextIO) -> None:
    """Write any rows in one of the styles "table", "csv" and "json". Rows need not all have the same keys."""
    if style == "json":
        stream.write("[" + ",".join("\n" + json.dumps(row, allow_nan=False) for row in rows) + "\n]\n")
    elif style == "csv":
        names = _columns(rows)
        table = csv.writer(stream, lineterminator="\n")
        table.writerow(map(_csv_cell, names))
        table.writerows([_csv_cell(row.get(name)) for name in names] for row in rows)
    else:
        _write_aligned(rows, stream)


def write_result_table(rows: Rows, swept: Sequence[str], stream: TextIO) -> None:
    """A result's rows for reading: digits to match the errors, no details, and each note once, at the foot."""
    notes: dict[tuple[bool, str], str] = {}
    shown = []
    for row in rows:
        cells = {name: row[name] for name in (*swept, "observable", "time", "at") if name in row}
        for value, error in (("value", "error"), ("log_value", "log_error")):
            cells[value] = _to_its_error(row[value], row[error])
            cells[error] = None if row[error] is None else f"{row[error]:.2g}"
        if "samples" in row:  # of a quenched average
            cells["samples"] = row["samples"]
        if row["note"] or not row["reliable"]:
            mark = notes.setdefault((row["reliable"], row["note"]), f"[{len(notes) + 1}]")
            cells["note"] = mark if row["reliable"] else f"{mark} unreliable"
        shown.append(cells)
    _write_aligned(shown, stream)
    stream.writelines(["\n"] * bool(notes) + [f"{mark} {_printable(note)}\n" for (_, note), mark in notes.items()])


def _columns(rows: Rows) -> list[str]:
    """All keys. One that only later rows have goes after the key that it follows there."""
    names: list[str] = []
    for keys in dict.fromkeys(tuple(row) for row in rows):
        for index, name in enumerate(keys):
            if name not in names:
                names.insert(names.index(keys[index - 1]) + 1 if index else 0, name)
    return names


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):  # a spreadsheet would run some text as a formula
        return "'" + value if value.startswith(_FORMULA_STARTS) else value
    return "" if value is None else json.dumps(value, ensure_ascii=False)


def _write_aligned(rows: Rows, stream: TextIO) -> None:
    columns = []
    for name in _columns(rows):
        cells = [_printable(name), *(_table_cell(row.get(name), name) for row in rows)]
        width = max(map(len, cells))
        words = name in ("observable", "note", "unit")
        columns.append([cell.ljust(width) if words else cell.rjust(width) for cell in cells])
    stream.writelines("  ".join(line).rstrip() + "\n" for line in zip(*columns, strict=True))


def _table_cell(value: Any, column: str) -> str:
    if value is None:
        return "" if column == "note" else "-"
    if isinstance(value, str):
        return _printable(value)
    text = f"{value:.6g}" if isinstance(value, float) else json.dumps(value)
    return text if len(text) <= _CELL_WIDTH else text[: _CELL_WIDTH - 3] + "..."


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _to_its_error(value: float | None, error: float | None) -> str | None:
    """The value down to the second digit of its error; to ten digits if the error is unknown."""
    if value is None:
        return None
    if not value or not error:
        return f"{value:.10g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 17)}g}".rstrip(".")
