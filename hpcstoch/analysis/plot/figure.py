"""A whole picture, made without a display."""

import io
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcstoch.analysis.plot.convergence import approaches, draw_approach
from hpcstoch.analysis.plot.draw import draw
from hpcstoch.analysis.plot.panels import Options, choose_panels
from hpcstoch.problem.errors import InputError
from hpcstoch.store.results import Result

_MOST_PANELS = 48
_PANEL_INCHES = (5.0, 3.8)
_SETTINGS: Any = {"text.usetex": False, "text.parse_math": True}  # whatever matplotlibrc says, names stay text


def make_figure(result: Result, options: Options) -> Figure:
    panels = choose_panels(result, options)
    drawings: list[Callable[[Axes], None]] = [partial(draw, panel=panel) for panel in panels]
    if options.convergence:
        drawings = [partial(draw_approach, approach=approach) for panel in panels for approach in approaches(panel)]
    if not drawings:
        raise InputError(
            "--convergence", "no row here has runs behind it; tebd, trg and dmrg keep them for a tolerance"
        )
    if len(drawings) > _MOST_PANELS:
        raise InputError("--observable", f"{len(drawings)} panels are too many for one picture; choose some")
    columns = 2 if len(drawings) == 4 or (options.convergence and len(drawings) > 1) else min(len(drawings), 3)
    rows = math.ceil(len(drawings) / columns)
    with rc_context(_SETTINGS):
        figure = Figure(figsize=(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows), layout="constrained")
        for number, drawing in enumerate(drawings, 1):
            drawing(figure.add_subplot(rows, columns, number))
    return figure


def save(figure: Figure, path: Path) -> None:
    """In the format that the name ends in. An older picture there survives a failure to draw."""
    picture = io.BytesIO()
    with rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    try:
        path.write_bytes(picture.getvalue())
    except OSError as error:
        raise InputError(str(path), f"cannot be written: {error.strerror}") from None
