"""The work unit that finds the communicating classes that a start can reach, on a lattice of any length."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce

import numpy as np

from hpcstoch.model.line import line_positions
from hpcstoch.model.model import COLDEST
from hpcstoch.model.process import Process
from hpcstoch.operators.gauge import equilibrium_log_weights
from hpcstoch.operators.terms import Generator
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.tensor.dmrg.diagram import EMPTY, Diagram, Event, TooIntricate
from hpcstoch.tensor.dmrg.size import starts_exactly
from hpcstoch.tensor.dmrg.starts import log_norm

_MAX_NODES = 1_000_000  # of the decision diagrams; about 600 bytes each
_QUICK_SITES = 4000  # summed over the classes: so many are searched within a minute
_IMPOSSIBLE = -1e200  # stands for the logarithm of 0, so that differences stay defined


@dataclass(frozen=True, eq=False)
class ReachableClasses(Unit):
    """The classes of configurations within which the final jumps lead from each to every other.

    tables   each class as `Diagram.table` gives it, along `Lattice.line_positions()`, one after another
    rows     (classes,): the length of each table. There are none if the classes are too many to search.
    closed   (classes,): whether no jump leaves the class
    last     (classes,): whether every jump that leaves it ends in a closed class
    masses   (classes,): the start's probability to lie in it
    reversible   whether detailed balance gives the stationary state of each class, as a matrix product state
    """

    process: Process

    revision = 2

    @property
    def label(self) -> str:
        return f"communicating classes of {self.process.lattice.size} sites"

    @property
    def cost(self) -> float:
        return 1e-3 * self.process.lattice.size

    @property
    def memory(self) -> int:
        return min(600 * _MAX_NODES, 10_000 * self.process.lattice.size**2)

    def advance(self, state: Arrays | None) -> Slice:
        with _recursion_room(8 * self.process.lattice.size):
            try:
                tables, closed, last = self._search()
            except TooIntricate:
                tables, closed, last = [], [], []
        logs = np.array(
            [_log_mass(self.process, table) for table in tables] if len(tables) > 1 else [0.0] * len(tables)
        )
        weights = equilibrium_log_weights(Generator(self.process.lattice, self.process.model, None))
        found = {
            "tables": np.concatenate([np.empty((0, self.process.model.d), np.int32), *tables]),
            "rows": np.array([len(table) for table in tables], int),
            "closed": np.array(closed, bool),
            "last": np.array(last, bool),
            "reversible": np.array(weights is not None and starts_exactly(self.process, weights[1])),
            "masses": np.exp(logs - np.logaddexp.reduce(logs)),
        }
        return Slice(found, True, 1.0)

    def _search(self) -> tuple[list[np.ndarray], list[bool], list[bool]]:
        lattice, model = self.process.lattice, self.process.model
        diagram = Diagram(model.d, _MAX_NODES)
        warm = model.thermal and model.thermal.rate > 0 and model.betas(model.breaks()[-1]).max() < COLDEST / 2
        if warm or _can_set_in_turn(events := _events(self.process), model.d):
            return [diagram.table(diagram.product(np.ones((lattice.size, model.d), bool)))], [True], [True]
        undoing = [[tuple(step and step[::-1] for step in event) for event in some] for some in events]
        descendants, ancestors = diagram.closure(events), diagram.closure(undoing)
        allowed = np.broadcast_to(np.isfinite(self.process.start_log_weights()[0]), (lattice.size, model.d))
        remaining = descendants(diagram.product(allowed[np.argsort(line_positions(lattice))]))
        found: list[tuple[int, int]] = []  # each class, and all that it leads to
        while remaining:
            if len(found) >= most_classes(lattice.size):
                raise TooIntricate
            seed = diagram.first(remaining)
            members = diagram.filter(descendants(seed), ancestors(seed), inside=True)
            found.append((members, diagram.filter(descendants(seed), members, inside=False)))
            remaining = diagram.filter(remaining, members, inside=False)
        ends = reduce(diagram.union, (members for members, beyond in found if not beyond), EMPTY)
        last = [not diagram.filter(beyond, ends, inside=False) for _, beyond in found]
        return [diagram.table(members) for members, _ in found], [not beyond for _, beyond in found], last


def most_classes(size: int) -> int:
    """Enough for every value of one conserved number, twice over; more on short chains, whose searches are quick."""
    return max(4 * size + 16, _QUICK_SITES // size)


def _events(process: Process) -> list[list[Event]]:
    """The jumps that are possible once every drive has ended, by their first position on the line."""
    generator, positions = Generator(process.lattice, process.model, None), line_positions(process.lattice)
    possible = np.append(generator.rates(generator.basis.levels(process.model.breaks()[-1]))[0] > 0, False)
    events: list[list[Event]] = [[] for _ in positions]
    for some in generator.transitions:
        sources = [np.argwhere(possible[channel]).tolist() for channel in some.channel]
        for place, pattern in zip(positions[some.sites].tolist(), some.pattern.tolist(), strict=True):
            for before in sources[pattern]:
                steps = {p: (z, z + step) for p, z, step in zip(place, before, some.change, strict=True)}
                events[min(place)].append(tuple(map(steps.get, range(min(place), max(place) + 1))))
    return events


def _can_set_in_turn(events: list[list[Event]], d: int) -> bool:
    """Whether jumps of one site, which look only at the sites before it, can give each site any state.

    Any configuration then leads to any other, by setting the last site first. On a strip, diagrams find that slowly.
    """
    leads = np.tile(np.eye(d), (len(events), 1, 1))
    for first, some in enumerate(events):
        for *earlier, own in some:
            if own and all(step is None or step[0] == step[1] for step in earlier):
                leads[first + len(earlier)][own] = 1.0
    return bool(np.linalg.matrix_power(leads, d).all())


def _log_mass(process: Process, table: np.ndarray) -> float:
    """ln of the start's weight in a class, up to a constant that all classes share."""
    lattice, d = process.lattice, process.model.d
    sites, edges = (np.maximum(logs, _IMPOSSIBLE) / 2 for logs in process.start_log_weights())
    edges = np.broadcast_to(edges, (lattice.count(2), d, d))
    return 2 * log_norm(lattice, table, np.broadcast_to(sites, (lattice.size, d)), edges)


@contextmanager
def _recursion_room(calls: int) -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + calls)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
