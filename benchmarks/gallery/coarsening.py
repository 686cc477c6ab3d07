"""Phase separation by Kawasaki's exchanges, from jobs/lattices/coarsening.toml."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hpcstoch

SIDE = 64
WAVES = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 16])


def draw(results_folder: Path, figure_folder: Path) -> None:
    data = hpcstoch.load(results_folder / "coarsening.h5")
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    *snapshots, spectrum = figure.subplots(1, 3, width_ratios=[1, 1, 1.5])
    frames, times = data["trajectories"].values[0], data["trajectory_times"].values
    for axes, frame in zip(snapshots, (len(frames) // 10, -1), strict=True):
        axes.imshow(frames[frame].reshape(SIDE, SIDE).T, cmap="gray_r", origin="lower")
        axes.set(title=f"t = {times[frame]:.0f}", xticks=[], yticks=[])
    for time in data["time"].values:
        at = data.sel(time=time)
        spectrum.errorbar(
            2 * np.pi * WAVES / SIDE, at["S"], at["S.error"], fmt="o-", markersize=4, label=f"t = {time:g}"
        )
    spectrum.set(xlabel="k", ylabel="S(k)", xscale="log", yscale="log")
    spectrum.legend(frameon=False, loc="upper left")
    figure.savefig(figure_folder / "coarsening.png", dpi=100)
