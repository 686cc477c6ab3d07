"""Numbers given as a list or as a range."""

import math
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.table import Table
from hpcstoch.model.refusals import InputError

LISTABLE = ("s", "k", "a", "since")  # keys of an observable that may be a list or a range


def is_series(given: object) -> bool:
    return isinstance(given, list) or (isinstance(given, dict) and "fraction" not in given)


def tidy(value: float, scale: float, digits: int = 13) -> float:
    """Without the noise that arithmetic on numbers of this scale leaves: 0.3, not 0.30000000000000004."""
    return round(float(value), digits - 1 - math.floor(math.log10(scale))) + 0.0 if scale else 0.0


def read_range(table: Table, limit: int) -> list[float]:
    """{from, to, count, spacing} or {from, to, step}, both ends included."""
    table.allow("from", "to", "count", "step", "spacing")
    first, last = table.get("from", values.number), table.get("to", values.number)
    logarithmic = table.get("spacing", values.choice, ("linear", "log"), default="linear") == "log"
    scale = max(abs(first), abs(last))
    if table.one_of("count", "step") == "count":
        count = table.get("count", values.integer, 1, limit)
        if count == 1 and first != last:
            raise InputError(table.key("count"), "must be at least 2, to hold both ends")
    elif logarithmic:
        raise InputError(table.key("step"), 'spacing = "log" takes a count, not a step')
    else:
        step = table.get("step", values.number)
        if step == 0 or (last - first) / step < 0:
            raise InputError(table.key("step"), f"steps of {step:g} do not lead from {first:g} to {last:g}")
        count = math.floor((last - first) / step + 1e-9) + 1
        if count > limit:
            raise InputError(table.key("step"), f"gives {count:.3g} values; the limit is {limit:,}")
        last = tidy(first + (count - 1) * step, scale, 15)
    if logarithmic and first * last <= 0:
        raise InputError(table.name, 'with spacing = "log", from and to must have the same sign and not be 0')
    spread = (np.geomspace if logarithmic else np.linspace)(first, last, count)[1:-1]
    inner = [tidy(value, abs(value) if logarithmic else scale, 15) for value in spread]
    return [first, *inner, last][:count]


def read_series(table: Table, name: str, least: float = -math.inf) -> list[float]:
    """A number, a list of them or a range, as a list in the order given."""
    given: Any = table.take(name)
    key = table.key(name)
    if isinstance(given, dict):
        given = read_range(table.table(name), limits.SERIES)
    elif not isinstance(given, list):
        given = [given]
    if not 1 <= len(given) <= limits.SERIES:
        raise InputError(key, f"expected 1 to {limits.SERIES:,} values, got {len(given):,}")
    return [values.number(key, value, least) for value in given]
