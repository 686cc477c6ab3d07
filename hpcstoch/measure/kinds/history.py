"""Observables that depend on where a path has been: correlations of two times, persistence and survival."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcstoch.measure.evolution import EACH_SITE, Probe, Tilt
from hpcstoch.measure.formula import Formula, Reading, Source, Value
from hpcstoch.measure.kinds.states import product_bounds
from hpcstoch.measure.observable import Keys, Kind, job_kind
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Event, Pin, SiteChanges


class WeightedSums(Formula):
    """Σ coefficient·sum over the sources."""

    def __init__(self, terms: Sequence[tuple[float, Source]]) -> None:
        self.coefficients = np.array([coefficient for coefficient, _ in terms])
        self.sources = tuple(source for _, source in terms)
        local = all(isinstance(source.tilt.until, Pin | SiteChanges | None) for source in self.sources)
        self.growth = 0 if local else None

    def __call__(self, readings: Sequence[Reading]) -> Value:
        sums = np.array([np.where(r.impossible, 0, np.exp(r.log_sum).real) for r in readings])
        errors = np.abs(sums) * [np.where(r.impossible, 0, r.log_error + 2e-16) for r in readings]
        return Value((self.coefficients @ sums)[:, None], (np.abs(self.coefficients) @ errors)[:, None])


@dataclass(frozen=True, eq=False)
class Autocorrelation(Kind):
    """⟨z(since) z(t)⟩ at a site, for t ≥ since."""

    since: float
    site: int = EACH_SITE

    def formula(self, process: Process) -> Formula:
        """With z(since) = z₀ + Σ (z_a − z₀)·[state a], the first state needs no evolution of its own."""
        values, terms = process.model.values, []
        for state, value in enumerate(values):
            tilt = Tilt(earlier=Pin(self.site, state), since=self.since) if state else Tilt()
            factor = value - values[0] if state else value
            terms += [(factor * z, Source(tilt, Probe(pins=(Pin(self.site, now),)))) for now, z in enumerate(values)]
        return WeightedSums([term for term in terms if term[0]] or terms[:1])

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return product_bounds(process)

    def defined_at(self, t: float) -> bool:
        return t >= self.since


@dataclass(frozen=True, eq=False)
class Survival(Kind):
    """The probability that the event has not happened by t, the start included."""

    until: Event

    def formula(self, process: Process) -> Formula:
        return WeightedSums([(1.0, Source(Tilt(until=self.until), Probe()))])

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return 0.0, 1.0


def _site(keys: Keys) -> int:
    return keys.site() if "site" in keys else EACH_SITE


job_kind("autocorrelation", "since site", lambda keys: Autocorrelation(keys.time("since"), _site(keys)))
job_kind("persistence", "site", lambda keys: Survival(SiteChanges(_site(keys))))
job_kind("survival", "until", lambda keys: Survival(keys.until()))
