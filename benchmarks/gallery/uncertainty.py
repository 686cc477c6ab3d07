"""The thermodynamic uncertainty relation, from jobs/dynamics/uncertainty.toml, beside its bound."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcstoch.store.results import read


def draw(results_folder: Path, figure_folder: Path) -> None:
    rows = read(results_folder / "uncertainty.h5").rows
    figure = Figure(figsize=(4.6, 3.2), layout="constrained")
    axes = figure.subplots()
    for betas in dict.fromkeys(tuple(row["model.beta"]) for row in rows):
        own = [row for row in rows if tuple(row["model.beta"]) == betas]
        (times, entropy), (_, heat), (_, variance) = (
            np.transpose([(row["time"], row["value"]) for row in own if row["observable"] == name])
            for name in ("S", "Q", "variance")
        )
        axes.semilogx(times, entropy * variance / heat**2, "o-", label=f"β = {betas[0]:g} and {betas[1]:g}")
    axes.axhline(2, color="k", linestyle="--", label="the bound")
    axes.set(xlabel="time t", ylabel="⟨S⟩ Var Q / ⟨Q⟩²", ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(figure_folder / "uncertainty.png", dpi=110)
