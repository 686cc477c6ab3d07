"""The terms of the local guide, chosen from the lattice and the rules, and which of them share a table.

Sites, edges and the triples that the model uses are always terms. Uniform chains add longer runs, and uniform squares
add plaquettes and five-site crosses. Places share a table if the model cannot tell them apart, judged by hashes of all
that acts on them. Under disorder and on irregular graphs each has its own, which the fit draws towards a common one.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.model.rule import Rule
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.moves import Move, moves_of

_MOST_CODES = 20_000  # of a cell that sees wide terms; beyond, remembering its rates no longer pays
_MOST_CHAIN_CODES = 512  # longer runs add nothing that a fit can resolve
_FEWEST_OPEN_SITES = 900  # for crosses; a smaller open square has too many kinds of cell for its codes to recur
_BOUNDARY_DEPTH = 4  # how far from a chain's end or a special site the tables still differ
_MOST_DEGREE = 8  # of a graph whose edges each get a table
_PLAQUETTE, _CROSS = ((0, 0), (0, 1), (1, 0), (1, 1)), ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))


def mixed(*parts: ArrayLike) -> np.ndarray:
    """A 64-bit hash of whole numbers, elementwise."""
    state = np.ones(1, np.uint64)
    for part in parts:
        state = (state + np.asarray(part).astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        state ^= state >> np.uint64(32)
    return state


def _hashed_rows(tag: int, *tables: np.ndarray | None) -> np.ndarray:
    rows = [np.asarray(table, float).reshape(len(table), -1) + 0.0 for table in tables if table is not None]
    return mixed(tag, *(column.view(np.uint64) for table in rows for column in np.ascontiguousarray(table.T)))


@dataclass(frozen=True)
class Family:
    """Terms of one shape."""

    sites: np.ndarray  # (terms, width)
    kinds: np.ndarray  # (terms,): a hash that is equal where the table is shared
    offsets: np.ndarray  # (terms,): where each one's table begins
    span: slice  # of all its tables


class Terms:
    def __init__(self, target: Target) -> None:
        self.target, self.lattice, self.model = target, target.process.lattice, target.process.model
        self.basis, self.d, quantity = Basis(self.model), self.model.d, target.quantity
        self.moves = [move for move in moves_of(self.lattice, self.basis, quantity) if len(move.sites)]
        widths = [move.sites.shape[1] for move in self.moves] + [2]
        self.short = max(*widths, quantity.places.width if isinstance(quantity, Integral) else 1)
        self.changing = max([1, *(int(np.not_equal(j.before, j.after).sum()) for j in self.model.jumps)])
        self.reversible = self._is_invariant(np.arange(self.d), -1)
        self.families: list[Family] = []
        self.size = 0
        for sites, kinds in self._short_terms() + self._wide_terms():
            table = np.unique(kinds, return_inverse=True)[1]
            end = self.size + (table.max(initial=-1) + 1) * self.d ** sites.shape[1]
            self.families.append(
                Family(sites, kinds, self.size + table * self.d ** sites.shape[1], slice(self.size, end))
            )
            self.size = int(end)

    @property
    def undirected(self) -> bool:
        """Whether the two ends of an edge count as alike."""
        return self.reversible and self.lattice.kind == "graph"

    def vector(self, *tables: np.ndarray | None, at: tuple[int, ...] | None = None) -> np.ndarray:
        """The vector of a sum over sites, over edges and over triples, whose tables are (1 or places, d, …)."""
        vector, places = np.zeros(self.size), slice(None) if at is None else list(at)
        for family, table in zip(self.families, tables, strict=False):
            if table is not None:
                flat = table.reshape(len(table), -1)
                vector[family.offsets[places, None] + np.arange(flat.shape[1])] = flat
        return vector

    def tables(self, vector: np.ndarray) -> list[np.ndarray]:
        """The reverse, for sites and edges."""
        found = []
        for width, family in enumerate(self.families[:2], 1):
            table = vector[family.offsets[:, None] + np.arange(self.d**width)].reshape(-1, *[self.d] * width)
            found.append(table[:1] if (table == table[:1]).all() else table)
        return [table if len(table) else np.zeros((1, *table.shape[1:])) for table in found]

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Vectors as columns: the energy of each level of the drive, the integrand of X, and M."""
        integrand, quantity = np.zeros(self.size), self.target.quantity
        if isinstance(quantity, Integral):
            integrand = self.vector(*[None] * (quantity.places.width - 1), quantity.table[None], at=quantity.places.at)
        energies = [self.vector(*tables) for tables in zip(*self.basis.energy, strict=True)]
        return np.stack([*energies, integrand, self.vector(np.array([self.model.values]))], axis=1)

    @cached_property
    def widths(self) -> np.ndarray:
        """For each index, how many real sites its terms have."""
        widths = np.ones(self.size)
        for family in self.families:
            entries = family.offsets[:, None] + np.arange(self.d ** family.sites.shape[1])
            first = np.unique(family.offsets, return_index=True)[1]
            widths[entries[first]] = (family.sites[first] < self.lattice.size).sum(axis=1)[:, None]
        return widths

    @cached_property
    def exchanges(self) -> list[np.ndarray]:
        """The exchanges of two states that change nothing in the target."""
        states = np.arange(self.d)
        swaps = (
            np.where(states == a, b, np.where(states == b, a, states)) for a, b in itertools.combinations(states, 2)
        )
        values, start = np.array(self.model.values), self.target.process.start_log_weights()
        return [
            swap
            for swap in swaps
            if self.target.until is None
            and (self.target.a == 0 or (values[swap] == values).all())
            and all(_same_under(table, swap, 1) for table in start)
            and self._is_invariant(swap, 1)
        ]

    @cached_property
    def freedom(self) -> tuple[sparse.csr_matrix, np.ndarray]:
        """The matrix from a fit's unknowns to a vector, and for each unknown the width of its table.

        Entries that a symmetry relates are one unknown, so a guide cannot favour one of two equal phases. One more
        table adds to all sites and one to all edges; these have the widths −1 and −2.
        """
        d = self.d
        common = [slice(self.size, self.size + d), slice(self.size + d, self.size + d + d**2)]
        blocks = [(family.span, family.sites.shape[1]) for family in self.families] + [(common[0], -1), (common[1], -2)]
        size, links = common[1].stop, []
        widths = np.zeros(size, np.int64)
        for span, width in blocks:
            entries, widths[span] = np.arange(span.start, span.stop).reshape(-1, *[d] * abs(width)), width
            images = [entries[np.ix_(np.arange(len(entries)), *[swap] * abs(width))] for swap in self.exchanges]
            turned = (width == 2 and self.undirected) or (width == -2 and self.reversible)
            links += [
                np.stack([entries.ravel(), image.ravel()])
                for image in [*images, entries.swapaxes(1, -1) if turned else entries]
            ]
        pairs = np.hstack(links)
        count, orbit = connected_components(
            sparse.coo_matrix((np.ones(pairs.shape[1]), pairs), (size, size)), directed=False
        )
        short = [np.arange(family.span.start, family.span.stop) for family in self.families[:2]]
        added = [
            span.start + (rows - family.span.start) % d**width
            for width, (rows, span, family) in enumerate(zip(short, common, self.families, strict=False), 1)
        ]
        rows, columns = np.concatenate([np.arange(self.size), *short]), np.concatenate([np.arange(self.size), *added])
        matrix = sparse.csr_matrix((np.ones(len(rows)), (rows, orbit[columns])), (self.size, count))
        return matrix, widths[np.unique(orbit, return_index=True)[1]]

    def _is_invariant(self, swap: np.ndarray, step: int) -> bool:
        """Whether the rules, the energy and X are the same with the states permuted and, for step −1, edges turned."""
        quantity, tables = self.target.quantity, [term.table[None] for term in self.model.energy]
        counted = quantity if isinstance(quantity, Count) else Count("")
        if isinstance(quantity, Integral):
            tables.append(quantity.table[None])

        def rules(swap: np.ndarray, step: int) -> list[tuple]:
            def image(jump: Rule) -> list[int]:
                return [swap[state] for state in jump.before[::step] + jump.after[::step]]

            return sorted(
                (j.places.digest, j.rate.digest, j.increment(counted.name), *image(j)) for j in self.model.jumps
            )

        if step < 0 and counted.sites and self.model.jumps:
            return False
        same_rules = rules(swap, step) == rules(np.arange(self.d), 1)
        return same_rules and all(_same_under(table, swap, step) for table in tables)

    def _labels(self, width: int, sites: np.ndarray) -> np.ndarray:
        """A hash of all that the model and X have at each place."""
        quantity, across = self.target.quantity, self.lattice.shape[-1]
        along_y = (sites[:, 0] // across == sites[:, -1] // across) & (self.lattice.kind == "square")
        labels = mixed(width, along_y)
        if width <= 2:
            labels += _hashed_rows(0, self.basis.energy[width - 1].swapaxes(0, 1))
        if width == 1:
            labels += _hashed_rows(1, self.target.order)
        for number, move in enumerate(self.moves, 2):
            if move.sites.shape[1] == width:
                labels[places_of(move)] += _hashed_rows(number, move.rate, move.counted, move.forth, move.back)
        if isinstance(quantity, Integral) and quantity.places.width == width and quantity.places.at is not None:
            labels[list(quantity.places.at)] += mixed(0)
        return labels

    def _short_terms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        lattice, graph = self.lattice, self.lattice.kind == "graph"
        places = [lattice.runs(width).reshape(-1, width).astype(np.int64) for width in range(1, self.short + 1)]
        labels = [self._labels(width, sites) for width, sites in enumerate(places, 1)]
        colours = np.zeros(lattice.size, np.uint64)
        for _ in range(_BOUNDARY_DEPTH if lattice.kind == "chain" else 1):
            old, colours = colours, mixed(colours)
            for sites, label in zip(places, labels, strict=True):
                seen = mixed(label, old[sites].sum(axis=1))
                for position in range(sites.shape[1]):
                    np.add.at(colours, sites[:, position], mixed(seen, 0 if self.undirected else position))
        self.homogeneous = bool((colours == colours[0]).all())
        # A conserved density that boundaries drive varies along the whole lattice.
        self.individual = not self.homogeneous and (graph or not self.model.uniform or self.changing > 1)
        colours = mixed(np.arange(lattice.size)) if self.individual else colours
        crowded = graph and np.bincount(places[1].ravel()).max(initial=0) > _MOST_DEGREE
        return [
            (sites, label if width > 2 or (width == 2 and crowded) else mixed(label, *colours[sites].T))
            for width, (sites, label) in enumerate(zip(places, labels, strict=True), 1)
        ]

    def _wide_terms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        lattice, d, extra = self.lattice, self.d, self.changing - 1
        if lattice.kind == "graph" or not self.model.uniform:
            return []
        if lattice.kind == "chain":
            fitting = [
                w
                for w in range(self.short + 1, 6)
                if d ** (2 * w - 1 + extra) <= _MOST_CHAIN_CODES and w <= lattice.size
            ]
            return [(sites, mixed(np.zeros(len(sites)), 7)) for sites in map(lattice.runs, fitting[-1:])]
        seen = 13 + 5 * extra if self.short == 3 else 9 + 3 * extra
        shapes = [shape for shape, sites in ((_PLAQUETTE, seen), (_CROSS, 13 + 5 * extra)) if d**sites <= _MOST_CODES]
        shapes = shapes if lattice.periodic or lattice.size >= _FEWEST_OPEN_SITES else shapes[:1]
        return [_placed(lattice, shape) for shape in shapes if min(lattice.shape) >= 3]


def places_of(move: Move) -> slice | list[int]:
    """Which of the runs of its width a move acts on."""
    return slice(None) if move.jump is None or move.jump.places.at is None else list(move.jump.places.at)


def _same_under(tables: np.ndarray, swap: np.ndarray, step: int) -> bool:
    image = tables[np.ix_(np.arange(len(tables)), *[swap] * (tables.ndim - 1))]
    return np.array_equal(image.swapaxes(1, -1) if step < 0 else image, tables)


def _placed(lattice: Lattice, shape: tuple[tuple[int, int], ...]) -> tuple[np.ndarray, np.ndarray]:
    """A shape at every site of a square. The dummy site stands in for those beyond an open boundary."""
    sides = np.array(lattice.shape)
    where = np.indices(lattice.shape).reshape(2, -1).T[:, None] + np.array(shape)
    inside = ((where >= 0) & (where < sides)).all(axis=2) | lattice.periodic
    sites, wanted = np.where(inside, (where % sides) @ [sides[1], 1], lattice.size), inside.sum(axis=1) > 2
    return sites[wanted], mixed(len(shape), *inside[wanted].T)
