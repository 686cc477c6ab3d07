"""The work unit that finds the communicating classes that a start can reach, on a lattice of any length."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from hpcstoch.model.line import line_positions
from hpcstoch.model.model import COLDEST
from hpcstoch.model.placed import PlacedSum
from hpcstoch.model.process import Process, Product
from hpcstoch.operators.gauge import equilibrium_log_weights
from hpcstoch.operators.terms import Generator
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.tensor.dmrg.diagram import EMPTY, Diagram, Event, Step, TooIntricate
from hpcstoch.tensor.dmrg.exponentials import log_norm
from hpcstoch.tensor.dmrg.size import can_write_down

_MAX_NODES = 1_000_000  # of the decision diagrams; about 600 bytes each
_QUICK_SITES = 4000  # summed over the classes: so many are searched within a minute


class _Class(NamedTuple):
    table: np.ndarray
    closed: bool
    last: bool
    log_mass: float  # of the start, up to a constant that all classes share


@dataclass(frozen=True, eq=False)
class ReachableClasses(Unit):
    """The classes of configurations within which the final jumps lead from each to every other.

    tables   each class as `Diagram.table` gives it, along the line, one after another
    rows     (classes,): the length of each table. There are none if the classes are too many to search.
    closed   (classes,): whether no jump leaves the class
    last     (classes,): whether every jump that leaves it ends in a closed class
    masses   (classes,): the start's probability to lie in it
    reversible   whether detailed balance gives the stationary state of each class, as a matrix product state
    """

    process: Process

    @property
    def label(self) -> str:
        return f"communicating classes of {self.process.lattice.size} sites"

    @property
    def cost(self) -> float:
        return 1e-3 * self.process.lattice.size * (self.process.model.d / 2) ** 3

    @property
    def memory(self) -> int:
        return min(600 * _MAX_NODES, 10_000 * self.process.lattice.size**2)

    def advance(self, state: Arrays | None) -> Slice:
        process = self.process
        generator = Generator(process.lattice, process.model, None)
        with _recursion_room(8 * process.lattice.size):
            try:
                classes = self._search(generator)
            except TooIntricate:
                classes = []
        logs = np.array([each.log_mass for each in classes])
        weights = equilibrium_log_weights(generator)
        found = {
            "tables": np.concatenate([np.empty((0, process.model.d), np.int32), *(each.table for each in classes)]),
            "rows": np.array([len(each.table) for each in classes], int),
            "closed": np.array([each.closed for each in classes], bool),
            "last": np.array([each.last for each in classes], bool),
            "reversible": np.array(weights is not None and can_write_down(process, weights)),
            "masses": np.exp(logs - np.logaddexp.reduce(logs)),
        }
        return Slice(found, finished=True)

    def _search(self, generator: Generator) -> list[_Class]:
        lattice = self.process.lattice
        model = self.process.model
        diagram = Diagram(model.d, _MAX_NODES)
        warm = model.betas(model.breaks()[-1]).max() < COLDEST / 2
        if (warm and model.mixes_freely) or _can_set_in_turn(events := _events(generator), model.d):
            everything = diagram.product(np.ones((lattice.size, model.d), bool))
            return [_Class(diagram.table(everything), closed=True, last=True, log_mass=0.0)]
        descendants = diagram.closure(events)
        ancestors = diagram.closure([list(map(_undone, some)) for some in events])
        amplitudes = _start_log_amplitudes(self.process)
        start = diagram.product(np.isfinite(amplitudes.on_sites)[np.argsort(line_positions(lattice))])
        if self.process.start.numbers is not None:
            start = diagram.filter(start, diagram.with_numbers(self.process.start.numbers), inside=True)
        remaining = descendants(start)
        found: list[tuple[int, int]] = []  # each class, and all that it leads to
        while remaining:
            if len(found) >= most_classes(lattice.size):
                raise TooIntricate
            seed = diagram.first(remaining)
            members = diagram.filter(descendants(seed), ancestors(seed), inside=True)
            found.append((members, diagram.filter(descendants(seed), members, inside=False)))
            remaining = diagram.filter(remaining, members, inside=False)
        ends = reduce(diagram.union, (members for members, beyond in found if not beyond), EMPTY)
        classes = []
        for members, beyond in found:
            log_mass = 0.0
            if len(found) > 1:
                begun = diagram.filter(members, start, inside=True)
                log_mass = 2 * log_norm(lattice, diagram.table(begun), amplitudes) if begun else -np.inf
            last = not diagram.filter(beyond, ends, inside=False)
            classes.append(_Class(diagram.table(members), not beyond, last, log_mass))
        return classes


def most_classes(size: int) -> int:
    """Enough for every value of one conserved number, twice over; more on short chains, whose searches are quick."""
    return max(4 * size + 16, _QUICK_SITES // size)


def _events(generator: Generator) -> list[list[Event]]:
    """The jumps that are possible once every drive has ended, by their first position on the line."""
    positions = line_positions(generator.lattice)
    rates = generator.rates(generator.basis.levels(generator.model.breaks()[-1]))[0]
    possible = np.append(rates > 0, False)
    events: list[list[Event]] = [[] for _ in positions]
    for some in generator.transitions:
        boxes = [list(_boxes(possible[channel])) for channel in some.channel]
        for place, pattern in zip(positions[some.sites].tolist(), some.pattern.tolist(), strict=True):
            for box in boxes[pattern]:
                steps: dict[int, Step] = {
                    position: tuple((state, state + change) for state in states)
                    for position, states, change in zip(place, box, some.change, strict=True)
                    if change or len(states) < generator.model.d
                }
                events[min(steps)].append(tuple(map(steps.get, range(min(steps), max(steps) + 1))))
    return events


def _boxes(possible: np.ndarray) -> Iterator[tuple[list[int], ...]]:
    """The true entries of a table as products of sets of states, one set for each axis."""
    if not possible.any():
        return
    if possible.ndim == 0:
        yield ()
        return
    alike: dict[bytes, list[int]] = {}
    for state, rest in enumerate(possible):
        alike.setdefault(rest.tobytes(), []).append(state)
    for states in alike.values():
        for box in _boxes(possible[states[0]]):
            yield states, *box


def _undone(event: Event) -> Event:
    return tuple(step and tuple((after, before) for before, after in step) for step in event)


def _can_set_in_turn(events: list[list[Event]], d: int) -> bool:
    """Whether jumps of one site, which look only at the sites before it, can give each site any state.

    Any configuration then leads to any other, by setting the last site first. On a strip, diagrams find that slowly.
    """
    leads = np.tile(np.eye(d), (len(events), 1, 1))
    for first, some in enumerate(events):
        for *earlier, own in some:
            if all(before == after for step in earlier for before, after in step or ()):
                for jump in own or ():
                    leads[first + len(earlier)][jump] = 1.0
    for _ in range(d.bit_length()):
        leads = np.sign(leads @ leads)
    return bool(leads.all())


def _start_log_amplitudes(process: Process) -> PlacedSum:
    """ln of the root of the start's weight, before any condition on its numbers."""
    lattice = process.lattice
    if isinstance(process.start, Product):
        with np.errstate(divide="ignore"):
            logs = np.log(process.start.probabilities) / 2
        return PlacedSum(np.broadcast_to(logs, (lattice.size, process.model.d)))
    return PlacedSum.of(process.start_energy(), lattice, process.model.d).scaled(-0.5)


@contextmanager
def _recursion_room(calls: int) -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + calls)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
