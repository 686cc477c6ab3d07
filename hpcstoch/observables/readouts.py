"""Formulas that come straight from a few sums, and that several observables share."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.quantities import Pin, Quantity, SiteChanges
from hpcstoch.observables.evolution import Probe, Tilt
from hpcstoch.observables.formula import Formula, Reading, Source, Value

_STRAY = 0.01  # a probability this far outside [0, 1] is a failure, which clipping would hide


def pins_of(*pins: Pin | None) -> tuple[Pin, ...]:
    return tuple(sorted({pin for pin in pins if pin is not None}, key=lambda pin: (pin.site, pin.state)))


def tilt_of(quantity: Quantity, s: complex) -> Tilt:
    return Tilt(quantity, s if s.imag else s.real) if s else Tilt()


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
    def given(cls, terms: list[tuple[float, Source]], given: Pin | None, power: float) -> "LogSums":
        """The sums times P(given)^power."""
        if given is None:
            return cls(terms)
        return cls([*terms, (power, Source(Tilt(), Probe(pins=(given,))))], conditional=True)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        raw = sum(coefficient * r.log for coefficient, r in zip(self.coefficients, readings, strict=True))
        rounding = np.abs(self.coefficients) @ np.array([r.relative_error for r in readings])
        # All weights are positive, so a weighted sum that alone is zero has been lost to truncation or underflow.
        void = np.all([r.impossible for r in readings], axis=0)[:, None] & self.conditional
        return Value(np.where(np.isneginf(raw), np.nan, raw)[:, None], rounding[:, None], void=void)


class Excess(LogSums):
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

    def __init__(self, event: Pin, given: Pin | None) -> None:
        self.sources = (Source(Tilt(), Probe(pins=pins_of(event, given))), Source(Tilt(), Probe(pins=pins_of(given))))

    def __call__(self, readings: Sequence[Reading]) -> Value:
        both, given = readings
        chance = np.where(both.impossible, 0.0, np.exp(both.log_sum - given.log_sum).real)
        rounding = np.where(both.impossible, 0.0, np.abs(chance) * (both.log_error + given.log_error))
        chance = np.where(np.abs(chance - 0.5) > 0.5 + _STRAY, np.nan, chance)
        return given.as_mean(chance[:, None], rounding[:, None])

    def result(self, raw: np.ndarray) -> tuple[np.ndarray, float]:
        return raw.clip(0, 1), 1.0


class MeanOfM(Formula):
    """⟨M⟩, or ⟨E⟩."""

    def __init__(self, given: Pin | None, energy: bool = False) -> None:
        self.sources = (Source(Tilt(), Probe(pins=pins_of(given), moments=True, energy=energy)),)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (r,) = readings
        rounding = r.log_error * np.sqrt(np.abs(r.variance)) + 1e-15 * (np.abs(r.mean) + 1)
        return r.as_mean(r.mean[:, None], rounding[:, None])


class SpreadOfM(MeanOfM):
    """ln(variance/mean²)."""

    logarithmic = True
    growth = None

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (r,), mean = readings, super().__call__(readings)
        of_variance = r.log_error + 1e-15 * r.mean**2 / np.abs(r.variance)
        rounding = 2 * mean.rounding / np.abs(mean.raw) + of_variance[:, None]
        return r.as_mean(np.log(r.variance / r.mean**2)[:, None], np.where(r.variance[:, None] == 0, 1e-15, rounding))


class AlongSites(Formula):
    """The mean of weights[z] at each site."""

    growth = None

    def __init__(self, weights: np.ndarray, given: Pin | None, sites: int) -> None:
        self.sources = (Source(Tilt(), Probe(pins=pins_of(given), marginals=True)),)
        self.weights, self.at = weights, range(sites)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (r,) = readings
        return r.as_mean(r.sites @ self.weights, r.log_error[:, None] * np.abs(self.weights).max())


class AlongEdges(Formula):
    """⟨z z′⟩ across each edge."""

    growth = None

    def __init__(self, values: np.ndarray, edges: int) -> None:
        self.sources = (Source(Tilt(), Probe(marginals=True)),)
        self.values, self.at = values, range(edges)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (r,) = readings
        return Value(r.edges @ self.values @ self.values, r.log_error[:, None] * np.abs(self.values).max() ** 2)


class FromSite(Formula):
    """⟨z_site z⟩ at each site, as Σ_state z_state·P(state)·⟨z | state⟩."""

    growth = None

    def __init__(self, values: np.ndarray, site: int, sites: int) -> None:
        self.sources = tuple(Source(Tilt(), Probe(pins=(Pin(site, z),), marginals=True)) for z in range(len(values)))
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
        self.sources = tuple(Source(Tilt(), Probe(pins=pins)) for pins in pairs)
        self.products, self.at = np.outer(values, values).ravel(), at

    def __call__(self, readings: Sequence[Reading]) -> Value:
        shape = (-1, len(self.at), len(self.products))
        chances = np.transpose([r.total for r in readings]).reshape(shape)
        errors = np.transpose([r.relative_error for r in readings]).reshape(shape)
        chances /= chances.sum(axis=2, keepdims=True)
        return Value(chances @ self.products, 2 * np.abs(chances * errors).sum(axis=2) * np.abs(self.products).max())
