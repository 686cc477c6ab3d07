"""The weight of a path: a tilt along it, an event that ends it, and factors inserted at times.

Conditioning, correlations of two times, survival and observations are all such weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.configurations import meet, values_of
from hpcstoch.model.drive import Knots
from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import (
    AllIn,
    Count,
    Event,
    PathQuantity,
    Pin,
    Seen,
    SiteChanges,
    StateQuantity,
    Threshold,
)


@dataclass(frozen=True, eq=False)
class Excess(Content):
    """A quantity less a `floor` below all its values. As a weight it gives covariances with that quantity."""

    of: StateQuantity
    floor: float


# A weight of the configuration that is never negative. That of an event is 1 if it is met, and otherwise 0.
Factor = Pin | AllIn | Threshold | Seen | Excess


@dataclass(frozen=True, eq=False)
class PathWeight(Content):
    """e^{−sX} times the inserted factors. `PathWeight()` weights nothing; s is a float unless it is not real."""

    quantity: PathQuantity | None = None
    s: complex = 0.0
    order: int = 0  # the cumulants of X up to this one are wanted too; s is then real, and may be 0
    until: Event | None = None  # a path has no weight once this has happened, which it may have at the start
    inserted: tuple[tuple[float, Factor], ...] = ()  # in order of their times; each counts from its time on
    foresight: bool = False  # the factors of later times count already, as for a mean given all observations
    knots: tuple[Knots, ...] = ()  # the derivatives of ln S by these values are wanted too; s is then real

    @property
    def sites(self) -> set[int]:
        """Those that it singles out."""
        counted = self.quantity.sites if isinstance(self.quantity, Count) else None
        named = (self.until, *(factor for _, factor in self.inserted))
        return {each.site for each in named if isinstance(each, Pin | SiteChanges | Seen)} | set(counted or ())

    def moved(self, to: Callable[[int], int]) -> "PathWeight":
        """With to(site) in place of each site that it names."""
        quantity, until = self.quantity, self.until
        if isinstance(quantity, Count) and quantity.sites:
            quantity = replace(quantity, sites=tuple(map(to, quantity.sites)))
        if isinstance(until, Pin | SiteChanges):
            until = replace(until, site=to(until.site))
        inserted = tuple((time, moved_factor(factor, to)) for time, factor in self.inserted)
        return replace(self, quantity=quantity, until=until, inserted=inserted)

    def inserting(self, more: tuple[tuple[float, Factor], ...]) -> "PathWeight":
        return replace(self, inserted=tuple(sorted(self.inserted + more, key=lambda timed: timed[0])))


def moved_factor(factor: Factor, to: Callable[[int], int]) -> Factor:
    return replace(factor, site=to(factor.site)) if isinstance(factor, Pin | Seen) else factor


def site_weights(factor: Pin | Seen, d: int) -> np.ndarray:
    """The weight of each of d states of the factor's site."""
    if isinstance(factor, Pin):
        return (np.arange(d) == factor.state).astype(float)
    return np.array(factor.likelihood)[np.minimum(np.arange(d), len(factor.likelihood) - 1)]


def weights_of(process: Process, factor: Factor, configurations: np.ndarray, t: float) -> np.ndarray:
    """A factor at time t for each of some configurations, from (n, sites) to (n,)."""
    if isinstance(factor, Seen):
        states = configurations[:, factor.site]
        return site_weights(factor, int(states.max(initial=0)) + 1)[states]
    if isinstance(factor, Excess):
        return values_of(process, factor.of, configurations, t) - factor.floor
    return meet(process, factor, configurations, t).astype(float)
