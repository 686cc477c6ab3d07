"""Means of the configuration at the record time, alone or with where the path has been before."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Event, Pin, SiteChanges
from hpcstoch.observables.evolution import EACH_SITE, Probe, Tilt
from hpcstoch.observables.formula import Formula, Source
from hpcstoch.observables.observable import Keys, Kind, job_kind
from hpcstoch.observables.ranges import extremes, known_mean
from hpcstoch.observables.readouts import AlongEdges, AlongSites, Chance, FromSite, InTheBulk, MeanOfM, WeightedSums

_BULK_DISTANCE = 16  # the farthest that the stand-ins of the infinite chain hold without growing beyond 200 sites


@dataclass(frozen=True, eq=False)
class Magnetization(Kind):
    """⟨M⟩."""

    given: Pin | None = None

    def formula(self, process: Process) -> Formula:
        return MeanOfM(self.given)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        mean = known_mean(process, None, t)
        return extremes(process, None, t) if mean is None or self.given else (mean, mean)


@dataclass(frozen=True, eq=False)
class Energy(Kind):
    """⟨E⟩, for the parameters at time t."""

    given: Pin | None = None

    def formula(self, process: Process) -> Formula:
        return MeanOfM(self.given, energy=True)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        tables = [table.reshape(len(table), -1) for table in process.model.energy_tables(t)]
        places = np.array([process.lattice.count(1), process.lattice.count(2)], float)
        low, high = (places @ [end(table, axis=1).mean() for table in tables] for end in (np.min, np.max))
        return float(low), float(high)


@dataclass(frozen=True, eq=False)
class Probability(Kind):
    event: Pin
    given: Pin | None = None

    def formula(self, process: Process) -> Formula:
        return Chance(self.event, self.given)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return 0.0, 1.0


@dataclass(frozen=True, eq=False)
class Profile(Kind):
    """⟨z⟩ at each site, or the probability of `state` there; `at` is the site."""

    state: int | None = None
    given: Pin | None = None

    has_places = True

    def formula(self, process: Process) -> Formula:
        return AlongSites(self._weights(process), self.given, process.lattice.size)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return self._weights(process).min(), self._weights(process).max()

    def _weights(self, process: Process) -> np.ndarray:
        return np.array(process.model.values) if self.state is None else np.eye(process.model.d)[self.state]


@dataclass(frozen=True, eq=False)
class Correlation(Kind):
    """⟨z z′⟩ across each edge (`at` is the edge), or between `site` and each site (`at` is the latter).

    The infinite chain has one row for all edges, or else one for each of the next `_BULK_DISTANCE` sites too.
    """

    site: int | None = None

    has_places = True

    def formula(self, process: Process) -> Formula:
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

    def formula(self, process: Process) -> Formula:
        """With z(since) = z₀ + Σ (z_a − z₀)·[state a], the first state needs no evolution of its own."""
        values, terms = process.model.values, []
        for state, value in enumerate(values):
            tilt = Tilt(earlier=Pin(self.site, state), since=self.since) if state else Tilt()
            factor = value - values[0] if state else value
            terms += [(factor * z, Source(tilt, Probe(pins=(Pin(self.site, now),)))) for now, z in enumerate(values)]
        return WeightedSums([term for term in terms if term[0]] or terms[:1])

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return _product_bounds(process)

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


def _product_bounds(process: Process) -> tuple[float, float]:
    """The range of z z′."""
    products = np.outer(process.model.values, process.model.values)
    return products.min(), products.max()


def _site(keys: Keys, default: Any) -> Any:
    return keys.site() if "site" in keys else default


def _energy(keys: Keys) -> Energy:
    keys.work()  # refuses a model without an energy
    return Energy(keys.given())


job_kind("magnetization", "given", lambda keys: Magnetization(keys.given()))
job_kind("energy", "given", _energy)
job_kind("probability", "site state given", lambda keys: Probability(Pin(keys.site(), keys.state()), keys.given()))
job_kind("profile", "state given", lambda keys: Profile(keys.state() if "state" in keys else None, keys.given()))
job_kind("correlation", "site", lambda keys: Correlation(_site(keys, None)))
job_kind("autocorrelation", "since site", lambda keys: Autocorrelation(keys.time("since"), _site(keys, EACH_SITE)))
job_kind("persistence", "site", lambda keys: Survival(SiteChanges(_site(keys, EACH_SITE))))
job_kind("survival", "until", lambda keys: Survival(keys.until()))
