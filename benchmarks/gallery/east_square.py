"""θ(s) of the East model on 10 × 10, from jobs/rare/east_square.toml by guided paths and by DMRG."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcstoch.store.results import read

RUNS = {
    "east-guided": ("east_square", []),
    "east-dmrg": ("east_square", ["solver.method=dmrg", "solver.tolerance=0.002"]),
}


def draw(results_folder: Path, figure_folder: Path) -> None:
    (s, guided, error), (_, dmrg, truncation) = (
        np.transpose([(row["observables.theta.s"], row["value"], row["error"]) for row in rows if row["reliable"]])
        for rows in (read(results_folder / f"{name}.h5").rows for name in RUNS)
    )
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    curve, check = figure.subplots(1, 2)
    curve.plot(s, dmrg, "s", fillstyle="none", markersize=9, label="dmrg")
    curve.plot(s, guided, ".", label="guided")
    curve.set(xlabel="tilt s", ylabel="θ(s)")
    curve.legend(frameon=False)
    check.errorbar(s, guided - dmrg, np.hypot(error, truncation), fmt=".", color="C1")
    check.axhline(0, color="k", linewidth=0.8)
    check.set(xlabel="tilt s", ylabel="guided − dmrg")
    figure.savefig(figure_folder / "east_square.png", dpi=110)
