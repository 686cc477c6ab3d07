"""Kept paths: every site against time, or for a square, snapshots."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from hpcstoch import jobfile
from hpcstoch.analysis import coordinates
from hpcstoch.analysis.coordinates import TRAJECTORIES, TRAJECTORY_TIMES
from hpcstoch.analysis.plot import style
from hpcstoch.analysis.plot.panels import MOST_LINES, View
from hpcstoch.analysis.plot.selection import listed_key, meeting
from hpcstoch.model.refusals import InputError
from hpcstoch.store import results

_SNAPSHOTS = 5
_SNAPSHOT_INCHES, _HISTORY_INCHES = (2.2, 2.4), (5.0, 3.2)


def drawings(
    result: results.Result, options: View, path: str
) -> tuple[list[Callable[[Axes], None]], int, tuple[float, float]]:
    """What draws each panel, the number of panels in a row, and the size of one."""
    labelled = [
        {"": number, **{name: coordinates.label(value) for name, value in result.points[number].items()}}
        for number in results.points_with_samples(path)
    ]
    points = meeting(labelled, result.swept, options.where) if labelled else []
    names = {n: short for n, short in coordinates.short_names(result).items() if len({p[n] for p in points}) > 1}
    panels: list[Callable[[Axes], None]] = []
    job, square = None, False
    for point in points:
        samples = results.read_samples(path, point[""])
        tilts = {name: _tilt(result, name) for name in samples if name.partition(".")[0] == TRAJECTORIES}
        kept = {text: samples[name] for name, (of, text) in tilts.items() if of in (options.observables or [of])}
        if not kept:
            continue
        job = job or jobfile.load(result.settings)
        process = job.points[point[""]].problem.process
        shape, states, times = process.lattice.shape, process.model.states, samples[TRAJECTORY_TIMES]
        square |= len(shape) == 2
        for tilt, paths in kept.items():
            for number, history in enumerate(paths[: options.trajectories], 1):
                words = [f"{style.literal(short)} = {style.literal(point[name])}" for name, short in names.items()]
                words += [tilt] * bool(tilt) + [f"path {number}"] * (options.trajectories > 1)
                if len(shape) == 1:
                    panels.append(partial(_draw_history, history, times, states, ", ".join(words)))
                    continue
                frames = np.linspace(0, len(times) - 1, _SNAPSHOTS).round().astype(int)
                for column, frame in enumerate(frames):
                    snapshot, side = history[frame].reshape(shape), "" if column else "\n".join(words)
                    panels.append(
                        partial(_draw_snapshot, snapshot, times[frame], states, side, column == _SNAPSHOTS - 1)
                    )
    if not panels:
        remedy = "set solver.keep_trajectories, with kmc or guided"
        raise InputError(
            "--trajectories", f"none were kept{' for that observable' * bool(options.observables)}; {remedy}"
        )
    if square:
        return panels, _SNAPSHOTS, _SNAPSHOT_INCHES
    return panels, 2 if len(panels) == 4 else min(len(panels), 3), _HISTORY_INCHES


def _tilt(result: results.Result, name: str) -> tuple[str, str]:
    """The observable that weights the paths of this name, if any, and what to say of it."""
    observables, of = result.settings["observables"], name.partition(".")[2]
    if of and of not in observables:  # one of a list, as in Z[0.1]
        of, _, value = of[:-1].rpartition("[")
        return of, f"weighted by {style.literal(of)} at {listed_key(observables, of)} = {value}"
    return of, of and f"weighted by {style.literal(of)}"


def _draw_history(history: np.ndarray, times: np.ndarray, states: tuple[Any, ...], title: str, axes: Axes) -> None:
    half = (times[-1] - times[0]) / max(len(times) - 1, 1) / 2 or 0.5
    extent = (times[0] - half, times[-1] + half, -0.5, history.shape[1] - 0.5)
    _draw_states(axes, history.T, states, True, extent=extent, aspect="auto")
    axes.set(xlabel="time", ylabel="site")
    axes.set_title(title, fontsize="medium")
    style.tidy_ticks(axes.yaxis, [0])


def _draw_snapshot(
    snapshot: np.ndarray, time: float, states: tuple[Any, ...], side: str, last: bool, axes: Axes
) -> None:
    _draw_states(axes, snapshot.T, states, last)
    axes.set(xticks=[], yticks=[], ylabel=side)
    axes.set_title(f"t = {time:.4g}", fontsize="medium")


def _draw_states(axes: Axes, indices: np.ndarray, states: tuple[Any, ...], legend: bool, **placement: Any) -> None:
    colours = ["#f2f0e6", "#1f3b63"] if len(states) == 2 else style.palette(list(map(str, states)))
    limits: dict[str, Any] = {"vmin": -0.5, "vmax": len(states) - 0.5}
    # Colours are blended, not indices, where several sites share a pixel.
    axes.imshow(indices, ListedColormap(colours), origin="lower", interpolation_stage="rgba", **limits, **placement)
    axes.grid(False)
    if legend and len(states) <= MOST_LINES:
        pairs = zip(states, colours, strict=True)
        patches = [
            Patch(facecolor=colour, edgecolor="grey", label=f" {style.literal(state)}") for state, colour in pairs
        ]
        axes.legend(
            handles=patches, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False, handlelength=1
        )
