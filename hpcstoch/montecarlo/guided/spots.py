"""The walker's jumps grouped by the sites that they change, and the keys under which their rates are remembered.

A spot's rates depend on its *links*: its entries, and the places of the guide that overlap it. The guide's places
cover those of the energy. Each link is hashed with its tables and with how it lies on the spot. A site's *role* is
a hash of its parts in all links. Sites of one role are interchangeable, so a key holds only how many are in each state.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.quantities import Quantity
from hpcstoch.montecarlo.guided.features import Family, Features
from hpcstoch.montecarlo.guided.kernels.tables import Keys, Memory, Spots
from hpcstoch.montecarlo.guided.likeness import describe_rule, hashed, hashed_rows, mixed
from hpcstoch.montecarlo.kernels.tables import NONE
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.layout import grouped, indices, joined
from hpcstoch.operators.distinct import distinct_rows
from hpcstoch.operators.jumps import Increments, PlacedRule, increments_of, place_rules

_SHARED_ROWS = 2**15  # room for all the surroundings that `clusters` allows, beside those that one path may need


@dataclass(frozen=True)
class Links:
    """Each link has members, which are sites that play some part in it."""

    spot: np.ndarray  # (links,)
    label: np.ndarray  # (1 or links,)
    link: np.ndarray  # (members,)
    site: np.ndarray
    part: np.ndarray


class Grouping:
    def __init__(self, dynamics: Dynamics, quantity: Quantity | None) -> None:
        self._lattice = dynamics.lattice
        self._quantity = quantity
        model = dynamics.model
        self._placed = place_rules(self._lattice, dynamics.basis)
        self._increments = increments_of(self._placed, model, quantity)
        self._firing = sorted(number for group in dynamics.groups for number in group.numbers)
        width = max((len(model.rules[number].changed) for number in self._firing), default=1)
        changes = [_changes(self._placed[number], width) for number in self._firing]
        sites = np.concatenate([np.zeros((0, width), np.int64), *(sites for sites, _ in changes)])
        steps = np.concatenate([np.zeros((0, width), np.int64), *(steps for _, steps in changes)])
        spot_sites, self._spot = distinct_rows(sites) if len(sites) else (np.full((1, width), NONE), sites[:, 0])
        self._slot = _slots(steps if model.unbounded else steps % model.d)
        counts = [len(sites) for sites, _ in changes]
        self._first_of_rule = np.cumsum([0, *counts])
        slots = int(self._slot.max(initial=0)) + 1
        order, first = grouped(self._spot * slots + self._slot, len(spot_sites) * slots)
        entries = np.column_stack([np.repeat(self._firing, counts), joined(map(np.arange, counts))])
        holding = np.bincount(spot_sites[spot_sites != NONE], minlength=self._lattice.size)
        self.spots = Spots(
            sites=np.ascontiguousarray(spot_sites, np.int32),
            slots=slots,
            first_entry=first,
            entries=indices(entries[order]),
            first_state=np.array([NONE if rule.propensities else rule.before[0] for rule in model.rules], np.int64),
            portion=1 / np.maximum(holding, 1),
        )
        # What each slot adds to the states of its spot's sites; modulo d, unless they are unbounded.
        self.steps = np.zeros((len(spot_sites), slots, width), np.int32)
        self.steps[self._spot, self._slot] = steps

    def keys(self, features: Features) -> Keys:
        sites = self.spots.sites
        links = [_places_of(family, sites, self._lattice.size) for family in features.families.values()]
        for index, number in enumerate(self._firing):
            own = slice(*self._first_of_rule[index : index + 2])
            links.append(self._entries_of(self._placed[number], self._increments[number], own))
        portions = np.where(sites == NONE, 0.0, self.spots.portion[sites])
        return _keys(sites, hashed_rows(portions), links, self._lattice.size)

    def _entries_of(self, placed: PlacedRule, increments: Increments, own: slice) -> Links:
        whole, parts = describe_rule(placed.rule, self._quantity)
        parameters = [placed.amplitude, placed.bath, placed.force, increments.counted]
        if (way_back := increments.way_back) is not None:
            parameters += [way_back.forth, way_back.back]
        count, width = placed.sites.shape
        members = [(np.arange(count).repeat(width), placed.sites.ravel(), np.tile(parts, count))]
        for number, constraint in enumerate(placed.rule.neighbours):
            places, sites = constraint.sites(self._lattice, placed.sites)
            members.append((places, sites, np.full(len(sites), hashed(number, constraint.states, constraint.factors))))
        label = mixed(whole, self._slot[own], hashed_rows(*parameters))
        return Links(self._spot[own], label, *map(np.concatenate, zip(*members, strict=True)))


def site_keys(lattice: Lattice, features: Features) -> Keys:
    """Of what a change of one site does to the guide's sums."""
    sites = np.arange(lattice.size)[:, None]
    links = [_places_of(family, sites, lattice.size) for family in features.families.values()]
    return _keys(sites, np.zeros(lattice.size, np.uint64), links, lattice.size)


def new_memory(spots: int, slots: int, width: int) -> Memory:
    """For jumps of up to `width` sites. Only the rows that are used take up memory."""
    capacity = _SHARED_ROWS + 3 * spots
    bits = (3 * capacity // 2).bit_length()
    branching = max(2, -(-(spots - 1).bit_length() // 3))
    blocks = ((spots - 1) >> branching) + 1
    return Memory(
        table=np.zeros((2**bits, 2), np.uint64),
        shift=np.uint64(64 - bits),
        counts=np.zeros(5, np.int64),
        rows=np.empty((capacity, 8)),
        slots=np.empty((capacity, slots, 4)),
        row_of=np.zeros(spots, np.uint32),
        stale=np.zeros((2, width * spots), np.uint32),
        every=np.arange(spots, dtype=np.uint32),
        nodes=np.zeros((blocks + ((blocks - 1) >> branching) + 1, 4)),
        branching=branching,
    )


def _changes(placed: PlacedRule, width: int) -> tuple[np.ndarray, np.ndarray]:
    """At each place, the sites that change in rising order, and their steps; both padded to `width`."""
    changed = placed.rule.changed
    sites = placed.sites[:, changed]
    order = sites.argsort(axis=1)
    padding = ((0, 0), (0, width - len(changed)))
    steps = np.array(placed.rule.change)[changed][order]
    return np.pad(np.take_along_axis(sites, order, axis=1), padding, constant_values=NONE), np.pad(steps, padding)


def _slots(steps: np.ndarray) -> np.ndarray:
    """Numbers the different changes, from 0 among those of each width."""
    patterns, pattern = distinct_rows(steps)
    numbered: dict[int, int] = defaultdict(int)
    slot = np.zeros(len(patterns), np.int64)
    for index, width in enumerate(np.count_nonzero(patterns, axis=1)):
        slot[index] = numbered[width]
        numbered[width] += 1
    return slot[pattern]


def _incidence(members: np.ndarray, size: int) -> sparse.csr_matrix:
    rows, positions = np.nonzero(members != NONE)
    return sparse.csr_matrix((np.ones(len(rows), bool), (rows, members[rows, positions])), (len(members), size))


def _places_of(family: Family, spot_sites: np.ndarray, size: int) -> Links:
    touching = (_incidence(spot_sites, size) @ _incidence(family.sites, size).T).tocsr()
    touching.sort_indices()
    spot, place = touching.nonzero()
    width = family.sites.shape[1]
    parts = np.arange(width) * ~family.symmetric[family.table[place], None]
    members = np.arange(len(place)).repeat(width)
    return Links(spot, mixed(family.offsets[place]), members, family.sites[place].ravel(), mixed(parts.ravel()))


def _keys(spot_sites: np.ndarray, kinds: np.ndarray, all_links: list[Links], size: int) -> Keys:
    first_link = np.cumsum([0, *(len(links.spot) for links in all_links)])
    spot = joined(links.spot for links in all_links)
    label = joined((np.broadcast_to(links.label, len(links.spot)) for links in all_links), np.uint64).copy()
    link = joined(first + links.link for first, links in zip(first_link, all_links, strict=False))
    site = joined(links.site for links in all_links)
    part = joined((links.part for links in all_links), np.uint64)

    outside = np.ones(len(site), bool)
    for position, own in enumerate(spot_sites.T):
        inside = site == own[spot[link]]
        np.add.at(label, link[inside], mixed(part[inside], position))
        outside &= ~inside
    # Two like links are interchangeable as wholes, but not site by site; unless each has just one site outside.
    wide = np.flatnonzero(np.bincount(link[outside], minlength=len(spot)) > 1)
    label[wide] = mixed(label[wide], _ranks(mixed(spot[wide], label[wide])))
    label = mixed(label)
    kinds = np.broadcast_to(kinds, len(spot_sites)).copy()
    np.add.at(kinds, spot, label)

    own_spot, own_position = np.nonzero(spot_sites != NONE)
    parts = np.concatenate([mixed(label[link[outside]], part[outside]), mixed(own_position, 1)])
    sites = np.concatenate([site[outside], spot_sites[own_spot, own_position]])
    spots = np.concatenate([spot[link[outside]], own_spot])
    roles = sparse.csr_matrix((parts, (sites, spots)), (size, len(spot_sites)))
    return Keys(mixed(kinds), indices(roles.indptr), indices(roles.indices), mixed(roles.data))


def _ranks(values: np.ndarray) -> np.ndarray:
    """How many equal values come before each."""
    order = np.argsort(values, kind="stable")
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return ranks
