"""A numbered set of configurations that no jump leaves, and functions on it as flat arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.model.configurations import values_of
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import AllIn, Event, Integral, Pin, Quantity, Seen, Threshold, Work
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.path_weight import Excess, Factor, site_weights
from hpcstoch.operators.terms import Coefficients

_CHUNK = 2**22  # states that are written out at a time
_REMEMBERED = 4  # quantities whose values are kept from one record time to the next

Table = tuple[tuple[int, ...], np.ndarray]  # some sites, and a number for each of their joint states


@dataclass(frozen=True)
class JumpList:
    """Jump j leads from source[j] to target[j] through channel[j] of the `generator`."""

    generator: Coefficients
    source: np.ndarray
    target: np.ndarray
    channel: np.ndarray


@dataclass(frozen=True, eq=False)
class Space(ABC):
    process: Process

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def configurations(self, numbers: np.ndarray) -> np.ndarray:
        """Those of these numbers, (numbers, sites)."""

    @abstractmethod
    def states(self, site: int) -> np.ndarray:
        """One site's state in each configuration."""

    @abstractmethod
    def summed(self, tables: Iterable[Table]) -> np.ndarray:
        """The sum of the tables' entries, for each configuration."""

    @abstractmethod
    def marginal(self, weights: np.ndarray, sites: tuple[int, ...]) -> np.ndarray:
        """The sum of the weights for each joint state of one or two sites, shape (d,) * len(sites)."""

    @abstractmethod
    def jumps(self, quantity: Quantity | None) -> JumpList:
        """All jumps, with what each adds to the quantity."""

    def tables(self, local_sum: LocalSum, strengths: Callable[[Term], np.ndarray]) -> Iterable[Table]:
        """A sum place by place, with these strengths for each term, (1 or places,)."""
        for term in local_sum:
            places = term.places.on(self.process.lattice)
            table = term.tabulated(self.process.model.d)
            for sites, strength in zip(places.tolist(), np.broadcast_to(strengths(term), len(places)), strict=True):
                if strength:
                    yield tuple(sites), strength * table

    def values(self, quantity: Quantity, t: float = 0.0) -> np.ndarray:
        """Those of a quantity of the configuration. The array is shared, and must not be changed."""
        local_sum = self.process.model.local_sum(quantity)
        key = (quantity, t if local_sum and local_sum.driven else 0.0)
        if key not in self._values:
            if len(self._values) == _REMEMBERED:
                self._values.popitem()
            if local_sum is None:
                chunks = np.array_split(np.arange(self.size), 1 + self.size * self.process.lattice.size // _CHUNK)
                found = np.concatenate([values_of(self.process, quantity, self.configurations(c)) for c in chunks])
            else:
                found = self.summed(self.tables(local_sum, lambda term: term.strength(t)))
            self._values[key] = found
        return self._values[key]

    def at_levels(self, local_sum: LocalSum, levels: np.ndarray) -> np.ndarray:
        """The values of a sum for these levels of the drives."""
        basis = Basis(self.process.model)
        return self.summed(self.tables(local_sum, lambda term: basis.linear(term.strength) @ levels))

    def by_level(self, local_sum: LocalSum) -> np.ndarray:
        """What multiplies each level in a sum, (levels, configurations)."""
        return np.array([self.at_levels(local_sum, unit) for unit in np.eye(Basis(self.process.model).size)])

    def accumulating(self, quantity: Quantity | None) -> np.ndarray:
        """The diagonals that the generator's last coefficients multiply, one for each level; none for a count."""
        model = self.process.model
        if isinstance(quantity, Integral):
            return self.by_level(model.local_sum(quantity.of) or LocalSum())
        return self.by_level(model.energy) if isinstance(quantity, Work) else np.empty((0, self.size))

    def sudden_work(self, quantity: Quantity | None, t: float) -> np.ndarray | None:
        """What a jump of the drive at t adds to X in each configuration; None if there is none, or X is no work."""
        model = self.process.model
        if t not in model.breaks():
            return None
        basis = Basis(model)
        jump = basis.work_levels(quantity, t) - basis.work_levels(quantity, t, before=True)
        return self.at_levels(model.energy, jump) if jump.any() else None

    def sites_in(self, state: int) -> np.ndarray:
        """How many sites of each configuration are in a state."""
        marks = (np.arange(self.process.model.d) == state).astype(float)
        return self.summed(((site,), marks) for site in range(self.process.lattice.size))

    def meets(self, event: Event | None, t: float = 0.0) -> np.ndarray:
        """For each configuration, whether being in it is the event. A jump of a site is no configuration."""
        if isinstance(event, Threshold):
            return event.met(self.values(event.of, t))
        if isinstance(event, Pin):
            return self.states(event.site) == event.state
        if isinstance(event, AllIn):
            return self.sites_in(event.state) == self.process.lattice.size
        return np.zeros(self.size, bool)

    def log_factor(self, factor: Factor, t: float) -> np.ndarray:
        """The logarithm of a factor in each configuration."""
        with np.errstate(divide="ignore"):
            if isinstance(factor, Pin | Seen):
                return self.summed([((factor.site,), np.log(site_weights(factor, self.process.model.d)))])
            if isinstance(factor, Excess):
                return np.log(self.values(factor.of, t) - factor.floor)
        return np.where(self.meets(factor, t), 0.0, -np.inf)

    @cached_property
    def _values(self) -> dict[tuple[Quantity, float], np.ndarray]:
        return {}
