"""The best drives of jobs/optimal, each beside what the usual ramp costs."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcstoch.jobfile import load
from hpcstoch.planning.protocol import solve
from hpcstoch.store.results import read

JOBS = Path(__file__).parents[2] / "jobs" / "optimal"
RUNS: dict[str, tuple[str, list[str]]] = {name: (name, []) for name in ("reversal", "jarzynski", "magnet")}


def _drive(axes: Axes, rows: list[dict[str, Any]], name: str, ends: tuple[float, float], label: str) -> None:
    knots = [row for row in rows if row["observable"] == name]
    t, values, errors = np.transpose([(row["at"] / row["time"], row["value"], row["error"]) for row in knots])
    (line,) = axes.plot([-0.05, 0, *t, 1, 1.05], [ends[0], ends[0], *values, ends[1], ends[1]], label=label)
    axes.errorbar(t, values, errors, fmt="o", markersize=3, color=line.get_color())


def _value(rows: list[dict[str, Any]], name: str) -> float:
    return next(row["value"] for row in rows if row["observable"] == name)


def _variance_ratio_of_the_papers_ramp() -> float:
    ramp = {"ramp": "tanh", "from": 0.0, "to": 1.0}
    (point,) = load(JOBS / "jarzynski.toml", {"model.bias": ramp, "optimize": None}).points
    return next(row.value or 0.0 for row in solve(point.problem, point.solver) if row.observable == "v")


def draw(results_folder: Path, figure_folder: Path) -> None:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    chain, quench, square = figure.subplots(1, 3)

    every = list(read(results_folder / "reversal.h5").rows)
    for tau in sorted({row["time.tau"] for row in every}):
        rows = [row for row in every if row["time.tau"] == tau]
        cost = f"{_value(rows, 'W'):.0f} (linear: {_value(rows, 'linear_ramp'):.0f})"
        _drive(chain, rows, "bias", (-1, 1), f"τ = {tau:g}: ⟨W⟩ = {cost}")
    chain.set(title="Least work, 200 spins", ylabel="field")

    rows, t = list(read(results_folder / "jarzynski.h5").rows), np.linspace(0, 1, 101)
    _drive(quench, rows, "bias", (0, 1), f"best: v = {_value(rows, 'v'):.2g}")
    tanh = (1 + np.tanh(np.sin((t - 0.5) * np.pi)) / np.tanh(1)) / 2
    quench.plot(t, tanh, "k:", label=f"the paper's: v = {_variance_ratio_of_the_papers_ramp():.2g}")
    quench.plot(t, t, "k--", linewidth=0.8, label=f"linear: v = {_value(rows, 'linear_ramp'):.2g}")
    quench.set(title="Least variance of Jarzynski's estimate", ylabel="field")

    rows = list(read(results_folder / "magnet.h5").rows)
    _drive(square, rows, "bias", (-1, 1), "field")
    _drive(square, rows, "temperature", (1, 1), "temperature")
    square.set(title=f"32 × 32: ⟨W⟩ = {_value(rows, 'W'):.0f} (linear: {_value(rows, 'linear_ramp'):.0f})")
    for axes in (chain, quench, square):
        axes.set_xlabel("t / τ")
        axes.legend(frameon=False, fontsize="small")
    figure.savefig(figure_folder / "optimal.png", dpi=100)
