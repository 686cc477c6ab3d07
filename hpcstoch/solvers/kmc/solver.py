"""`method = "kmc"`."""

from dataclasses import dataclass

from hpcstoch.measure.needs import Need
from hpcstoch.sampling.plan import PlainSampling
from hpcstoch.solvers.method import Method


@dataclass(frozen=True)
class Kmc(PlainSampling, Method):
    gives = frozenset(
        {Need.SUMS, Need.CUMULANTS, Need.DISTRIBUTIONS, Need.SHARP_TAILS, Need.ENERGY, Need.TWO_TIMES, Need.SURVIVAL}
        | {Need.GRADIENTS, Need.PASSAGE_TIMES, Need.BATHS, Need.STATIONARY_STARTS, Need.GENERAL_COUNTS}
    )
    samples = True
