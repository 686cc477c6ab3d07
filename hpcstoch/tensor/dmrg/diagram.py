"""Sets of configurations as decision diagrams, and everything that jumps can reach from them.

A set is a node: for each state of the first site, the set of ways to go on. Equal sets are the same node, so a set such
as "40 particles on 100 sites" takes a few thousand nodes. Reachability is found by saturation: each node is closed
under all jumps that lie wholly at or after its site before anything is built on it.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

EMPTY, END = 0, 1  # no configuration, and the one configuration of no sites
Step = tuple[tuple[int, int], ...]  # the states (before, after) in which a site lets a jump happen
Event = tuple[Step | None, ...]  # for consecutive positions; None where any state will do, and stays


class TooIntricate(Exception):
    """The sets need more nodes than is reasonable."""


class Diagram:
    """The recursion goes a few calls deep for each site."""

    def __init__(self, d: int, max_nodes: int) -> None:
        self.d = d
        self._max_nodes = max_nodes
        self.children: list[tuple[int, ...]] = [(EMPTY,) * d, ()]
        self._nodes = {self.children[EMPTY]: EMPTY}
        self._unions: dict[tuple[int, int], int] = {}
        self._filtered: dict[tuple[int, int, bool], int] = {}

    def node(self, children: Sequence[int]) -> int:
        key = tuple(children)
        if key not in self._nodes:
            if len(self.children) > self._max_nodes:
                raise TooIntricate
            self._nodes[key] = len(self.children)
            self.children.append(key)
        return self._nodes[key]

    def product(self, allowed: np.ndarray) -> int:
        """The configurations in which each position has a state that is `allowed`, shape (positions, d)."""
        rest = END
        for row in allowed[::-1].tolist():
            rest = self.node([rest if possible else EMPTY for possible in row])
        return rest

    def with_numbers(self, numbers: Sequence[int]) -> int:
        """The configurations with so many sites in each state."""

        @cache
        def holding(left: tuple[int, ...]) -> int:
            if not any(left):
                return END
            fewer = ((*left[:state], count - 1, *left[state + 1 :]) for state, count in enumerate(left))
            return self.node([holding(rest) if min(rest) >= 0 else EMPTY for rest in fewer])

        return holding(tuple(numbers))

    def first(self, node: int) -> int:
        """A set of one of the node's configurations."""
        states = []
        while node != END:
            states.append(next(state for state, child in enumerate(self.children[node]) if child))
            node = self.children[node][states[-1]]
        return self.product(np.eye(self.d, dtype=bool)[states])

    def union(self, a: int, b: int) -> int:
        if a == b or not a or not b:
            return a or b
        key = (a, b) if a < b else (b, a)
        if key not in self._unions:
            pairs = zip(self.children[a], self.children[b], strict=True)
            self._unions[key] = self.node([self.union(x, y) for x, y in pairs])
        return self._unions[key]

    def filter(self, a: int, b: int, inside: bool) -> int:
        """The configurations of a that are inside b, or those that are not."""
        if a == b or not a or not b:
            return a if (a == b) == inside else EMPTY
        if (a, b, inside) not in self._filtered:
            pairs = zip(self.children[a], self.children[b], strict=True)
            self._filtered[a, b, inside] = self.node([self.filter(x, y, inside) for x, y in pairs])
        return self._filtered[a, b, inside]

    def closure(self, events: Sequence[Sequence[Event]]) -> Callable[[int], int]:
        """The function from a set to all that it reaches, given the events that begin at each position."""
        known: dict[tuple[int, Event | None], int] = {}

        def saturated(node: int, position: int, rest: Event | None) -> int:
            """The closure of the node or, if it is closed already, of what the rest of an event makes of it."""
            if node in (EMPTY, END) or rest == ():
                return node
            if (node, rest) in known:
                return known[node, rest]
            old = self.children[node]
            if rest is None or rest[0] is None:
                new = [saturated(child, position + 1, rest and rest[1:]) for child in old]
            else:
                new = [EMPTY] * self.d
                for before, after in rest[0]:
                    new[after] = saturated(old[before], position + 1, rest[1:])
            fired = [EMPTY] * self.d  # what each child was when the events last started from it
            while new != fired:
                sources = [EMPTY if now == then else now for now, then in zip(new, fired, strict=True)]
                fired = new.copy()
                for event in events[position]:
                    for before, after in event[0] or ():
                        if sources[before]:
                            new[after] = self.union(new[after], saturated(sources[before], position + 1, event[1:]))
            known[node, rest] = self.node(new)
            return known[node, rest]

        return lambda node: saturated(node, 0, None)

    def table(self, node: int) -> np.ndarray:
        """The set as an array (nodes, d): row 0 is the node, and the others follow by position; −1 is no child."""
        order, numbers = [node], {EMPTY: -1, node: 0}
        for parent in order:
            for child in self.children[parent]:
                if child not in numbers:
                    numbers[child] = len(order)
                    order.append(child)
        return np.array([[numbers[child] for child in self.children[parent]] for parent in order[:-1]], np.int32)
