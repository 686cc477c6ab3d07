"""Single values, checked and converted. `key` is always the dotted name to blame."""

import difflib
import json
import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits
from hpcstoch.model.refusals import InputError

_LISTING_LENGTH = 500


class Generated(float):
    """A number that a range made. Unlike a typed one, it is rounded where a whole number is needed."""


def shown(value: Any) -> str:
    """A value for a message: on one line, and short."""
    text = json.dumps(value, ensure_ascii=False)
    text = text if text.isprintable() else json.dumps(value)
    return text if len(text) <= 60 else text[:57] + "..."


def listing(words: Iterable[str]) -> str:
    """For a message: as many of the words as a few lines hold."""
    return textwrap.shorten(", ".join(words), _LISTING_LENGTH, placeholder=" …")


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    near = difflib.get_close_matches(word[: limits.NAME_LENGTH].strip().lower(), known, n=1)
    if near:
        return f"did you mean {shown(near[0])}?"
    return f"expected one of {listing(known)}" if known else "expected none"


def number(key: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(key, f"expected a number, got {shown(value)}")
    if value != 0 and not limits.SMALLEST_NUMBER <= abs(value) <= limits.LARGEST_NUMBER:
        sizes = f"{limits.SMALLEST_NUMBER:g} to {limits.LARGEST_NUMBER:g}"
        raise InputError(key, f"{shown(value)} is past the limits: a number is 0 or has a size from {sizes}")
    _check_range(key, value, least, most)
    return float(value) + 0.0


def numbers(key: str, array: np.ndarray) -> np.ndarray:
    """`number` for a whole array at once."""
    size = np.abs(array)
    if (wrong := ~((size == 0) | ((size >= limits.SMALLEST_NUMBER) & (size <= limits.LARGEST_NUMBER)))).any():
        number(key, float(array[wrong][0]))
    return array + 0.0


def positive(key: str, value: Any) -> float:
    if (result := number(key, value)) <= 0:
        raise InputError(key, f"must be positive, got {shown(value)}")
    return result


def integer(key: str, value: Any, least: int = -limits.LARGEST_INTEGER, most: int = limits.LARGEST_INTEGER) -> int:
    if isinstance(value, Generated) or (isinstance(value, float) and value.is_integer()):
        value = round(value)
    if isinstance(value, bool) or not isinstance(value, int):
        raise InputError(key, f"expected a whole number, got {shown(value)}")
    _check_range(key, value, least, most)
    return value


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(key, f"expected true or false, got {shown(value)}")
    return value


def choice(key: str, value: Any, options: Iterable[str]) -> str:
    """One of `options`, in any case and with either of - and _."""
    options = list(options)
    if not isinstance(value, str):
        raise InputError(key, f"expected one of {listing(options)}, got {shown(value)}")
    for option in options:
        if _folded(option) == _folded(value):
            return option
    raise InputError(key, f"unknown value {shown(value)}; {suggestion(value, options)}")


def is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and _folded(value) == word


def name(key: str, value: Any) -> str:
    """A name that the user chose."""
    if not isinstance(value, str) or not value.strip() or not value.isprintable() or len(value) > limits.NAME_LENGTH:
        raise InputError(key, f"a name is 1 to {limits.NAME_LENGTH} printable characters, got {shown(value)}")
    return value


def listed(key: str, value: Any, length: int | None = None, each: str = "") -> list[Any]:
    if not isinstance(value, list):
        raise InputError(key, f"expected a list, got {shown(value)}")
    if length is not None and len(value) != length:
        raise InputError(key, f"expected a list of {length}, one per {each}, got {len(value)}")
    return value


def _folded(word: str) -> str:
    return word.strip().lower().replace("-", "_").replace("–", "_")


def _check_range(key: str, value: float, least: float, most: float) -> None:
    if value < least:
        raise InputError(key, f"must be at least {least:,}, got {shown(value)}")
    if value > most:
        raise InputError(key, f"must be at most {most:,}, got {shown(value)}")
