"""What each way of evolving costs, in seconds of one core, as measured roughly. The cheapest way is taken."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hpcstoch.exact.spaces.counted import counters, path_events
from hpcstoch.exact.spaces.reach import reach_of
from hpcstoch.model.lattice import Places
from hpcstoch.model.quantities import Count, Integral, Work
from hpcstoch.observables.evolution import Evolution
from hpcstoch.operators.jumps import fixed_increments

MOST_LISTED = 2**16  # configurations whose jumps are listed, in case few of them can be reached
KEPT_BYTES = 2**27  # of the vectors of all stages of a gradient; a longer evolution is redone in parts on the way back
_DENSE_NUMBERS = 5 * 10**6  # in a series of dense matrices: 3⁷ configurations without cumulants, 1,000 with four
_PER_FLOP = 4e-11  # of a dense product
_PER_ENTRY = 6e-10  # for each possible jump in a product with the generator
_LISTED_NUMBERS = 8  # that each listed jump takes at the peak
_PER_CALL = 1e-6  # of the kernel that makes such a product
_PER_EXPLICIT_STEP = 1e-3  # spent in Python, as are the next two
_PER_IMPLICIT_STEP = 2e-2
_PER_SQUARING = 2e-4
_TERMS_PER_JUMP = 1.8  # in the Taylor series
_JUMPS_PER_STEP = 1.5  # that an explicit step spans at most, to be stable and accurate
_STEPS_PER_PIECE = 40  # explicit steps that a piece of a drive needs however slow the rates
_IMPLICIT_STEPS = 60  # in a piece of a drive
_PRODUCTS_PER_STEP = 30  # twelve stages, each of which also fills the tables and combines vectors


@dataclass(frozen=True)
class Costs:
    """`jumps` is a duration times the greatest total rate, and `size` counts the configurations that are reached."""

    evolution: Evolution
    configurations: int

    @classmethod
    def expected(cls, evolution: Evolution) -> "Costs":
        """Before the configurations are listed."""
        copies = math.prod(counters(evolution.process.model, path_events(evolution.tilt, evolution.probes)).values())
        return cls(evolution, reach_of(evolution.process).expected() * copies)

    def series(self, jumps: float) -> float:
        return _PER_EXPLICIT_STEP + (20 + _TERMS_PER_JUMP * jumps) * self._product

    def squaring(self, jumps: float, size: int) -> float:
        once = _PER_SQUARING * (1 + self.evolution.tilt.order) + self._copies * size**2 * (2 * size + 200) * _PER_FLOP
        return 2 * (math.log2(1 + jumps) + 10) * once if self._fits(size) else math.inf

    def explicit(self, jumps: float, pieces: int = 1) -> float:
        steps = _STEPS_PER_PIECE * math.sqrt(pieces) + pieces + jumps / _JUMPS_PER_STEP
        return steps * (_PER_EXPLICIT_STEP + _PRODUCTS_PER_STEP * self._product)

    def implicit(self, size: int, pieces: int = 1) -> float:
        once = (_PER_IMPLICIT_STEP + 3e-5 * size) * math.sqrt(self._copies) + 20 * size**2 * (size + 500) * _PER_FLOP
        return pieces * _IMPLICIT_STEPS * once if self._fits(size) else math.inf

    def total(self) -> float:
        """From the model's numbers. It is too high where Q soon comes to rest, or few configurations are reached."""
        evolution = self.evolution
        size = self.configurations
        breaks = evolution.process.model.breaks()
        end = evolution.times[-1]
        driven = min(end, float(breaks[-1]))
        rate = self.fastest_rate()
        tilt = evolution.tilt
        swing = 0.0
        if isinstance(tilt.quantity, Work):
            low, high = evolution.process.work_bounds(end)
            swing = abs(tilt.s) * (high - low)
        pieces = max(int((breaks < driven).sum()), 1)
        if tilt.knots:  # forwards and backwards, with two lengths of step
            return 3 * self.explicit(rate * end + swing, pieces)
        seconds = min(self.explicit(rate * driven + swing, pieces), self.implicit(size, pieces)) if driven else 0.0
        for duration in np.diff(np.maximum([driven, *evolution.times], driven)).tolist():
            seconds += min(self.series(rate * duration), self.squaring(rate * duration, size))
        return seconds

    def fastest_rate(self) -> float:
        """Roughly the greatest total rate of a configuration, with what the tilt adds."""
        lattice = self.evolution.process.lattice
        model = self.evolution.process.model
        quantity = self.evolution.tilt.quantity
        s = complex(self.evolution.tilt.s)
        # Of the rules at one place, only those that start from its states can fire.
        at_places: dict[Places, dict[object, float]] = defaultdict(lambda: defaultdict(float))
        for rule in model.rules:
            factors = [max(each.factors) for each in rule.neighbours]
            factors += rule.site_factors(model.d).max(axis=1).tolist() if rule.propensities else []
            states = None if rule.propensities else rule.before
            at_places[rule.places][states] += float(rule.rate.bounds()[1].mean()) * math.prod(factors)
        rate = sum(places.count(lattice) * max(rates.values()) for places, rates in at_places.items())
        if isinstance(quantity, Count) and (increments := fixed_increments(model, quantity)) is not None:
            rate *= math.exp(np.clip((-s.real * increments).max(), 0.0, 200.0))
        if isinstance(quantity, Integral) and (integrand := model.local_sum(quantity.of)):
            low, high = integrand.bounds(lattice)
            rate += abs(s) * (high - low)
        return float(rate)

    def memory(self) -> int:
        tilt = self.evolution.tilt
        size = self.configurations
        vectors = 12 + 17 * (1 + tilt.order) + 36 * bool(tilt.s.imag) + 3 * len(self.evolution.times) * tilt.foresight
        if not (reach := reach_of(self.evolution.process)).fits_product(matrix=False):
            vectors += _LISTED_NUMBERS * reach.jumps_each
        jumps = self.fastest_rate() * self.evolution.times[-1]
        if tilt.knots:  # the stages of some steps, and Q wherever such a group begins
            stages = min(KEPT_BYTES, 200 * size * jumps)
            return int(stages + 8 * size * (vectors + 2 * min(jumps, jumps * size / 2**20)))
        dense = self._fits(size) and self.squaring(jumps, size) < self.explicit(jumps)
        return 8 * size * (vectors + dense * size * (8 + 4 * tilt.order) * (1 + bool(tilt.s.imag)))

    def _fits(self, size: int) -> bool:
        return size**2 * (1 + self.evolution.tilt.order) <= _DENSE_NUMBERS

    @property
    def _copies(self) -> float:
        """How many real products one product of series takes."""
        tilt = self.evolution.tilt
        return (tilt.order + 1) * (tilt.order + 2) / 2 * (4 if tilt.s.imag else 1)

    @property
    def _product(self) -> float:
        moves = reach_of(self.evolution.process).jumps_each
        return self._copies * (_PER_CALL + _PER_ENTRY * self.configurations * moves)
