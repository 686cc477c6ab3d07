"""What a problem asks of a solver. A solver lists what it can give, and anything else is refused."""

from collections.abc import Iterator
from enum import Enum

from hpcstoch.model.model import Bath
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import (
    ENERGY,
    Count,
    Event,
    LargestCluster,
    PathQuantity,
    Persistent,
    Pin,
    Quantity,
    Seen,
    Threshold,
)
from hpcstoch.observables.formula import Source
from hpcstoch.operators.jumps import fixed_increments
from hpcstoch.operators.path_weight import Excess, Factor


class Need(Enum):
    """Each value completes the sentence "tebd cannot give …"."""

    SUMS = "means at a finite time"  # real tilts, and probes with pins, moments and marginals
    CUMULANTS = "cumulants of what adds up along a path"  # PathWeight.order
    HIGHER_MOMENTS = "third and fourth cumulants of a quantity of the configuration"  # Probe.moments > 2
    DISTRIBUTIONS = "distributions"  # a complex s or a, or a histogram
    CONDITIONAL_DISTRIBUTIONS = "distributions with `given`"
    SHARP_TAILS = "the tail of real values without a positive width, which blurs their atoms"
    ENERGY = "the mean energy"
    LARGEST_CLUSTERS = "the largest cluster"
    PERSISTENT = "statistics of the number of persistent sites"
    TWO_TIMES = "correlations between two times"  # an inserted pin
    COVARIANCES = "covariances"  # an `Excess`, inserted or in a probe
    PATH_COVARIANCES = "a covariance whose earlier quantity, or both, add up along the path"
    STRUCTURE_FACTORS = "structure factors"
    OBSERVATIONS = "the likelihood of observations"  # an inserted `Seen`
    FORESIGHT = "means given observations"  # PathWeight.foresight
    GIVEN_EVENTS = "means given an event of the whole lattice"  # an `AllIn` or a `Threshold` in a probe
    PATH_EVENTS = "events of the work, a count or an integral"
    SURVIVAL = "the probability that an event has not happened"  # PathWeight.until
    GRADIENTS = "derivatives by the values of a drive"  # PathWeight.knots
    TIMELESS_GRADIENTS = "derivatives of what belongs to no record time"  # TimelessGradient
    WEIGHTED_GRADIENTS = "derivatives of what rests on two times or on observations"  # knots, and inserted factors
    PARTITION_FUNCTIONS = "partition functions"
    COMPRESSION = "the error of compressing the whole distribution"
    LONG_TIMES = "limits of long times"
    LONG_TIME_CUMULANTS = "cumulants in the limit of long times"
    PERIODIC_STATES = "long times under drives that repeat"  # any kind without a time, if the model has a period
    PASSAGE_TIMES = "mean passage times"
    HITTING = "hitting probabilities"
    GAPS = "the spectral gap"
    QUASI_STATIONARY = "quasi-stationary states"
    STATES = "the whole distribution, as an array"
    EIGENVECTORS = "eigenvectors, as arrays"
    BATHS = "results for a temperature that is 0, is driven or differs between sites"
    STATIONARY_STARTS = "results from a stationary start"
    FIXED_NUMBERS = "results from a start with fixed numbers"
    OCCUPATIONS = "results for reactions"  # Model.unbounded
    GENERAL_COUNTS = "the heat, the entropy or a count of chosen sites"


def quantity_needs(process: Process, quantity: Quantity | None) -> set[Need]:
    if isinstance(quantity, Count):
        general = quantity.sites or fixed_increments(process.model, quantity) is None
        return {Need.GENERAL_COUNTS} if general else set()
    if isinstance(quantity, LargestCluster):
        return {Need.LARGEST_CLUSTERS}
    if isinstance(quantity, Persistent):
        return {Need.PERSISTENT}
    return set()


def event_needs(process: Process, event: Event | None) -> set[Need]:
    if not isinstance(event, Threshold):
        return set()
    return quantity_needs(process, event.of) | ({Need.PATH_EVENTS} if isinstance(event.of, PathQuantity) else set())


def factor_needs(process: Process, factor: Factor) -> set[Need]:
    if isinstance(factor, Excess):
        return {Need.COVARIANCES} | quantity_needs(process, factor.of)
    if isinstance(factor, Pin | Seen):
        return {Need.TWO_TIMES if isinstance(factor, Pin) else Need.OBSERVATIONS}
    return {Need.GIVEN_EVENTS} | event_needs(process, factor)


def source_needs(process: Process, source: Source) -> set[Need]:
    tilt, probe = source.tilt, source.probe
    asked = {
        Need.SUMS: True,
        Need.CUMULANTS: tilt.order > 0,
        Need.HIGHER_MOMENTS: probe.moments > 2,
        Need.ENERGY: probe.of == ENERGY,
        Need.SURVIVAL: tilt.until is not None,
        Need.FORESIGHT: tilt.foresight,
        Need.GRADIENTS: bool(tilt.knots),
        Need.WEIGHTED_GRADIENTS: bool(tilt.knots and tilt.inserted),
    }
    needs = {need for need, wanted in asked.items() if wanted}
    needs |= quantity_needs(process, tilt.quantity) | event_needs(process, tilt.until)
    needs |= quantity_needs(process, probe.of)
    for factor in (*probe.factors, *(factor for _, factor in tilt.inserted)):
        needs |= factor_needs(process, factor)
    return needs


def process_needs(process: Process) -> Iterator[tuple[str, Need]]:
    """Each with the key to blame."""
    model = process.model
    if model.unbounded:
        yield "model.kind", Need.OCCUPATIONS
    if isinstance(model.beta, Bath):
        yield model.beta.key, Need.BATHS
    if isinstance(process.start, Stationary):
        yield "initial.kind", Need.STATIONARY_STARTS
    if process.start.numbers is not None:
        yield "initial.numbers", Need.FIXED_NUMBERS
