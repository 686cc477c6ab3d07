"""Ribosomes behind slow codons, from jobs/lattices/ribosomes.toml, beside the current of rods with no slow site."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hpcstoch

FOOTPRINT = 9
INITIATION = "model.enter_left"


def draw(results_folder: Path, figure_folder: Path) -> None:
    data = hpcstoch.load(results_folder / "ribosomes.h5")
    figure = Figure(figsize=(9, 3), layout="constrained")
    output, profile = figure.subplots(1, 2, width_ratios=[1, 1.5])
    rates = data[INITIATION].values
    output.errorbar(rates, data["proteins"], data["proteins.error"], fmt="o", label="kmc")
    alpha = np.linspace(0, rates[-1], 100)
    output.plot(alpha, alpha * (1 - alpha) / (1 + alpha * (FOOTPRINT - 1)), "k--", linewidth=1, label="no slow codon")
    output.set(xlabel="rate of initiation", ylabel="proteins per unit time")
    for rate in rates[[1, -1]]:
        profile.plot(data["ribosomes"].sel({INITIATION: rate}), label=f"initiation at {rate:g}")
    profile.set(xlabel="codon", ylabel="probability of a ribosome's mark")
    for axes in (output, profile):
        axes.legend(frameon=False)
    figure.savefig(figure_folder / "ribosomes.png", dpi=100)
