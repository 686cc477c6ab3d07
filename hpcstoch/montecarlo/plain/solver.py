"""`method = "kmc"`."""

from dataclasses import dataclass

from hpcstoch.methods.method import Method
from hpcstoch.montecarlo.plain.plan import PlainSampling
from hpcstoch.observables.needs import Need


@dataclass(frozen=True)
class Kmc(PlainSampling, Method):
    gives = frozenset(
        {Need.SUMS, Need.CUMULANTS, Need.DISTRIBUTIONS, Need.SHARP_TAILS, Need.ENERGY, Need.TWO_TIMES, Need.SURVIVAL}
        | {Need.GRADIENTS, Need.PASSAGE_TIMES, Need.BATHS, Need.STATIONARY_STARTS, Need.GENERAL_COUNTS}
    )
    samples = True
