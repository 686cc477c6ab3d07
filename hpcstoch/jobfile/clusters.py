"""Where a rule or a term applies, from the keys `cluster`, `copies` and `at`; and a term's table."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.sites import site_number
from hpcstoch.jobfile.states import Labels, read_pattern, state_table
from hpcstoch.jobfile.table import Table
from hpcstoch.model.cell import Cluster, at_origin
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import MOST_SITES

PLACE_KEYS = ("cluster", "copies", "at")
TERM_KEYS = ("table", "pattern", "product", *PLACE_KEYS)
# What is done or measured on a cluster, given the order that sorts its sites. Images that agree on it count once.
Effect = Callable[[Sequence[int]], Hashable]


def read_term(table: Table, lattice: Lattice, states: Labels, z: Sequence[float]) -> tuple[np.ndarray, Places]:
    """The value at a place for all its states, and the places."""
    d = len(states)
    form = table.one_of("table", "pattern", "product")
    key = table.key(form)
    if form == "table":
        entries = state_table(key, table.take("table"), d, MOST_SITES)
        _check_entries(key, d, entries.ndim)
    else:
        if form == "pattern":
            factors = [np.ones(d) if one is None else np.eye(d)[one] for one in read_pattern(table, form, states)]
        elif not table.get("product", values.flag) or "cluster" not in table:
            raise InputError(key, "is `true`, and needs the `cluster` whose values it multiplies")
        else:
            factors = [np.array(z, float)] * len(table.get("cluster", values.listed))
        _check_entries(key, d, len(factors))
        entries = reduce(np.multiply.outer, factors, np.ones(())) + 0.0
    return entries, read_places(table, entries.ndim, lattice, lambda order: entries.transpose(order).tobytes(), form)


def _check_entries(key: str, d: int, width: int) -> None:
    if d ** min(width, 64) > limits.TABLE_ENTRIES:
        raise InputError(key, f"needs a table of {d}^{width} entries; the limit is {limits.TABLE_ENTRIES:,}")


def read_places(table: Table, width: int, lattice: Lattice, effect: Effect, sized_by: str) -> Places:
    """Places of `width` sites, which is the number that the key `sized_by` implies."""
    if not 1 <= width <= MOST_SITES:
        raise InputError(table.name, f"spans {width} sites, but only 1 to {MOST_SITES} are possible")
    places = Places(width)
    if "cluster" in table:
        cluster = _read_cluster(table, lattice)
        if len(cluster) != width:
            raise InputError(table.key(sized_by), f"is for {width} of a place's sites, but cluster has {len(cluster)}")
        places = Places(width, clusters=(cluster,))
    elif width > 2 and not places.shapes(lattice):
        what = "a graph has only sites and edges" if lattice.cell is None else "this lattice has none; give a cluster"
        raise InputError(table.name, f"spans {'three' if width == 3 else width} sites in a line, but {what}")
    if "copies" in table and table.get("copies", values.choice, ("all", "none")) == "all":
        places = _with_images(table.key("copies"), places, lattice, effect)
    for cluster in places.shapes(lattice) or ():
        if len(set(lattice.wrapped(cluster))) < width:
            key = table.key("cluster") if "cluster" in table else table.name
            raise InputError(key, f"meets itself round a periodic side of this {_sides(lattice)} lattice")
    if lattice.cell is not None and places.clusters == lattice.cell.runs(width):
        places = Places(width)
    return replace(places, at=_read_numbers(table, places, lattice)) if "at" in table else places


def placed(cluster: Cluster, effect: Effect) -> Hashable:
    """The same for two clusters just if one is a translation of the other, with the same effect."""
    order = sorted(range(len(cluster)), key=cluster.__getitem__)
    return tuple(sorted(at_origin(cluster))), effect(order)


def _with_images(key: str, places: Places, lattice: Lattice, effect: Effect) -> Places:
    if lattice.cell is None:
        raise InputError(key, "a graph has no rotations or reflections; use mirror for both ways along an edge")
    distinct: dict[Hashable, Cluster] = {}
    shapes = places.shapes(lattice) or ()
    for image in (*shapes, *(image for shape in shapes for image in lattice.cell.images(shape))):
        distinct.setdefault(placed(image, effect), image)
    return Places(places.width, clusters=tuple(distinct.values()))


def _read_cluster(table: Table, lattice: Lattice) -> Cluster:
    key, cell = table.key("cluster"), lattice.cell
    if cell is None:
        raise InputError(key, "a graph has no offsets; leave it out, for a site or an edge")
    has_basis = cell.sites > 1
    sites = []
    for given in table.get("cluster", values.listed)[: MOST_SITES + 1]:
        given = given if isinstance(given, list) else [given]
        if len(given) != cell.axes + has_basis:
            form = "an offset along each axis" + ", and then its site of the basis" * has_basis
            raise InputError(key, f"each site is {cell.axes + has_basis} numbers: {form}; got {values.shown(given)}")
        offset = (values.integer(key, cells, -limits.OFFSET, limits.OFFSET) for cells in given[: cell.axes])
        site = (*offset, values.integer(key, given[-1], 0, cell.sites - 1) if has_basis else 0)
        if site in sites:
            raise InputError(key, f"has the site {values.shown(given)} twice")
        sites.append(site)
    if sites and not lattice.infinite and not lattice.translations(tuple(sites)) and "copies" not in table:
        raise InputError(key, f"fits nowhere on this {_sides(lattice)} lattice")
    return tuple(sites)


def _read_numbers(table: Table, places: Places, lattice: Lattice) -> tuple[int, ...]:
    """The key `at`. On a graph with labels, the places of one site go by those."""
    key, given, count = table.key("at"), table.take("at"), places.count(lattice)
    if lattice.infinite or not count:
        raise InputError(key, "the lattice has no such places to number")
    given = given if isinstance(given, list) else [given]
    if lattice.labels and places.width == 1:
        at = tuple(site_number(key, label, lattice) for label in given)
    else:
        at = tuple(values.integer(key, number, -count, count - 1) for number in given)
    if not at or len({number % count for number in at}) < len(at):
        raise InputError(key, "must name at least one place, and none twice")
    return at


def _sides(lattice: Lattice) -> str:
    return " × ".join(map(str, lattice.shape))
