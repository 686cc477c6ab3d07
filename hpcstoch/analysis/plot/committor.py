"""What splitting has kept of a passage: the committor at each interface, and critical configurations."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from hpcstoch import jobfile
from hpcstoch.analysis.plot import style
from hpcstoch.analysis.plot.panels import View
from hpcstoch.analysis.plot.planes import Plane, has_planes, planes
from hpcstoch.analysis.plot.trajectories import Key, kept_points
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.refusals import InputError
from hpcstoch.store import results

_DROPLETS = 2
_INCHES = (3.2, 2.9)
_CURVE = ("size", "quantity", "committor", "committor_error", "log_committor")


def drawings(
    result: results.Result, options: View, path: str
) -> tuple[list[Callable[[Axes], None]], int, tuple[float, float]]:
    """A row for each point and observable: the committor, its logarithm and, on a lattice with planes, droplets."""
    job = jobfile.load(result.settings)
    rows: list[list[Callable[[Axes], None]]] = []
    for point, words in kept_points(result, options, path):
        samples = results.read_samples(path, point)
        process = job.points[point].problem.process
        for name in options.observables or result.settings["observables"]:
            if f"committor.{name}" not in samples:
                continue
            curve = {kind: samples[f"{kind}.{name}"] for kind in _CURVE}
            title = ", ".join([style.literal(name), *words])
            rows.append([partial(_draw_curve, curve, title), partial(_draw_logarithm, curve)])
            if has_planes(process.lattice) and not process.model.species:
                for configuration in samples.get(f"critical.{name}", [])[:_DROPLETS]:
                    droplet = centred(process.lattice, configuration)
                    plane = _plane_through(process.lattice, droplet)
                    rows[-1].append(partial(_draw_droplet, plane, droplet, Key(process.model.states)))
    if not rows:
        raise InputError("--committor", "no row here has one; splitting keeps it for an event that is rare")
    columns = max(map(len, rows))
    return [panel for row in rows for panel in row + [Axes.set_axis_off] * (columns - len(row))], columns, _INCHES


def _abscissa(curve: dict[str, np.ndarray]) -> tuple[np.ndarray, str]:
    if np.isnan(curve["size"]).all():
        return curve["quantity"], "the event's quantity"
    return curve["size"], "sites in the largest droplet"


def _draw_curve(curve: dict[str, np.ndarray], title: str, axes: Axes) -> None:
    x, label = _abscissa(curve)
    axes.errorbar(x, curve["committor"], curve["committor_error"], marker="o", markersize=3)
    axes.axhline(0.5, color="grey", linewidth=0.8, linestyle=":")
    axes.set(xlabel=label, ylabel="committor", ylim=(-0.03, 1.03))
    axes.set_title(title, fontsize="medium")


def _draw_logarithm(curve: dict[str, np.ndarray], axes: Axes) -> None:
    x, label = _abscissa(curve)
    axes.plot(x, curve["log_committor"], marker="o", markersize=3)
    axes.set(xlabel=label, ylabel="ln committor")


def centred(lattice: Lattice, droplet: np.ndarray) -> np.ndarray:
    """Moved round each periodic axis, until the sites that are not in the commonest state lie about the middle."""
    cells = droplet.reshape(*lattice.shape, -1)
    unusual = np.nonzero(cells != np.bincount(droplet).argmax())
    for axis in np.flatnonzero(lattice.wraps):
        side = lattice.shape[axis]
        middle = np.angle(np.exp(2j * np.pi * unusual[axis] / side).sum()) * side / (2 * np.pi)
        cells = np.roll(cells, side // 2 - round(middle), axis)
    return cells.ravel()


def _plane_through(lattice: Lattice, droplet: np.ndarray) -> Plane:
    """The one that has the fewest sites in the commonest state."""
    unusual = droplet != np.bincount(droplet).argmax()
    return max(planes(lattice, lattice.size), key=lambda plane: unusual[plane.sites].sum())


def _draw_droplet(plane: Plane, droplet: np.ndarray, key: Key, axes: Axes) -> None:
    plane.draw(axes, droplet, **key.colours)
    axes.set(xticks=[], yticks=[])
    axes.set_title(", ".join(filter(None, ("critical droplet", plane.height))), fontsize="medium")
