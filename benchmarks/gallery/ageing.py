"""Ageing and persistence in the Glauber chain at T = 0, from jobs/dynamics/ageing.toml, beside their known limits."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcstoch.store.results import read

EXPONENT = 3 / 8
FITTED_FROM = 100.0  # the time after which corrections to the power are below the errors


def draw(results_folder: Path, figure_folder: Path) -> None:
    rows = read(results_folder / "ageing.h5").rows
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    ageing, persistence = figure.subplots(1, 2)
    correlations = [row for row in rows if row["observable"] == "C"]
    for since in sorted({row["at"] for row in correlations}):
        t, value, error = np.transpose([(r["time"], r["value"], r["error"]) for r in correlations if r["at"] == since])
        ageing.errorbar(t / since, value, error, fmt="o", markersize=4, label=f"s = {since:g}")
    ratio = 1 + np.geomspace(1e-4, 200, 200)
    ageing.plot(ratio, 2 / np.pi * np.arctan(np.sqrt(2 / (ratio - 1))), "k-", linewidth=1, label="scaling limit")
    ageing.set(xlabel="t / s", ylabel="C(t, s)", title="Ageing", xscale="log", yscale="log")

    t, value, error = np.transpose([(r["time"], r["value"], r["error"]) for r in rows if r["observable"] != "C"])
    slope = np.polyfit(np.log(t[t >= FITTED_FROM]), np.log(value[t >= FITTED_FROM]), 1)[0]
    persistence.errorbar(t, value, error, fmt="o", markersize=4, label=f"kmc, late slope {slope:.3f}")
    persistence.plot(t, value[-1] * (t / t[-1]) ** -EXPONENT, "k-", linewidth=1, label="$t^{-3/8}$")
    persistence.set(xlabel="t", ylabel="share never flipped", title="Persistence", xscale="log", yscale="log")
    for axes in (ageing, persistence):
        axes.legend(frameon=False)
    figure.savefig(figure_folder / "ageing.png", dpi=110)
