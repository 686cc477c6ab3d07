"""Means of the configuration at the record time, alone or with where the path has been before."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Condition, Event, Pin, SiteChanges
from hpcstoch.observables.conditional import conditioned
from hpcstoch.observables.evolution import EACH_SITE, Probe
from hpcstoch.observables.formula import Formula, Source
from hpcstoch.observables.observable import Keys, Kind, job_kind
from hpcstoch.observables.ranges import value_range
from hpcstoch.observables.readouts import AlongEdges, AlongSites, Chance, FromSite, InTheBulk, WeightedSums
from hpcstoch.operators.path_weight import PathWeight

_BULK_DISTANCE = 16  # the farthest that the stand-ins of the infinite chain hold without growing beyond 200 sites


@dataclass(frozen=True, eq=False)
class Probability(Kind):
    event: Pin
    given: Condition | None = None

    names_all_it_reads = True

    def formula(self, process: Process) -> Formula:
        return Chance(self.event, self.given)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return 0.0, 1.0


@dataclass(frozen=True, eq=False)
class Profile(Kind):
    """⟨z⟩ at each site, or the probability of `state` there; `at` is the site."""

    state: int | None = None
    given: Condition | None = None

    has_places = True

    def formula(self, process: Process) -> Formula:
        return AlongSites(self._weights(process), self.given, process.lattice.size)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return value_range(process) if self.state is None else (0.0, 1.0)

    def row_count(self, process: Process) -> int:
        return process.lattice.size

    def _weights(self, process: Process) -> np.ndarray:
        model = process.model
        return np.array(model.values) if self.state is None else (np.arange(model.d) == self.state).astype(float)


@dataclass(frozen=True, eq=False)
class Correlation(Kind):
    """⟨z z′⟩ across each edge (`at` is the edge), or between `site` and each site (`at` is the latter).

    The infinite chain has one row for all edges, or else one for each of the next `_BULK_DISTANCE` sites too.
    """

    site: int | None = None
    given: Condition | None = None

    has_places = True

    def row_count(self, process: Process) -> int:
        lattice = process.lattice
        return 1 if lattice.infinite else lattice.count(2) if self.site is None else lattice.size

    def formula(self, process: Process) -> Formula:
        return conditioned(self._plain_formula(process), self.given)

    def _plain_formula(self, process: Process) -> Formula:
        lattice, values = process.lattice, np.array(process.model.values)
        if (site := self.site) is None:
            return InTheBulk(values, 0, [1], [0]) if lattice.infinite else AlongEdges(values, lattice.count(2))
        others = range(site, site + _BULK_DISTANCE + 1)
        return InTheBulk(values, site, others, others) if lattice.infinite else FromSite(values, site, lattice.size)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return _product_bounds(process)


@dataclass(frozen=True, eq=False)
class Autocorrelation(Kind):
    """⟨z(since) z(t)⟩ at a site, for t ≥ since."""

    since: float
    site: int = EACH_SITE
    given: Condition | None = None

    def formula(self, process: Process) -> Formula:
        """With z(since) = z₀ + Σ (z_a − z₀)·[state a], the first state needs no evolution of its own."""
        values, terms = process.model.values, []
        for state, value in enumerate(values):
            tilt = PathWeight(inserted=((self.since, Pin(self.site, state)),)) if state else PathWeight()
            factor = value - values[0] if state else value
            terms += [(factor * z, Source(tilt, Probe(pins=(Pin(self.site, now),)))) for now, z in enumerate(values)]
        return conditioned(WeightedSums([term for term in terms if term[0]] or terms[:1]), self.given)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return _product_bounds(process)

    def defined_at(self, t: float) -> bool:
        return t >= self.since


@dataclass(frozen=True, eq=False)
class Survival(Kind):
    """The probability that the event has not happened by t, the start included."""

    until: Event
    given: Condition | None = None

    names_all_it_reads = True

    def formula(self, process: Process) -> Formula:
        return conditioned(WeightedSums([(1.0, Source(PathWeight(until=self.until), Probe()))]), self.given)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return 0.0, 1.0


def _product_bounds(process: Process) -> tuple[float, float]:
    """The range of z z′."""
    if process.model.unbounded:
        return value_range(process)
    products = np.outer(process.model.values, process.model.values)
    return products.min(), products.max()


def _site(keys: Keys, default: Any) -> Any:
    return keys.site() if "site" in keys else default


def _autocorrelation(keys: Keys) -> Autocorrelation:
    return Autocorrelation(keys.time("since"), _site(keys, EACH_SITE), keys.given())


job_kind("probability", "site state given", lambda keys: Probability(Pin(keys.site(), keys.state()), keys.given()))
job_kind("profile", "state given", lambda keys: Profile(keys.state() if "state" in keys else None, keys.given()))
job_kind("correlation", "site given", lambda keys: Correlation(_site(keys, None), keys.given()))
job_kind("autocorrelation", "since site given", _autocorrelation)
job_kind("persistence", "site given", lambda keys: Survival(SiteChanges(_site(keys, EACH_SITE)), keys.given()))
job_kind("survival", "until given", lambda keys: Survival(keys.event("until"), keys.given()))
