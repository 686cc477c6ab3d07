"""The [sweep] table, and settings changed from outside the job."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hpcstoch.jobfile import dotted, limits, values
from hpcstoch.jobfile.series import LISTABLE, is_series, read_range
from hpcstoch.jobfile.source import parse_value, plain
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.model.refusals import InputError

SWEEPABLE = (
    "seed",
    "lattice",
    "model",
    "initial",
    "time",
    "quantities",
    "observations",
    "observables",
    "optimize",
    "solver",
)
Indices = dict[str, int]  # into each swept list
Overrides = Sequence[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Sweep:
    lists: dict[str, list[Any]]
    routes: dict[str, dotted.Route]
    axes: list[tuple[str, ...]]  # the names that vary together

    @property
    def size(self) -> int:
        return math.prod(len(self.lists[axis[0]]) for axis in self.axes)

    def indices(self, position: int) -> Indices:
        """Those of the point at this position, counted with the last axis varying fastest."""
        indices = dict.fromkeys(self.lists, 0)
        for axis in reversed(self.axes):
            position, index = divmod(position, len(self.lists[axis[0]]))
            indices.update(dict.fromkeys(axis, index))
        return indices


def read_sweep(settings: Settings) -> Sweep:
    given = _flattened(Table("sweep", settings.get("sweep", {})).given)
    groups = _zip_groups(given.pop("zip", []))
    routes = {name: dotted.route(settings, name) for name in given}
    for name, route in routes.items():
        if route[0] not in SWEEPABLE:
            raise InputError(_key(name), f"no such setting; {_nearest(name, settings)}")
    for first, second in itertools.combinations(routes, 2):
        if dotted.overlap(routes[first], routes[second]):
            raise InputError(_key(second), f"overlaps {first}, which is swept too")
    lists = {name: _read_values(_key(name), value) for name, value in given.items()}
    for name, route in routes.items():
        if route[0] == "observables" and route[2:] and route[2] in LISTABLE and any(map(is_series, lists[name])):
            # Beside lists a number is a list of one, so that all the observable's rows have an `at`.
            lists[name] = [[value] if isinstance(value, int | float) else value for value in lists[name]]
    _check_groups(groups, lists)
    axes = list(dict.fromkeys(next((group for group in groups if name in group), (name,)) for name in lists))
    sweep = Sweep(lists, routes, axes)
    if sweep.size > limits.SWEEP_POINTS:
        raise InputError("sweep", f"has {sweep.size:,} points; the limit is {limits.SWEEP_POINTS:,}")
    return sweep


def overridden(settings: Settings, overrides: Overrides) -> Settings:
    """The settings after each `name=value`. Setting what was swept ends its sweep; no value at all unsets."""
    if isinstance(overrides, str):
        overrides = [overrides]
    for name, value in overrides.items() if isinstance(overrides, Mapping) else map(_assignment, overrides):
        route = dotted.route(settings, str(name))
        value = None if value is None else plain(name, value)
        if route == ("sweep",):
            settings = dotted.replaced(settings, route, value)
            continue
        sweep = _flattened(Table("sweep", settings.get("sweep", {})).given)
        if route[0] == "sweep":
            settings = {**settings, "sweep": _edited(sweep, ".".join(route[1:]), value)}
            continue
        if value is None and dotted.find(settings, route) is None and ".".join(route) not in sweep:
            raise InputError(name, "has no value after the =, and is not in the job to be unset")
        for swept in [other for other in sweep if other != "zip"]:
            inner = dotted.route(settings, swept)
            if inner[: len(route)] == route:
                sweep = _edited(sweep, swept, None)
            elif dotted.overlap(inner, route):
                raise InputError(name, f"cannot be set, because all of {swept} is swept")
        settings = dotted.replaced({**settings, "sweep": sweep}, route, value)
    return settings


def _assignment(text: Any) -> tuple[str, Any]:
    name, equals, value = str(text).partition("=")
    if not equals:
        raise InputError("--set", f"expected NAME=VALUE, as in lattice.size=400, got {values.shown(str(text))}")
    return name.strip(), parse_value(value)


def _edited(sweep: Settings, name: str, value: Any) -> Settings:
    """A flattened [sweep] with one list, or one key of one range, changed or removed."""
    parent, _, last = name.rpartition(".")
    sweep = dotted.replaced(sweep, (parent, last) if isinstance(sweep.get(parent), dict) else (name,), value)
    if value is None and "zip" in sweep:
        groups = [[other for other in group if other != name] for group in _zip_groups(sweep["zip"])]
        sweep = dotted.replaced(sweep, ("zip",), [group for group in groups if len(group) > 1] or None)
    return sweep


def _flattened(table: Settings, prefix: str = "") -> Settings:
    """TOML makes nested tables of dotted names without quotes. A range differs in that its `from` is a number."""
    flat: Settings = {}
    for name, value in table.items():
        nested = isinstance(value, dict) and value and not any(_is_range_entry(*item) for item in value.items())
        for inner, item in (_flattened(value, f"{prefix}{name}.") if nested else {prefix + name: value}).items():
            if inner in flat:
                raise InputError(_key(inner), "is given twice")
            flat[inner] = item
    return flat


def _is_range_entry(name: str, value: Any) -> bool:
    return name in ("from", "to", "count", "step") and not isinstance(value, list | dict)


def _read_values(key: str, given: Any) -> list[Any]:
    if isinstance(given, dict):
        return [values.Generated(value) for value in read_range(Table(key, given), limits.SWEEP_POINTS)]
    if not isinstance(given, list) or not given:
        raise InputError(key, f"expected a list of values or {{ from, to, count }}, got {values.shown(given)}")
    return given


def _zip_groups(given: Any) -> list[tuple[str, ...]]:
    groups = values.listed("sweep.zip", given)
    if groups and not any(isinstance(group, list) for group in groups):
        groups = [groups]
    if not all(isinstance(group, list) and all(isinstance(name, str) for name in group) for group in groups):
        raise InputError("sweep.zip", 'expected lists of swept names, as in [["lattice.size", "time.tau"]]')
    return [tuple(group) for group in groups]


def _check_groups(groups: list[tuple[str, ...]], lists: dict[str, list[Any]]) -> None:
    names = [name for group in groups for name in group]
    for name in names:
        if name not in lists:
            raise InputError("sweep.zip", f"{values.shown(name)} is not swept; {values.suggestion(name, lists)}")
        if names.count(name) > 1:
            raise InputError("sweep.zip", f"names {name} twice")
    for group in groups:
        if len({len(lists[name]) for name in group}) > 1:
            lengths = ", ".join(f"{name} has {len(lists[name])}" for name in group)
            raise InputError("sweep.zip", f"zipped lists must have the same length, but {lengths}")


def _nearest(name: str, settings: Settings) -> str:
    tables = {section: table for section in SWEEPABLE if isinstance(table := settings.get(section), dict)}
    known = [f"{section}.{key}" for section, table in tables.items() for key in table if key.isprintable()]
    completed = next((other for other in known if other.endswith(f".{name}")), name)
    return values.suggestion(completed, [*known, "seed", "zip"])


def _key(name: str) -> str:
    return f"sweep.{values.shown(name)}"
