"""The [lattice] table."""

import itertools
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.data_files import DataFiles
from hpcstoch.jobfile.graph import read_graph
from hpcstoch.jobfile.table import Table
from hpcstoch.model.cell import Cell, shifted
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.library.lattices import CELLS
from hpcstoch.model.refusals import InputError

_BOUNDARIES = ("open", "periodic")
_OWN_KEYS = {"graph": ("edges", "first_site", "weights", "directed"), "cell": ("vectors", "basis", "bonds")}


def read_lattice(job: Table, files: DataFiles) -> tuple[Lattice, np.ndarray | None]:
    """The job's lattice, and the weights of a graph's edges if they have any."""
    model = job.given.get("model")
    if "lattice" not in job and isinstance(model, dict) and values.is_word(model.get("kind"), "reactions"):
        return Lattice.chain(1), None  # one well-mixed vessel
    table = job.table("lattice")
    kind = table.kind("kind", (*CELLS, *_OWN_KEYS))
    table.allow("kind", "size", "boundary", *_OWN_KEYS.get(kind, ()))
    if kind == "graph":
        if any(_read_wraps(table, 1)):
            raise InputError(table.key("boundary"), "a graph cannot be periodic; list the closing edges instead")
        return read_graph(table, files)
    cell = _read_cell(table) if kind == "cell" else CELLS[kind]
    wraps = _read_wraps(table, cell.axes)
    if kind == "chain" and values.is_word(table.take("size"), "infinite"):
        table.filled["size"] = "infinite"
        return Lattice.infinite_chain(), None
    lattice = Lattice.of(cell, _read_shape(table, kind, cell.axes), wraps)
    if lattice.size > limits.SITES:
        raise InputError(table.key("size"), f"gives {lattice.size:,} sites; the limit is {limits.SITES:,}")
    _check_edges_distinct(table.key("size"), lattice, cell)
    return lattice, None


def _read_wraps(table: Table, axes: int) -> list[bool]:
    if not isinstance(given := table.take("boundary", "open"), list):
        return [table.get("boundary", values.choice, _BOUNDARIES, default="open") == "periodic"] * axes
    key = table.key("boundary")
    return [values.choice(key, each, _BOUNDARIES) == "periodic" for each in values.listed(key, given, axes, "axis")]


def _read_shape(table: Table, kind: str, axes: int) -> list[int]:
    def sides(key: str, size: Any) -> list[int]:
        if not isinstance(size, list) or len(size) != axes:
            names = ", ".join(("Lx", "Ly", "Lz")[:axes])
            example = f"{[64] * axes}, or {[[32] * axes, [64] * axes]} in a sweep"
            what = "square's" if kind == "square" else f"{kind} lattice's"
            raise InputError(key, f"a {what} size is [{names}], as in {example}; got {values.shown(size)}")
        return [values.integer(key, side, 1, limits.SIDE) for side in size]

    if axes == 1 and not isinstance(table.take("size"), list):
        return [table.get("size", values.integer, 1, limits.CHAIN_SITES)]
    return table.get("size", sides)


def _check_edges_distinct(key: str, lattice: Lattice, cell: Cell) -> None:
    """Round too short a periodic side, a bond returns to its own site or doubles another."""
    if _doubled_bond(lattice, cell) is None:
        return
    shortest = min(side for side, wraps in zip(lattice.shape, lattice.wraps, strict=True) if wraps)
    longer = (lattice.resized(np.maximum(lattice.shape, side).tolist()) for side in itertools.count(shortest + 1))
    needed = shortest + 1 + next(more for more, each in enumerate(longer) if _doubled_bond(each, cell) is None)
    unit = "sites" if cell.sites == 1 else "cells"
    raise InputError(key, f"a periodic side needs at least {needed} {unit}, got {shortest}")


def _doubled_bond(lattice: Lattice, cell: Cell) -> int | None:
    """The number of a bond that, from either end, leads where it or an earlier one already does."""
    seen = set()
    for number, bond in enumerate(cell.bonds):
        for way in (bond, shifted(bond[::-1], -np.array(bond[1][:-1]))):
            own, other = lattice.wrapped(way)
            if own == other or (own, other) in seen:
                return number
            seen.add((own, other))
    return None


def _read_cell(table: Table) -> Cell:
    vectors = _read_points(table, "vectors", 3)
    space = len(vectors[0])
    if not 1 <= space <= 3 or np.linalg.matrix_rank(vectors, rtol=1e-6) < len(vectors):
        raise InputError(table.key("vectors"), "expected 1 to 3 independent vectors of up to 3 numbers each")
    table.given = {"basis": [[0.0] * space], **table.given}
    basis = _read_points(table, "basis", limits.CELL_SITES, space)
    key = table.key("bonds")
    bonds = []
    for bond in table.get("bonds", values.listed):
        if not isinstance(bond, list) or len(bond) != 3:
            raise InputError(key, f"a bond is [from, to, offset of the second cell], got {values.shown(bond)}")
        first, second = (values.integer(key, site, 0, len(basis) - 1) for site in bond[:2])
        offset = values.listed(key, bond[2] if isinstance(bond[2], list) else [bond[2]], len(vectors), "vector")
        bonds.append((first, second, [values.integer(key, cells, -limits.OFFSET, limits.OFFSET) for cells in offset]))
    cell = Cell.of(vectors, basis, bonds)
    apart = cell.basis[:, None] - cell.basis
    apart = apart - np.rint(apart @ np.linalg.pinv(cell.vectors)) @ cell.vectors
    if len(same := np.argwhere(np.triu(np.linalg.norm(apart, axis=2) < cell.resolution, 1))):
        raise InputError(
            table.key("basis"), f"sites {same[0, 0]} and {same[0, 1]} are at the same point of the lattice"
        )
    if (number := _doubled_bond(Lattice.of(cell, [1] * cell.axes), cell)) is not None:
        raise InputError(key, f"bond {number} joins a site to itself or repeats another; list each once, one way")
    return cell


def _read_points(table: Table, name: str, most: int, space: int | None = None) -> list[list[float]]:
    key, points = table.key(name), table.get(name, values.listed)
    if not 1 <= len(points) <= most:
        raise InputError(key, f"expected 1 to {most:,} lists of numbers, got {len(points):,}")
    space = space or len(values.listed(key, points[0]))
    return [[values.number(key, x) for x in values.listed(key, point, space, "dimension")] for point in points]
