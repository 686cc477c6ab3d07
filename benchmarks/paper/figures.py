"""One function for each figure. Panels of Figs. 2 and 3 have the paper's letters."""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.paper import measures
from benchmarks.paper.measures import LN_10
from benchmarks.paper.results import Rows
from hpcstoch.model.drive import Curve

Results = Mapping[str, Rows]

_COLOURS = ["0072b2", "d55e00", "009e73", "cc79a7", "e69f00", "333333"]
_STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.prop_cycle": f"cycler(color={_COLOURS})",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.markersize": 4,
}
_EXP_M, _EXP_W, _EXP_2W = (rf"\langle e^{{{power}}}\rangle" for power in ("M", r"-\beta W", r"-2\beta W"))
_YEAR = 365.25 * 86400


def compression(results: Results) -> Figure:
    rows = results["compression"]
    figure, (ramp, first, second) = _panels(1, 3, 10, 3.2, width_ratios=[2, 3, 3])
    times = np.array(rows.distinct("time"))
    ramp.plot(times, Curve.tanh(10.0)(times))
    ramp.set(title="(b) The ramp", ylabel=r"$\beta\lambda$")
    for axes, name, title, label in (
        (first, "error_M", f"(c) Error of ${_EXP_M}$", r"$\epsilon_1$"),
        (second, "error_2W", f"(d) Error of ${_EXP_2W}$", r"$\epsilon_2$"),
    ):
        for chi in rows.distinct("chi"):
            axes.semilogy(times, rows.where(name, chi=chi)["value"], label=rf"$\chi = {chi}$")
        axes.set(title=title, ylabel=label, ylim=(1e-15, 3))
    for axes in (ramp, first, second):
        axes.axvline(10, color="grey", linestyle="--", linewidth=1)
        axes.set(xlabel="$ht$", xlim=(0, times[-1]))
    second.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def variance(results: Results) -> Figure:
    figure, (first, second, third, fourth) = _panels(2, 2, 9.5, 6.6)
    for axes, name, title, label in (
        (first, "exp_M", f"(a) Error of ${_EXP_M}$", r"$\epsilon_1$"),
        (second, "exp_2W", f"(b) Error of ${_EXP_2W}$", r"$\epsilon_2$"),
    ):
        chi, error = measures.errors_against_largest_chi(results["convergence"], name)
        axes.semilogy(chi, error, "o-")
        axes.set(title=rf"{title}, compared with $\chi = {chi[-1] + 1:g}$", xlabel=r"$\chi$", ylabel=label)
    _variance_map(third, results["variance"].where("v"))
    _conditional(fourth, results["conditional"].where(chi=3))
    return figure


def _variance_map(axes: Axes, rows: Rows) -> None:
    sizes, taus = rows.distinct("size"), rows.distinct("tau")
    decades = np.array([rows.where(size=size)["log_value"] for size in sizes]) / LN_10
    axes.figure.colorbar(axes.contourf(taus, sizes, decades, levels=12), label=r"$\log_{10} v_3$")
    title = r"(c) Variance over mean squared of $e^{-\beta W}$"
    axes.set(title=title, xscale="log", xlabel=r"$h\tau$", ylabel="$N$")


def _conditional(axes: Axes, rows: Rows) -> None:
    mean, ratio, right = rows.where("exp_W"), rows.where("ratio"), axes.twinx()
    axes.plot(mean["time"], mean["log_value"], label=rf"$\ln{_EXP_W}_S$")
    right.plot(ratio["time"], ratio["value"], "--", color="C1", label="$r_S$")
    axes.set(title="(d) The torus, given that one spin is up", xlabel="$ht$", ylabel=rf"$\ln{_EXP_W}_S$")
    right.set(ylabel="$r_S$", ylim=(0.94, 2.2))
    axes.legend(handles=[*axes.lines, *right.lines], loc="lower right")


def step_error(results: Results) -> Figure:
    rows = results["step-error"]
    figure, (by_step, by_size) = _panels(1, 2, 9.5, 3.6, width_ratios=[5, 4])
    sizes, steps = rows.distinct("size"), rows.distinct("dt")
    for size in sizes:
        series = rows.where(scheme="supernodes", size=size)
        by_step.loglog(series.where("dF")["dt"], measures.jarzynski_error(series), "o-", label=f"$N = {size}$")
    series = rows.where(scheme="sweep", size=sizes[-1])
    label = f"default, $N = {sizes[-1]}$"
    by_step.loglog(series.where("dF")["dt"], measures.jarzynski_error(series), "s:", color="C5", label=label)
    by_step.set(title=f"Error of ${_EXP_W}$ in the paper's TEBD", xlabel=r"$h\,\delta t$", ylabel=r"$\epsilon_3$")
    for dt, marker in zip(steps[::3], "o+x", strict=False):
        scaled = measures.jarzynski_error(rows.where(scheme="supernodes", dt=dt)) / dt**2
        by_size.plot(sizes, scaled, marker=marker, markersize=7, linewidth=1, label=rf"$h\,\delta t = {dt:g}$")
    by_size.set(title="The same, over the square of the step", xlabel="$N$", ylabel=r"$\epsilon_3 / (h\,\delta t)^2$")
    by_size.set(xlim=(0, None), ylim=(0, None))
    by_step.legend(loc="center right", bbox_to_anchor=(1, 0.36), ncols=2, columnspacing=1)
    by_size.legend()
    return figure


def cost(results: Results) -> Figure:
    rows = results["cost"]
    figure, (paths, time) = _panels(1, 2, 9, 3.6)
    sizes = rows["size"]
    for suffix, style, count in (
        ("", "o-", r"$v_3/\epsilon^2$"),
        ("_paper", "o--", r"$v_3/\epsilon$, as in the paper"),
    ):
        paths.semilogy(sizes, 10 ** rows[f"log10_samples{suffix}"], style, label=count)
        time.semilogy(sizes, 10 ** rows[f"log10_core_seconds{suffix}"], style, label=f"sampling, {count}")
    time.semilogy(sizes, rows["reference_seconds"], "s-", label="tensor network")
    time.axhline(_YEAR, color="grey", linewidth=0.7)
    time.text(0.99, _YEAR, "one year", transform=time.get_yaxis_transform(), ha="right", va="top", color="grey")
    title = rf"Paths to find ${_EXP_W}$ to $\epsilon = 10^{{{np.log10(rows['target_error'][0]):g}}}$"
    paths.set(title=title, xlabel="$N$", ylabel="paths")
    time.set(title="Time on one core", xlabel="$N$", ylabel="seconds")
    paths.legend()
    time.legend(loc="upper left")
    return figure


def work(results: Results) -> Figure:
    forward, reverse, sampled = (results[f"work-{name}"] for name in ("forward", "reverse", "sampled"))
    there, back, drawn = forward.where("density"), reverse.where("density"), sampled.where("density", reliable=True)
    figure, (whole, top, check) = _panels(1, 3, 11.5, 3.7)
    for axes in (whole, top):
        axes.plot(there["at"], there["log_value"] / LN_10, ".-", label="forward, $p_F(w)$")
        axes.plot(-back["at"], back["log_value"] / LN_10, ".-", label="reverse, $p_R(-w)$")
        axes.set(xlabel=r"$\beta w$", ylabel=r"$\log_{10}$ density")
    spacing = np.diff(drawn["at"]).min()
    one_path = -np.log10(drawn["paths"][0] * spacing)
    heights = drawn["log_value"] / LN_10 - one_path
    top.bar(drawn["at"], heights, spacing, one_path, color="#8fcfb5", edgecolor="white", label="forward, sampled")
    whole.set(title="The density of the work")
    top.set(title="Its top, beside sampling", ylim=(there["log_value"].min() / LN_10 - 2, 0))
    whole.legend(loc="lower left")
    top.legend(handles=top.containers, loc="center", bbox_to_anchor=(0.55, 0.68))

    relation = measures.crooks(forward, reverse)
    check.fill_between(relation.w, -relation.error, relation.error, color="0.85", label="reported error")
    check.plot(relation.w, relation.difference, ".", color="C5", label="measured")
    label = r"$\ln\,[p_F(w)\,/\,p_R(-w - \beta\sigma^2)] - \beta(w - \Delta F) - \beta^2\sigma^2/2$"
    check.set(
        title="Misfit of Crooks' relation", xlabel=r"$\beta w$", ylim=1.4 * relation.error.max() * np.array([-1, 1])
    )
    check.set_ylabel(label, fontsize=9)
    check.legend(loc="upper center", ncols=2)
    return figure


FIGURES: dict[str, Callable[[Results], Figure]] = {
    "fig2-compression": compression,
    "fig3-variance": variance,
    "step-error": step_error,
    "cost": cost,
    "work-distribution": work,
}


def draw(name: str, results: Results, folder: Path) -> Path:
    """Write one figure as a PNG with a palette, which is a third of the size."""
    pixels, path = io.BytesIO(), folder / f"{name}.png"
    with mpl.rc_context(_STYLE):
        FIGURES[name](results).savefig(pixels, dpi=110)
    Image.open(pixels).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    return path


def _panels(rows: int, columns: int, width: float, height: float, **more: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **more).flat)
