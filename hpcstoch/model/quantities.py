"""What a path has at one time, what adds up along it, and what can happen to it."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.local_sum import LocalSum


@dataclass(frozen=True, eq=False)
class ModelSum(Content):
    """A sum that follows the model as its drives or its states are changed. `Model.local_sum` writes it out."""

    name: str


MAGNETIZATION = ModelSum("magnetization")
ENERGY = ModelSum("energy")


@dataclass(frozen=True, eq=False)
class LargestCluster(Content):
    """The most sites in this state that edges join."""

    state: int


@dataclass(frozen=True, eq=False)
class Persistent(Content):
    """The number of sites that have never changed."""


StateQuantity = LocalSum | ModelSum | LargestCluster | Persistent


@dataclass(frozen=True, eq=False)
class Work(Content):
    """W = ∫ ∂E/∂t dt, sudden jumps of the parameters included. If `reduced`, ∫ ∂(βE)/∂t dt, for a driven β."""

    reduced: bool = False


@dataclass(frozen=True, eq=False)
class Count(Content):
    """The sum of what each jump adds to the count of this name; with `sites`, each jump that changes one of them."""

    name: str
    sites: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class Integral(Content):
    """∫ of dt. The integrand is driven only if it is the energy."""

    of: LocalSum | ModelSum


PathQuantity = Work | Count | Integral
Quantity = StateQuantity | PathQuantity
KEPT: dict[str, Quantity] = {"work": Work(), "magnetization": MAGNETIZATION}  # of each path, by `keep_paths`


@dataclass(frozen=True, eq=False)
class Pin(Content):
    """The event that a site is in a state."""

    site: int
    state: int


@dataclass(frozen=True, eq=False)
class SiteChanges(Content):
    """The event that a site makes a jump."""

    site: int


@dataclass(frozen=True, eq=False)
class AllIn(Content):
    """The event that every site is in one state."""

    state: int


@dataclass(frozen=True, eq=False)
class Threshold(Content):
    """The event that a quantity is at least `level`, or at most that. Few methods take one of a path quantity."""

    of: Quantity
    level: float
    at_least: bool

    @property
    def slack(self) -> float:
        """Sums of values such as 1/3 are not exact."""
        return 1e-9 * max(1.0, abs(self.level))

    def met(self, values: np.ndarray) -> np.ndarray:
        return values >= self.level - self.slack if self.at_least else values <= self.level + self.slack


Event = Pin | SiteChanges | AllIn | Threshold


@dataclass(frozen=True, eq=False)
class Seen(Content):
    """A measurement of one site: the probability of what was seen, for each state. The last serves for larger ones."""

    site: int
    likelihood: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Observations(Content):
    seen: tuple[tuple[float, Seen], ...]  # with their times, in order


Condition = Pin | AllIn | Threshold | Observations  # what a mean can be given


@dataclass(frozen=True, eq=False)
class Observable(Content):
    """Base of all observables. They are defined in `hpcstoch.observables.kinds`."""
