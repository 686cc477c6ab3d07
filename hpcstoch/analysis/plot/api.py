"""`hpcstoch.plot`, which the command calls too. Imports matplotlib only once the arguments are found good."""

import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcstoch.analysis.plot.panels import View
from hpcstoch.model.refusals import InputError
from hpcstoch.store import results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Texts = str | Sequence[str]
_INCHES = {"": 1.0, "in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4}
_SIDES = (1, 50)  # inches; less has no room for labels, and more takes gigabytes as pixels


def plot(
    result: str | os.PathLike[str],
    ax: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    observable: Texts = (),
    where: Mapping[str, Any] | Texts = (),
    x: str | None = None,
    y: str | None = None,
    map: str | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    quenched: bool | None = None,
    convergence: bool = False,
    trajectories: int | None = None,
    committor: bool = False,
    xlabel: Texts = (),
    ylabel: Texts = (),
    title: Texts = (),
    size: str | tuple[float, float] | None = None,
    style: Texts = (),
) -> "Figure":
    """Draw a result as `hpcstoch plot` does, whose flags these arguments are, and return the figure.

    `ax` is one matplotlib Axes for each panel; without it a new figure is made. `where` may map names to values.
    """
    path, picture = os.fspath(result), None if output is None else Path(output)
    found = results.read(path)
    if picture and picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(str(picture), "a picture's name must end in .png, .pdf or .svg")
    if picture and picture.exists() and picture.samefile(path):
        raise InputError(str(picture), "is the result itself; choose another name with -o")
    if isinstance(where, Mapping):
        where = [f"{name}={json.dumps(value, default=lambda array: array.tolist())}" for name, value in where.items()]
    shown = _each(observable), _each(where), x, y, map, xscale, yscale, quenched, convergence, trajectories or 0
    options = View(
        *shown, _each(xlabel), _each(ylabel), _each(title), None if size is None else _inches(size), committor
    )
    if ax is not None and size is not None:
        raise InputError("size", "does not go with ax, whose figure has its own")
    if find_spec("matplotlib") is None:
        raise InputError("plot", "needs matplotlib; install it, or hpcstoch with its extra: hpcstoch[plot]")
    from hpcstoch.analysis.plot import figure

    if not found.complete:
        logging.getLogger("hpcstoch").warning("some sweep points failed or are unfinished, and are not drawn")
    with figure.styled(_each(style), own_axes=ax is not None):
        drawn = figure.make_figure(found, options, ax, path)
        if picture:
            figure.save(drawn, picture)
    return drawn


def _each(given: Texts) -> tuple[str, ...]:
    return (os.fspath(given),) if isinstance(given, str | os.PathLike) else tuple(given)


def _inches(size: str | tuple[float, float]) -> tuple[float, float]:
    text = size if isinstance(size, str) else "x".join(map(str, size))
    match = re.fullmatch(r"(\d+\.?\d*) *(?:in|cm|mm)? *[x×,] *(\d+\.?\d*) *(in|cm|mm|)", text.strip().lower())
    width, height = (round(float(match[side]) * _INCHES[match[3]], 9) if match else 0.0 for side in (1, 2))
    if not _SIDES[0] <= min(width, height) <= max(width, height) <= _SIDES[1]:
        limits = f"each side from {_SIDES[0]} to {_SIDES[1]} inches"
        raise InputError("--size", f"expected a width and height such as 3.4x2.6 or 8.6x6.5cm, {limits}; got {size!r}")
    return width, height
