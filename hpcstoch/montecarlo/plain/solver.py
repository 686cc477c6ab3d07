"""`method = "kmc"`."""

from dataclasses import dataclass

from hpcstoch.methods.method import Method
from hpcstoch.montecarlo.plain.plan import PlainSampling
from hpcstoch.observables.needs import Need


@dataclass(frozen=True)
class Kmc(PlainSampling, Method):
    gives = frozenset(
        {
            Need.SUMS,
            Need.CUMULANTS,
            Need.HIGHER_MOMENTS,
            Need.DISTRIBUTIONS,
            Need.CONDITIONAL_DISTRIBUTIONS,
            Need.SHARP_TAILS,
            Need.ENERGY,
            Need.LARGEST_CLUSTERS,
            Need.PERSISTENT,
            Need.TWO_TIMES,
            Need.COVARIANCES,
            Need.PATH_COVARIANCES,
            Need.STRUCTURE_FACTORS,
            Need.OBSERVATIONS,
            Need.FORESIGHT,
            Need.GIVEN_EVENTS,
            Need.PATH_EVENTS,
            Need.SURVIVAL,
            Need.GRADIENTS,
            Need.TIMELESS_GRADIENTS,
            Need.WEIGHTED_GRADIENTS,
            Need.LONG_TIMES,
            Need.LONG_TIME_CUMULANTS,
            Need.PERIODIC_STATES,
            Need.PASSAGE_TIMES,
            Need.HITTING,
            Need.BATHS,
            Need.STATIONARY_STARTS,
            Need.FIXED_NUMBERS,
            Need.OCCUPATIONS,
            Need.GENERAL_COUNTS,
        }
    )
    samples = True
