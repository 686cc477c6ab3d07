"""What to show of each observable: which column, against what, and on which scales."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcstoch.analysis import coordinates, quenched
from hpcstoch.analysis.coordinates import (
    EXPONENTIAL_KINDS,
    FRACTION,
    PLACE_COLUMNS,
    Label,
    Rows,
    distinct,
    grouped,
    numeric,
)
from hpcstoch.analysis.plot.selection import OTHER, at_name, joined, listed_key, selected, spans_decades, with_ramps
from hpcstoch.analysis.sites import located
from hpcstoch.jobfile.values import shown, suggestion
from hpcstoch.model.refusals import InputError
from hpcstoch.store.results import Result

MOST_LINES = 10  # that a legend tells apart
_SEEDS = ("seed", quenched.SEED)
_MAP_SIDE = 4  # fewer values of a setting read better as lines
_LOG_COLUMN_ABOVE = 3.0  # |ln| of an exponential mean
_LOG_X_RATIO, _LOG_Y_RATIO = 15, 300  # greatest over least value, from which a linear axis crowds the small ones
_LOG_AXIS_RANGE = 200.0  # |ln| of what a logarithmic axis can hold with its margins


@dataclass(frozen=True)
class View:
    """The flags of `hpcstoch plot` other than the output and the style. None leaves the choice to the data."""

    observables: Sequence[str] = ()
    where: Sequence[str] = ()
    x: str | None = None
    y: str | None = None
    map: str | None = None
    xscale: str | None = None
    yscale: str | None = None
    quenched: bool | None = None
    convergence: bool = False
    trajectories: int = 0  # how many of the kept paths to draw, in place of the rows
    # The user's own words, each for all panels or one for each.
    xlabel: Sequence[str] = ()
    ylabel: Sequence[str] = ()
    title: Sequence[str] = ()
    size: tuple[float, float] | None = None  # inches
    committor: bool = False  # whether to draw splitting's curves and droplets, in place of the rows

    def __post_init__(self) -> None:
        for name in ("xscale", "yscale"):
            if getattr(self, name) not in (None, "linear", "log"):
                raise InputError(f"--{name}", f"must be linear or log, not {shown(getattr(self, name))}")
        views = [name for name in ("convergence", "trajectories", "committor") if getattr(self, name)]
        unused = views[1:] + [name for name in ("x", "y", "map", "xscale", "yscale", "quenched") if getattr(self, name)]
        if views and unused:
            raise InputError(f"--{unused[0]}", f"does not go with --{views[0]}")

    def spelled_out(self, result: Result) -> "View":
        """With the full names of settings that were given as a legend shows them."""
        observables = result.settings.get("observables", {})
        full = {key: "at" for name in observables if (key := listed_key(observables, name))}
        full |= {short: name for name, short in coordinates.short_names(result).items()}
        parts = (condition.partition("=") for condition in self.where)
        return replace(
            self,
            where=[full.get(name.strip(), name) + equals + value for name, equals, value in parts],
            x=self.x if self.x is None or self.x in observables else full.get(self.x, self.x),
            map=self.map and full.get(self.map, self.map),
        )


@dataclass(frozen=True)
class Panel:
    observable: str
    kind: str
    names: Mapping[str, str]  # what to call each coordinate
    rows: Rows  # swept values are labels; `history` is the row's own
    column: str
    log_axis: bool  # for the column: the vertical axis of lines, or the colours of a map
    varying: tuple[str, ...]  # every coordinate that tells rows apart
    x: str | None = None
    x_name: str = ""
    log_x: bool = False
    up: str | None = None  # a map's vertical coordinate
    series: tuple[str, ...] = ()  # the coordinates that tell lines apart

    def distinct(self, name: str) -> list[Any]:
        return distinct(self.rows, name)


def choose_panels(result: Result, options: View) -> list[Panel]:
    options = options.spelled_out(result)
    if options.quenched or (options.quenched is None and _averages_by_default(result, options)):
        result = quenched.average(result)
    result = located(result)
    taken = result.settings.get("observables", {})
    places = [name for name in PLACE_COLUMNS if any(name in row for row in result.rows)]
    groups = coordinates.by_observable(selected(result, options.where, places))
    for name in options.observables:
        if name not in groups:
            raise InputError("--observable", f"there are no rows of {shown(name)}; {suggestion(name, groups)}")
    known = [*result.swept, "time", FRACTION, "at", *(name for name in places if name not in taken)]
    for flag, chosen, names in (("--x", options.x, [*known, *groups]), ("--map", options.map, known)):
        if chosen is not None and chosen not in names:
            raise InputError(flag, f"{shown(chosen)} is not in this result; {suggestion(chosen, names)}")
    columns = {key: None for row in result.rows for key, value in row.items() if key not in known and numeric([value])}
    if options.y is not None and options.y not in columns:
        raise InputError(
            "--y", f"no row has a number in the column {shown(options.y)}; {suggestion(options.y, columns)}"
        )
    drawn_beside = with_ramps(result, groups)
    if options.x is not None and options.x not in known:
        groups = joined(groups, options.x, result.swept)
    own_panel = [name for name in groups if name not in drawn_beside and (options.x in known or name != options.x)]
    wanted = dict.fromkeys(options.observables or own_panel)
    panels = [_panel(result, groups[name], options, options.x in (None, *known)) for name in wanted]
    if not panels:
        raise InputError("--x", "there is no other observable to draw against it")
    if options.x and all(panel.x_name != options.x for panel in panels):
        raise InputError("--x", f"no observable here has a value for {options.x}")
    if options.map and not any(panel.up for panel in panels):
        raise InputError("--map", f"no observable here varies with both {options.map} and something else")
    return panels


def geometric(values: Sequence[Label]) -> bool:
    """Whether numbers are spread more evenly on a logarithmic axis, and widely enough to need one."""
    spread = np.unique(np.array(values, float)) if numeric(values) else np.zeros(0)
    if len(spread) < 3 or spread[0] <= 0 or spread[-1] < _LOG_X_RATIO * spread[0]:
        return False
    linear, logarithmic = (np.diff(axis).max() / np.ptp(axis) for axis in (spread, np.log(spread)))
    return bool(logarithmic < linear)


def _averages_by_default(result: Result, options: View) -> bool:
    named = (options.x, options.map, *(condition.partition("=")[0].strip() for condition in options.where))
    seeds = {point.get(quenched.SEED) for point in result.points}
    return len(seeds) > 1 and quenched.SEED not in named and not options.convergence


def _panel(result: Result, rows: Rows, options: View, x_is_coordinate: bool) -> Panel:
    observable = rows[0]["observable"]
    unlabelled = coordinates.first_row(result, observable)
    kind = coordinates.kind_of(result, unlabelled)
    related = (observable, coordinates.setting(result, unlabelled, "observables", observable, "of"))
    axes = []
    for axis in coordinates.sweep_axes(result):
        routes = {name: coordinates.route_of(result, name) for name in axis}
        own = [name for name, route in routes.items() if route[0] != "observables" or set(route[1:2]) <= set(related)]
        axes.append([name for name in axis if name in (options.x, options.map)] + own)
    swept = [name for axis in axes for name in _telling_apart(rows, axis)]
    rows = [row for row in rows if row["at"] is not None] or rows
    rows = [same[-1] for same in grouped(rows, *swept, "time", "at").values()]
    points, moments = len(grouped(rows, *swept)), len(grouped(rows, *swept, "time"))
    inner = ["at"] * (len(rows) > moments) + ["time"] * (moments > points)
    if "at" in inner:
        inner[:1] = _site_coordinates(rows, {options.x, options.map} if x_is_coordinate else set())
    column = options.y or _column(rows, kind, options.yscale == "log")
    observables = coordinates.setting(result, unlabelled, "observables")
    names = {**coordinates.short_names(result), "at": at_name(kind, observables, observable), FRACTION: "t / τ"}
    if kind == "protocol" and len(distinct(rows, "time")) > 1:  # drives of different lengths are lined up
        rows, names["at"] = [{**row, "at": row["at"] and row["at"] / row["time"]} for row in rows], "t / τ"
    listed = listed_key(observables, observable) is not None  # `at` is then like a swept setting
    log_axis = _log_axis(rows, kind, column, options.yscale)
    panel = Panel(observable, kind, names, rows, column, log_axis, (*inner, *swept))
    panel = _with_axes(panel, options, x_is_coordinate, listed)
    log_x = (
        panel.x not in (None, OTHER, "rate")
        and (listed or panel.x not in ("at", *PLACE_COLUMNS))
        and geometric(panel.distinct(str(panel.x)))
    )
    return replace(panel, log_x=log_x if options.xscale is None else options.xscale == "log")


def _with_axes(panel: Panel, options: View, x_is_coordinate: bool, listed: bool) -> Panel:
    def count(name: str) -> int:
        return len(panel.distinct(name))

    def continuous(name: str) -> bool:
        return name not in _SEEDS and numeric(panel.distinct(name))

    clock = FRACTION if 0 < count(FRACTION) < count("time") else "time"
    clock = next((name for name in (options.x, options.map) if name in ("time", FRACTION) and count(name)), clock)
    varying = [clock if name == "time" else name for name in panel.varying]
    ranked = sorted(
        varying,
        key=lambda name: (
            name in ("at", "site", "edge") and not listed,
            continuous(name),
            name == clock and count(name) > 2,
            count(name),
        ),
    )
    up = options.map if options.map in varying and options.map != options.x else None
    free = [name for name in ranked if name != up]
    if x_is_coordinate and options.x and count(options.x):
        x = along = options.x
        if x not in varying and count(x) > 1 and free:  # a time that follows from the sweep
            along = "time.tau" if "time.tau" in free else free[-1]
    elif free:
        along = free[-1]
        x = along if x_is_coordinate else OTHER
    else:
        return panel if x_is_coordinate else replace(panel, x=OTHER, x_name=str(options.x))
    rest = [name for name in reversed(free) if name != along]
    if up and (rest or x == OTHER):
        raise InputError(
            "--map", f"{shown(panel.observable)} also varies with {(rest or [along])[0]}; fix it with --where"
        )
    if (
        not (options.x or up or panel.kind in ("protocol", "descent"))
        and len(rest) == 1
        and continuous(x)
        and continuous(rest[0])
    ):
        enough = MOST_LINES + 1 if {"at", "site", "edge", clock} & {x, rest[0]} else _MAP_SIDE
        if min(count(x), count(rest[0])) >= enough and count(x) * count(rest[0]) <= 4 * len(panel.rows):
            up = rest.pop()
    has_rates = panel.kind == "rate_function" and all(row.get("rate") is not None for row in panel.rows)
    if has_rates and (x == "at" or x.endswith(".s")) and not (options.x or up):
        x = "rate"  # I is a function of x, which s only selects
    return replace(panel, x=x, x_name=str(options.x) if x == OTHER else x, up=up, series=tuple(rest))


def _site_coordinates(rows: Rows, chosen: set[str | None]) -> list[str]:
    """What tells the rows of a profile apart: `at`, unless there are species or the user names a coordinate."""
    present = [name for name in PLACE_COLUMNS if name in rows[0]]
    if chosen & {"x", "y", "z"} & {*present}:
        names = ["species", "x", "y", "z"]
    elif chosen & {*present}:
        names = ["species", *(("source", "target") if chosen & {"source", "target"} else chosen & {*present})]
    elif "species" in present and "at" not in chosen:
        names = ["species", "site", "edge"]
    else:
        return ["at"]
    return [name for name in present if name in names and len(distinct(rows, name)) > 1]


def _telling_apart(rows: Rows, zipped: list[str]) -> list[str]:
    """As few of the settings that vary together as tell all their positions apart."""
    kept: list[str] = []
    positions = 1
    for name in zipped:
        if (more := len(grouped(rows, *kept, name))) > positions:
            kept, positions = [*kept, name], more
    return kept


def _column(rows: Rows, kind: str, log_axis: bool) -> str:
    logs = [abs(row["log_value"]) for row in rows if row["log_value"] is not None]
    signed = any(row["log_value"] is None and row["value"] for row in rows)
    limit = _LOG_COLUMN_ABOVE if kind in EXPONENTIAL_KINDS and not log_axis else _LOG_AXIS_RANGE
    return "log_value" if max(logs, default=0) > limit and not signed else "value"


def _log_axis(rows: Rows, kind: str, column: str, scale: str | None) -> bool:
    values = [row[column] for row in rows if row.get(column) is not None]
    positive = [value for value in values if value > 0]
    if scale is not None:
        return scale == "log" and bool(positive)
    wide = column.endswith("error") or (column == "value" and spans_decades(kind))
    return wide and bool(positive) and max(positive) > _LOG_Y_RATIO * min(positive)
