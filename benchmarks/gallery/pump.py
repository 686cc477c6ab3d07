"""A pump's current and its noise against the period, from jobs/dynamics/pump.toml."""

from pathlib import Path

from matplotlib.figure import Figure

import hpcstoch


def draw(results_folder: Path, figure_folder: Path) -> None:
    data = hpcstoch.load(results_folder / "pump.h5")
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    panels = {"J": "mean current", "noise": "variance per unit time"}
    for axes, (name, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.plot(data["time.tau"], data[name], "o-")
        axes.set(xlabel="period τ", ylabel=label, xscale="log")
    figure.savefig(figure_folder / "pump.png", dpi=100)
