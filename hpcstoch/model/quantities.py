"""What adds up along a path, and what can happen to one. A state is an index into `Model.states`."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Places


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
    """∫ Σ table[states of the place] dt, summed over the places."""

    places: Places
    table: np.ndarray  # (d,) * places.width


Quantity = Work | Count | Integral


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
    """The event that M ≥ m, or M ≤ m."""

    m: float
    at_least: bool

    def met(self, magnetization: np.ndarray) -> np.ndarray:
        slack = 1e-9 * max(1.0, abs(self.m))  # sums of values such as 1/3 are not exact
        return magnetization >= self.m - slack if self.at_least else magnetization <= self.m + slack


Event = Pin | SiteChanges | AllIn | Threshold


@dataclass(frozen=True, eq=False)
class Observable(Content):
    """Base of all observables. They are defined in `hpcstoch.observables.kinds`."""
