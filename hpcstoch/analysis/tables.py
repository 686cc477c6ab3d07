"""Rows as JSON, as CSV, or as a table for people."""

import csv
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal
from itertools import chain
from typing import Any, TextIO

from hpcstoch.analysis.coordinates import PLACE_COLUMNS

Rows = Iterable[Mapping[str, Any]]  # they may be gone through more than once
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_CELL_WIDTH = 60
_MOST_ALIGNED_DIGITS = 6  # beyond them, an error written out is a row of zeros to count
_NUMBER = re.compile(r"((?<![\w.])-?(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?(?:e[-+]?\d+)?(?!\w|\.\d))")  # not in a name


def write_rows(rows: Rows, style: str, stream: TextIO) -> None:
    """Write any rows in one of the styles "table", "csv" and "json". Rows need not all have the same keys."""
    if style == "json":
        stream.write("[")
        stream.writelines("," * (n > 0) + "\n" + json.dumps(row, allow_nan=False) for n, row in enumerate(rows))
        stream.write("\n]\n")
    elif style == "csv":
        names = _columns(rows)
        table = csv.writer(stream, lineterminator="\n")
        table.writerow(map(_csv_cell, names))
        table.writerows([_csv_cell(row.get(name)) for name in names] for row in rows)
    else:
        _write_aligned(lambda: rows, stream)


def write_result_table(rows: Rows, swept: Sequence[str], stream: TextIO, methods: bool = False) -> None:
    """A result's rows for reading: digits to match the errors, no details, and each note once, at the foot."""
    marks: dict[tuple[bool, tuple[str, ...]], str] = {}
    numbers: dict[tuple[bool, tuple[str, ...]], set[tuple[str, ...]]] = {}

    def shown(row: Mapping[str, Any]) -> dict[str, Any]:
        cells = {name: row[name] for name in (*swept, "observable", "time", "at", *PLACE_COLUMNS) if name in row}
        for value, error in (("value", "error"), ("log_value", "log_error")):
            cells[value] = _to_its_error(row[value], row[error])
            cells[error] = None if row[error] is None else f"{row[error]:.2g}"
        if row["value"] is None and row["log_value"] is not None and 0 < (row["log_error"] or 0) < 1:
            cells["value"], cells["error"] = _beyond_doubles(row["log_value"], row["log_error"])
        if methods and "method" in row:
            cells["method"] = row["method"]
        if "samples" in row:  # of a quenched average
            cells["samples"] = row["samples"]
        if row["note"] or not row["reliable"]:
            parts = _NUMBER.split(row["note"])
            wording = row["reliable"], tuple(parts[::2])
            mark = marks.setdefault(wording, f"[{len(marks) + 1}]")
            numbers.setdefault(wording, set()).add(tuple(parts[1::2]))
            cells["note"] = mark if row["reliable"] else f"{mark} unreliable"
        return cells

    _write_aligned(lambda: map(shown, rows), stream)
    notes = [f"{mark} {printable(_merged(wording[1], numbers[wording]))}\n" for wording, mark in marks.items()]
    stream.writelines(["\n"] * bool(notes) + notes)


def with_error(value: float, error: float | None) -> str:
    """As in 6.9050 ± 0.0012 or (3.10 ± 0.25)e-08: both down to the second digit of the error."""
    if not error:
        return f"{value:.10g}"
    power = math.floor(math.log10(max(abs(value), error)))
    last = max(int(f"{error:.1e}".partition("e")[2]) - 1, power - 15)  # a double has no more digits
    if power - last > _MOST_ALIGNED_DIGITS:
        return f"{value:#.{power - last + 1}g} ± {error:.1e}"
    power *= not (-4 < power < 6 and last <= 0)
    pair = " ± ".join(f"{Decimal(number).scaleb(-power):z.{max(power - last, 0)}f}" for number in (value, error))
    return f"({pair})e{power:+03d}" if power else pair


def _merged(words: tuple[str, ...], variants: set[tuple[str, ...]]) -> str:
    """A note with the range of each number that differs between its variants."""
    spans = []
    for numbers in zip(*variants, strict=True):
        low, *_, high = sorted(numbers * 2, key=lambda text: (float(text.replace(",", "")), text))
        spans.append(low if low == high else f"({low} to {high})")
    return "".join(word + span for word, span in zip(words, [*spans, ""], strict=True))


def _columns(rows: Iterable[Iterable[str]]) -> list[str]:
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


def _write_aligned(rows: Callable[[], Rows], stream: TextIO) -> None:
    """The rows are made twice, first for the widths, so that none need be held."""
    widths: dict[str, int] = {}
    layouts: dict[tuple[str, ...], None] = {}  # the keys of the rows, in order
    for row in rows():
        layouts[tuple(row)] = None
        for name, value in row.items():
            widths[name] = max(widths.get(name) or len(printable(name)), len(_table_cell(value, name)))
    names = _columns(layouts)
    forms = [f"{'<' if name in ('observable', 'note', 'method', 'unit') else '>'}{widths[name]}" for name in names]
    cells = ([_table_cell(row.get(name), name) for name in names] for row in rows())
    for line in chain([map(printable, names)], cells) if names else ():
        stream.write("  ".join(map(format, line, forms)).rstrip() + "\n")


def _table_cell(value: Any, column: str) -> str:
    if value is None:
        return "" if column == "note" else "-"
    if isinstance(value, str):
        return printable(value)
    text = f"{value:.6g}" if isinstance(value, float) else json.dumps(value)
    return text if len(text) <= _CELL_WIDTH else text[: _CELL_WIDTH - 3] + "..."


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _to_its_error(value: float | None, error: float | None) -> str | None:
    """The value down to the second digit of its error; to ten digits if the error is unknown."""
    if value is None:
        return None
    if not value or not error:
        return f"{value:.10g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 17)}g}".rstrip(".")


def _beyond_doubles(log_value: float, log_error: float) -> tuple[str, str]:
    """A value that only its logarithm can hold, and its error."""
    wide = Context(Emax=MAX_EMAX, Emin=MIN_EMIN, traps=[])
    value, decimals = wide.exp(Decimal(log_value)), min(-math.floor(math.log10(log_error)), 15)
    return f"{value:.{decimals}e}", f"{wide.multiply(value, Decimal(log_error)):.1e}"
