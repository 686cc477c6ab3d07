"""Domain walls against the cooling time, from jobs/dynamics/cooling.toml, beside Glauber's closed equations."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from hpcstoch.store.results import read

HOTTEST, SITES = 2.0, 61


def walls(tau: float) -> float:
    """(1 − ⟨z z′⟩)/2 over the edges. G = ⟨z_i z_j⟩ follows dG/dt = AG + (AG)ᵀ − 2G off its diagonal."""
    distance = np.abs(np.subtract.outer(np.arange(SITES), np.arange(SITES)))
    neighbours = (distance == 1).sum(axis=1, keepdims=True)

    def slope(t: float, g: np.ndarray) -> np.ndarray:
        beta, g = 1 / max(HOTTEST * (1 - t / tau), 1e-9), g.reshape(distance.shape)
        pulled = ((distance == 1) * np.tanh(neighbours * beta) / neighbours) @ g
        return ((pulled + pulled.T - 2 * g) * (distance > 0)).ravel()

    end = solve_ivp(slope, (0, tau), (np.tanh(1 / HOTTEST) ** distance).ravel(), rtol=1e-7, atol=1e-9).y[:, -1]
    return float(1 - end[distance.ravel() == 1].mean()) / 2


def draw(results_folder: Path, figure_folder: Path) -> None:
    rows = read(results_folder / "cooling.h5").rows
    taus, energies, errors = np.transpose([(row["time"], row["value"], row["error"]) for row in rows])
    figure = Figure(figsize=(4.6, 3.2), layout="constrained")
    axes, curve = figure.subplots(), np.geomspace(taus[0], taus[-1], 15)
    axes.loglog(curve, [walls(tau) for tau in curve], "k-", label="Glauber's equations")
    axes.errorbar(taus, (1 + energies / (SITES - 1)) / 2, errors / (SITES - 1) / 2, fmt="o", label="tebd")
    axes.set(xlabel="cooling time τ", ylabel="domain walls an edge at T = 0")
    axes.legend(frameon=False)
    figure.savefig(figure_folder / "cooling.png", dpi=110)
