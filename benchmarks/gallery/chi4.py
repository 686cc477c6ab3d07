"""Persistence and the four-point susceptibility of the East model, from jobs/dynamics/chi4.toml."""

from pathlib import Path

from matplotlib.figure import Figure

import hpcstoch

SITES = 256


def draw(results_folder: Path, figure_folder: Path) -> None:
    data = hpcstoch.load(results_folder / "chi4.h5")
    figure = Figure(figsize=(8, 3), layout="constrained")
    panels = {"persistent": "share of persistent sites", "spread": "$\\chi_4$"}
    for axes, (name, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for c in data["model.c"].values:
            at = data.sel({"model.c": c}).dropna("time", subset=[name])
            axes.errorbar(at["time"], at[name] / SITES, at[f"{name}.error"] / SITES, fmt=".-", label=f"c = {c:g}")
        axes.set(xlabel="t", ylabel=label, xscale="log")
    figure.axes[0].legend(frameon=False)
    figure.savefig(figure_folder / "chi4.png", dpi=100)
