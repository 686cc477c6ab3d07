"""Which rows to draw, and what a picture needs to know about their kinds of observable."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from hpcstoch.analysis import coordinates
from hpcstoch.analysis.coordinates import EXPONENTIAL_KINDS, FRACTION, Label, Rows, distinct, grouped, label, numeric
from hpcstoch.analysis.drives import free_drive
from hpcstoch.jobfile.source import parse_value
from hpcstoch.jobfile.values import shown, suggestion
from hpcstoch.model.refusals import InputError
from hpcstoch.store.results import Result

OTHER = "other observable"  # the column that holds x, where x is an observable
RAMP = "linear ramp"  # the column that holds the row of the same objective under straight drives
ENDS = "drive's ends"  # the column with a free drive's values before and after its jumps
_DISTRIBUTIONS = ("_density", "_below", "_above", "_distribution")
_POSITIVE = ("relative_variance", "reversible_ratio", "compression_error", "probability", "survival", "persistence")
_TIME_SCALES = ("passage_time", "spectral_gap", "decay_rate")
_PLACES = {"protocol": "time", "descent": "evaluation"}


def selected(result: Result, conditions: Sequence[str], places: Sequence[str] = ()) -> Rows:
    """The rows that meet every NAME=VALUE. Conditions on the same name are alternatives."""
    try:
        fractions = coordinates.fractions(result)
    except InputError:
        fractions = [None] * len(result.rows)
    rows = [
        {"at": None, **row, **{name: label(row[name]) for name in result.swept}, FRACTION: fraction, "history": history}
        for row, fraction, history in zip(result.rows, fractions, result.history, strict=True)
    ]
    return meeting(rows, [*result.swept, "time", FRACTION, "at", *places], conditions)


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
    rows = [row for row in rows if all(row.get(name) is None or row[name] in some for name, some in wanted.items())]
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


def spans_decades(kind: str) -> bool:
    """Whether it is positive, and may need a logarithmic axis."""
    return kind in (*EXPONENTIAL_KINDS, *_POSITIVE, *_TIME_SCALES) or kind.endswith(_DISTRIBUTIONS)


def listed_key(observables: Mapping[str, Any], name: str) -> str | None:
    """The key whose list of values is the observable's `at`; it may belong to the one that `of` names."""
    table = observables.get(name, {})
    keys = {**observables.get(str(table.get("of")), {}), **table}
    return next((key for key in ("s", "k", "a", "since") if isinstance(keys.get(key), list | dict)), None)


def at_name(kind: str, observables: Mapping[str, Any], name: str) -> str:
    """What the column `at` means."""
    if kind.endswith(_DISTRIBUTIONS):
        quantity = kind.partition("_")[0]
        return {"work": "work w", "count": observables[name].get("count", quantity)}.get(quantity, quantity)
    if kind == "correlation" and "site" not in observables[name]:
        return "edge"
    if kind == "gradient":
        return listed_key(observables, name) or f"entry or time of {observables[name].get('by')}"
    return _PLACES.get(kind) or listed_key(observables, name) or "site"


def with_ramps(result: Result, groups: dict[str, Rows]) -> list[str]:
    """Give the rows of the objective and the descent their RAMP, and those of free drives their ENDS.

    Returns the observables that then need no panel of their own.
    """
    if "optimize" not in result.settings:
        return []
    kinds = {name: coordinates.kind_of(result, coordinates.first_row(result, name)) for name in groups}
    ramps = [name for name, kind in kinds.items() if kind == "linear_ramp"]
    straight = grouped(groups[ramps[0]], *result.swept) if ramps else {}
    points = grouped(result.points, *result.swept)
    beside_objective = False
    for name, kind in kinds.items():
        for point, rows in grouped(groups[name], *result.swept).items():
            settings = coordinates.settings_at(result, points[point][0])
            objective = name in (settings["optimize"].get("minimize"), settings["optimize"].get("maximize"))
            beside_objective |= objective
            drive = free_drive(settings, name) if kind == "protocol" else None
            for row in rows:
                if drive:
                    row[ENDS] = (drive["from"], drive["to"])[:: -1 if settings["time"].get("reverse") else 1]
                elif (
                    (objective or kind == "descent") and point in straight and row["time"] == straight[point][0]["time"]
                ):
                    row[RAMP] = straight[point][0]
    return ramps if beside_objective else []
