"""The energy, and what is summed and watched for along a path, laid out as the kernels want them."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import AllIn, Count, Event, Integral, Pin, Threshold, Work
from hpcstoch.montecarlo.plain.kernels.equilibrium import sum_parts
from hpcstoch.montecarlo.plain.kernels.tables import (
    ANY,
    ENTROPY,
    FIXED,
    HEAT,
    REDUCED_HEAT,
    Codes,
    Events,
    Integrals,
    LocalSums,
    Tallies,
)
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.moves import moves_of


def indices(array: np.ndarray) -> np.ndarray:
    """Unsigned, which spares the kernels a test for negative indices."""
    return np.ascontiguousarray(array, dtype=np.uint32)


def _by_site(sites: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that groups entries by site, and where each site's group begins."""
    return np.argsort(sites, kind="stable"), indices(np.append(0, np.cumsum(np.bincount(sites, minlength=size))))


def energy_layout(lattice: Lattice, sites: np.ndarray, edges: np.ndarray) -> LocalSums:
    """From tables of shape (parts, 1 or sites, d) and (parts, 1 or edges, d, d)."""
    ends = lattice.edges.astype(np.int64)
    order, first = _by_site(ends.ravel(), lattice.size)
    mirrored = edges.swapaxes(2, 3)
    if edges.shape[1] == 1 and np.array_equal(edges, mirrored):
        way = np.zeros_like(order)
    else:
        way = order
        shape = (len(edges), max(len(ends), 1), 2, *edges.shape[2:])
        edges = np.broadcast_to(np.stack([edges, mirrored], axis=2), shape).reshape(len(edges), -1, *shape[3:])
    neighbour = indices(ends[:, ::-1].ravel()[order])
    sites, edges = np.array(sites, order="C"), np.array(edges, order="C")
    return LocalSums(sites, edges, indices(ends), first, neighbour, indices(way))


def totals(energy: LocalSums, configurations: np.ndarray) -> np.ndarray:
    """Each part's value in each configuration, shape (configurations, parts)."""
    sums = np.empty((len(configurations), len(energy.sites)))
    sum_parts(energy, np.ascontiguousarray(configurations), sums)
    return sums


class CodeBuilder:
    """Collects codes, each an offset plus a digit for each of its sites."""

    def __init__(self, size: int, d: int) -> None:
        self.size = size
        self.count = 0
        self._offsets = [np.zeros(0, np.int64)]
        self._entries = [np.zeros((3, 0), np.int64)]
        self._digits = [np.zeros((0, d), np.int64)]

    def add(self, offsets: np.ndarray, digits: np.ndarray, site: np.ndarray, code: np.ndarray, row: np.ndarray) -> None:
        """New codes: number `code` among them gains digits[row, state of site]. The last three broadcast together."""
        entries = np.broadcast_arrays(site, code + self.count, row + sum(map(len, self._digits)))
        self._entries.append(np.reshape(entries, (3, -1)))
        self._offsets.append(offsets)
        self._digits.append(digits)
        self.count += len(offsets)

    def build(self) -> Codes:
        site, target, row = np.concatenate(self._entries, axis=1).astype(np.int64)
        digits, offsets = np.concatenate(self._digits), np.concatenate(self._offsets)
        uniform = [offsets + np.bincount(target, column[row], self.count) for column in digits.T]
        order, first = _by_site(site, self.size)
        return Codes(indices(np.array(uniform)), first, indices(target[order]), indices(row[order]), indices(digits))


def integral_layout(lattice: Lattice, d: int, integrals: Sequence[Integral]) -> Integrals:
    """A place's code is the index of its states in the tables, which are laid end to end."""
    codes = CodeBuilder(lattice.size, d)
    owner, value = np.zeros(0), np.zeros(0)
    for index, integral in enumerate(integrals):
        sites = integral.places.on(lattice)
        places, width = sites.shape
        digits = np.outer(d ** np.arange(width)[::-1], np.arange(d))
        codes.add(np.full(places, len(value)), digits, sites, np.arange(places)[:, None], np.arange(width))
        owner, value = np.append(owner, np.full(places, index)), np.append(value, integral.table)
    return Integrals(codes.build(), indices(owner), value)


def tally_tables(lattice: Lattice, basis: Basis, quantities: Sequence[Count | Work]) -> Tallies:
    """For a work, the tally is the heat: the part of the change in E, or in βE, that is not work."""
    model, forms, masks, both_ways = basis.model, [], [], np.zeros((0, 2, basis.size))
    fixed = np.zeros((len(model.jumps) + 1, len(quantities)))
    for index, quantity in enumerate(quantities):
        moves = moves_of(lattice, basis, quantity)
        rules = [move for move in moves if move.jump is not None]
        for rule, move in enumerate(moves, -1 if model.thermal else 0):
            fixed[rule, index] = move.fixed
        if isinstance(quantity, Work):
            forms.append(REDUCED_HEAT if quantity.reduced else HEAT)
        else:
            forms.append(HEAT if any(m.heat for m in moves) else ENTROPY if any(m.entropy for m in moves) else FIXED)
        if forms[-1] == ENTROPY and rules:
            both_ways = np.concatenate([np.array([move.forth, move.back]) for move in rules], axis=1)
            both_ways = np.ascontiguousarray(both_ways.swapaxes(0, 1))
        by_move = (np.broadcast_to(m.counted, len(m.sites)).repeat(1 if m.jump else model.d - 1) for m in moves)
        masks.append(np.concatenate([np.ones(0, bool), *by_move]))
    counted = np.ones((len(masks), 1), bool) if all(mask.all() for mask in masks) else np.array(masks)
    varying = any(form != FIXED for form in forms)
    return Tallies(np.array(forms, np.int64), fixed, counted, both_ways, varying, not varying and bool(counted.all()))


def event_tables(lattice: Lattice, model: Model, events: Sequence[Event], records: int, stopping: bool) -> Events:
    site, state = np.full((2, len(events)), ANY)
    weights, threshold = np.zeros((len(events), model.d)), np.zeros((len(events), records))
    for index, event in enumerate(events):
        if isinstance(event, AllIn):
            weights[index, event.state], threshold[index] = 1, lattice.size
        elif isinstance(event, Threshold):
            sign = 1 if event.at_least else -1
            weights[index] = sign * np.array(model.values)
            threshold[index] = sign * event.level - event.slack
        else:  # all sites are marked, so `EACH_SITE` needs nothing more
            site[index], state[index] = max(event.site, 0), event.state if isinstance(event, Pin) else ANY
    return Events(site, state, weights, threshold, stopping)
