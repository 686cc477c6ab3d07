"""Sorting a model's moves into classes of equal, or at least similar, rate."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Bath, Model
from hpcstoch.montecarlo.plain.kernels.tables import Channels, LocalSums
from hpcstoch.montecarlo.plain.layout import CodeBuilder, indices
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.distinct import distinct_rows
from hpcstoch.operators.moves import Move, moves_of

_MOST_CLASSES = 64  # every attempt scans them all
_MOST_CODES = 1 << 20  # a bigger table is slow to build, and leaves the cache
_MOST_EDGE_KINDS = 8  # each multiplies the codes; more are taken for disorder at once
_BANDS, _BAND_WIDTH = 16, 1.0  # of βΔE, where it takes too many values for a table: bounds are then tight to a factor e
_NEGLIGIBLE = 1e-10  # of the greatest term in a site's energy: above the rounding that piles up in the longest path


@dataclass(frozen=True)
class RateClasses:
    """Class 0 has no rate; thermal classes follow, and then those of explicit jumps."""

    channels: Channels
    baths: np.ndarray  # (tabulated thermal classes, parts): the bath that each is in
    jump_parts: np.ndarray  # (jump classes,): which curve drives each
    jump_ends: np.ndarray  # (jump classes, 2, 2): its least and greatest rate, at the curve's least and greatest


def classify(lattice: Lattice, basis: Basis, energy: LocalSums, reach: np.ndarray, with_heat: bool) -> RateClasses:
    """`reach`, (parts, 2), holds each level's least and greatest value. `with_heat`: every jump's ΔE is wanted."""
    model, size, d, parts = basis.model, lattice.size, basis.model.d, basis.size
    rules = [move for move in moves_of(lattice, basis) if move.jump is not None]
    codes = CodeBuilder(size, d)
    thermal = size * (d - 1) if model.thermal else 0
    first = 0 if with_heat else 1
    rules_need_energy = bool(rules) and bool(energy.sites[first:].any() or energy.edges[first:].any())
    described, class_of, tabulated = np.zeros((0, 2 * parts)), np.zeros(0, np.int64), True
    if thermal and (table := None if rules_need_energy else _tabulate(energy, basis.bath, codes)):
        described, class_of = table
    elif thermal:
        nowhere = np.zeros(0, np.int64)
        codes.add(np.zeros(thermal, np.int64), np.zeros((0, d), np.int64), nowhere, nowhere, nowhere)
        described, class_of, tabulated = np.zeros((_BANDS, 2 * parts)), 1 + np.arange(_BANDS), False
    changes, baths = np.split(described, 2, axis=1)

    rule = np.repeat(np.arange(len(rules)), [len(move.sites) for move in rules])
    rule_part = np.array([max(np.flatnonzero(move.rate.any(axis=0)), default=0) for move in rules], int)
    jump_rate = np.zeros((len(rule), 2))
    for index, (move, part) in enumerate(zip(rules, rule_part, strict=True)):  # one curve at most drives a rule
        jump_rate[rule == index] = move.rate[:, [0, part]] * [1, part > 0]
    group, jump_parts, jump_ends = _group(rule_part[rule], jump_rate, reach)
    for index, (move, jump) in enumerate(zip(rules, model.jumps, strict=True)):
        # Each site that is as the rule wants it adds 1, so that the last of a class's four codes means "possible".
        offsets, places = len(class_of) + 4 * group[rule == index] + 3 - move.sites.shape[1], np.arange(len(move.sites))
        codes.add(offsets, np.eye(d, dtype=np.int64), move.sites, places[:, None], np.array(jump.before))
    possible = np.outer(1 + len(changes) + np.arange(len(jump_parts)), [0, 0, 0, 1])

    largest = max(np.abs(table * np.abs(reach).max(axis=1)).max() for table in (energy.sites.T, energy.edges.T))
    channels = Channels(
        codes=codes.build(),
        class_of=np.append(class_of, possible).astype(np.uint16),
        moves=_moves(model, thermal, rules),
        thermal=thermal,
        rate=float(model.thermal.rate) if model.thermal else 0.0,
        bath=basis.bath,
        is_temperature=isinstance(model.beta, Bath) and model.beta.is_temperature,
        least_beta=basis.betas(sum_range(basis.bath, reach[None])[:, 0]).min(axis=0),
        negligible=_NEGLIGIBLE * float(largest),
        metropolis=model.thermal is not None and model.thermal.dynamics == "metropolis",
        tabulated=tabulated,
        changes=np.pad(changes, ((1, len(jump_parts)), (0, 0))),
        band_width=_BAND_WIDTH,
        bands=_BANDS,
        needs_local=not tabulated or rules_need_energy,
        rule=indices(rule),
        rule_part=indices(rule_part),
        jump_rate=jump_rate,
    )
    return RateClasses(channels, baths, jump_parts, jump_ends)


def sum_range(multiples: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The least and the greatest of some sums of multiples of the levels, shape (2, windows, sums)."""
    terms = multiples[None, :, :, None] * ranges[:, None]  # window, sum, part, end
    return np.stack([terms.min(axis=3).sum(axis=2), terms.max(axis=3).sum(axis=2)])


def _tabulate(energy: LocalSums, bath: np.ndarray, codes: CodeBuilder) -> tuple[np.ndarray, np.ndarray] | None:
    """Add codes that fix each thermal move's ΔE, if sites and edges are of few kinds.

    Returns the parts of each class's ΔE followed by those of its bath, and the class of each code.

    A code is a number whose digits are the kind of site, the move, the site's state, and how many neighbours across
    each kind of edge are in each state but the first. Sites with different numbers of such edges differ in kind.
    """
    size, d, parts = len(energy.first) - 1, energy.sites.shape[2], len(energy.sites)
    owner = np.repeat(np.arange(size), np.diff(energy.first))
    edge_tables, edge_kind = distinct_rows(energy.edges.swapaxes(0, 1))
    site_tables, site_table = distinct_rows(energy.sites.swapaxes(0, 1))
    baths, site_bath = distinct_rows(bath)
    kinds = len(edge_tables)
    if kinds > _MOST_EDGE_KINDS or len(site_tables) > _MOST_CLASSES:
        return None
    edge_kind = edge_kind[energy.way]
    degrees = np.bincount(owner * kinds + edge_kind, minlength=size * kinds).reshape(size, kinds)
    described = np.column_stack([np.broadcast_to(site_table, size), np.broadcast_to(site_bath, size), degrees])
    site_kinds, site_kind = distinct_rows(described)
    radix = np.repeat(degrees.max(axis=0) + 1, d - 1)
    if np.prod(radix.astype(float)) * len(site_kinds) * d * d > _MOST_CODES or len(site_kinds) > _MOST_CLASSES:
        return None
    surroundings = int(np.prod(radix))
    place_value = np.cumprod(np.append(1, radix[:-1]))
    numbers = (np.arange(surroundings)[:, None] // place_value % radix).reshape(surroundings, kinds, d - 1)

    changes = np.zeros((len(site_kinds), d - 1, d, surroundings, 2 * parts))
    occurs = np.zeros(changes.shape[:-1], bool)
    for index, (table, in_bath, *degree) in enumerate(site_kinds):
        neighbours = np.concatenate([(degree - numbers.sum(axis=2))[..., None], numbers], axis=2)
        occurs[index] = (neighbours >= 0).all(axis=(1, 2))
        local = site_tables[table].T[:, None] + np.einsum("nkb,kpab->anp", neighbours, edge_tables)
        for shift, state in product(range(1, d), range(d)):
            changes[index, shift - 1, state, :, :parts] = local[(state + shift) % d] - local[state]
        changes[index, ..., parts:] = baths[in_bath]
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


def _moves(model: Model, thermal: int, rules: list[Move]) -> np.ndarray:
    shifts = [np.subtract(jump.after, jump.before) % model.d for jump in model.jumps]
    widest = max([1, *(int(np.count_nonzero(shift)) for shift in shifts)])
    moves = [np.zeros((thermal, widest, 2), np.int64)]
    if thermal:
        moves[0][:, 0] = np.stack(np.divmod(np.arange(thermal), model.d - 1), axis=1) + np.array([0, 1])
    for sites, shift in zip((move.sites for move in rules), shifts, strict=True):
        changed = np.flatnonzero(shift)
        moves.append(np.zeros((len(sites), widest, 2), np.int64))
        moves[-1][:, : len(changed), 0], moves[-1][:, : len(changed), 1] = sites[:, changed], shift[changed]
    return indices(np.concatenate(moves))
