"""The nucleation rate against the field, from jobs/rare/nucleation.toml, with a critical droplet at each."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcstoch.analysis.plot.committor import centred
from hpcstoch.model.cell import SQUARE
from hpcstoch.model.lattice import Lattice
from hpcstoch.store.results import read, read_samples

SIDE = 32
COUPLING = 0.8
TENSION = 2 * COUPLING + math.log(math.tanh(COUPLING))  # Onsager's, over the temperature


def draw(results_folder: Path, figure_folder: Path) -> None:
    path = results_folder / "nucleation.h5"
    rows = list(read(path).rows)
    fields = np.array([row["model.bias"] for row in rows])
    rates = np.array([1 / (SIDE**2 * row["value"]) for row in rows])
    errors = rates * [row["log_error"] for row in rows]
    figure = Figure(figsize=(8, 5), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=(5, 3), squeeze=False)[:, 0]
    of_rate, of_size = above.subplots(1, 2)
    of_rate.errorbar(1 / fields, rates, errors, fmt="o-")
    of_rate.set(yscale="log", xlabel="1/βλ", ylabel="droplets per site and unit time")
    of_size.plot(1 / fields, [row["critical_size"] for row in rows], "o", label="committor ½")
    inverse = np.linspace(0, 1 / fields.min())
    of_size.plot(inverse, math.pi * (TENSION * inverse / 2) ** 2, "k--", label="a disc with Onsager's tension")
    of_size.set(xlabel="1/βλ", ylabel="sites in the critical droplet")
    of_size.legend(frameon=False)
    torus = Lattice.of(SQUARE, (SIDE, SIDE), periodic=True)
    for point, axes in enumerate(below.subplots(1, len(rows))):
        droplet = centred(torus, read_samples(path, point)["critical.T"][0])
        axes.imshow(droplet.reshape(SIDE, SIDE), cmap="Blues", vmax=1.2)
        axes.set(xticks=[], yticks=[], title=f"βλ = {fields[point]:g}")
    figure.savefig(figure_folder / "nucleation.png", dpi=110)
