"""CO oxidation's turnover and degrees of rate control, from jobs/lattices/rate_control.toml."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcstoch.store.results import read

SITES = 8**2
PRESSURE = "model.jumps.adsorb.rate"
STEPS = {
    "adsorb": "CO adsorbs",
    "desorb": "CO desorbs",
    "split": "O₂ adsorbs",
    "join": "O₂ desorbs",
    "react": "CO + O react",
}


def draw(results_folder: Path, figure_folder: Path) -> None:
    rows = read(results_folder / "rate_control.h5").rows

    def curve(name: str) -> np.ndarray:
        return np.transpose([(row[PRESSURE], row["value"], row["error"]) for row in rows if row["observable"] == name])

    figure = Figure(figsize=(8.6, 3.1), layout="constrained")
    turnover, control = figure.subplots(1, 2)
    rates, values, _ = curve("turnover")
    turnover.plot(rates, values / SITES, "ko-")
    for name, label in STEPS.items():
        control.errorbar(*curve(name), marker="o", markersize=3, label=label)
    control.plot(rates, sum(curve(name)[1] for name in STEPS), "k--", label="their sum")
    for axes, label in ((turnover, "turnover per site"), (control, "degree of rate control")):
        axes.set(xlabel="rate of CO adsorption", ylabel=label, xscale="log")
        axes.set_xticks([0.2, 0.5, 1, 2], ["0.2", "0.5", "1", "2"])
        axes.set_xticks([], minor=True)
    figure.legend(frameon=False, loc="outside right center")
    figure.savefig(figure_folder / "rate_control.png", dpi=100)
