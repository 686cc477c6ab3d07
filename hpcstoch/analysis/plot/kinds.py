"""What a picture needs to know about the kinds of observable."""

from collections.abc import Mapping
from typing import Any

from hpcstoch.analysis import coordinates
from hpcstoch.analysis.coordinates import EXPONENTIAL_KINDS, Rows
from hpcstoch.analysis.drives import by_point, free_drive
from hpcstoch.store.results import Result

RAMP = "linear ramp"  # the column that holds the row of the same objective under straight drives
ENDS = "drive's ends"  # the column with a free drive's values before and after its jumps
_DISTRIBUTIONS = ("_density", "_below", "_above", "_distribution")
_POSITIVE = ("relative_variance", "reversible_ratio", "compression_error", "probability", "survival", "persistence")
_TIME_SCALES = ("passage_time", "spectral_gap", "decay_rate")
_PLACES = {"protocol": "time", "gradient": "time of the knot", "descent": "evaluation"}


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
    return _PLACES.get(kind) or listed_key(observables, name) or "site"


def with_ramps(result: Result, groups: dict[str, Rows]) -> list[str]:
    """Give the rows of the objective and the descent their RAMP, and those of free drives their ENDS.

    Returns the observables that then need no panel of their own.
    """
    if "optimize" not in result.settings:
        return []
    kinds = {name: coordinates.kind_of(result, _stored_row(result, name)) for name in groups}
    ramps = [name for name, kind in kinds.items() if kind == "linear_ramp"]
    straight = by_point(result, groups[ramps[0]]) if ramps else {}
    points = by_point(result, result.points)
    beside_objective = False
    for name, kind in kinds.items():
        for point, rows in by_point(result, groups[name]).items():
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


def _stored_row(result: Result, observable: str) -> dict[str, Any]:
    return next(row for row in result.rows if row["observable"] == observable)
