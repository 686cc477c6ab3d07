"""What is evolved, and what is read from it."""

from dataclasses import dataclass

from hpcstoch.problem.identity import Content
from hpcstoch.problem.observables import Pin, Quantity
from hpcstoch.problem.process import Process


@dataclass(frozen=True, eq=False)
class Tilt(Content):
    """Paths are weighted by e^{−sX}. `Tilt()` weights nothing; s is a float unless it has an imaginary part."""

    quantity: Quantity | None = None
    s: complex = 0.0


@dataclass(frozen=True, eq=False)
class Probe(Content):
    """The sum of Q(z, t)·e^{aM} over the configurations that agree with all `pins`."""

    a: float = 0.0
    pins: tuple[Pin, ...] = ()
    moments: bool = False  # also the mean and variance of M under that weight
    marginals: bool = False  # also the distribution of each site and each edge under it


@dataclass(frozen=True, eq=False)
class Evolution(Content):
    """Q(z, t) from a normalised start, read by each probe at each time. A unit that runs it returns:

    log_sum        (times, probes), complex: the logarithm of each sum; −inf for zero, + iπ if negative
    log_error      (times, probes): a bound on the errors of log_sum that the unit can know of by itself
    mean, variance (times, probes): of M, for probes with `moments`, and 0 for the others
    sites.P        (times, sites, d), and edges.P (times, edges, d, d), for each probe number P with `marginals`

    Moments and marginals are only asked of real tilts. They are 0 where the sum is.
    """

    process: Process
    tilt: Tilt
    times: tuple[float, ...]
    probes: tuple[Probe, ...]
