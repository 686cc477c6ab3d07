"""The [lattice] table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.refusals import InputError

EdgeFiles = Callable[[str], list[Any]]  # the edges in the file of this name


def read_lattice(table: Table, edge_files: EdgeFiles) -> tuple[Lattice, np.ndarray | None]:
    """The lattice, and the weights of a graph's edges if they have any."""
    kind = table.kind("kind", ("chain", "square", "graph"))
    table.allow("kind", "size", "boundary", *(("edges", "first_site", "weights") if kind == "graph" else ()))
    periodic = table.get("boundary", values.choice, ("open", "periodic"), default="open") == "periodic"
    if kind == "graph":
        if periodic:
            raise InputError(table.key("boundary"), "a graph cannot be periodic; list the closing edges instead")
        return _read_graph(table, edge_files)
    if kind == "chain" and values.is_word(table.take("size"), "infinite"):
        table.filled["size"] = "infinite"
        return Lattice("chain", ()), None
    if kind == "chain":
        lattice = Lattice("chain", (table.get("size", values.integer, 1, limits.CHAIN_SITES),), periodic)
    else:
        lattice = Lattice("square", tuple(table.get("size", _sides)), periodic)
    if periodic and min(lattice.shape) < 3:
        raise InputError(table.key("size"), f"a periodic side needs at least 3 sites, got {min(lattice.shape)}")
    return lattice, None


def _sides(key: str, size: Any) -> list[int]:
    if not isinstance(size, list) or len(size) != 2:
        example = "[64, 64], or [[32, 32], [64, 64]] in a sweep"
        raise InputError(key, f"a square's size is [Lx, Ly], as in {example}; got {values.shown(size)}")
    return [values.integer(key, side, 1, limits.SQUARE_SIDE) for side in size]


def _read_graph(table: Table, edge_files: EdgeFiles) -> tuple[Lattice, np.ndarray | None]:
    size = table.get("size", values.integer, 1, limits.LISTED_PLACES)
    first = table.get("first_site", values.integer, 0, 1, default=0)
    weighted = table.get("weights", values.flag, default=True)
    key, given = table.key("edges"), table.take("edges")
    rows = table.filled["edges"] = edge_files(given) if isinstance(given, str) else values.listed(key, given)
    if isinstance(given, str) and rows[:1] == [[size, len(rows) - 1]]:
        remedy = "put # before it, or if it is an edge, move it down"
        raise InputError(key, f"the first row, {rows[0]}, seems to count the sites and the edges; {remedy}")
    numbers: dict[frozenset[int], int] = {}
    edges = []
    for number, row in enumerate(rows):
        if not isinstance(row, list) or len(row) not in (2, 3) or len(row) != len(rows[0]):
            shape = "all [site, site] or all [site, site, weight]"
            raise InputError(key, f"edge {number} is {values.shown(row)}, but edges are {shape}")
        ends = [values.integer(key, end) for end in row[:2]]
        if not first <= min(ends) <= max(ends) < size + first:
            hint = "; set lattice.first_site = 1 if they count from 1" if not first and max(ends) == size else ""
            raise InputError(key, f"edge {number} is {ends}, but the sites are {first} to {size + first - 1}{hint}")
        if ends[0] == ends[1]:
            raise InputError(key, f"edge {number} joins site {ends[0]} to itself")
        if (earlier := numbers.setdefault(frozenset(ends), number)) != number:
            raise InputError(key, f"edge {number}, {ends}, repeats edge {earlier}; list each once, in one direction")
        edges.append(ends)
    lattice = Lattice("graph", (size,), graph_edges=np.array(edges, np.int64).reshape(-1, 2) - first)
    if not (weighted and rows and len(rows[0]) == 3):
        return lattice, None
    return lattice, np.array([values.number(key, row[2]) for row in rows])


def read_site(table: Table, lattice: Lattice) -> int:
    """The key `site`."""
    if isinstance(given := table.take("site"), list):
        return site_number(table.key("site"), given, lattice)
    return table.get("site", site_number, lattice)


def site_number(key: str, given: Any, lattice: Lattice) -> int:
    """A number or, on a square, [x, y]."""
    if lattice.kind == "square" and isinstance(given, list):
        pair = zip(values.listed(key, given, 2, "axis"), lattice.shape, strict=True)
        x, y = (values.integer(key, coordinate, 0, side - 1) for coordinate, side in pair)
        return x * lattice.shape[1] + y
    return values.integer(key, given, 0, (limits.CHAIN_SITES if lattice.infinite else lattice.size) - 1)


def read_places(table: Table, width: int, lattice: Lattice) -> Places:
    """All runs of `width` sites, or those that the key `at` numbers."""
    if not 1 <= width <= limits.RULE_WIDTH:
        raise InputError(table.name, f"spans {width} sites, but only 1 to {limits.RULE_WIDTH} are possible")
    if width == 3 and lattice.kind == "graph":
        raise InputError(table.name, "spans three sites in a line, but a graph has only sites and edges")
    if "at" not in table:
        return Places(width)
    key, given, count = table.key("at"), table.take("at"), lattice.count(width)
    if lattice.infinite or not count:
        raise InputError(key, "the lattice has no such places to number")
    at = tuple(
        values.integer(key, index, -count, count - 1) for index in (given if isinstance(given, list) else [given])
    )
    if not at or len({index % count for index in at}) < len(at):
        raise InputError(key, "must name at least one place, and none twice")
    return Places(width, at)
