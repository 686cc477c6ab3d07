"""One panel as lines, as a map or as a single number."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D

from hpcstoch.analysis.coordinates import Rows, grouped, numeric
from hpcstoch.analysis.plot import style
from hpcstoch.analysis.plot.panels import MOST_LINES, Panel, geometric
from hpcstoch.analysis.plot.selection import ENDS, OTHER, RAMP
from hpcstoch.analysis.tables import with_error

_ERRORS = {"value": "error", "log_value": "log_error"}
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv<>ph*"
_STRAIGHT: dict[str, Any] = {"linestyle": ":", "marker": "o", "markerfacecolor": "none"}  # the linear ramp
_MOST_TICKS = 7  # a side of a map with no more cells has a tick at each
_MOST_MARKERS = 50  # a line of more points has a band for its errors, and no markers


def draw(axes: Axes, panel: Panel) -> None:
    rows = [row for row in panel.rows if drawable(panel, row)]
    title = style.title(panel)
    if len(rows) < len(panel.rows):
        title += f"\n{len(panel.rows) - len(rows)} of {len(panel.rows)} rows have no value on these axes"
    axes.set_title(title, fontsize="medium")
    if not rows:
        axes.set(xticks=[], yticks=[])
        return
    if panel.x is None:
        handles = _draw_number(axes, panel, rows[0])
    elif panel.up is None:
        handles = _draw_lines(axes, panel, panel.x, rows)
    else:
        handles = _draw_map(axes, panel, panel.x, panel.up, rows)
    if panel.up is None and not panel.log_axis and not any(RAMP in row or ENDS in row for row in rows):
        _widen_if_level(axes, *_points(panel, rows)[:2])
    if not all(row["reliable"] and row.get(RAMP, row)["reliable"] for row in rows):
        handles.append(Line2D([], [], **style.FLAGGED))
    if handles:
        axes.legend(handles=handles, fontsize="small" if len(handles) < 7 else "x-small")


def drawable(panel: Panel, row: dict[str, Any]) -> bool:
    value = row.get(panel.column)
    if value is None or (panel.log_axis and value <= 0) or (panel.x and row[panel.x] is None):
        return False
    return not (panel.x and panel.log_x and numeric([row[panel.x]]) and row[panel.x] <= 0)


def _points(panel: Panel, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, their errors (0 where unknown), and which are flagged."""
    values = np.array([row[panel.column] for row in rows], float)
    errors = np.array([row.get(_ERRORS.get(panel.column, "")) or 0 for row in rows], float)
    return values, errors, np.array([not row["reliable"] for row in rows])


def _widen_if_level(axes: Axes, values: np.ndarray, errors: np.ndarray) -> None:
    """Values that agree within tiny errors are shown as a level line, not magnified down to their last digits."""
    size = np.abs(values).max()
    if size and np.ptp(values) <= max(2 * errors.max(), 1e-13 * size) < 1e-4 * size:
        axes.set_ylim(values[0] - 0.05 * size, values[0] + 0.05 * size)


def _draw_number(axes: Axes, panel: Panel, row: dict[str, Any]) -> list[Line2D]:
    ramp = [row[RAMP]] if RAMP in row and drawable(panel, row[RAMP]) else []
    for value, error, flagged, look in zip(*_points(panel, [row, *ramp]), ({}, _STRAIGHT), strict=False):
        axes.errorbar([0], [value], yerr=error or None, capsize=4, **{"marker": "o", "color": "C0", **look})
        if flagged:
            axes.plot([0], [value], **style.FLAGGED)
        text = with_error(value, error) + (f"\n{RAMP}" if look else "")
        axes.annotate(text, (0, value), xytext=(12, 0), textcoords="offset points", va="center")
    where = [name for name in ("time", "at") if row[name] is not None]
    axes.set_xticks([0], [style.described(panel, where, [row[name] for name in where]) or "long times"])
    axes.margins(y=0.2)
    axes.set(xlim=(-0.5, 2), ylabel=style.column_name(panel))
    return []


def _positions(axis: Axis, panel: Panel, name: str, rows: Rows, log: bool) -> dict[Any, float]:
    """Set an axis up for a coordinate, and give the position of each value along it. Text is evenly spaced."""
    present = {row[name] for row in rows}
    values = [value for value in panel.distinct(name) if value in present]
    axis.set_label_text(style.literal(panel.x_name) if name == OTHER else style.coordinate_name(panel, name))
    if numeric(values):
        axis.axes.set(**{f"{axis.axis_name}scale": "log" if log else "linear"})  # type: ignore[attr-defined]
        style.tidy_ticks(axis, values)
        named = {(row[name], row.get("label")) for row in rows} if name in ("at", "site") and not log else set()
        if len(named) == len(values) and all(label is not None for _, label in named):
            style.name_sites(axis, dict(sorted(named)))
        return {value: value for value in values}
    ticks = range(0, len(values), -(-len(values) // 15))
    labels = [style.literal(values[tick], 24) for tick in ticks]
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 40 else {}
    axis.set_ticks(ticks, labels, **slanted)
    axis.axes.set(**{f"{axis.axis_name}lim": (-0.5, len(values) - 0.5)})  # type: ignore[attr-defined]
    return {value: index for index, value in enumerate(values)}


def _draw_lines(axes: Axes, panel: Panel, x: str, rows: Rows) -> list[Line2D]:
    """Colours stand for the first of the series' coordinates, and dashes and markers for the others."""
    positions = _positions(axes.xaxis, panel, x, rows, panel.log_x)
    axes.set(ylabel=style.column_name(panel), yscale="log" if panel.log_axis else "linear")
    lines = grouped(rows, *panel.series)
    colours, handles = _colours(axes, panel)
    others = list(dict.fromkeys(key[1:] for key in lines))
    looks = {other: {"linestyle": _DASHES[n % 4], "marker": _MARKERS[n % 10]} for n, other in enumerate(others)}
    straight = False
    in_order = numeric(positions) and not (
        x in ("at", "site") and "label" in rows[0]
    )  # a line between names means nothing
    for key, line in lines.items():
        line.sort(key=lambda row: positions[row[x]])
        look = {"color": colours[key[:1]], **looks[key[1:]], **({} if in_order else {"linestyle": ""})}
        _draw_line(axes, np.array([positions[row[x]] for row in line]), *_points(panel, line), look)
        straight |= _draw_ramp(axes, panel, line, [positions[row[x]] for row in line], look["color"])
    if straight:
        handles.append(Line2D([], [], color="grey", linestyle=":", label=RAMP))
    if len(panel.series) > 1:
        for other in others[:MOST_LINES]:
            text = style.described(panel, panel.series[1:], other)
            handles.append(Line2D([], [], color="grey", markersize=4, label=text, **looks[other]))  # type: ignore[arg-type]
        if len(others) > MOST_LINES:
            handles.append(Line2D([], [], linestyle="", label=f"and {len(others) - MOST_LINES} more; use --where"))
    return handles


def _draw_ramp(axes: Axes, panel: Panel, line: Rows, positions: list[float], colour: Any) -> bool:
    """Beside a best drive, its jumps and the straight drive; beside its cost, that drive's. Says if there was any."""
    whole = line[0]["at"] == 0 and line[-1]["at"] in (1, line[-1]["time"])
    if ENDS in line[0] and whole and panel.x == "at" and panel.column == "value":
        (start, end), ends = line[0][ENDS], [positions[0], positions[-1]]
        axes.vlines(ends, [start, end], [line[0]["value"], line[-1]["value"]], color=colour)
        axes.plot(ends, [start, end], ":", color="grey")
        return True
    ramps = {x: row[RAMP] for x, row in zip(positions, line, strict=True) if RAMP in row}
    if ramps := {x: row for x, row in ramps.items() if drawable(replace(panel, x=None), row)}:
        look = {**_STRAIGHT, "color": colour, **({"marker": ""} if panel.x == "at" else {})}
        _draw_line(axes, np.array(list(ramps)), *_points(panel, list(ramps.values())), look)
    return bool(ramps)


def _draw_line(
    axes: Axes, x: np.ndarray, y: np.ndarray, errors: np.ndarray, flagged: np.ndarray, look: dict[str, Any]
) -> None:
    # On a logarithmic axis, an error that reaches 0 is drawn a decade long.
    low = np.maximum(y - errors, y / 10) if axes.get_yscale() == "log" else y - errors
    small = 0.6 * rcParams["lines.markersize"]  # or markers would hide their error bars
    if len(x) > _MOST_MARKERS and look["linestyle"]:
        axes.plot(x, y, **{**look, "marker": ""})
        axes.fill_between(x, low, y + errors, color=look["color"], alpha=0.25, linewidth=0)
    else:
        axes.errorbar(x, y, yerr=[y - low, errors] if errors.any() else None, markersize=small, **look)
    if flagged.any():
        axes.plot(x[flagged], y[flagged], zorder=5, **style.FLAGGED)


def _colours(axes: Axes, panel: Panel) -> tuple[dict[tuple[Any, ...], Any], list[Line2D]]:
    """The lines' colours, and their entries in the legend; or a colour bar, if there are too many for one."""
    if not panel.series:
        return {(): "C0"}, []
    name = panel.series[0]
    values = panel.distinct(name)
    if len(values) > MOST_LINES and numeric(values):
        scale = ScalarMappable((LogNorm if geometric(values) else Normalize)(values[0], values[-1]), style.SHADES)
        style.tidy_ticks(
            axes.figure.colorbar(scale, ax=axes, label=style.coordinate_name(panel, name)).ax.yaxis, values
        )
        return {(value,): scale.to_rgba(value) for value in values}, []
    colours = dict(zip(((value,) for value in values), style.palette(values), strict=True))
    named = list(colours)[:: -(-len(values) // MOST_LINES)]
    return colours, [Line2D([], [], color=colours[key], label=style.described(panel, [name], key)) for key in named]


def _draw_map(axes: Axes, panel: Panel, x: str, up: str, rows: Rows) -> list[Line2D]:
    log_up = geometric(panel.distinct(up))
    across, upward = (
        _positions(axes.xaxis, panel, x, rows, panel.log_x),
        _positions(axes.yaxis, panel, up, rows, log_up),
    )
    xs, ys = np.array([across[row[x]] for row in rows], float), np.array([upward[row[up]] for row in rows], float)
    (columns, column_of), (levels, level_of) = np.unique(xs, return_inverse=True), np.unique(ys, return_inverse=True)
    values, _, flagged = _points(panel, rows)
    grid = np.full((len(levels), len(columns)), np.nan)
    grid[level_of, column_of] = values
    edges = _cell_edges(columns, axes.get_xscale() == "log"), _cell_edges(levels, axes.get_yscale() == "log")
    norm = LogNorm() if panel.log_axis else Normalize()
    mesh = axes.pcolormesh(*edges, grid, cmap=style.SHADES, norm=norm, rasterized=grid.size > 2500)
    for axis, name, centres in ((axes.xaxis, x, columns), (axes.yaxis, up, levels)):
        if len(centres) <= _MOST_TICKS and numeric(panel.distinct(name)):
            axis.set_ticks(centres, [f"{centre:.4g}" for centre in centres])
            axis.set_ticks([], minor=True)
    axes.grid(False)
    axes.figure.colorbar(mesh, ax=axes, label=style.column_name(panel))
    if flagged.any():
        axes.plot(xs[flagged], ys[flagged], **style.FLAGGED)
    return []


def _cell_edges(centres: np.ndarray, log: bool) -> np.ndarray:
    if log:
        return np.exp(_cell_edges(np.log(centres), False))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
