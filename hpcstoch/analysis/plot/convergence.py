"""How the runs behind a number approach it."""

from dataclasses import dataclass
from typing import Any

from matplotlib import rcParams
from matplotlib.axes import Axes

from hpcstoch.analysis.plot import style
from hpcstoch.analysis.plot.panels import Panel

_NAMES = {"chi": "bond dimension χ", "steps": "time steps"}


@dataclass(frozen=True)
class Approach:
    """One row's runs against `chi` or `steps`: for each value of the other, the distances from a better number."""

    panel: Panel
    row: dict[str, Any]
    along: str
    lines: dict[float, dict[float, float]]
    reference: str
    logarithm: bool  # whether the estimates are logarithms


def approaches(panel: Panel) -> list[Approach]:
    """Those of the panel's worst row: a flagged one if there is any, and then the one with the largest error."""
    rows = [row for row in panel.rows if row["history"]]
    if not rows:
        return []
    row = max(reversed(rows), key=lambda row: (not row["reliable"], row[_columns(row)[1]] or 0))
    column = _columns(row)[0]
    runs = {(chi, steps): estimate for chi, steps, estimate in row["history"]}
    final = row["history"][-1][2] if row[column] is None else row[column]
    by_chi: dict[float, dict[float, float]] = {}
    by_steps: dict[float, dict[float, float]] = {}
    for (chi, steps), estimate in sorted(runs.items()):
        by_chi.setdefault(chi, {})[steps] = abs(estimate - final)
        by_steps.setdefault(steps, {})[chi] = estimate
    if len(by_steps) == 1:
        lines = {steps: {chi: abs(value - final) for chi, value in line.items()} for steps, line in by_steps.items()}
        return [Approach(panel, row, "chi", lines, "the result", column == "log_value")]
    # The error of the time step would hide that of χ, so only runs with equal steps are compared.
    truncation = {
        steps: {chi: abs(value - line[max(line)]) for chi, value in line.items() if chi < max(line)}
        for steps, line in by_steps.items()
        if len(line) > 1
    }
    views = (("steps", _curves(by_chi), "the extrapolated result"), ("chi", _curves(truncation), "the largest χ"))
    return [Approach(panel, row, *view, column == "log_value") for view in views if view[1]]


def _curves(lines: dict[float, dict[float, float]]) -> dict[float, dict[float, float]]:
    """In order, and without lone points unless there is nothing else."""
    return {other: line for other, line in sorted(lines.items()) if len(line) > 1} or dict(sorted(lines.items()))


def _columns(row: dict[str, Any]) -> tuple[str, str]:
    """The columns of the number that the row's history approaches, and of its error."""
    last = row["history"][-1][2]
    if row["log_value"] is not None and (
        row["value"] is None or abs(row["log_value"] - last) < abs(row["value"] - last)
    ):
        return "log_value", "log_error"
    return "value", "error"


def draw_approach(axes: Axes, approach: Approach) -> None:
    panel, row = approach.panel, approach.row
    for (other, line), colour in zip(approach.lines.items(), style.palette(list(approach.lines)), strict=True):
        shown = {position: distance for position, distance in line.items() if distance > 0}
        name = f"χ = {other}" if approach.along == "steps" else f"{other} steps"
        if shown:
            axes.plot(
                list(shown), list(shown.values()), "o-", color=colour, markersize=4, label=name if other else "runs"
            )
    if error := row["log_error" if approach.logarithm else "error"]:
        axes.axhline(error, color=rcParams["text.color"], linestyle="--", linewidth=1, label="reported error")
    if axes.lines:
        axes.set(xscale="log", yscale="log")
        axes.legend(fontsize="small")
    positions = sorted({position for line in approach.lines.values() for position in line if position > 0})
    positions = positions[:: 1 + len(positions) // 10]
    axes.set_xticks(positions, [f"{position:g}" for position in positions])
    axes.set_xticks([], minor=True)
    name = f"{'ln ' if approach.logarithm else ''}{style.literal(panel.observable)}"
    where = style.described(panel, panel.varying, [row[name] for name in panel.varying])
    title = name + ("" if row["reliable"] else " (unreliable)") + (f"\n{where}" if where else "")
    axes.set_title(title, fontsize="medium", color=rcParams["text.color"] if row["reliable"] else "red")
    axes.set(xlabel=_NAMES[approach.along], ylabel=f"distance from {approach.reference}")
