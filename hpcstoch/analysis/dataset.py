"""A result as labelled arrays."""

import json
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hpcstoch.analysis.coordinates import (
    FRACTION,
    PLACE_COLUMNS,
    Label,
    Rows,
    by_observable,
    fractions,
    label,
    numeric,
    sweep_axes,
)
from hpcstoch.analysis.kept import Cell, Places, with_kept
from hpcstoch.analysis.netcdf import saveable
from hpcstoch.analysis.quenched import average
from hpcstoch.analysis.sites import Sites, located
from hpcstoch.model.refusals import InputError
from hpcstoch.store import results

_MOST_CELLS = 10**8
_EMPTY = {"reliable": (False, bool), "note": ("", object), "method": ("", object)}  # for other columns, NaN


def load(
    path: str | os.PathLike[str], *, quenched: bool = False, fraction: bool = False, samples: bool = True
) -> xr.Dataset:
    """A result file as a Dataset, whose dimensions are the swept settings and `time`.

    The observable NAME gives the variables NAME (its value), NAME.error, NAME.log_value, NAME.log_error,
    NAME.reliable, NAME.note, NAME.method and one for each further column. Null is NaN, as is a time that a point did
    not record.
    `quenched` averages over the disorder's seed. `fraction` labels by t/τ, which lines up a sweep over τ.
    Kept paths and states are further variables, unless `quenched` or not `samples`.
    """
    result = results.read(os.fspath(path))
    kept = results.read_kept(os.fspath(path)) if samples and not quenched else {}
    return as_dataset(result, kept, quenched, fraction)


def as_dataset(result: results.Result, kept: results.Kept, quenched: bool, fraction: bool) -> xr.Dataset:
    result = located(average(result) if quenched else result)
    clock = FRACTION if fraction else "time"
    rows = result.rows
    if fraction:
        rows = [{**row, FRACTION: value} for row, value in zip(rows, fractions(result), strict=True)]
    axes = [_Axis.of(names, result.points) for names in sweep_axes(result)]
    time = _Axis.of((clock,), sorted((row for row in rows if row[clock] is not None), key=lambda row: row[clock]))
    coordinates: dict[str, Any] = {name: array for axis in (*axes, time) for name, array in axis.coordinates().items()}
    labels = {*result.swept, "observable", "time", FRACTION, "at"}
    taken = {*coordinates, *(axis.dimension for axis in axes)}
    variables: dict[str, Any] = {}
    for observable, group in _by_shape(rows):
        columns = [column for column in dict.fromkeys(key for row in group for key in row) if column not in labels]
        name = observable
        while taken & (names := {name, *(f"{name}.{column}" for column in (*columns, "at", "index"))}):
            name += "_"
        taken |= names
        arrays = _arrays(name, group, columns, axes if group[0][clock] is None else [*axes, time])
        if at := arrays.pop("at", None):
            coordinates[f"{name}.at"] = at
        for column in columns:
            if column in PLACE_COLUMNS:
                coordinates[f"{name}.{column}"] = _place_coordinate(*arrays[column])
            else:
                variables[name if column == "value" else f"{name}.{column}"] = arrays[column]
    data = xr.Dataset(variables, coordinates, {"job": json.dumps(result.settings), **result.attributes})
    if kept:
        data = _with_site_coordinates(with_kept(data, kept, _places(result, rows, axes, time)), result)
    return saveable(data)


def _place_coordinate(dimensions: list[str], array: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Along the sites alone, unless it differs between sweep points. None marks the cells that have no row."""
    dimensions = list(dimensions)
    for axis in reversed(range(array.ndim - 1)):
        known = np.not_equal(array, None)  # type: ignore[call-overload]
        first = np.take_along_axis(array, known.argmax(axis, keepdims=True), axis)
        if ((array == first) | ~known).all():
            array = first.squeeze(axis)
            del dimensions[axis]
    entries = array.ravel().tolist()
    is_text = any(isinstance(entry, str) for entry in entries)
    empty = "" if is_text else np.nan
    return dimensions, _label_array(tuple(empty if entry is None else entry for entry in entries)).reshape(array.shape)


def _with_site_coordinates(data: xr.Dataset, result: results.Result) -> xr.Dataset:
    """For the sites of kept paths, if all sweep points have the same."""
    sites = Sites(result)
    if "site" not in data.dims or sites.vary:
        return data
    columns = sites.columns(result.points[0], on_edges=False)
    fitting = {name: column for name, column in columns.items() if len(column) == data.sizes["site"]}
    return data.assign_coords(
        {f"site.{name}": ("site", _label_array(tuple(column))) for name, column in fitting.items()}
    )


def _by_shape(rows: Rows) -> Iterator[tuple[str, Rows]]:
    """Each observable's rows; in several groups if a sweep over its kind gives only some a time or an `at`."""
    for observable, own in by_observable(rows).items():
        shapes: dict[tuple[bool, bool], Rows] = {}
        for row in own:
            shapes.setdefault((row["time"] is None, "at" not in row), []).append(row)
        for number, shape in enumerate(sorted(shapes)):
            # The null rows of a failed point have no `at`, and are left as gaps among the others.
            if number == 0 or any(row["value"] is not None or row["log_value"] is not None for row in shapes[shape]):
                yield observable, shapes[shape]


@dataclass(frozen=True)
class _Axis:
    """One dimension, along which one or more columns of the rows vary together."""

    dimension: str
    names: tuple[str, ...]
    positions: dict[tuple[Label, ...], int]

    @classmethod
    def of(cls, names: tuple[str, ...], rows: Iterable[dict[str, Any]], dimension: str = "") -> "_Axis":
        """It is named after its first column, if that tells all positions apart."""
        keys = dict.fromkeys(tuple(label(row[name]) for name in names) for row in rows)
        unique = len({key[0] for key in keys}) == len(keys)
        positions = {key: position for position, key in enumerate(keys)}
        return cls(dimension or "+".join(map(_coordinate_name, names[:1] if unique else names)), names, positions)

    def position(self, row: dict[str, Any]) -> int:
        return self.positions[tuple(label(row[name]) for name in self.names)]

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        columns = zip(self.names, zip(*self.positions, strict=True), strict=False)
        return {_coordinate_name(name): (self.dimension, _label_array(column)) for name, column in columns}


def _coordinate_name(column: str) -> str:
    """No name in netCDF starts with a bracket."""
    return "time_table" if column == results.TIME_TABLE else column


def _places(result: results.Result, rows: Rows, axes: list[_Axis], time: _Axis) -> Places:
    cells = [tuple(axis.position(point) for axis in axes) for point in result.points]
    recorded: dict[Cell, set[int]] = {cell: set() for cell in cells}
    for row in rows:
        if row[time.dimension] is not None:
            recorded[tuple(axis.position(row) for axis in axes)].add(time.position(row))
    times = {cell: sorted(positions) for cell, positions in recorded.items()}
    return Places([axis.dimension for axis in axes], cells, time.dimension, times)


def _label_array(labels: tuple[Label, ...]) -> np.ndarray:
    alike = numeric(labels) or len(set(map(type, labels))) == 1
    array = np.array(labels if alike else [str(item) for item in labels])
    return array.astype(str) if array.dtype == object else array  # whole numbers past 64 bits


def _arrays(name: str, rows: Rows, columns: list[str], axes: list[_Axis]) -> dict[str, Any]:
    """(dimensions, array) for each column, and for `at` if the rows have it."""
    ragged = False
    if placed := "at" in rows[0]:
        rows, axis, ragged = _along_at(name, rows, axes)
        axes = [*axes, axis]
    shape = [len(axis.positions) for axis in axes]
    if math.prod(shape) > _MOST_CELLS:
        raise InputError(name, f"would be an array of shape {shape}; where time.tau is swept, pass fraction=True")
    cells = np.zeros(len(rows), int)
    for axis, length in zip(axes, shape, strict=True):
        cells = cells * length + [axis.position(row) for row in rows]
    arrays: dict[str, Any] = {"at": axes[-1].coordinates()["at"]} if placed and not ragged else {}
    for column in [*columns, "at"] if ragged else columns:
        empty, dtype = (None, object) if column in PLACE_COLUMNS else _EMPTY.get(column, (np.nan, float))
        array = np.full(math.prod(shape), empty, dtype)
        array[cells] = [empty if row.get(column) is None else row[column] for row in rows]
        arrays[column] = [axis.dimension for axis in axes], array.reshape(shape)
    return arrays


def _along_at(name: str, rows: Rows, axes: list[_Axis]) -> tuple[Rows, _Axis, bool]:
    """The dimension NAME.at; or, where each point and time has values of its own (ragged), NAME.index."""
    counts: dict[tuple[int, ...], int] = {}
    numbered = []
    for row in sorted(rows, key=lambda row: row["at"]):
        cell = tuple(axis.position(row) for axis in axes)
        counts[cell] = counts.get(cell, -1) + 1
        numbered.append({**row, "index": counts[cell]})
    shared = _Axis.of(("at",), numbered, f"{name}.at")
    if len(shared.positions) == max(counts.values()) + 1:
        return rows, shared, False
    return numbered, _Axis.of(("index",), numbered, f"{name}.index"), True
