"""Sorting a model's moves into classes of equal, or at least similar, rate."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from hpcstoch.generator.neighbourhoods import distinct_rows
from hpcstoch.kernels.kmc.tables import Channels, Energy
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.model import ACTIVITY, Model
from hpcstoch.sampling.layout import CodeBuilder, indices

_MOST_CLASSES = 64  # every attempt scans them all
_MOST_CODES = 1 << 20
_BANDS, _BAND_WIDTH = 16, 1.0


@dataclass(frozen=True)
class Classes:
    """Class 0 has no rate; thermal classes follow, and then those of explicit jumps."""

    channels: Channels
    jump_parts: np.ndarray  # (jump classes,): which curve drives each
    jump_ends: np.ndarray  # (jump classes, 2, 2): its least and greatest rate, at the curve's least and greatest


def classify(lattice: Lattice, model: Model, energy: Energy, reach: np.ndarray, counts: list[str]) -> Classes:
    """`reach`, (parts, 2), holds each curve's least and greatest value."""
    size, d, parts = lattice.size, model.d, len(reach)
    codes = CodeBuilder(size, d)
    thermal = size * (d - 1) if model.thermal else 0
    driven = bool(energy.sites[1:].any() or energy.edges[1:].any())
    changes, class_of, tabulated = np.zeros((0, parts)), np.zeros(0, np.int64), True
    if thermal and (table := None if model.jumps and driven else _tabulate(energy, codes)):
        changes, class_of = table
    elif thermal:
        nowhere = np.zeros(0, np.int64)
        codes.add(np.zeros(thermal, np.int64), np.zeros((0, d), np.int64), nowhere, nowhere, nowhere)
        changes, class_of, tabulated = np.zeros((_BANDS, parts)), 1 + np.arange(_BANDS), False

    places = [jump.places.on(lattice) for jump in model.jumps]
    rule = np.repeat(np.arange(len(places)), [len(sites) for sites in places])
    rule_part = np.array(
        [0 if j.rate.curve is None else 1 + model.curves.index(j.rate.curve) for j in model.jumps], int
    )
    jump_rate = np.zeros((len(rule), 2))
    for index, jump in enumerate(model.jumps):
        jump_rate[rule == index] = np.stack([jump.rate.base, jump.rate.amplitude], axis=1)
    group, jump_parts, jump_ends = _group(rule_part[rule], jump_rate, reach)
    for index, (jump, sites) in enumerate(zip(model.jumps, places, strict=True)):
        # Each site that is as the rule wants it adds 1, so that the last of a class's four codes means "possible".
        offsets = len(class_of) + 4 * group[rule == index] + 3 - sites.shape[1]
        codes.add(offsets, np.eye(d, dtype=np.int64), sites, np.arange(len(sites))[:, None], np.array(jump.before))
    possible = np.outer(1 + len(changes) + np.arange(len(jump_parts)), [0, 0, 0, 1])

    rule_counts = [[jump.increment(name) for name in counts] for jump in model.jumps]
    channels = Channels(
        codes=codes.build(),
        class_of=np.append(class_of, possible).astype(np.uint16),
        moves=_moves(model, thermal, places),
        thermal=thermal,
        rate=float(model.thermal.rate) if model.thermal else 0.0,
        beta=float(model.fixed_beta),
        metropolis=model.thermal is not None and model.thermal.dynamics == "metropolis",
        tabulated=tabulated,
        changes=np.pad(changes, ((1, len(jump_parts)), (0, 0))),
        band_width=_BAND_WIDTH,
        bands=_BANDS,
        needs_local=not tabulated or (driven and bool(model.jumps)),
        rule=indices(rule),
        rule_part=indices(rule_part),
        rule_counts=np.array([*rule_counts, [name == ACTIVITY for name in counts]], float),
        jump_rate=jump_rate,
    )
    return Classes(channels, jump_parts, jump_ends)


def rate_bounds(model: Model, classes: Classes, reach: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Lower and upper bounds, (2, windows, classes), while each curve stays in `ranges`, (windows, parts, 2)."""
    channels, first_jump = classes.channels, len(classes.channels.changes) - len(classes.jump_parts)
    bounds = np.zeros((2, len(ranges), len(channels.changes)))
    if model.thermal and channels.thermal and channels.tabulated:
        uphill = (
            model.fixed_beta * channels.changes[None, 1:first_jump, :, None] * ranges[:, None]
        )  # window, class, part, end
        bounds[:, :, 1:first_jump] = model.thermal.rates(np.stack([uphill.max(3).sum(2), uphill.min(3).sum(2)]))
    elif model.thermal and channels.thermal:
        bounds[1, :, 1:first_jump] = model.thermal.rates(np.append(-np.inf, _BAND_WIDTH * np.arange(1, _BANDS)))
    # The greatest of several straight lines lies below its chord, and the least above its own.
    low, high = reach[classes.jump_parts].T[:, None, :, None]
    along = (ranges[:, classes.jump_parts] - low) / np.where(high > low, high - low, 1)  # window, class, end
    at_low, at_high = classes.jump_ends.T[:, :, None, :, None]
    chords = at_low + (at_high - at_low) * along  # bound, window, class, end
    bounds[:, :, first_jump:] = chords[0].min(2), chords[1].max(2)
    return bounds.clip(min=0)


def _tabulate(energy: Energy, codes: CodeBuilder) -> tuple[np.ndarray, np.ndarray] | None:
    """Add codes that fix each thermal move's ΔE, if sites and edges are of few kinds; return ΔE and class by code.

    A code is a number whose digits are the kind of site, the move, the site's state, and how many neighbours across
    each kind of edge are in each state but the first. Sites with different numbers of such edges differ in kind.
    """
    size, d, parts = len(energy.first) - 1, energy.sites.shape[2], len(energy.sites)
    owner = np.repeat(np.arange(size), np.diff(energy.first))
    edge_tables, edge_kind = distinct_rows(energy.edges.swapaxes(0, 1))
    site_tables, site_table = distinct_rows(energy.sites.swapaxes(0, 1))
    kinds = len(edge_tables)
    if kinds > 8 or len(site_tables) > _MOST_CLASSES:
        return None
    edge_kind = edge_kind[energy.way]
    degrees = np.bincount(owner * kinds + edge_kind, minlength=size * kinds).reshape(size, kinds)
    described = np.column_stack([np.broadcast_to(site_table, size), degrees])
    site_kinds, site_kind = distinct_rows(described)
    radix = np.repeat(degrees.max(axis=0) + 1, d - 1)
    if np.prod(radix.astype(float)) * len(site_kinds) * d * d > _MOST_CODES or len(site_kinds) > _MOST_CLASSES:
        return None
    surroundings = int(np.prod(radix))
    place_value = np.cumprod(np.append(1, radix[:-1]))
    numbers = (np.arange(surroundings)[:, None] // place_value % radix).reshape(surroundings, kinds, d - 1)

    changes = np.zeros((len(site_kinds), d - 1, d, surroundings, parts))
    occurs = np.zeros(changes.shape[:-1], bool)
    for index, (table, *degree) in enumerate(site_kinds):
        neighbours = np.concatenate([(degree - numbers.sum(axis=2))[..., None], numbers], axis=2)
        occurs[index] = (neighbours >= 0).all(axis=(1, 2))
        local = site_tables[table].T[:, None] + np.einsum("nkb,kpab->anp", neighbours, edge_tables)
        for shift, state in product(range(1, d), range(d)):
            changes[index, shift - 1, state] = local[(state + shift) % d] - local[state]
    found = changes[occurs]
    alike = np.round(found / (np.abs(found).max(axis=0) + 1e-300), 14) + 0.0  # sums in another order differ a little
    _, example, kind = np.unique(alike, axis=0, return_index=True, return_inverse=True)
    if len(example) > _MOST_CLASSES:
        return None
    class_of = np.zeros(occurs.shape, np.int64)
    class_of[occurs] = 1 + kind.ravel()

    digits = np.vstack([surroundings * np.arange(d), np.pad(place_value.reshape(kinds, d - 1), ((0, 0), (1, 0)))])
    offsets = (site_kind.reshape(-1, 1) * (d - 1) + np.arange(d - 1)).ravel() * d * surroundings
    source, moved = np.append(np.arange(size), energy.neighbour), np.append(np.arange(size), owner)
    row = np.append(np.zeros(size, np.int64), 1 + edge_kind)
    codes.add(offsets, digits, source[:, None], moved[:, None] * (d - 1) + np.arange(d - 1), row[:, None])
    return found[example], class_of.ravel()


def _group(part: np.ndarray, rate: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each jump channel's class, and `jump_parts` and `jump_ends`. Many distinct rates are grouped by octave."""
    ends = rate[:, :1] + rate[:, 1:] * reach[part]
    keys, group = distinct_rows(np.column_stack([part, ends]))
    if len(keys) > _MOST_CLASSES // 2:
        octave = np.frexp(np.maximum(ends.max(axis=1), ends.max() * 2.0**-40))[1]
        keys, group = distinct_rows(np.column_stack([part, octave]))
    extremes = np.full((2, len(keys), 2), np.inf) * np.array([1, -1])[:, None, None]
    np.minimum.at(extremes[0], group, ends)
    np.maximum.at(extremes[1], group, ends)
    return group, keys[:, 0].astype(np.int64), extremes.swapaxes(0, 1)


def _moves(model: Model, thermal: int, places: list[np.ndarray]) -> np.ndarray:
    shifts = [np.subtract(jump.after, jump.before) % model.d for jump in model.jumps]
    widest = max([1, *(int(np.count_nonzero(shift)) for shift in shifts)])
    moves = [np.zeros((thermal, widest, 2), np.int64)]
    if thermal:
        moves[0][:, 0] = np.stack(np.divmod(np.arange(thermal), model.d - 1), axis=1) + np.array([0, 1])
    for sites, shift in zip(places, shifts, strict=True):
        changed = np.flatnonzero(shift)
        moves.append(np.zeros((len(sites), widest, 2), np.int64))
        moves[-1][:, : len(changed), 0], moves[-1][:, : len(changed), 1] = sites[:, changed], shift[changed]
    return indices(np.concatenate(moves))
