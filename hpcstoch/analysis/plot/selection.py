"""Which rows to draw."""

import json
import math
from collections.abc import Sequence
from typing import Any

from hpcstoch.analysis import coordinates
from hpcstoch.analysis.coordinates import FRACTION, Label, Rows, distinct, label, numeric
from hpcstoch.jobfile.source import parse_value
from hpcstoch.jobfile.values import shown, suggestion
from hpcstoch.problem.errors import InputError
from hpcstoch.store.results import Result

OTHER = "other observable"  # the column that holds x, where x is an observable


def selected(result: Result, conditions: Sequence[str]) -> Rows:
    """The rows that meet every NAME=VALUE. Conditions on the same name are alternatives."""
    try:
        fractions = coordinates.fractions(result)
    except InputError:
        fractions = [None] * len(result.rows)
    rows = [
        {"at": None, **row, **{name: label(row[name]) for name in result.swept}, FRACTION: fraction, "history": history}
        for row, fraction, history in zip(result.rows, fractions, result.history, strict=True)
    ]
    return meeting(rows, [*result.swept, "time", FRACTION, "at"], conditions)


def meeting(rows: Rows, names: list[str], conditions: Sequence[str]) -> Rows:
    """The same for any labelled rows, and conditions on these names."""
    wanted: dict[str, list[Label]] = {}
    for condition in conditions:
        name, _, text = (part.strip() for part in condition.partition("="))
        if name not in names or not text:
            raise InputError("--where", f"expected NAME=VALUE, got {shown(condition)}; {suggestion(name, names)}")
        value = json.loads(json.dumps(parse_value(text), default=str))
        present = distinct(rows, name)
        if not (matches := _matching(label(value), present)):
            raise InputError("--where", f"no row has {name} = {shown(text)}; the values are {shown(present)}")
        wanted.setdefault(name, []).extend(matches)
    rows = [row for row in rows if all(row[name] is None or row[name] in some for name, some in wanted.items())]
    if not rows:
        raise InputError("--where" if conditions else "", "there are no rows to draw")
    return rows


def _matching(value: Any, present: list[Any]) -> list[Label]:
    """A number need only have the six digits that `show` prints."""
    if value in present or not numeric([value, *present]):
        return [other for other in present if other == value or str(other).lower() == str(value).lower()]
    return [other for other in present if abs(value) < 1e300 and math.isclose(other, value, rel_tol=1e-5)]


def joined(groups: dict[str, Rows], other: str, swept: list[str]) -> dict[str, Rows]:
    """Each row with the value of the observable `other` at the same point and time."""
    names = [*swept, "time", "at"]
    values = {tuple(row[name] for name in names): row["value"] for row in groups[other]}
    return {
        observable: [{**row, OTHER: values.get(tuple(row[name] for name in names))} for row in rows]
        for observable, rows in groups.items()
    }
