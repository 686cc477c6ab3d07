"""Names, colours and marks that all pictures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from hpcstoch.analysis.coordinates import numeric
from hpcstoch.analysis.plot.panels import Panel

FLAGGED: dict[str, Any] = {"marker": "x", "color": "red", "linestyle": "", "markersize": 8, "label": "unreliable"}
SHADES = colormaps["viridis"]
_MOST_NAMES = 20


def literal(text: Any, longest: int = 40) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    text = f"{text:.6g}" if isinstance(text, float) else str(text).lower() if isinstance(text, bool) else str(text)
    text = text if len(text) <= longest else f"{text[: longest // 2]}…{text[-longest // 2 :]}"
    return text.replace("$", r"\$")


def title(panel: Panel) -> str:
    seeds = max(row.get("samples", 0) for row in panel.rows)
    names = ": ".join(map(literal, dict.fromkeys((panel.observable, panel.kind))))
    return f"{names}, quenched over {seeds} seeds" if seeds else names


def name_sites(axis: Axis, labels: dict[int, Any]) -> None:
    """A tick with its label at each site, if they are few enough to read."""
    if 0 < len(labels) <= _MOST_NAMES:
        slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        look = slanted if axis is axis.axes.xaxis else {}
        axis.set_ticks(list(labels), [literal(label, 16) for label in labels.values()], fontsize="small", **look)


def coordinate_name(panel: Panel, name: str) -> str:
    return literal(panel.names.get(name, name))


def column_name(panel: Panel) -> str:
    name = "objective" if panel.kind == "descent" else literal(panel.observable)
    names = {"value": name, "log_value": f"ln {name}", "error": f"error of {name}", "log_error": f"error of ln {name}"}
    return names.get(panel.column, f"{literal(panel.column)} of {name}")


def described(panel: Panel, names: Sequence[str], values: Sequence[Any]) -> str:
    pairs = zip(names, values, strict=True)
    return ", ".join(f"{coordinate_name(panel, name)} = {literal(value)}" for name, value in pairs)


def palette(values: Sequence[Any]) -> list[Any]:
    """A colour for each value: shades in order for many numbers, distinct hues otherwise."""
    if len(values) > 10 or (len(values) > 4 and numeric(values)):
        return [SHADES(0.9 * index / (len(values) - 1)) for index in range(len(values))]
    return [f"C{(0, 1, 2, 4, 5, 6, 7, 8, 9, 3)[index]}" for index in range(len(values))]  # red is for flags


def tidy_ticks(axis: Axis, values: Sequence[float]) -> None:
    """Whole ticks for whole numbers, and plain ones on a short logarithmic axis."""
    if axis.get_scale() == "log" and values and min(values) >= 1e-3 and max(values) <= min(100 * min(values), 1e4):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(values) > 4 * min(values) else "all"))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    elif axis.get_scale() == "linear" and all(isinstance(value, int) for value in values):
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
