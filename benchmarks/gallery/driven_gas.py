"""The driven lattice gas, from jobs/lattices/driven_gas.toml."""

from pathlib import Path

from matplotlib.figure import Figure

import hpcstoch

SIDE = 16
TEMPERATURE = "model.temperature"


def draw(results_folder: Path, figure_folder: Path) -> None:
    data = hpcstoch.load(results_folder / "driven_gas.h5").squeeze("time")
    figure = Figure(figsize=(10, 2.7), layout="constrained")
    *snapshots, order, current = figure.subplots(1, 4, width_ratios=[1, 1, 1.3, 1.3])
    temperatures = data[TEMPERATURE].values
    for axes, point in zip(snapshots, (0, -1), strict=True):
        last = data["trajectories"].isel({TEMPERATURE: point}).dropna("frame").values[0, -1]
        axes.imshow(last.reshape(SIDE, SIDE).T, cmap="gray_r", origin="lower")
        axes.set(title=f"T = {temperatures[point]:g}", xlabel="field →", xticks=[], yticks=[])
    for wave, label in enumerate(("across the field", "along it")):
        order.errorbar(temperatures, data["S"][:, wave], data["S.error"][:, wave], fmt="o-", label=label)
    order.set(xlabel="T", ylabel="S of the longest wave", yscale="log")
    order.legend(frameon=False)
    site_times = SIDE**2 * float(data["time"])
    current.errorbar(temperatures, data["hops"] / site_times, data["hops.error"] / site_times, fmt="o-")
    current.set(xlabel="T", ylabel="mean current per site")
    figure.savefig(figure_folder / "driven_gas.png", dpi=100)
