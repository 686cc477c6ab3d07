"""Values that name their sites or edges, put into the lattice's order."""

from typing import Any

import numpy as np

from hpcstoch.jobfile import values
from hpcstoch.jobfile.cells import Name
from hpcstoch.jobfile.graph import pair_numbers
from hpcstoch.jobfile.network import node_name
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.refusals import InputError

NAMING_KEYS = {"nodes", "sources", "targets"}


def in_lattice_order(key: str, given: Any, places: np.ndarray, lattice: Lattice) -> list[Any]:
    """One value for each row of `places`, from { nodes, values } or { sources, targets, values }.

    Names that are `tentative` stood under no plain heading, and count only if the lattice has such names.
    """
    table = Table(key, given)
    table.allow("values", "tentative", *NAMING_KEYS)
    listed = table.get("values", values.listed)
    names = {
        name: [node_name(table.key(name), node) for node in table.get(name, values.listed, len(listed), "value")]
        for name in NAMING_KEYS & given.keys()
    }
    tentative = table.get("tentative", values.flag, default=False)
    if {"sources", "targets"} <= names.keys() and places.shape[1] == 2:
        columns = [names["sources"], names["targets"]]
    elif "nodes" in names:
        columns = [names["nodes"]]
    elif tentative:
        return listed
    else:
        raise InputError(key, "its rows name edges, but it needs a value for each site, named in a column `node`")
    labels = lattice.labels
    size = lattice.size
    if len(columns) != places.shape[1]:  # the rows number the places
        if any(isinstance(name, str) and name in labels for name in columns[0][:10]):
            raise InputError(
                key, "its rows name nodes, but it needs a value for each edge, under `source` and `target`"
            )
        labels, size = (), len(places)
        places = np.arange(size)[:, None]
    # Every place must be named, so at most one of the two ways to count can fit.
    refusals = []
    for first in (0,) if labels else (0, 1):
        sites = _sites(columns, labels, size, first)
        try:
            return _matched(key, listed, columns, sites, places, labels or range(first, first + size), lattice.directed)
        except InputError as error:
            refusals.append((int((sites < 0).sum()), error))
    if tentative and not _meant_as_names(columns, labels, places):
        return listed
    raise min(refusals, key=lambda refusal: refusal[0])[1]


def _sites(columns: list[list[Name]], labels: tuple[Name, ...], size: int, first: int) -> np.ndarray:
    """The site of each name, or −1; shape (rows, columns)."""
    if labels:
        site_of = {label: site for site, label in enumerate(labels)}
        found = [[site_of.get(name, -1) for name in column] for column in columns]
    else:
        found = [[n - first if isinstance(n, int) and 0 <= n - first < size else -1 for n in c] for c in columns]
    return np.array(found, np.int64).T


def _meant_as_names(columns: list[list[Name]], labels: tuple[Name, ...], places: np.ndarray) -> bool:
    """Whether names that do not all fit are mistakes, and not row numbers or other data."""
    if len(columns) == 2:
        names: Any = labels or range(places.max(initial=0) + 2)
        return set(names) >= {*columns[0], *columns[1]} or bool(labels and set(labels) & set(columns[0]))
    counts_up = any(columns[0] == list(range(first, first + len(columns[0]))) for first in (0, 1))
    return not counts_up and not set(labels).isdisjoint(columns[0])


def _matched(
    key: str,
    listed: list[Any],
    columns: list[list[Name]],
    sites: np.ndarray,
    places: np.ndarray,
    names: Any,
    directed: bool,
) -> list[Any]:
    """Row r has the value listed[r] for the sites[r]. An edge may be given both ways, and a loop is left out."""

    def row_name(row: int) -> str:
        return values.shown([column[row] for column in columns] if len(columns) > 1 else columns[0][row])

    if len(columns) == 1:
        what, wanted, offered = "node", places[:, 0], sites[:, 0]
        rows = np.arange(len(listed))
    else:
        directed = directed or len(np.unique(pair_numbers(places, len(names), False))) < len(places)
        what, wanted, offered = "edge", *(pair_numbers(ends, len(names), directed) for ends in (places, sites))
        rows = np.flatnonzero((sites[:, 0] != sites[:, 1]) | (sites[:, 0] < 0))
    if (unknown := rows[(sites[rows] < 0).any(axis=1) | ~np.isin(offered[rows], wanted)]).size:
        raise InputError(key, f"has a value for {row_name(unknown[0])}, which is no {what} that it applies to")
    row_of: dict[int, int] = {}
    for row, place in zip(rows.tolist(), offered[rows].tolist(), strict=True):
        if listed[earlier := row_of.setdefault(place, row)] != listed[row]:
            raise InputError(key, f"has two values for the {what} {row_name(row)}, {listed[earlier]} and {listed[row]}")
    if (missing := np.flatnonzero(~np.isin(wanted, offered[rows]))).size:
        name = [names[site] for site in places[missing[0]]]
        others = f", nor for {len(missing) - 1:,} more" * (len(missing) > 1)
        raise InputError(key, f"has no value for the {what} {values.shown(name if name[1:] else name[0])}{others}")
    return [listed[row_of[place]] for place in wanted.tolist()]
