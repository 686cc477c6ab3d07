"""`method = "kmc"`."""

from dataclasses import dataclass

from hpcstoch.measure.needs import Need
from hpcstoch.sampling.plan import PlainSampling
from hpcstoch.solvers.method import Method


@dataclass(frozen=True)
class Kmc(PlainSampling, Method):
    gives = frozenset({Need.SUMS, Need.CUMULANTS, Need.DISTRIBUTIONS, Need.SHARP_TAILS})
    samples = True
