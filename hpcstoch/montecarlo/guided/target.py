"""The sum that one guide serves."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from hpcstoch.model.drive import ONE
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Gibbs, Occupied, Process, Product
from hpcstoch.model.quantities import AllIn, Event, Integral, PathQuantity, Seen, StateQuantity, Threshold
from hpcstoch.operators.concern import Concern

Kind = Literal["local", "none"] | int  # of a guide; a collective one has the number of its coordinate
LEARNED_CYCLES = 4  # of endless paths, in each pass of learning

# What a guide takes for the logarithm of a likelihood of 0, beside the greatest one. A path that must still jump to
# agree is then hurried up to 1,000 times, and one in as many fails.
_LEAST_LOG_LIKELIHOOD = -7.0


@dataclass(frozen=True, eq=False)
class Coordinate(Content):
    """A collective variable n = sum − low, which is rounded to one of the `count` whole numbers from 0."""

    sum: LocalSum
    low: float
    count: int


@dataclass(frozen=True, eq=False)
class Target(Content):
    """⟨e^{−sX + aV}⟩ at `time`, times the likelihoods of what was `seen`, even after that time.

    With `until`, it is over the paths that have `met` that event by then, or that have not; with `ending`, over those
    that are in that one then. If `endless`, the paths go on for ever in cycles of the length `time`.
    """

    process: Process
    time: float
    quantity: PathQuantity | None = None  # X
    s: float = 0.0
    final: StateQuantity | None = None  # V
    a: float = 0.0
    until: Event | None = None
    met: bool = False
    ending: AllIn | Threshold | None = None
    seen: tuple[tuple[float, Seen], ...] = ()
    horizon: float = 0.0  # paths go on until this, if it is later than `time`
    endless: bool = False
    coordinates: tuple[Coordinate, ...] = ()  # of the collective guides; paths are put in classes by them

    @property
    def end(self) -> float:
        return max(self.time, self.horizon)

    @property
    def tilted(self) -> bool:
        return bool(self.s or self.a)

    @property
    def events(self) -> tuple[Event, ...]:
        return tuple(event for event in (self.until, self.ending) if event is not None)

    @property
    def concerns(self) -> tuple[Concern, ...]:
        """All that the weight of a path depends on."""
        tilts = ((self.quantity, self.s), (self.final, self.a))
        weighted = [quantity for quantity, strength in tilts if quantity is not None and strength]
        return (*weighted, *self.events, *(seen for _, seen in self.seen))

    @property
    def integrand(self) -> LocalSum:
        of = self.quantity.of if isinstance(self.quantity, Integral) else None
        return self.process.model.local_sum(of) or LocalSum()

    @property
    def final_sum(self) -> LocalSum:
        return self.process.model.local_sum(self.final) or LocalSum()

    @cached_property
    def observed(self) -> dict[float, LocalSum]:
        """At each time of an observation, what the logarithm of a guide gains."""
        terms = defaultdict(list)
        for time, seen in self.seen:
            likelihood = np.array([*seen.likelihood, seen.likelihood[-1]])  # level beyond the last state
            logs = np.log(np.maximum(likelihood / (likelihood.max() or 1.0), np.exp(_LEAST_LOG_LIKELIHOOD)))
            terms[time].append(Term(logs, ONE, Places(1, listed=np.array([[seen.site]]))))
        return {time: LocalSum(tuple(some)) for time, some in terms.items()}

    @cached_property
    def breaks(self) -> np.ndarray:
        """From 0 to the end: the times at which a guide may jump or bend."""
        times = np.concatenate([self.process.model.breaks(), [self.time, self.end], list(self.observed)])
        return np.unique(times[times <= self.end])

    @cached_property
    def fixed_start(self) -> np.ndarray | None:
        """The configuration that all paths start from, if there is one."""
        start = self.process.start
        size = self.process.lattice.size
        if isinstance(start, Occupied):
            return np.broadcast_to(start.occupations, size)
        if isinstance(start, Product) and (np.count_nonzero(start.probabilities, axis=1) == 1).all():
            return np.broadcast_to(start.probabilities.argmax(axis=1), size)
        return None

    @property
    def anneals(self) -> bool:
        """Whether the start is random, has known weights, and matters: it is then guided too."""
        return self.fixed_start is None and isinstance(self.process.start, Gibbs | Product) and not self.endless
