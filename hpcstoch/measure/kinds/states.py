"""Means of the configuration at the record time."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.measure.formula import Formula
from hpcstoch.measure.observable import Keys, Kind, job_kind
from hpcstoch.measure.ranges import extremes, known_mean
from hpcstoch.measure.readouts import AlongEdges, AlongSites, Chance, FromSite, InTheBulk, MeanOfM
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Pin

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
        if lattice.infinite and self.site is None:
            return InTheBulk(values, 0, [1], [0])
        if lattice.infinite and self.site is not None:
            others = range(self.site, self.site + _BULK_DISTANCE + 1)
            return InTheBulk(values, self.site, others, others)
        return AlongEdges(values, lattice.count(2)) if self.site is None else FromSite(values, self.site, lattice.size)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return product_bounds(process)


def product_bounds(process: Process) -> tuple[float, float]:
    """The range of z z′."""
    products = np.outer(process.model.values, process.model.values)
    return products.min(), products.max()


def _energy(keys: Keys) -> Energy:
    keys.work()  # refuses a model without an energy
    return Energy(keys.given())


job_kind("magnetization", "given", lambda keys: Magnetization(keys.given()))
job_kind("energy", "given", _energy)
job_kind("probability", "site state given", lambda keys: Probability(Pin(keys.site(), keys.state()), keys.given()))
job_kind("profile", "state given", lambda keys: Profile(keys.state() if "state" in keys else None, keys.given()))
job_kind("correlation", "site", lambda keys: Correlation(keys.site() if "site" in keys else None))
