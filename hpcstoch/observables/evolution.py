"""The sums from which every finite-time observable is made.

A sum is S(t) = ⟨weight of the path until t × weight of its configuration at t⟩. A `PathWeight` gives the first
factor and a `Probe` the second.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from hpcstoch.model.identity import Content
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Pin, StateQuantity
from hpcstoch.operators.path_weight import Factor, PathWeight, moved_factor

# Where a tilt and its probe name this site, the sum is the mean of the sums with each site in its place.
# Only samplers meet it: for a solver that evolves a distribution, `over_sites` writes the mean out.
EACH_SITE = -1
NOTHING = LocalSum()


@dataclass(frozen=True, eq=False)
class Probe(Content):
    """A configuration is weighted by e^{aX} and by each of `factors`, or by 0 unless it agrees with all `pins`."""

    a: complex = 0.0  # a float unless it has an imaginary part
    pins: tuple[Pin, ...] = ()
    moments: int = 0  # also the cumulants of X under the sum's weight: none, those up to 2, or those up to 4
    marginals: bool = False  # also the distribution of each site and each edge under it
    of: StateQuantity = NOTHING  # X, for the parameters at the record time
    factors: tuple[Factor, ...] = ()

    @property
    def contradictory(self) -> bool:
        """Whether it pins one site in two states."""
        return len({pin.site for pin in self.pins}) < len(set(self.pins))

    def moved(self, to: Callable[[int], int]) -> "Probe":
        pins = tuple(Pin(to(pin.site), pin.state) for pin in self.pins)
        return replace(self, pins=pins, factors=tuple(moved_factor(factor, to) for factor in self.factors))


@dataclass(frozen=True, eq=False)
class Evolution(Content):
    """Q(z, t) from a normalised start, read by each probe at each time. A unit that runs it returns:

    log_sum          (times, probes), complex: the logarithm of each sum; −inf for zero, + iπ if negative
    log_error        (times, probes): a bound on the errors of log_sum that the unit can know of by itself
    mean, variance   (times, probes): for probes with `moments`, and 0 for the others
    higher           (times, probes, 2), if any probe has more than two moments: the third and the fourth cumulant
    sites.P          (times, sites, d), and edges.P (times, edges, d, d), for each probe number P with `marginals`
    cumulants        (times, probes, order), if the tilt has an order: (−∂/∂s)ⁿ ln S for n = 1, …, order
    cumulant_error   of the same shape: as log_error, for those
    gradient         (times, probes, values), if the tilt has knots: ∂ ln S by each value of each, in order
    gradient_error   of the same shape: as log_error, for those

    Moments, marginals, cumulants and gradients are asked only where s and a are real, and are 0 where the sum is.
    A tilt with knots has one time, no order and nothing inserted. A factor inserted at a record time counts for it.
    """

    process: Process
    tilt: PathWeight
    times: tuple[float, ...]
    probes: tuple[Probe, ...]
