"""Schlögl's switching time against the volume, from jobs/rare/switching.toml, beside the birth-and-death chain's."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.rare_jobs import schloegl_job
from hpcstoch.store.results import read

FEED = 200.0  # in a unit volume


def draw(results_folder: Path, figure_folder: Path) -> None:
    rows = list(read(results_folder / "switching.h5").rows)
    volumes = np.array([row["model.reactions.feed.rate"] / FEED for row in rows])
    logs, errors = np.transpose([(row["log_value"], row["log_error"]) for row in rows])
    exact = np.array([schloegl_job(volume)[3].logs()[0] for volume in volumes])
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    times, misses = figure.subplots(1, 2)
    times.semilogy(volumes, np.exp(exact), "k-", linewidth=1, label="exact")
    times.semilogy(volumes, np.exp(logs), "o", label="splitting")
    times.set(xlabel="volume", ylabel="mean time to switch up")
    times.legend(frameon=False)
    misses.errorbar(volumes, logs - exact, errors, fmt="o")
    misses.axhline(0, color="black", linewidth=1)
    misses.set(xlabel="volume", ylabel="ln (splitting / exact)")
    figure.savefig(figure_folder / "switching.png", dpi=110)
