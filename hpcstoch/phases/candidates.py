"""Configurations where a process may stay, proposed without running it.

In each landscape a crystal is grown from each state of a seed, one site at a time, and then relaxed. Where nothing is
frustrated that gives every ordered state without a defect, whatever the states are called at each site. It is grown
twice: under the whole landscape, and under its interactions alone, since a field would stop a metastable crystal.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.pieces import depths_of, graph_of, pieces_of, ranks_of
from hpcstoch.model.process import Process
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.landscapes import MOST_ENTRIES, interaction, landscapes
from hpcstoch.planning.protocol import Arrays, Rounds, Slice, Unit

if TYPE_CHECKING:  # a plan imports no kernels
    from hpcstoch.phases.kernels.growth import Layout

NO_WEIGHT = PathWeight()
_MOST_SEEDS = 32  # in one landscape: one for each state that a site can have
_TIE_BREAKER = 1e-6  # of the whole landscape, which decides where the interactions do not
_SECONDS_PER_SITE = 5e-6
_BYTES_PER_SITE = 1000


def candidates(
    process: Process, end: float = 0.0, weight: PathWeight = NO_WEIGHT, probes: Sequence[Probe] = (), *, most: int = 8
) -> Rounds[np.ndarray]:
    """The plan of `grow_candidates`."""
    (result,) = yield [CandidateSearch(process, end, weight, tuple(probes), most)]
    return result["configurations"]


@dataclass(frozen=True, eq=False)
class CandidateSearch(Unit):
    process: Process
    end: float
    weight: PathWeight
    probes: tuple[Probe, ...]
    most: int

    label = "search for ordered and absorbing states"

    @property
    def cost(self) -> float:
        return 0.01 + _SECONDS_PER_SITE * self.process.lattice.size

    @property
    def memory(self) -> int:
        return _BYTES_PER_SITE * self.process.lattice.size + 32 * MOST_ENTRIES

    def advance(self, state: Arrays | None) -> Slice:
        found = grow_candidates(self.process, self.end, self.weight, self.probes, most=self.most)
        return Slice({"configurations": found}, True, 1.0)


def grow_candidates(
    process: Process, end: float = 0.0, weight: PathWeight = NO_WEIGHT, probes: Sequence[Probe] = (), *, most: int = 8
) -> np.ndarray:
    """Distinct configurations, (at most `most`, sites): the lowest of each landscape, then the next of each, and so on.

    They need not be reachable, nor have the start's numbers.
    """
    lattice = process.lattice
    found = [_minima(lattice, process.model.d, each) for each in landscapes(process, end, weight, probes)]
    in_turn = (states for rank in itertools.zip_longest(*found) for states in rank if states is not None)
    distinct = {states.tobytes(): states for states in in_turn}
    return np.array(list(distinct.values())[:most], np.int64).reshape(-1, lattice.size)


def _minima(lattice: Lattice, d: int, landscape: LocalSum) -> np.ndarray:
    """Distinct crystals, (n, sites), the lowest first."""
    from hpcstoch.phases.kernels.growth import grow

    placed = []
    for term in landscape:
        if (d + 1) ** term.places.width <= MOST_ENTRIES:
            sites = term.places.on(lattice)
            strength = np.broadcast_to(term.strength.base, len(sites))
            placed.append((term.tabulated(d), strength[strength != 0], sites[strength != 0]))
    if not any(len(sites) for *_, sites in placed):
        return np.zeros((0, lattice.size), np.int64)
    layout = _lay_out(lattice.size, d, placed)
    whole = np.concatenate([_with_unset(table).ravel() for table, _, _ in placed])
    interactions = np.concatenate([_with_unset(interaction(table)).ravel() for table, _, _ in placed])
    graph = graph_of(lattice.size, (sites for *_, sites in placed))
    pieces = pieces_of(graph)
    piece_of_place = pieces[np.concatenate([sites[:, 0] for *_, sites in placed])]
    ranks = ranks_of(pieces, depths_of(graph, pieces))
    order = np.argsort(ranks, kind="stable")
    coupled = np.bincount(pieces)[pieces] > 1
    grown = []
    heights = []
    for seed in _seeds(d, max(table.ndim for table, _, _ in placed) - 1):
        seeded = coupled & (ranks < len(seed))
        for tables in (whole, interactions + _TIE_BREAKER * whole):
            states = np.full(lattice.size, d, np.int64)
            states[seeded] = seed[ranks[seeded]]
            index = layout.unset.copy()
            grow(layout, tables, order, states, index)
            grown.append(states)
            heights.append(np.bincount(piece_of_place, layout.strength * whole[index], pieces.max() + 1))
    return _ranked(np.array(grown), np.array(heights), pieces)


def _ranked(grown: np.ndarray, heights: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Each piece in its lowest configuration, then each in its next, and so on. One that has no more is in its lowest.

    `grown` is (n, sites), and `heights` (n, pieces).
    """
    marks = np.random.default_rng(0).random(len(pieces))
    names = np.array([np.bincount(pieces, marks * states) for states in grown])  # equal just if the states are
    order = np.lexsort((names, heights), axis=0)
    is_new = np.diff(np.take_along_axis(names, order, axis=0), axis=0, prepend=np.nan) != 0
    rank = is_new.cumsum(axis=0) - 1
    chosen = np.tile(order[0], (rank.max() + 1, 1))
    np.put_along_axis(chosen, rank, order, axis=0)
    return np.take_along_axis(grown, chosen[:, pieces], axis=0)


def _seeds(d: int, sites: int) -> np.ndarray:
    """The states of the first sites of each piece, (seeds, sites): all there are, or else some of them."""
    if d**sites <= _MOST_SEEDS:
        return np.array(list(itertools.product(range(d), repeat=sites)), np.int64)
    seeds = np.random.default_rng(0).integers(d, size=(_MOST_SEEDS, sites))
    alike = np.unique(np.geomspace(1, d, _MOST_SEEDS // 2).round()) - 1  # these suit occupation numbers
    seeds[: len(alike)] = alike[:, None]
    return seeds


def _with_unset(table: np.ndarray) -> np.ndarray:
    for axis in range(table.ndim):
        table = np.concatenate([table, table.mean(axis=axis, keepdims=True)], axis=axis)
    return table


def _lay_out(size: int, d: int, placed: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> "Layout":
    """From each term's table, strengths (places,) and sites (places, width)."""
    from hpcstoch.phases.kernels.growth import Layout

    counts = [len(sites) for *_, sites in placed]
    widths = [table.ndim for table, _, _ in placed]
    owners = np.concatenate([sites.ravel() for *_, sites in placed])
    strides = [np.tile((d + 1) ** np.arange(width)[::-1], count) for width, count in zip(widths, counts, strict=True)]
    by_site = np.argsort(owners, kind="stable")
    return Layout(
        first=np.append(0, np.cumsum(np.bincount(owners, minlength=size))),
        place=np.repeat(np.arange(sum(counts)), np.repeat(widths, counts))[by_site],
        stride=np.concatenate(strides)[by_site],
        strength=np.concatenate([strength for _, strength, _ in placed]),
        unset=np.repeat(np.cumsum([(d + 1) ** width for width in widths]) - 1, counts),
        d=d,
    )
