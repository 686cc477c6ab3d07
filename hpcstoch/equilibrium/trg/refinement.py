"""Contractions at growing χ, until each combination is known well enough."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hpcstoch.equilibrium.trg import errors, rescue
from hpcstoch.equilibrium.trg.errors import Run
from hpcstoch.equilibrium.trg.quantities import Combination, Contractions, Expansion, Expectation
from hpcstoch.equilibrium.trg.unit import Scheme
from hpcstoch.errors.flags.trg import WallsBelowRounding
from hpcstoch.errors.ladder import Ladder
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Rounds

_RUNGS = (6, 8, 12, 16, 20, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 256)  # below 6, changes say too little
_LEAST_RISE = 1.1
_FIRST_ROUND = 3  # rungs, since an error estimate takes as many
LEAST_USUAL_CHI = 12  # the top of that round
# The limits of one contraction, unless the user sets max_chi.
_USUAL_MAX_CHI = 64
_USUAL_SECONDS = 300.0
_USUAL_BYTES = 2**31
_HOPELESS_FROM = 32  # a contraction that still fails at this χ is given up; at half of it, if rounding is to blame


def ladder_up_to(max_chi: int | None) -> Ladder:
    return Ladder.up_to(max_chi or _USUAL_MAX_CHI, _RUNGS, _LEAST_RISE)


@dataclass(frozen=True)
class Finding:
    """The present value of a combination. An error is infinite where nothing bounds it."""

    value: float
    truncation_error: float
    rounding_error: float
    failure: Flag | None
    chi: int  # 0 if no contraction has a part in it
    summed_exactly: bool
    history: tuple[tuple[float, float, float], ...]

    @property
    def error(self) -> float:
        return self.truncation_error + self.rounding_error


class Refinement:
    """The runs so far of all that some combinations need."""

    def __init__(self, combinations: Sequence[Combination], scheme: Scheme | None) -> None:
        self._combinations = combinations
        needs = dict.fromkeys(quantity for combination in combinations for quantity in combination.needs)
        self.expansions = {quantity: Expansion.of(quantity, scheme) for quantity in needs}
        self._runs: dict[Expectation, list[Run]] = {quantity: [] for quantity in needs}
        self._exact = {
            quantity: Run(0, expansion.constant) for quantity, expansion in self.expansions.items() if expansion.known
        }

    def at(self, chi: int) -> Rounds[None]:
        """One χ, and then exact sums for what has failed, where they are quick."""
        wanted = [quantity for quantity in self.expansions if quantity not in self._exact]
        yield from self._contract(wanted, [chi])
        yield from self._sum_exactly([quantity for quantity in wanted if self._runs[quantity][-1].failure])

    def climb(self, tolerance: float, max_chi: int | None) -> Rounds[None]:
        """Up the values of χ as far as needed, and then exact sums for what has not converged, where they are quick."""
        chis = ladder_up_to(max_chi).rungs
        wanted = [quantity for quantity in self.expansions if quantity not in self._exact]
        yield from self._contract(wanted, chis[:_FIRST_ROUND])
        unsettled = self._unsettled(tolerance)
        for chi in chis[_FIRST_ROUND:]:
            if not unsettled:
                break
            yield from self._sum_exactly([quantity for quantity in unsettled if self._runs[quantity][-1].failure])
            wanted = [quantity for quantity in unsettled if quantity not in self._exact and self._can_improve(quantity)]
            yield from self._contract(wanted if max_chi else self._affordable(wanted, chi), [chi])
            unsettled = self._unsettled(tolerance)
        yield from self._sum_exactly(unsettled)

    def finding(self, combination: Combination) -> Finding:
        last = self._last(combination)
        contracted = [quantity for quantity in last if quantity not in self._exact]
        values = {quantity: run.value for quantity, run in last.items()}
        truncation = {quantity: errors.truncation_error(self._runs[quantity]) for quantity in contracted}
        history = []
        for chi in sorted({run.chi for quantity in contracted for run in self._runs[quantity]}):
            then = {quantity: run.value for quantity in contracted for run in self._runs[quantity] if run.chi <= chi}
            if math.isfinite(estimate := _evaluate(combination, values | then)):
                history.append((float(chi), 0.0, estimate))
        return Finding(
            _evaluate(combination, values),
            _propagate(combination, values, truncation),
            _propagate(combination, values, {quantity: run.rounding for quantity, run in last.items()}),
            next((run.failure for run in last.values() if run.failure), None),
            max((run.chi for run in last.values()), default=0),
            any(quantity in self._exact and not self.expansions[quantity].known for quantity in last),
            tuple(history),
        )

    def _contract(self, quantities: Sequence[Expectation], chis: Sequence[int]) -> Rounds[None]:
        """Units are those of all expansions, wanted or not, so that a tighter tolerance finds them again."""
        if not quantities:
            return
        plans = {chi: Contractions(self.expansions.values(), chi) for chi in chis}
        expansions = [self.expansions[quantity] for quantity in quantities]
        units = list(dict.fromkeys(unit for plan in plans.values() for one in expansions for unit in plan.units(one)))
        results = dict(zip(units, (yield units), strict=True))
        for chi, plan in plans.items():
            for quantity, expansion in zip(quantities, expansions, strict=True):
                value = plan.value(expansion, results)
                result = results[plan.units(expansion)[0]]
                self._runs[quantity].append(Run.of(quantity, expansion, chi, value, result))

    def _sum_exactly(self, quantities: Sequence[Expectation]) -> Rounds[None]:
        found = {quantity: unit for quantity in quantities if (unit := rescue.exact_unit(quantity))}
        if units := list(dict.fromkeys(found.values())):
            results = dict(zip(units, (yield units), strict=True))
            self._exact |= {quantity: rescue.exact_run(quantity, results[unit]) for quantity, unit in found.items()}

    def _last(self, combination: Combination) -> dict[Expectation, Run]:
        return {quantity: self._exact.get(quantity) or self._runs[quantity][-1] for quantity in combination.needs}

    def _unsettled(self, tolerance: float) -> list[Expectation]:
        return list(
            dict.fromkeys(q for combination in self._combinations for q in self._culprits(combination, tolerance))
        )

    def _culprits(self, combination: Combination, tolerance: float) -> list[Expectation]:
        """The contracted quantities that keep a combination from its tolerance."""
        last = self._last(combination)
        values = {quantity: run.value for quantity, run in last.items()}
        contracted = [quantity for quantity in last if quantity not in self._exact]
        if failed := [quantity for quantity in contracted if last[quantity].failure]:
            return failed
        if math.isnan(_evaluate(combination, values)):  # as the logarithm of a probability that came out as zero
            return [quantity for quantity in contracted if quantity.table is not None] or contracted
        if self.finding(combination).error <= tolerance:
            return []
        bounds = {q: errors.truncation_error(self._runs[q]) + last[q].rounding for q in contracted}
        return [q for q in contracted if _propagate(combination, values, {q: bounds[q]}) > tolerance / (2 * len(last))]

    def _affordable(self, quantities: Sequence[Expectation], chi: int) -> list[Expectation]:
        plan = Contractions(self.expansions.values(), chi)

        def fits(quantity: Expectation) -> bool:
            units = plan.units(self.expansions[quantity])
            return all(unit.cost <= _USUAL_SECONDS and unit.memory <= _USUAL_BYTES for unit in units)

        return list(filter(fits, quantities))

    def _can_improve(self, quantity: Expectation) -> bool:
        last = self._runs[quantity][-1]
        if last.failure:
            return last.chi < _HOPELESS_FROM // (2 if isinstance(last.failure, WallsBelowRounding) else 1)
        return errors.truncation_error(self._runs[quantity]) > last.rounding / 4


def _evaluate(combination: Combination, values: Mapping[Expectation, float]) -> float:
    return combination.formula(*(values[quantity] for quantity in combination.needs))


def _propagate(
    combination: Combination, values: Mapping[Expectation, float], bounds: Mapping[Expectation, float]
) -> float:
    """The sum of the most that each quantity's error can change the answer."""
    value = _evaluate(combination, values)
    total = 0.0
    for quantity, bound in bounds.items():
        if bound:
            low, high = quantity.bounds
            ends = max(values[quantity] - bound, low), min(values[quantity] + bound, high)
            changes = [abs(_evaluate(combination, {**values, quantity: end}) - value) for end in ends]
            total += max(changes) if math.isfinite(sum(changes)) else math.inf
    return total
