"""The symmetric exclusion process's cumulants, from jobs/dynamics/ssep.toml, beside their limits for long chains."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcstoch.store.results import read

LIMITS = {"1": 1.0, "1/3": 1 / 3, "1/15": 1 / 15, "−1/105": -1 / 105}


def draw(results_folder: Path, figure_folder: Path) -> None:
    rows = read(results_folder / "ssep.h5").rows
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    for order, (axes, (name, limit)) in enumerate(zip(figure.subplots(1, 4), LIMITS.items(), strict=True), 1):
        own = [
            (row["lattice.size"] + 1, row["value"], row["error"]) for row in rows if row["observable"] == f"c{order}"
        ]
        bonds, values, errors = np.transpose(own)
        axes.errorbar(1 / bonds, bonds * values, bonds * errors, fmt="o", label="dmrg")
        axes.plot(0, limit, "k*", markersize=11, label="N → ∞")
        if order < 3:
            ends = np.array([0, 1 / bonds.min()])
            axes.plot(ends, limit * (1 + (order - 1) * ends), "k--", linewidth=1, label="closed form")
        axes.set(xlabel="1/(N + 1)", title=f"$(N + 1)\\,c_{order}$ → {name}")
    figure.axes[0].set_ylim(0.9, 1.1)
    figure.axes[0].legend(frameon=False, loc="lower right", fontsize="small")
    figure.savefig(figure_folder / "ssep.png", dpi=100)
