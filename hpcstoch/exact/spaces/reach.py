"""Bounds on how many configurations a start can reach, found without listing them."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.exact.spaces.moves import Moves, can_fire, moves_of
from hpcstoch.model.lattice import EDGES
from hpcstoch.model.model import MOST_STATES
from hpcstoch.model.process import Gibbs, Process, Product, Stationary
from hpcstoch.operators.basis import Basis

SMALL = 2**13  # configurations that take so little time that nothing is gained by leaving some out
MOST_OF_PRODUCT = 2**24  # the vectors of one evolution then take about 4 GB
MOST_IN_MATRIX = 2**21  # where all jumps are held as a sparse matrix, which then takes about 5 GB
MOST_JUMPS = 2**26  # between listed configurations; likewise
_MOST_LISTED_STATES = 2**31  # listed configurations times sites, at a byte or two each
_MOST_SITES = 2**14  # one particle on more would take minutes to list
_MOST_RATES = 2**26  # that a product space tabulates, over the states of the sites that each place sees
_BACK = 0.3  # the share of jumps back towards the start that the walk makes; with all, it would seldom spread
_WALK = 300  # steps; enough to fill a lattice on which independent jumps could show too many configurations


@lru_cache(maxsize=8)
def reach_of(process: Process) -> "Reach":
    return Reach(process)


class Reach:
    """With `matrix`, a method's limits are those for holding all jumps as a sparse matrix."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self.d = process.model.d
        self.sites = process.lattice.size
        start = process.start.origin if isinstance(process.start, Stationary) else process.start
        assert isinstance(start, Product | Gibbs)
        self.origin = start

    @cached_property
    def allowed(self) -> np.ndarray:
        """The states in which each site may start, (sites, d)."""
        allowed = self.origin.probabilities > 0 if isinstance(self.origin, Product) else np.ones(self.d, bool)
        if self.origin.numbers is not None:
            allowed = allowed & (np.array(self.origin.numbers) > 0)
        return np.broadcast_to(allowed, (self.sites, self.d))

    @property
    def product(self) -> int:
        """d^N, or a number far beyond every limit."""
        return self.d ** min(self.sites, 64)

    @property
    def most_listed(self) -> int:
        return min(MOST_IN_MATRIX, _MOST_LISTED_STATES // self.sites)

    @cached_property
    def most(self) -> int:
        """No more configurations are reached."""
        numbers = self._numbers if self.process.model.conserves_numbers else None
        return self.product if numbers is None else _arrangements(numbers)

    @cached_property
    def least(self) -> int:
        """No fewer are reached. This is enough to show that a large lattice has too many, as a rule."""
        if self.d <= MOST_STATES and self.process.model.mixes_freely:
            return self.product
        if self.at_start > self.most_listed or (example := self._example()) is None:
            return self.at_start
        enough = self.most_listed.bit_length()
        return max(self.at_start, self._by_walking(moves_of(self.process), example, enough))

    @cached_property
    def at_start(self) -> int:
        """No fewer configurations have weight at the start."""
        choices = self.allowed.sum(axis=1)
        if self.origin.numbers is None:
            return math.prod(choices[choices > 1][:64].tolist())
        left = self.origin.numbers - self.allowed[choices == 1].sum(axis=0)
        free = self.allowed[choices > 1][:, left > 0].all() and left.min() >= 0
        return _arrangements(left.tolist()) if free else 1

    def fits_product(self, matrix: bool) -> bool:
        """Whether all d^N configurations can be taken, with rates from tables."""
        if self.d > MOST_STATES or self.product > (MOST_IN_MATRIX if matrix else MOST_OF_PRODUCT):
            return False
        return self.product <= SMALL or self._tabulated_rates <= _MOST_RATES

    def surely_fits(self, matrix: bool) -> bool:
        return self.fits_product(matrix) or self.surely_fits_list()

    def surely_fits_list(self, copies: int = 1) -> bool:
        return copies * self.most <= self.most_listed and copies * self.most * self.places <= MOST_JUMPS

    def expected(self, matrix: bool = False) -> int:
        """For estimates of time and memory."""
        return self.most if self.fits_product(matrix) else min(self.most, self.most_listed)

    def refusal(self, matrix: bool = False) -> str | None:
        """Why the configurations are surely too many, or None."""
        if self.process.lattice.infinite:
            return "an infinite chain has infinitely many configurations"
        if self.sites > _MOST_SITES:
            return f"{self.sites:,} sites are too many to list configurations of; the limit is {_MOST_SITES:,}"
        if self.surely_fits(matrix) or self.least <= self.most_listed:
            return None
        limit = MOST_IN_MATRIX if matrix else MOST_OF_PRODUCT
        if self.least >= self.product > limit:
            most = int(math.log(limit + 0.5, self.d))
            return f"{self.sites} sites have {self.d}^{self.sites} configurations, and the limit is {most} such sites"
        return f"the start reaches more than {self.most_listed:,} configurations, which is the most that can be listed"

    @cached_property
    def places(self) -> int:
        """No configuration has more jumps."""
        return sum(rule.places.count(self.process.lattice) for rule in self.process.model.rules)

    @property
    def jumps_each(self) -> int:
        """Roughly how many a configuration has, for estimates."""
        return min(self.places, self.sites * (self.d - 1), 1 + MOST_JUMPS // self.expected())

    @cached_property
    def _tabulated_rates(self) -> float:
        from hpcstoch.operators.neighbourhoods import Neighbourhoods

        lattice = self.process.lattice
        around = Neighbourhoods(lattice, Basis(self.process.model))
        alike = {(r.places, r.change, bool(r.acceptance), r.neighbours): r for r in self.process.model.rules}
        total = 0.0
        for rule in alike.values():
            if len(places := rule.places.on(lattice)):
                seen = np.sort(around.seen(places, rule.changed if rule.acceptance else (), rule.neighbours))
                total += (float(self.d) ** (1 + np.count_nonzero(np.diff(seen), axis=1))).sum()
        return total

    @cached_property
    def _numbers(self) -> Sequence[int] | None:
        """How many sites start in each state, if that is sure."""
        if self.origin.numbers is not None:
            return self.origin.numbers
        return self.allowed.sum(axis=0).tolist() if self.allowed.sum() == self.sites else None

    def _example(self) -> np.ndarray | None:
        """A configuration of the start, if one is easily found."""
        if self.origin.numbers is None:
            return self.allowed.argmax(axis=1)
        example = np.repeat(np.arange(self.d), self.origin.numbers)
        return example if self.allowed[np.arange(self.sites), example].all() else None

    def _by_walking(self, moves: Moves, start: np.ndarray, enough: int) -> int:
        """A configuration with k jumps that do not affect each other leads to 2^k. A random walk looks for one.

        Where sites swap freely, a configuration leads to every arrangement of its states too.
        """
        rng = np.random.default_rng(0)
        configuration = start
        found = 1
        for _ in range(_WALK):
            if self._swaps_freely:
                found = max(found, _arrangements(np.bincount(configuration).tolist()))
            candidates = rng.permutation(np.flatnonzero(can_fire(moves, configuration)))
            chosen = _independent(moves, candidates, enough)
            found = max(found, 2 ** len(chosen))
            if found >= 2**enough or not chosen:
                break
            for move in chosen:
                entries = slice(*moves.bounds[move : move + 2])
                moved = configuration.copy()
                moved[moves.site[entries]] += moves.step[entries]
                onwards = (moved != start).sum() >= (configuration != start).sum()
                if (onwards or rng.random() < _BACK) and can_fire(moves, moved).any():
                    configuration = moved
        return found

    @cached_property
    def _swaps_freely(self) -> bool:
        """Whether unlike states can always pass each other: both ways along the edges, or one way round a ring."""
        from scipy.sparse.csgraph import connected_components

        lattice = self.process.lattice
        swaps = {
            rule.before
            for rule in self.process.model.rules
            if rule.places == EDGES and rule.after == rule.before[::-1] and not (rule.neighbours or rule.propensities)
            if rule.rate.bounds()[1].min() > 0
        }
        round_a_ring = self.d == 2 and lattice.periodic and lattice.count(2) == self.sites and bool(swaps)
        if not round_a_ring and len(swaps) < self.d * (self.d - 1):
            return False
        return connected_components(lattice.neighbours, directed=False)[0] == 1


def _arrangements(numbers: Sequence[int]) -> int:
    """The multinomial coefficient."""
    totals = np.cumsum(numbers).tolist()
    return math.prod(math.comb(total, number) for total, number in zip(totals, numbers, strict=True))


def _independent(moves: Moves, candidates: np.ndarray, enough: int) -> list[int]:
    """Some of the moves, none of which changes a site that another looks at."""
    read: set[int] = set()
    changed: set[int] = set()
    chosen: list[int] = []
    for move in candidates.tolist():
        entries = slice(*moves.bounds[move : move + 2])
        counted = slice(*moves.counts[moves.constrained[move : move + 2]])
        reads = {*moves.site[entries].tolist(), *moves.counted[counted].tolist()}
        changes = set(moves.site[entries][moves.step[entries] != 0].tolist())
        if changes and reads.isdisjoint(changed) and changes.isdisjoint(read):
            read |= reads
            changed |= changes
            chosen.append(move)
        if len(chosen) == enough:
            break
    return chosen
