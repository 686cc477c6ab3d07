"""Kept paths: every site against time, or in two and three dimensions, snapshots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from hpcstoch import jobfile
from hpcstoch.analysis import coordinates
from hpcstoch.analysis.coordinates import TRAJECTORIES, TRAJECTORY_TIMES
from hpcstoch.analysis.plot import style
from hpcstoch.analysis.plot.panels import MOST_LINES, View
from hpcstoch.analysis.plot.planes import Plane, has_planes, planes
from hpcstoch.analysis.plot.selection import listed_key, meeting
from hpcstoch.analysis.sites import Sites
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Model
from hpcstoch.model.refusals import InputError
from hpcstoch.store import results

_REACTIVE = "reactive_paths"
_SNAPSHOTS = 5
_SLICES = 3
_SNAPSHOT_INCHES, _HISTORY_INCHES = (2.2, 2.4), (5.0, 3.2)


def drawings(
    result: results.Result, options: View, path: str
) -> tuple[list[Callable[[Axes], None]], int, tuple[float, float]]:
    """What draws each panel, the number of panels in a row, and the size of one."""
    panels: list[Callable[[Axes], None]] = []
    job = None
    sites = Sites(result)
    snapshots = False
    for point, of_point in kept_points(result, options, path):
        samples = results.read_samples(path, point)
        tilts = {name: _tilt(result, name) for name in samples if name.partition(".")[0] in (TRAJECTORIES, _REACTIVE)}
        kept = {text: name for name, (of, text) in tilts.items() if of in (options.observables or [of])}
        if not kept:
            continue
        job = job or jobfile.load(result.settings)
        process = job.points[point].problem.process
        lattice = sites.lattice(result.points[point]) or process.lattice  # with one site for all species
        snapshots |= has_planes(lattice)
        for tilt, name in kept.items():
            own_times = (
                samples.get(name.replace(_REACTIVE, "reactive_times", 1)) if name.startswith(_REACTIVE) else None
            )
            for number, history in enumerate(samples[name][: options.trajectories]):
                words = of_point + [tilt] * bool(tilt) + [f"path {number + 1}"] * (options.trajectories > 1)
                times = samples[TRAJECTORY_TIMES] if own_times is None else own_times[number] - own_times[number, 0]
                panels += _path_drawings(history, times, lattice, process.model, words)
    if not panels:
        remedy = "set solver.keep_trajectories, with kmc, guided or splitting"
        raise InputError(
            "--trajectories", f"none were kept{' for that observable' * bool(options.observables)}; {remedy}"
        )
    if snapshots:
        return panels, _SNAPSHOTS, _SNAPSHOT_INCHES
    return panels, 2 if len(panels) == 4 else min(len(panels), 3), _HISTORY_INCHES


def kept_points(result: results.Result, options: View, path: str) -> list[tuple[int, list[str]]]:
    """The number of each chosen point that has kept something, and the settings that tell it from the others."""
    labelled = [
        {"": number, **{name: coordinates.label(value) for name, value in result.points[number].items()}}
        for number in results.points_with_samples(path)
    ]
    points = meeting(labelled, result.swept, options.where) if labelled else []
    names = {n: short for n, short in coordinates.short_names(result).items() if len({p[n] for p in points}) > 1}
    return [
        (point[""], [f"{style.literal(short)} = {style.literal(point[name])}" for name, short in names.items()])
        for point in points
    ]


def _tilt(result: results.Result, name: str) -> tuple[str, str]:
    """The observable that weights the paths of this name, if any, and what to say of it."""
    observables, of = result.settings["observables"], name.partition(".")[2]
    if name.startswith(_REACTIVE):
        return of, f"reactive, for {style.literal(of)}"
    if of and of not in observables:  # one of a list, as in Z[0.1]
        of, _, value = of[:-1].rpartition("[")
        return of, f"weighted by {style.literal(of)} at {listed_key(observables, of)} = {value}"
    return of, of and f"weighted by {style.literal(of)}"


@dataclass(frozen=True)
class Key:
    """What the colours mean: a model's states, or how many molecules of one species there are."""

    states: tuple[Any, ...] = ()
    species: str = ""
    most: int = 0

    @property
    def colours(self) -> dict[str, Any]:
        if self.species:
            return {"cmap": style.SHADES, "norm": Normalize(0, max(self.most, 1))}
        colours = ["#f2f0e6", "#1f3b63"] if len(self.states) == 2 else style.palette(list(map(str, self.states)))
        return {"cmap": ListedColormap(colours), "norm": Normalize(-0.5, len(self.states) - 0.5)}

    def draw(self, axes: Axes) -> None:
        if self.species:
            place = axes.inset_axes((1.04, 0, 0.05, 1))
            axes.figure.colorbar(ScalarMappable(**self.colours), cax=place, label=style.literal(self.species))
            style.tidy_ticks(place.yaxis, [0])
        elif len(self.states) <= MOST_LINES:
            patches = [
                Patch(facecolor=colour, edgecolor="grey", label=f" {style.literal(state)}")
                for state, colour in zip(self.states, self.colours["cmap"].colors, strict=True)
            ]
            look: dict[str, Any] = {"fontsize": "small", "frameon": False, "handlelength": 1}
            axes.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), **look)


def _path_drawings(
    path: np.ndarray, times: np.ndarray, lattice: Lattice, model: Model, words: list[str]
) -> list[Callable[[Axes], None]]:
    """The panels of one path, whose shape is (frames, sites)."""
    layers = [(path, Key(model.states))]
    if model.species:
        counts = np.moveaxis(path.reshape(len(times), lattice.size, -1), 2, 0)
        if lattice.size == 1:
            return [partial(_draw_vessel, counts[..., 0], times, model.species, ", ".join(words))]
        layers = [(own, Key((), name, int(own.max()))) for name, own in zip(model.species, counts, strict=True)]
    if not has_planes(lattice):
        return [
            partial(_draw_history, history, times, key, lattice.labels, ", ".join(words)) for history, key in layers
        ]
    frames = np.linspace(0, len(times) - 1, _SNAPSHOTS).round().astype(int)
    panels: list[Callable[[Axes], None]] = []
    for (history, key), plane, (column, frame) in product(layers, planes(lattice, _SLICES), enumerate(frames)):
        side = "" if column else "\n".join(filter(None, (*words, plane.height)))
        panels.append(partial(_draw_snapshot, plane, history[frame], times[frame], key, side, column == _SNAPSHOTS - 1))
    return panels


def _draw_vessel(counts: np.ndarray, times: np.ndarray, species: tuple[str, ...], title: str, axes: Axes) -> None:
    lines = axes.plot(times, counts.T, drawstyle="steps-post")
    axes.legend(lines[:MOST_LINES], [f" {style.literal(name)}" for name in species[:MOST_LINES]], fontsize="small")
    axes.set(xlabel="time", ylabel="molecules")
    axes.set_title(title, fontsize="medium")
    style.tidy_ticks(axes.yaxis, [0])


def _draw_history(
    history: np.ndarray, times: np.ndarray, key: Key, labels: tuple[Any, ...], title: str, axes: Axes
) -> None:
    half = (times[-1] - times[0]) / max(len(times) - 1, 1) / 2 or 0.5
    extent = (times[0] - half, times[-1] + half, -0.5, history.shape[1] - 0.5)
    # Colours are blended, not indices, where several sites share a pixel.
    axes.imshow(history.T, origin="lower", extent=extent, aspect="auto", interpolation_stage="rgba", **key.colours)
    axes.grid(False)
    key.draw(axes)
    axes.set(xlabel="time", ylabel="site")
    axes.set_title(title, fontsize="medium")
    style.tidy_ticks(axes.yaxis, [0])
    style.name_sites(axes.yaxis, dict(enumerate(labels)))


def _draw_snapshot(
    plane: Plane, snapshot: np.ndarray, time: float, key: Key, side: str, last: bool, axes: Axes
) -> None:
    plane.draw(axes, snapshot, **key.colours)
    if last:
        key.draw(axes)
    axes.set(xticks=[], yticks=[], ylabel=side)
    axes.set_title(f"t = {time:.4g}", fontsize="medium")
