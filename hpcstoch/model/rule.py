"""A local change, at a rate that is an amplitude × a constraint × an acceptance."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Lattice, Places

ACTIVITY = "activity"  # the count that every jump raises by one
# Unless a model declares counts of these names, each jump adds its ΔE to one, and ln(rate/rate back) to the other.
HEAT = "heat"
ENTROPY = "entropy"

MOST_SITES = 64  # of one place

Acceptance = Literal["glauber", "metropolis"]


def accepted(acceptance: Acceptance, uphill: np.ndarray) -> np.ndarray:
    """1/(1 + e^x) or min(1, e^−x), for x = β(ΔE − force)."""
    return np.exp(-(np.logaddexp(0.0, uphill) if acceptance == "glauber" else np.maximum(uphill, 0.0)))


@dataclass(frozen=True, eq=False)
class Neighbours(Content):
    """factors[n], where n sites next to the place are in one of `states`. The last factor serves for larger n.

    The place's own sites never count. With `around`, only the neighbours of its sites at those positions do.
    """

    states: tuple[int, ...]
    factors: tuple[float, ...]
    around: tuple[int, ...] | None = None

    def __call__(self, n: np.ndarray) -> np.ndarray:
        return np.array(self.factors)[np.minimum(n, len(self.factors) - 1)]

    def sites(self, lattice: Lattice, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a place's number and a site that counts for it, in order of the places."""
        centres = places if self.around is None else places[:, self.around]
        row, site = lattice.neighbours[centres.ravel()].nonzero()
        pairs = np.unique(row.astype(np.int64) // centres.shape[1] * lattice.size + site)
        place, site = np.divmod(pairs, lattice.size)
        outside = (places[place] != site[:, None]).all(axis=1)
        return place[outside], site[outside]


@dataclass(frozen=True, eq=False)
class Propensity(Content):
    """How a rate depends on one occupation number n: the ways to choose `order` of them, or else factors[n].

    The last factor serves for larger n. With a `power`, Hill's factor 1/(1 + (n/threshold)^−power) multiplies that.
    """

    order: int = 0
    factors: tuple[float, ...] = ()
    threshold: float = 1.0
    power: float = 0.0
    most: int | None = None  # under a cap, the largest n at which it is not 0
    second_power: float = 0.0  # of another Hill factor with the same threshold, as in the derivative by that

    def __call__(self, n: np.ndarray) -> np.ndarray:
        if self.factors:
            ways = np.array(self.factors)[np.minimum(n, len(self.factors) - 1)]
        else:
            ways = np.prod(n[..., None] - np.arange(self.order, dtype=float), axis=-1) / math.factorial(self.order)
        with np.errstate(divide="ignore", over="ignore"):
            hill = 1 / (1 + (n / self.threshold) ** -float(self.power)) if self.power else 1.0
        if self.second_power:
            hill = hill * self.second_factor(n)
        return np.where((n >= self.order) & (n <= (math.inf if self.most is None else self.most)), ways * hill, 0.0)

    @property
    def second_factor(self) -> "Propensity":
        return Propensity(threshold=self.threshold, power=self.second_power)


@dataclass(frozen=True, eq=False)
class Rule(Content):
    """At each place, the states `before` become the states `after`.

    With `propensities`, one for each site, the states are occupation numbers instead: the rule then takes `before` from
    any that are large enough, and adds `after`. Either way a jump adds `change` to the states.

    Its rate is the product of `rate`, its propensities, each factor of `neighbours`, and the acceptance of
    β(ΔE − force). Where β differs between sites, the bath's parameter is the mean over the sites that change.
    """

    name: str
    places: Places
    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: Parameter
    counts: tuple[tuple[str, float], ...] = ()  # (name, what one jump adds)
    acceptance: Acceptance | None = None
    force: Parameter | None = None
    neighbours: tuple[Neighbours, ...] = ()
    propensities: tuple[Propensity, ...] = ()

    @property
    def change(self) -> tuple[int, ...]:
        return tuple(new - old for old, new in zip(self.before, self.after, strict=True))

    @property
    def changed(self) -> list[int]:
        """The positions, within a place, of the sites that a jump changes."""
        return [position for position, step in enumerate(self.change) if step]

    @property
    def looks_around(self) -> bool:
        """Whether it names any site but one. An acceptance does not count: the energy says what that depends on."""
        return self.places.width > 1 or bool(self.neighbours)

    @property
    def parameters(self) -> list[Parameter]:
        return [self.rate] if self.force is None else [self.rate, self.force]

    def increment(self, count: str) -> float:
        return 1.0 if count == ACTIVITY else dict(self.counts).get(count, 0.0)

    def site_factors(self, d: int) -> np.ndarray:
        """What each of d states of each site of a place multiplies the rate by, (width, d). No jump leaves the d."""
        states = np.arange(d)
        if not self.propensities:
            return (states == np.array(self.before)[:, None]).astype(float)
        stays = states + np.array(self.change)[:, None] < d
        return np.array([propensity(states) for propensity in self.propensities]) * stays
