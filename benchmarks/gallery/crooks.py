"""The forward and reverse densities of the work on 32 × 32, from jobs/rare/crooks.toml, and Crooks' relation."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcstoch.store.results import read

WIDTH = 1.0  # of the job's blur; with β = 1 it turns Crooks' relation into P(w) = e^{w + σ²/2}·P(−w − σ²)


def draw(results_folder: Path, figure_folder: Path) -> None:
    rows = [row for row in read(results_folder / "crooks.h5").rows if row["reliable"]]
    w, log, error = np.transpose([(row["at"], row["log_value"], row["log_error"]) for row in rows])
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    densities, check = figure.subplots(1, 2)
    densities.plot(w, log / np.log(10), ".-", label="forward, P(W)")
    densities.plot(-w, log / np.log(10), ".-", label="reverse, P(−W)")
    densities.set(xlabel="work W", ylabel="log₁₀ density")
    densities.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    mirror = -w - WIDTH**2
    both = (mirror > w.min()) & (w > 0)
    reverse = np.interp(mirror[both], w, log)
    noise = np.hypot(error[both], np.interp(mirror[both], w, error))
    check.errorbar(w[both], log[both] - reverse - w[both] - WIDTH**2 / 2, noise, fmt=".")
    check.axhline(0, color="k", linewidth=0.8)
    check.set(xlabel="work W", ylabel="ln(forward/reverse) − βW", title="Crooks' relation")
    figure.savefig(figure_folder / "crooks.png", dpi=110)
