"""The contact process's extinction time against N, from jobs/dynamics/extinction.toml, beside its known laws."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcstoch.store.results import read

CRITICAL, EXPONENT = 1.6489, 1.5807  # the rate of infection, and z of directed percolation in one dimension


def draw(results_folder: Path, figure_folder: Path) -> None:
    rows = read(results_folder / "extinction.h5").rows
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    every, critical = figure.subplots(1, 2)
    for infection in sorted({row["model.infection"] for row in rows}):
        sizes, times = np.transpose(
            [(r["lattice.size"], r["value"]) for r in rows if r["model.infection"] == infection]
        )
        (line,) = every.semilogy(sizes, times, "o-", label=f"infection = {infection:g}")
        if infection == CRITICAL:
            critical.loglog(sizes, times, "o", color=line.get_color(), label="exact")
            critical.loglog(sizes, times[-1] * (sizes / sizes[-1]) ** EXPONENT, "k--", label=f"$N^{{{EXPONENT}}}$")
            critical.set_xticks(sizes, [f"{size:g}" for size in sizes])
            critical.set_xticks([], minor=True)
    for axes, title in ((every, "Exponential above the critical rate"), (critical, "A power at it")):
        axes.set(xlabel="sites N", ylabel="mean time to extinction", title=title)
        axes.legend(frameon=False)
    figure.savefig(figure_folder / "extinction.png", dpi=110)
