"""What a problem asks of a solver. A solver lists what it can give, and anything else is refused."""

from collections.abc import Iterator
from enum import Enum

from hpcstoch.generator.moves import fixed_increments
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.model import Bath
from hpcstoch.problem.problem import Problem
from hpcstoch.problem.process import Process, Stationary
from hpcstoch.problem.quantities import Count, Quantity


class Need(Enum):
    """Each value completes the sentence "tebd cannot give …"."""

    SUMS = "means at a finite time"  # real tilts, and probes with pins, moments of M and marginals
    CUMULANTS = "cumulants of what adds up along a path"  # Tilt.order
    DISTRIBUTIONS = "distributions"  # a complex s or a, or a histogram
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


def refuse_unmet(problem: Problem, method: str, gives: frozenset[Need]) -> None:
    for key, need in _needs(problem):
        if need not in gives:
            raise InputError(key, f"{method} cannot give {need.value}")


def _needs(problem: Problem) -> Iterator[tuple[str, Need]]:
    process = problem.process
    if isinstance(process.model.beta, Bath):
        yield process.model.beta.key, Need.BATHS
    if isinstance(process.start, Stationary):
        yield "initial.kind", Need.STATIONARY_STARTS
