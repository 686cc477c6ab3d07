"""The rows of all sites as a picture of the lattice: a panel for each time or sweep point, and each slice."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from hpcstoch.analysis.coordinates import Rows, grouped
from hpcstoch.analysis.plot import style
from hpcstoch.analysis.plot.draw import drawable
from hpcstoch.analysis.plot.panels import Panel, View
from hpcstoch.analysis.plot.planes import Plane, has_planes, planes, spread
from hpcstoch.analysis.sites import Sites

_MOST_MOMENTS = 6  # times and sweep points of a flat lattice; of one in slices, half as many
_MOST_SLICES = 3


def drawings(panel: Panel, options: View, sites: Sites) -> list[Callable[[Axes], None]]:
    """Nothing, if the panel is better drawn as lines."""
    rows = [row for row in panel.rows if drawable(panel, row)]
    if options.x or options.map or panel.x not in ("at", "site") or not rows:
        return []
    names = [name for name in reversed(panel.varying) if name != panel.x]
    moments = grouped(rows, *names)
    if not all("y" in own[0] and has_planes(sites.lattice(own[0])) for own in moments.values()):
        return []
    sliced = any("z" in own[0] for own in moments.values())
    chosen = spread(list(moments), _MOST_MOMENTS // 2 if sliced else _MOST_MOMENTS)
    by_species = grouped([row for key in chosen for row in moments[key]], "species")
    norms = {species: _norm(panel, own) for (species,), own in by_species.items()}
    remarks = _remarks(panel, rows, len(chosen), len(moments))
    found: list[Callable[[Axes], None]] = []
    for key in chosen:
        own = moments[key]
        lattice = sites.lattice(own[0])
        assert lattice is not None
        for plane in planes(lattice, _MOST_SLICES, _sites(own)):
            where = ", ".join(filter(None, (style.described(panel, names, key), plane.height)))
            title = "\n".join(filter(None, (style.title(panel), *([] if found else remarks), where)))
            found.append(partial(_draw, panel, own, lattice.size, plane, norms[own[0].get("species")], title))
    return found


def _norm(panel: Panel, rows: Rows) -> Normalize:
    values = np.array([row[panel.column] for row in rows])
    if np.ptp(values) <= 1e-9 * np.abs(values).max():  # a level profile is not magnified down to its last digits
        margin = 0.05 * (abs(values[0]) or 1)
        return Normalize(values[0] - margin, values[0] + margin)
    return (LogNorm if panel.log_axis else Normalize)(values.min(), values.max())


def _remarks(panel: Panel, drawable_rows: Rows, shown: int, moments: int) -> list[str]:
    """What the pictures alone would hide."""
    total = len(panel.rows)
    remarks = []
    if shown < moments:
        remarks.append(f"{shown} of {moments} profiles; choose with --where")
    if flagged := sum(not row["reliable"] for row in drawable_rows):
        remarks.append(f"{flagged} of {total} rows are unreliable")
    if len(drawable_rows) < total:
        remarks.append(f"{total - len(drawable_rows)} of {total} rows have no value on this scale")
    return remarks


def _sites(rows: Rows) -> np.ndarray:
    return np.array([row.get("site", row["at"]) for row in rows], int)


def _draw(panel: Panel, rows: Rows, size: int, plane: Plane, norm: Normalize, title: str, axes: Axes) -> None:
    values = np.full(size, np.nan)
    values[_sites(rows)] = [row[panel.column] for row in rows]
    tiles = plane.draw(axes, values, cmap=style.SHADES, norm=norm)
    axes.figure.colorbar(tiles, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=style.column_name(panel))
    axes.set(xlabel=plane.axis_names[0], ylabel=plane.axis_names[1])
    axes.set_title(title, fontsize="medium")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    flagged = np.isin(plane.sites, _sites([row for row in rows if not row["reliable"]]))
    if flagged.any():
        axes.plot(*plane.points[flagged].T, **style.FLAGGED)
        axes.legend(fontsize="small", loc="upper left")
