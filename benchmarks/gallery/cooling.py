"""Domain walls against the cooling time, from jobs/dynamics/cooling.toml, beside Glauber's closed equations."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from hpcstoch.store.results import read

HOTTEST = 2.0
FURTHEST = 200  # correlations over more sites than this are negligible in these times


def walls(tau: float) -> float:
    """(1 − G₁)/2 from dG_r/dt = −2G_r + tanh(2/T)·(G_{r−1} + G_{r+1}), where G_r = ⟨z_0 z_r⟩."""

    def slope(t: float, g: np.ndarray) -> np.ndarray:
        padded = np.concatenate([[1.0], g, [0.0]])
        return -2 * g + np.tanh(2 / max(HOTTEST * (1 - t / tau), 1e-9)) * (padded[:-2] + padded[2:])

    start = np.tanh(1 / HOTTEST) ** np.arange(1, FURTHEST)
    return float(1 - solve_ivp(slope, (0, tau), start, rtol=1e-8, atol=1e-10).y[0, -1]) / 2


def draw(results_folder: Path, figure_folder: Path) -> None:
    rows = read(results_folder / "cooling.h5").rows
    taus, energies, errors = np.transpose([(row["time"], row["value"], row["error"]) for row in rows])
    figure = Figure(figsize=(4.6, 3.2), layout="constrained")
    axes, curve = figure.subplots(), np.geomspace(taus[0], taus[-1], 30)
    axes.loglog(curve, [walls(tau) for tau in curve], "k-", label="Glauber's equations")
    axes.errorbar(taus, (1 + energies) / 2, errors / 2, fmt="o", label="tebd")
    axes.set(xlabel="cooling time τ", ylabel="domain walls a site at T = 0")
    axes.legend(frameon=False)
    figure.savefig(figure_folder / "cooling.png", dpi=110)
