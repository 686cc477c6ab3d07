"""Formulas that come straight from a few sums, and that several observables share."""

import math
from collections.abc import Sequence

import numpy as np

from hpcstoch.model.quantities import Condition, PathQuantity, Pin, Quantity, SiteChanges, StateQuantity
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import EVERYTHING, Formula, Reading, Source, Value, pins_of
from hpcstoch.operators.path_weight import PathWeight

_STRAY = 0.01  # a probability this far outside [0, 1] is a failure, which clipping would hide


def tilt_of(quantity: PathQuantity, s: complex) -> PathWeight:
    return PathWeight(quantity, s if s.imag else s.real) if s else PathWeight()


def exponential_source(quantity: Quantity, s: complex, centre: complex | None = None) -> Source:
    """The sum ⟨e^{−sX}⟩."""
    if isinstance(quantity, PathQuantity):
        return Source(tilt_of(quantity, s), Probe(), None if centre is None else tilt_of(quantity, centre))
    return Source(PathWeight(), Probe(-s if s.imag else 0.0 - s.real, of=quantity)) if s else EVERYTHING


class WeightedSums(Formula):
    """Σ coefficient·sum over the sources."""

    def __init__(self, terms: Sequence[tuple[float, Source]]) -> None:
        self.coefficients = np.array([coefficient for coefficient, _ in terms])
        self.sources = tuple(source for _, source in terms)
        local = all(isinstance(source.tilt.until, Pin | SiteChanges | None) for source in self.sources)
        self.growth = 0 if local else None

    def __call__(self, readings: Sequence[Reading]) -> Value:
        sums = np.array([r.total for r in readings])
        errors = np.abs(sums) * [r.relative_error + 2e-16 for r in readings]
        return Value((self.coefficients @ sums)[:, None], (np.abs(self.coefficients) @ errors)[:, None])


class LogSums(Formula):
    """Σ coefficient·ln(sum) over the sources. If `conditional`, they all lie within a state that is given."""

    logarithmic = True

    def __init__(self, terms: Sequence[tuple[float, Source]], conditional: bool = False) -> None:
        self.coefficients = np.array([coefficient for coefficient, _ in terms])
        self.sources = tuple(source for _, source in terms)
        self.conditional = conditional

    @classmethod
    def given(cls, terms: list[tuple[float, Source]], given: Condition | None, power: float) -> "LogSums":
        """The sums times P(given)^power."""
        if given is None:
            return cls(terms)
        return cls([*terms, (power, EVERYTHING.given(given))], conditional=True)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        raw = sum(coefficient * r.log for coefficient, r in zip(self.coefficients, readings, strict=True))
        rounding = np.abs(self.coefficients) @ np.array([r.relative_error for r in readings])
        # All weights are positive, so a weighted sum that alone is zero has been lost to truncation or underflow.
        void = np.all([r.impossible for r in readings], axis=0)[:, None] & self.conditional
        return Value(np.where(np.isneginf(raw), np.nan, raw)[:, None], rounding[:, None], void=void)


class RelativeExcess(LogSums):
    """e^raw − 1, where raw = ln(⟨O²⟩/⟨O⟩²)."""

    def __call__(self, readings: Sequence[Reading]) -> Value:
        value = super().__call__(readings)
        certain = np.abs(value.raw) <= value.rounding  # O does not vary, as e^{−βW} before any work is done
        return Value(np.where(certain, 0.0, value.raw), value.rounding, void=value.void)

    def result(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = -np.expm1(-raw)
        return raw + np.log(share), np.where(raw == 0, 1.0, 1 / np.abs(share))


class Chance(Formula):
    """The probability of an event, given a state or not."""

    growth = 0

    def __init__(self, event: Pin, given: Condition | None) -> None:
        self.sources = (EVERYTHING.given(event).given(given), EVERYTHING.given(given))

    def __call__(self, readings: Sequence[Reading]) -> Value:
        both, given = readings
        chance = np.where(both.impossible, 0.0, np.exp(both.log_sum - given.log_sum).real)
        rounding = np.where(both.impossible, 0.0, np.abs(chance) * (both.log_error + given.log_error))
        chance = np.where(np.abs(chance - 0.5) > 0.5 + _STRAY, np.nan, chance)
        return given.as_mean(chance[:, None], rounding[:, None])

    def result(self, raw: np.ndarray) -> tuple[np.ndarray, float]:
        return raw.clip(0, 1), 1.0


class CarriedCumulant(Formula):
    """A cumulant of what adds up along a path, which an evolution has carried along."""

    def __init__(self, quantity: PathQuantity, order: int, s: float, given: Condition | None) -> None:
        self.sources = (Source(PathWeight(quantity, s, order), Probe()).given(given),)
        self.order = order

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (reading,), column = readings, [self.order - 1]
        return reading.as_mean(reading.cumulants[:, column], reading.cumulant_error[:, column])


class StateCumulant(Formula):
    """A cumulant of a quantity of the configuration."""

    def __init__(self, quantity: StateQuantity, order: int, s: float, given: Condition | None) -> None:
        probe = Probe(0.0 - s, moments=2 if order <= 2 else 4, of=quantity)
        self.sources = (Source(PathWeight(), probe).given(given),)
        self.order = order

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (r,) = readings
        cumulant = r.mean if self.order == 1 else r.variance if self.order == 2 else r.higher[:, self.order - 3]
        spread = np.sqrt(np.abs(r.variance))
        # A share ε of the weight, moved by a few spreads, changes the n-th cumulant by about n!·ε·spreadⁿ.
        of_weights = r.log_error * (
            math.factorial(self.order) * spread**self.order + np.abs(cumulant) * (self.order > 1)
        )
        rounding = of_weights + 1e-15 * (np.abs(r.mean) + 1 + spread * (self.order > 1)) ** self.order
        return r.as_mean(cumulant[:, None], rounding[:, None])


def cumulant_formula(quantity: Quantity, order: int, s: float, given: Condition | None) -> Formula:
    if isinstance(quantity, PathQuantity):
        return CarriedCumulant(quantity, order, s, given)
    return StateCumulant(quantity, order, s, given)


class RelativeSpread(StateCumulant):
    """ln(variance/mean²)."""

    logarithmic = True
    growth = None

    def __init__(self, quantity: StateQuantity, given: Condition | None) -> None:
        super().__init__(quantity, 1, 0.0, given)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (r,), mean = readings, super().__call__(readings)
        of_variance = r.log_error + 1e-15 * r.mean**2 / np.abs(r.variance)
        rounding = 2 * mean.rounding / np.abs(mean.raw) + of_variance[:, None]
        return r.as_mean(np.log(r.variance / r.mean**2)[:, None], np.where(r.variance[:, None] == 0, 1e-15, rounding))


class AlongSites(Formula):
    """The mean of weights[z] at each site."""

    growth = None

    def __init__(self, weights: np.ndarray, given: Condition | None, sites: int) -> None:
        self.sources = (Source(PathWeight(), Probe(marginals=True)).given(given),)
        self.weights, self.at = weights, range(sites)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (r,) = readings
        return r.as_mean(r.sites @ self.weights, r.log_error[:, None] * np.abs(self.weights).max())


class AlongEdges(Formula):
    """⟨z z′⟩ across each edge."""

    growth = None

    def __init__(self, values: np.ndarray, edges: int) -> None:
        self.sources = (Source(PathWeight(), Probe(marginals=True)),)
        self.values, self.at = values, range(edges)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (r,) = readings
        return Value(r.edges @ self.values @ self.values, r.log_error[:, None] * np.abs(self.values).max() ** 2)


class FromSite(Formula):
    """⟨z_site z⟩ at each site, as Σ_state z_state·P(state)·⟨z | state⟩."""

    growth = None

    def __init__(self, values: np.ndarray, site: int, sites: int) -> None:
        self.sources = tuple(
            Source(PathWeight(), Probe(pins=(Pin(site, z),), marginals=True)) for z in range(len(values))
        )
        self.values, self.at = values, range(sites)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        chances = np.array([r.total for r in readings])
        chances /= chances.sum(axis=0)
        raw = np.einsum("s,st,stn->tn", self.values, chances, np.array([r.sites @ self.values for r in readings]))
        errors = np.array([r.relative_error for r in readings])
        return Value(raw, 3 * (chances * errors).sum(axis=0)[:, None] * np.abs(self.values).max() ** 2)


class InTheBulk(Formula):
    """⟨z_site z_other⟩ for some other sites of the infinite chain, from the probability of each pair of states."""

    growth = 0

    def __init__(self, values: np.ndarray, site: int, others: Sequence[int], at: Sequence[int]) -> None:
        states = range(len(values))
        pairs = [pins_of(Pin(site, a), Pin(other, b)) for other in others for a in states for b in states]
        self.sources = tuple(Source(PathWeight(), Probe(pins=pins)) for pins in pairs)
        self.products, self.at = np.outer(values, values).ravel(), at

    def __call__(self, readings: Sequence[Reading]) -> Value:
        shape = (-1, len(self.at), len(self.products))
        chances = np.transpose([r.total for r in readings]).reshape(shape)
        errors = np.transpose([r.relative_error for r in readings]).reshape(shape)
        chances /= chances.sum(axis=2, keepdims=True)
        return Value(chances @ self.products, 2 * np.abs(chances * errors).sum(axis=2) * np.abs(self.products).max())
