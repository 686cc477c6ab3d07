"""A job as plain data, before any of it is understood."""

import json
import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits
from hpcstoch.jobfile.objects import as_data
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.jobfile.text import read_text
from hpcstoch.jobfile.values import shown
from hpcstoch.model.refusals import InputError

_SLIPS = {
    r"[“”‘’]": "use straight quotes",
    r"[−–—]": "use - as the minus sign",
    r"[\xa0\u2000-\u200b\u202f\ufeff]": "it holds an invisible character or a non-breaking space",
    r'"[^"]*\\[^"]*"': "write a path with / or in single quotes",
    r"^[^\[{]*=\s*-?\d+,\d": "use a decimal point",
    r"\b(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"(?<![\w.])\.\d|\d\.(?![\w.])": "a decimal point needs a digit on each side",
    r"=\s*[A-Za-z]": "text needs quotes",
    r"\{[^}]*$": "a table in braces must fit on one line",
}


def read_source(source: str | os.PathLike[str] | Mapping[str, Any]) -> tuple[Settings, Path]:
    """The settings, and the folder that paths in them are relative to."""
    if isinstance(source, Mapping):
        return plain("", source), Path()
    if not isinstance(source, str | os.PathLike):
        raise InputError("", f"a job is a path or a mapping, not a {type(source).__name__}")
    path = Path(source)
    if path.suffix == ".json":
        return plain("", _read_json(path)), path.parent
    text = read_text(str(path), path)
    try:
        return plain("", tomllib.loads(text)), path.parent
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(str(path), f"not valid TOML: {error}{_likely_slip(text, str(error))}") from None


def _read_json(path: Path) -> Settings:
    """A job's own settings, as `submit` copies them. They hold its data files too, so no limit on a file fits them."""
    try:
        settings = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(str(path), f"not valid JSON: {error}") from None
    if not isinstance(settings, dict):
        raise InputError(str(path), "must hold the job's tables as one JSON object")
    return settings


def _likely_slip(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if "overwrite" in message or "twice" in message:
        return f", in {shown(line.strip())}; it is given twice"
    code = line[:500].partition("#")[0]
    advice = next((f"; {advice}" for pattern, advice in _SLIPS.items() if re.search(pattern, code)), "")
    return f", in {line.strip()[:80]!r}{advice}"


def parse_value(text: str) -> Any:
    """A value from the command line: TOML, or else a number or bare text. Nothing at all is None."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text}")["value"] if text and "\n" not in text else text or None
    except (ValueError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text


def plain(key: str, value: Any, depth: int = 0) -> Any:
    """A copy made of what JSON can hold. A key whose value is None counts as absent."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        if not math.isfinite(value):
            raise InputError(key, f"must be a finite number, got {value}")
        return float(value)
    if isinstance(value, int) and value.bit_length() > 1000:
        raise InputError(key, "the number is far past the limits")
    if isinstance(value, int | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if depth > limits.NESTING:
        raise InputError(key, f"nested more than {limits.NESTING} deep")
    if isinstance(value, Mapping):
        if not all(isinstance(name, str) for name in value):
            raise InputError(key, "the keys of a table must be text")
        inside = Table(key, {}).key
        return {name: plain(inside(name), item, depth + 1) for name, item in value.items() if item is not None}
    if isinstance(value, range) and value[limits.LISTED_PLACES :]:
        raise InputError(key, f"the range is longer than the limit of {limits.LISTED_PLACES:,}")
    if isinstance(value, list | tuple | range):
        return [plain(key, item, depth + 1) for item in value]
    if (data := as_data(key, value)) is not value:
        return plain(key, data, depth)
    if callable(value) and key.startswith(("model.", "sweep.model.")):
        return value  # a drive, which is tabulated once time.tau is known
    raise InputError(key, f"expected a number, text, a list or a table, got a value of type {type(value).__name__}")
