"""Who began an epidemic, and the likelihood of its infection rate, from jobs/inference/source.toml."""

from pathlib import Path

import networkx
from matplotlib.figure import Figure

import hpcstoch

NETWORK = Path(__file__).parents[2] / "jobs" / "rare" / "network.csv"
RATE = "model.jumps.infect.rate"
TRUE_SOURCE = 18
TRUE_RATE = 0.35


def draw(results_folder: Path, figure_folder: Path) -> None:
    data = hpcstoch.load(results_folder / "source.h5")
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    people, curve = figure.subplots(1, 2, width_ratios=[1.4, 1])
    network = networkx.read_edgelist(NETWORK, delimiter=",", nodetype=int)
    positions = networkx.kamada_kawai_layout(network)
    chances = data["source"].sel({RATE: TRUE_RATE, "time": 0}).values
    networkx.draw_networkx_edges(network, positions, ax=people, edge_color="0.85")
    dots = people.scatter(*zip(*map(positions.get, range(len(chances))), strict=True), c=chances, cmap="Reds", ec="k")
    people.scatter(*positions[TRUE_SOURCE], s=220, facecolors="none", edgecolors="C0", label="the true source")
    figure.colorbar(dots, label="probability of being the source")
    people.legend(frameon=False)
    people.set_axis_off()
    last = data.isel(time=-1)
    curve.errorbar(last[RATE], last["L.log_value"], last["L.log_error"], fmt="o-")
    curve.axvline(TRUE_RATE, color="k", linestyle="--", linewidth=1)
    curve.set(xlabel="infection rate", ylabel="ln likelihood")
    figure.savefig(figure_folder / "source.png", dpi=100)
