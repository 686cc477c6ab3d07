"""The work unit that finds the communicating classes that a start can reach, on a lattice of any length."""

import math
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.problem.process import Process
from hpcstoch.solvers.dmrg.diagram import Diagram, Event, TooIntricate

_MAX_NODES = 1_000_000


@dataclass(frozen=True, eq=False)
class Classes(Unit):
    """The classes of configurations within which the final jumps lead from each to every other.

    tables   each class as `Diagram.table` gives it, along `Lattice.line_positions()`, one after another
    rows     (classes,): the length of each table. There are none if the classes are too many to search.
    closed   (classes,): whether no jump leaves the class
    masses   (classes,): the start's probability to lie in it
    """

    process: Process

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
                tables, closed = self._search()
            except TooIntricate:
                tables, closed = [], []
        logs = np.array(
            [_log_mass(self.process, table) for table in tables] if len(tables) > 1 else [0.0] * len(tables)
        )
        found = {
            "tables": np.concatenate([np.empty((0, self.process.model.d), np.int32), *tables]),
            "rows": np.array([len(table) for table in tables], int),
            "closed": np.array(closed, bool),
            "masses": np.exp(logs - np.logaddexp.reduce(logs)),
        }
        return Slice(found, True, 1.0)

    def _search(self) -> tuple[list[np.ndarray], list[bool]]:
        lattice, model = self.process.lattice, self.process.model
        diagram = Diagram(model.d, _MAX_NODES)
        if model.thermal is not None and model.thermal.rate > 0:
            return [diagram.table(diagram.product(np.ones((lattice.size, model.d), bool)))], [True]
        events = _events(self.process)
        undoing = [[tuple(step and step[::-1] for step in event) for event in some] for some in events]
        descendants, ancestors = diagram.closure(events), diagram.closure(undoing)
        allowed = np.broadcast_to(np.isfinite(self.process.start_log_weights()[0]), (lattice.size, model.d))
        remaining = descendants(diagram.product(allowed[np.argsort(lattice.line_positions())]))
        tables: list[np.ndarray] = []
        closed = []
        while remaining:
            if len(tables) >= most_classes(lattice.size):
                raise TooIntricate
            seed = diagram.first(remaining)
            members = diagram.filter(descendants(seed), ancestors(seed), inside=True)
            tables.append(diagram.table(members))
            closed.append(members == descendants(seed))
            remaining = diagram.filter(remaining, members, inside=False)
        return tables, closed


def most_classes(size: int) -> int:
    """Enough for every value of one conserved number, twice over."""
    return 4 * size + 16


def _events(process: Process) -> list[list[Event]]:
    """The jumps that are possible once every drive has ended, by their first position on the line."""
    positions, end = process.lattice.line_positions(), process.model.breaks()[-1]
    events: list[list[Event]] = [[] for _ in positions]
    for jump in process.model.jumps:
        places = positions[jump.places.on(process.lattice)]
        for place in places[np.broadcast_to(jump.rate(end), len(places)) > 0].tolist():
            steps = dict(zip(place, zip(jump.before, jump.after, strict=True), strict=True))
            events[min(place)].append(tuple(steps.get(position) for position in range(min(place), max(place) + 1)))
    return events


def _log_mass(process: Process, table: np.ndarray) -> float:
    """ln of the start's weight in a class, up to a constant that all classes share."""
    lattice = process.lattice
    positions, (site_logs, edge_logs) = lattice.line_positions(), process.start_log_weights()
    earlier: dict[int, list[tuple[int, np.ndarray]]] = defaultdict(list)  # position -> (how far back, table) of edges
    for edge, (a, b) in enumerate(positions[lattice.edges].tolist() if edge_logs.any() else ()):
        logs = edge_logs[edge % len(edge_logs)]
        earlier[max(a, b)].append((abs(a - b), logs if a < b else logs.T))
    window = max((back for edges in earlier.values() for back, _ in edges), default=0)
    children = table.tolist()
    paths: dict[tuple[int, tuple[int, ...]], float] = {(0, ()): 0.0}  # (node, the latest states first) -> ln weight
    for position, site in enumerate(np.argsort(positions)):
        own = site_logs[site % len(site_logs)].tolist()
        longer: dict[tuple[int, tuple[int, ...]], float] = defaultdict(lambda: -math.inf)
        for (node, latest), log in paths.items():
            for state, child in enumerate(children[node]):
                if child >= 0:
                    gain = own[state] + sum(logs[latest[back - 1], state] for back, logs in earlier[position])
                    key = child, (state, *latest)[:window]
                    longer[key] = np.logaddexp(longer[key], log + gain)
        paths = longer
    return float(np.logaddexp.reduce(list(paths.values())))


@contextmanager
def _recursion_room(calls: int) -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + calls)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
