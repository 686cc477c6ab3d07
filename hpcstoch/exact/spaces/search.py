"""Listing what the start can reach, and the choice between that and all configurations."""

from functools import lru_cache

import numpy as np

from hpcstoch.exact.spaces.counted import CountedSpace, counters, path_events
from hpcstoch.exact.spaces.listed import Firings, ListedSpace
from hpcstoch.exact.spaces.moves import moves_of
from hpcstoch.exact.spaces.product import ProductSpace
from hpcstoch.exact.spaces.reach import MOST_JUMPS, SMALL, Reach, reach_of
from hpcstoch.exact.spaces.space import Space
from hpcstoch.exact.spaces.symmetries import symmetries
from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process

_WORTH_LISTING = 8  # listed configurations cost more each, so they must be this many times fewer than all
_CHUNK = 2**14  # configurations of the start that are written out at a time


class TooMany(Exception):
    """The configurations or their jumps are more than can be listed."""


def space_of(
    process: Process,
    asked: tuple[Content | None, ...] | None = None,
    *,
    matrix: bool = False,
    merging: bool = True,
    listing: bool = False,
) -> Space:
    """The cheapest space for the quantities, events and factors that are `asked`; without those, for anything.

    With `matrix`, all jumps will be held as a sparse matrix. `merging` allows one configuration to stand for its orbit.
    With `listing`, the jumps come in one order for every quantity.
    """
    reach = reach_of(process)
    counted = counters(process.model, path_events(asked))
    images = np.arange(reach.sites)[None]
    if asked is not None and merging and reach.most > SMALL:
        found = _symmetries(process, asked)
        images = found if len(found) >= _WORTH_LISTING else images
    product = reach.fits_product(matrix) and not (listing or counted)
    space = _space(process, tuple(map(tuple, images.tolist())), product)
    for count, copies in counted.items():
        space = CountedSpace(process, space, count, copies)
    return space


@lru_cache(maxsize=1)
def reached_space(process: Process, matrix: bool) -> Space:
    """Just the configurations that can be reached, in the order of their states; or all, if only those fit."""
    reach = reach_of(process)
    fits = reach.fits_product(matrix)
    if fits and (reach.at_start == reach.product or process.model.mixes_freely):
        return ProductSpace(process)
    try:
        return listed(process, np.arange(reach.sites)[None], reach.most_listed).in_order()
    except TooMany:
        if not fits:
            raise
        return ProductSpace(process)


_symmetries = lru_cache(maxsize=16)(symmetries)


@lru_cache(maxsize=1)
def _space(process: Process, images: tuple[tuple[int, ...], ...], fits_product: bool) -> Space:
    reach = reach_of(process)
    if not fits_product:
        return listed(process, np.array(images), reach.most_listed)
    if reach.product <= SMALL:
        return ProductSpace(process)
    # Where numbers are conserved, listing pays sooner: it is sure to succeed, and most places can make no jump.
    most = reach.most if reach.most < reach.product // 2 else reach.product // _WORTH_LISTING
    if len(images) == 1 and (reach.at_start > most or process.model.mixes_freely):
        return ProductSpace(process)
    try:
        return listed(process, np.array(images), reach.most_listed if len(images) > 1 else min(most, reach.most_listed))
    except TooMany:
        return ProductSpace(process)


def listed(process: Process, images: np.ndarray, most: int) -> ListedSpace:
    """By a search in breadth. `images` are each site's under each symmetry, (symmetries, sites)."""
    from hpcstoch.exact.kernels.search import expand

    moves = moves_of(process)
    origin = _origin(reach_of(process), most * len(images))
    index = _Index(images, process.model.d)
    numbers = []
    for first in range(0, origin.size, _CHUNK):
        numbers.append(index.add(origin.configurations(np.arange(first, min(first + _CHUNK, origin.size)))))
        if index.count > most:
            raise TooMany
    parts = []
    done = 0
    while done < index.count:
        index.make_room(len(moves.rule))
        jumps = np.empty((max(16 * _CHUNK, len(moves.rule)), 3), np.int32)  # source, target, move
        done, index.count, found = expand(moves, *index.arrays, index.count, done, jumps)
        parts.append(jumps[:found].copy())
        if index.count > most or sum(map(len, parts)) > MOST_JUMPS:
            raise TooMany
    source, target, move = np.concatenate(parts).T
    rules = len(process.model.rules)
    rule = moves.rule.astype(np.min_scalar_type(rules))[move]
    of_rules = np.split(np.argsort(rule, kind="stable"), np.bincount(rule, minlength=rules).cumsum())[:-1]
    firings = tuple(Firings(source[own], target[own], moves.place.astype(np.int32)[move[own]]) for own in of_rules)
    return ListedSpace(process, np.ascontiguousarray(index.rows[: index.count].T), firings, origin, np.hstack(numbers))


class _Index:
    """The configurations found so far, in the arrays that `kernels.search` describes."""

    def __init__(self, images: np.ndarray, d: int) -> None:
        sites = images.shape[1]
        self.images = images.astype(np.int64)
        self.weights = np.asarray(np.random.PCG64(0).random_raw(sites))[images.T].copy()
        self.rows = np.empty((0, sites), np.min_scalar_type(d))
        self.slots = np.empty(0, np.int32)
        self.count = 0

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.images, self.weights, self.rows, self.slots

    def add(self, configurations: np.ndarray) -> np.ndarray:
        """The number of each, which is added if it is new."""
        from hpcstoch.exact.kernels.search import insert

        self.make_room(len(configurations))
        numbers = np.empty(len(configurations), np.int32)
        self.count = insert(np.ascontiguousarray(configurations, self.rows.dtype), *self.arrays, self.count, numbers)
        return numbers

    def make_room(self, more: int) -> None:
        if self.count + more > len(self.rows):
            known = self.rows[: self.count]
            room = 2 ** max((self.count + more).bit_length(), 12)
            self.rows = np.empty((room, known.shape[1]), known.dtype)
            self.slots = np.full(2 * room, -1, np.int32)
            self.count = 0
            self.add(known)


def _origin(reach: Reach, most: int) -> Space:
    """The configurations that the start may have, or all if that is simpler."""
    numbers = reach.origin.numbers
    if numbers is None and reach.allowed.all() and reach.product <= most:
        return ProductSpace(reach.process)
    dtype = np.min_scalar_type(reach.d)
    # Each site multiplies the configurations of the sites before it, less those that can no longer have the numbers.
    missing = np.array([numbers or ()], np.int32)
    later = reach.allowed.sum(axis=0)
    steps = []
    for allowed in reach.allowed:
        later = later - allowed
        choices = np.flatnonzero(allowed)
        if len(missing) * len(choices) > (most if numbers is None else most * reach.d):
            raise TooMany
        parent = np.arange(len(missing), dtype=np.int32).repeat(len(choices))
        state = np.tile(choices.astype(dtype), len(missing))
        missing = missing[parent]
        if numbers is not None:
            missing[np.arange(len(state)), state] -= 1
            kept = ((missing >= 0) & (missing <= later)).all(axis=1)
            missing, parent, state = (part[kept] for part in (missing, parent, state))
        steps.append((parent, state))
    columns = np.empty((reach.sites, len(missing)), dtype)
    ancestor = np.arange(len(missing))
    for column, (parent, state) in zip(columns[::-1], reversed(steps), strict=True):
        column[:] = state[ancestor]
        ancestor = parent[ancestor]
    return ListedSpace(reach.process, columns)
