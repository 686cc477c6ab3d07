"""The sums from which every finite-time observable is made.

A sum is S(t) = ⟨weight of the path until t × weight of its configuration at t⟩. A `Tilt` gives the first factor and a
`Probe` the second.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from hpcstoch.model.drive import Knots
from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Event, Pin, Quantity, SiteChanges

# Where a tilt and its probe name this site, the sum is the mean of the sums with each site in its place.
# Only samplers meet it: for a solver that evolves a distribution, `measure` writes the mean out.
EACH_SITE = -1


@dataclass(frozen=True, eq=False)
class Tilt(Content):
    """Paths are weighted by e^{−sX}. `Tilt()` weights nothing; s is a float unless it has an imaginary part."""

    quantity: Quantity | None = None
    s: complex = 0.0
    order: int = 0  # the cumulants of X up to this one are wanted too; s is then real, and may be 0
    until: Event | None = None  # a path has no weight once this has happened, which it may have at the start
    earlier: Pin | None = None  # from the time `since` on, a path has no weight unless it was in this state then
    since: float = 0.0
    knots: tuple[Knots, ...] = ()  # the derivatives of ln S by these values are wanted too; s is then real

    def moved(self, to: Callable[[int], int]) -> "Tilt":
        """With to(site) in place of each site that it names."""
        quantity, until = self.quantity, self.until
        if isinstance(quantity, Count) and quantity.sites:
            quantity = replace(quantity, sites=tuple(map(to, quantity.sites)))
        if isinstance(until, Pin | SiteChanges):
            until = replace(until, site=to(until.site))
        earlier = self.earlier and Pin(to(self.earlier.site), self.earlier.state)
        return replace(self, quantity=quantity, until=until, earlier=earlier)


@dataclass(frozen=True, eq=False)
class Probe(Content):
    """A configuration is weighted by e^{aM}, or by 0 unless it agrees with all `pins`."""

    a: complex = 0.0  # a float unless it has an imaginary part
    pins: tuple[Pin, ...] = ()
    moments: bool = False  # also the mean and variance of M under the sum's weight
    marginals: bool = False  # also the distribution of each site and each edge under it
    energy: bool = False  # the moments are those of the energy at that time, not of M

    @property
    def contradictory(self) -> bool:
        """Whether it pins one site in two states."""
        return len({pin.site for pin in self.pins}) < len(set(self.pins))

    def moved(self, to: Callable[[int], int]) -> "Probe":
        return replace(self, pins=tuple(Pin(to(pin.site), pin.state) for pin in self.pins))


@dataclass(frozen=True, eq=False)
class Evolution(Content):
    """Q(z, t) from a normalised start, read by each probe at each time. A unit that runs it returns:

    log_sum          (times, probes), complex: the logarithm of each sum; −inf for zero, + iπ if negative
    log_error        (times, probes): a bound on the errors of log_sum that the unit can know of by itself
    mean, variance   (times, probes): for probes with `moments`, and 0 for the others
    sites.P          (times, sites, d), and edges.P (times, edges, d, d), for each probe number P with `marginals`
    cumulants        (times, probes, order), if the tilt has an order: (−∂/∂s)ⁿ ln S for n = 1, …, order
    cumulant_error   of the same shape: as log_error, for those
    gradient         (times, probes, values), if the tilt has knots: ∂ ln S by each value of each, in order
    gradient_error   of the same shape: as log_error, for those

    Moments, marginals, cumulants and gradients are asked only where s and a are real, and are 0 where the sum is.
    A tilt with knots has one time, no order and no `earlier`; one with an order has no `earlier` either.
    """

    process: Process
    tilt: Tilt
    times: tuple[float, ...]
    probes: tuple[Probe, ...]
