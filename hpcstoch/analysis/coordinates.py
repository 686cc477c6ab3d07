"""What a result's rows are labelled by."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from hpcstoch.jobfile import dotted
from hpcstoch.jobfile.series import tidy
from hpcstoch.jobfile.sweep import read_sweep
from hpcstoch.model.refusals import InputError
from hpcstoch.store.results import TIME_TABLE, Result, column_of

Label = bool | int | float | str | None
Rows = list[dict[str, Any]]
FRACTION = "fraction"  # t/τ
PLACE_COLUMNS = ("species", "site", "edge", "label", "x", "y", "z", "source", "target")  # what `at` stands for
# Names of kept samples: each site's state (paths, frames, sites), with ".NAME" added if tilted for an observable.
TRAJECTORIES, TRAJECTORY_TIMES = "trajectories", "trajectory_times"
# Kinds that are exponential in the size of the system, so that their logarithm is the natural scale.
EXPONENTIAL_KINDS = ("exp_magnetization", "exp_work", "exp_count", "exp_integral", "partition_function")


def label(value: Any) -> Label:
    """A swept value as something to group and look up by: lists and tables become their JSON."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def numeric(labels: Iterable[Label]) -> bool:
    return all(isinstance(item, int | float) and not isinstance(item, bool) for item in labels)


def distinct(rows: Rows, name: str) -> list[Any]:
    values = list(dict.fromkeys(row[name] for row in rows if row.get(name) is not None))
    return sorted(values) if numeric(values) else values


def sweep_axes(result: Result) -> list[tuple[str, ...]]:
    """The swept names, grouped where they vary together."""
    axes = (
        tuple(name for name in map(column_of, axis) if name in result.swept)
        for axis in read_sweep(result.settings).axes
    )
    return [axis for axis in axes if axis]


def route_of(result: Result, swept: str) -> dotted.Route:
    return ("time",) if swept == TIME_TABLE else dotted.route(result.settings, swept)


def short_names(result: Result) -> dict[str, str]:
    """Each swept name less its table, as `s` for observables.Z.s; longer where that would be ambiguous."""
    choices = {}
    for name in result.swept:
        route = route_of(result, name)
        skipped = min(2 if route[0] == "observables" else 1, len(route) - 1)
        choices[name] = [".".join(route[start:]) for start in range(skipped, 0, -1) if route[start:] != ("kind",)]
    taken = Counter([*result.swept, "time", FRACTION, "at", *(short for some in choices.values() for short in some)])
    return {name: next((short for short in some if taken[short] == 1), name) for name, some in choices.items()}


def settings_at(result: Result, row: Mapping[str, Any]) -> dict[str, Any]:
    """The settings at a row's sweep point."""
    settings = result.settings
    for name in result.swept:
        settings = dotted.replaced(settings, route_of(result, name), row[name])
    return settings


def setting(result: Result, row: Mapping[str, Any], *route: str) -> Any:
    return dotted.find(settings_at(result, row), route)


def kind_of(result: Result, row: Mapping[str, Any]) -> str:
    return str(setting(result, row, "observables", row["observable"], "kind")).strip().lower().replace("-", "_")


def fractions(result: Result) -> list[float | None]:
    """Each row's t/τ."""
    names = [name for name in result.swept if dotted.overlap(route_of(result, name), ("time", "tau"))]
    taus: dict[tuple[Label, ...], Any] = {}
    found: list[float | None] = []
    for row in result.rows:
        if (key := tuple(label(row[name]) for name in names)) not in taus:
            taus[key] = setting(result, row, "time", "tau")
        if row["time"] is not None and not taus[key]:
            raise InputError(FRACTION, "times are fractions of time.tau only where that is positive")
        found.append(None if row["time"] is None else tidy(row["time"] / taus[key], 1, digits=11))
    return found


def grouped(rows: Rows, *names: str) -> dict[tuple[Label, ...], Rows]:
    """The rows by their labels under these names; a row that lacks one has None."""
    groups: dict[tuple[Label, ...], Rows] = {}
    for row in rows:
        groups.setdefault(tuple(label(row.get(name)) for name in names), []).append(row)
    return groups


def by_observable(rows: Rows) -> dict[str, Rows]:
    return {str(name): group for (name,), group in grouped(rows, "observable").items()}


def first_row(result: Result, observable: str) -> dict[str, Any]:
    return next(row for row in result.rows if row["observable"] == observable)
