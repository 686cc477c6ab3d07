"""What a problem asks of a solver. A solver lists what it can give, and anything else is refused."""

from collections.abc import Iterator
from enum import Enum

from hpcstoch.model.model import Bath
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import Count, Quantity
from hpcstoch.observables.formula import Source
from hpcstoch.operators.moves import fixed_increments


class Need(Enum):
    """Each value completes the sentence "tebd cannot give …"."""

    SUMS = "means at a finite time"  # real tilts, and probes with pins, moments of M and marginals
    CUMULANTS = "cumulants of what adds up along a path"  # Tilt.order
    DISTRIBUTIONS = "distributions"  # a complex s or a, or a histogram
    SHARP_TAILS = "the tail of real values without a positive width, which blurs their atoms"
    ENERGY = "the mean energy"  # Probe.energy
    TWO_TIMES = "correlations between two times"  # Tilt.earlier
    SURVIVAL = "the probability that an event has not happened"  # Tilt.until
    GRADIENTS = "derivatives by the values of a drive"  # Tilt.knots
    PARTITION_FUNCTIONS = "partition functions"
    COMPRESSION = "the error of compressing the whole distribution"
    LONG_TIMES = "limits of long times"
    LONG_TIME_CUMULANTS = "cumulants in the limit of long times"
    PASSAGE_TIMES = "mean passage times"
    GAPS = "the spectral gap"
    QUASI_STATIONARY = "quasi-stationary states"
    BATHS = "results for a temperature that is 0, is driven or differs between sites"
    STATIONARY_STARTS = "results from a stationary start"
    GENERAL_COUNTS = "the heat, the entropy or a count of chosen sites"


def quantity_needs(process: Process, quantity: Quantity | None) -> set[Need]:
    general = isinstance(quantity, Count) and (quantity.sites or fixed_increments(process.model, quantity) is None)
    return {Need.GENERAL_COUNTS} if general else set()


def source_needs(process: Process, source: Source) -> set[Need]:
    tilt, probe = source.tilt, source.probe
    asked = {
        Need.SUMS: True,
        Need.CUMULANTS: tilt.order > 0,
        Need.ENERGY: probe.energy,
        Need.TWO_TIMES: tilt.earlier is not None,
        Need.SURVIVAL: tilt.until is not None,
        Need.GRADIENTS: bool(tilt.knots),
    }
    return {need for need, wanted in asked.items() if wanted} | quantity_needs(process, tilt.quantity)


def process_needs(process: Process) -> Iterator[tuple[str, Need]]:
    """Each with the key to blame."""
    if isinstance(process.model.beta, Bath):
        yield process.model.beta.key, Need.BATHS
    if isinstance(process.start, Stationary):
        yield "initial.kind", Need.STATIONARY_STARTS
