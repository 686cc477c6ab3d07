"""Kept paths and states as variables of a Dataset."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hpcstoch.analysis.coordinates import TRAJECTORIES, TRAJECTORY_TIMES
from hpcstoch.store.results import Kept, KeptArray

Cell = tuple[int, ...]  # a sweep point's position along each swept dimension


class Places(NamedTuple):
    """Where the sweep points lie in a Dataset."""

    swept: list[str]  # the dimensions
    cells: list[Cell]  # of each point
    time: str  # the dimension
    times: dict[Cell, list[int]]  # the positions along it that each point has recorded


class _Variable(NamedTuple):
    name: str
    dimensions: list[str]  # after the swept ones
    arrays: dict[Cell, np.ndarray]


def with_kept(data: xr.Dataset, kept: Kept, places: Places) -> xr.Dataset:
    """`kept` is emptied, so that no array is held twice for long. Where shapes differ, NaN fills the rest."""
    by_name: dict[str, dict[Cell, KeptArray]] = {}
    for point in sorted(kept):
        for name, one in kept.pop(point).items():
            by_name.setdefault(name, {})[places.cells[point]] = one
    variables = [_named(name, by_name.pop(name), places) for name in sorted(by_name)]
    lengths = {str(dimension): length for dimension, length in data.sizes.items()}
    taken = {str(name) for name in data.variables}
    reserved = {*places.swept, *(taken - lengths.keys())}  # an observable may be called "site"
    for variable in variables:
        variable.dimensions[:] = [_free(dimension, reserved) for dimension in variable.dimensions]
        for array in variable.arrays.values():
            for dimension, length in zip(variable.dimensions, array.shape, strict=True):
                lengths[dimension] = max(lengths.get(dimension, 0), length)
    taken |= lengths.keys()
    for variable in variables:
        dimensions = places.swept + variable.dimensions
        joined = _joined(variable, [lengths[dimension] for dimension in dimensions], places)
        # NetCDF has no complex numbers.
        parts = {".real": joined.real, ".imag": joined.imag} if np.iscomplexobj(joined) else {"": joined}
        for suffix, array in parts.items():
            name = _free(variable.name + suffix, taken)
            taken.add(name)
            (data.coords if variable.name == TRAJECTORY_TIMES else data)[name] = dimensions, array
    return data


def _named(name: str, kept: dict[Cell, KeptArray], places: Places) -> _Variable:
    arrays = {cell: one.array for cell, one in kept.items()}
    first = next(iter(kept.values()))
    if first.dimensions is not None:
        return _Variable(name, [places.time if axis == "time" else axis for axis in first.dimensions], arrays)
    if name == TRAJECTORY_TIMES:
        return _Variable(name, ["frame"], arrays)
    if name.startswith(TRAJECTORIES):
        return _Variable(name, [f"{name}.path", "frame", "site"], arrays)
    name = f"samples.{name}"
    if all(array.shape[1:] == (len(places.times[cell]),) for cell, array in arrays.items()):
        return _Variable(name, [f"{name}.path", places.time], arrays)
    return _Variable(name, [f"{name}.path", *(f"{name}.{axis}" for axis in range(1, first.array.ndim))], arrays)


def _joined(variable: _Variable, shape: list[int], places: Places) -> np.ndarray:
    arrays = variable.arrays
    whole = sum(array.size for array in arrays.values()) == math.prod(shape)
    dtypes = {array.dtype for array in arrays.values()}
    joined = np.empty(shape, np.result_type(*dtypes, *([] if whole else [np.float32])))
    if not whole:
        joined[...] = complex(np.nan, np.nan) if np.iscomplexobj(joined) else np.nan
    while arrays:
        cell, array = arrays.popitem()
        axes = zip(variable.dimensions, array.shape, strict=True)
        within = [places.times[cell] if axis == places.time else slice(length) for axis, length in axes]
        point: Any = (*cell, ...)  # a view, in which the list of times cannot combine with the cell's indices
        joined[point][tuple(within)] = array
    return joined


def _free(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name
