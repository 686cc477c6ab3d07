"""A whole picture, made without a display."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcstoch.analysis.plot import committor, profiles, trajectories
from hpcstoch.analysis.plot.convergence import approaches, draw_approach
from hpcstoch.analysis.plot.draw import draw
from hpcstoch.analysis.plot.panels import Panel, View, choose_panels
from hpcstoch.analysis.sites import Sites
from hpcstoch.jobfile.values import shown, suggestion
from hpcstoch.model.refusals import InputError
from hpcstoch.store.results import Result

_MOST_PANELS = 48
_PANEL_INCHES = (5.0, 3.8)
_PLAIN_TEXT: Any = {"text.usetex": False, "text.parse_math": True}  # whatever a style says, names stay text
_OWN_STYLE: Any = {"axes.grid": True, "grid.alpha": 0.25, "lines.linewidth": 1.2, "savefig.dpi": 150}


@contextmanager
def styled(styles: Sequence[str], own_axes: bool = False) -> Iterator[None]:
    with rc_context(None if styles or own_axes else _OWN_STYLE):
        for style in styles:
            try:
                matplotlib.style.use(style)
            except (OSError, ValueError):
                cause = f"{shown(style)} is no style of matplotlib's, and no readable file of one"
                raise InputError("--style", f"{cause}; {suggestion(style, matplotlib.style.available)}") from None
        if rcParams["savefig.dpi"] == "figure":
            rcParams["savefig.dpi"] = 300  # a picture with a style is meant for print
        yield


def make_figure(result: Result, options: View, given: Any = None, path: str = "") -> Figure:
    """Draw on the `given` axes, or on a new figure. Trajectories are read from the result's `path`."""
    drawings, columns, inches = _drawings(result, options, path, None if given is None else np.size(given))
    if len(drawings) > _MOST_PANELS:
        remedy = "--where" if options.trajectories or options.committor else "--observable"
        raise InputError(remedy, f"{len(drawings)} panels are too many for one picture; choose some")
    with rc_context(_PLAIN_TEXT):
        if given is None:
            rows = math.ceil(len(drawings) / columns)
            figure = Figure(figsize=options.size or (inches[0] * columns, inches[1] * rows), layout="constrained")
            panels = [figure.add_subplot(rows, columns, number + 1) for number in range(len(drawings))]
        else:
            panels = np.ravel(given).tolist()
            if len(panels) != len(drawings) or not all(isinstance(axes, Axes) for axes in panels):
                remedy = "give as many Axes, or choose with observable= and where="
                raise InputError("ax", f"the picture has {len(drawings)} panel{'s' * (len(drawings) > 1)}; {remedy}")
        for drawing, axes in zip(drawings, panels, strict=True):
            drawing(axes)
        _label(panels, options)
    return panels[0].figure.figure  # the whole figure, if the axes lie in a subfigure


def _drawings(
    result: Result, options: View, path: str, axes_given: int | None
) -> tuple[list[Callable[[Axes], None]], int, tuple[float, float]]:
    """What draws each panel, the number of panels in a row, and the size of one."""
    if options.trajectories:
        return trajectories.drawings(result, options.spelled_out(result), path)
    if options.committor:
        return committor.drawings(result, options.spelled_out(result), path)
    panels = choose_panels(result, options)
    drawings: list[Callable[[Axes], None]]
    if options.convergence:
        drawings = [partial(draw_approach, approach=approach) for panel in panels for approach in approaches(panel)]
    else:
        drawings = _lines_and_lattices(result, panels, options, axes_given)
    if not drawings:
        raise InputError(
            "--convergence", "no row here has runs behind it; tebd, trg and dmrg keep them for a tolerance"
        )
    columns = 2 if len(drawings) == 4 or (options.convergence and len(drawings) > 1) else min(len(drawings), 3)
    return drawings, columns, _PANEL_INCHES


def _lines_and_lattices(
    result: Result, panels: list[Panel], options: View, axes_given: int | None
) -> list[Callable[[Axes], None]]:
    """A profile may take several pictures of its lattice, unless the user has laid out one panel an observable."""
    lines: list[Callable[[Axes], None]] = [partial(draw, panel=panel) for panel in panels]
    sites = Sites(result)
    pictures = []
    for panel, line in zip(panels, lines, strict=True):
        pictures += profiles.drawings(panel, options, sites) or [line]
    labelled_each = len(panels) > 1 and len(panels) in map(len, (options.xlabel, options.ylabel, options.title))
    has_room = len(pictures) <= _MOST_PANELS and axes_given != len(panels) and not labelled_each
    return pictures if has_room or len(pictures) == len(panels) else lines


def _label(panels: list[Axes], options: View) -> None:
    for name in ("xlabel", "ylabel", "title"):
        texts = getattr(options, name)
        if len(texts) not in (0, 1, len(panels)):
            raise InputError(
                f"--{name}", f"was given {len(texts)} times; give it once, or for each of {len(panels)} panels"
            )
        for text in texts:
            try:
                Figure().text(0, 0, text).get_window_extent()
            except ValueError as error:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(
                    f"--{name}", f"{shown(text)} is not mathematics that matplotlib can set: {cause}"
                ) from None
        if name == "title" and len(texts) == 1 < len(panels) and texts[0]:
            panels[0].figure.suptitle(texts[0])
            continue
        for axes, text in zip(panels, texts * len(panels), strict=False):
            if name == "title":
                axes.title.set_text(text)
            else:
                axes.set(**{name: text})


def save(figure: Figure, path: Path) -> None:
    """In the format that the name ends in. An older picture there survives a failure to draw."""
    picture = io.BytesIO()
    with rc_context(_PLAIN_TEXT), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure.savefig(picture, format=path.suffix[1:].lower())
    try:
        path.write_bytes(picture.getvalue())
    except OSError as error:
        raise InputError(str(path), f"cannot be written: {error.strerror}") from None
