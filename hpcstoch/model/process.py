"""A stochastic process: a model on a lattice, and its start.

A start with `numbers` is conditioned on having so many sites in each state.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Model


@dataclass(frozen=True, eq=False)
class Gibbs(Content):
    """Equilibrium for the energy just before t = 0, at this inverse temperature (None: the model's own)."""

    beta: float | None = None
    numbers: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class Product(Content):
    """Independent sites."""

    probabilities: np.ndarray  # (1 or sites, d)
    numbers: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class Occupied(Content):
    """One configuration of occupation numbers, for an unbounded model."""

    occupations: np.ndarray  # (1 or sites,)

    numbers = None


@dataclass(frozen=True, eq=False)
class Stationary(Content):
    """Where `origin` ends up under the parameters just before t = 0. If there is one steady state, any origin does."""

    origin: Product | Occupied

    @property
    def numbers(self) -> tuple[int, ...] | None:
        """The origin's, which the rules conserve."""
        return self.origin.numbers


Start = Gibbs | Product | Occupied | Stationary


@dataclass(frozen=True, eq=False)
class Process(Content):
    lattice: Lattice
    model: Model
    start: Start

    @property
    def starts_in_equilibrium(self) -> bool:
        """Whether the start is the Gibbs distribution over all configurations, at the model's own β."""
        if not isinstance(self.start, Gibbs) or self.start.numbers is not None:
            return False
        return self.start.beta is None or bool((self.model.betas(0.0, before=True) == self.start.beta).all())

    @property
    def uniform(self) -> bool:
        """No parameter varies from place to place, so the same model and start fit a lattice of another size."""
        start = self.start.origin if isinstance(self.start, Stationary) else self.start
        if start.numbers is not None or not (self.model.uniform and self.model.energy.uniform):
            return False
        if isinstance(start, Gibbs):
            return True
        return len(start.probabilities if isinstance(start, Product) else start.occupations) == 1

    def prelude(self) -> "Process":
        """The undriven process whose long-time limit a stationary start is."""
        assert isinstance(self.start, Stationary)
        return Process(self.lattice, self.model.held(0.0, before=True), self.start.origin)

    def start_energy(self) -> LocalSum:
        """βE of a Gibbs start: P(z, 0) is proportional to e to the minus this, among the z that have its numbers."""
        assert isinstance(self.start, Gibbs)
        beta = self.model.betas(0.0, before=True)[0] if self.start.beta is None else self.start.beta
        return self.model.energy.mapped(lambda strength: Parameter.constant(beta * strength(0.0, before=True)))

    def start_log_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """ln P(z, 0) up to a constant: of sites, (1 or sites, d), and of edges, (1 or edges, d, d). May hold −inf.

        It is for a product, or an energy on sites and edges, and knows nothing of `numbers`.
        """
        if isinstance(self.start, Product):
            with np.errstate(divide="ignore"):
                return np.log(self.start.probabilities), np.zeros((1, self.model.d, self.model.d))
        sites, edges = self.start_energy().pair_tables(self.model.d, 0.0)
        return -sites, -edges

    def work_bounds(self, t: float) -> tuple[float, float]:
        """No path does less work by time t than the first, or more than the second."""
        low = high = 0.0
        for term in self.model.energy:
            places = term.places.count(self.lattice)
            for drive in term.strength.drives:
                curve = drive.curve
                levels = np.append(curve.extremes()[: 2 * np.searchsorted(curve.times, t, side="right")], curve(t))
                rise = np.diff(levels).clip(min=0).sum()
                fall = -np.diff(levels).clip(max=0).sum()
                slopes = np.multiply.outer(drive.amplitude, [term.table.min(), term.table.max()])
                least = places * slopes.min(axis=1).mean()
                most = places * slopes.max(axis=1).mean()
                low += rise * least - fall * most
                high += rise * most - fall * least
        return low, high

    def work_range(self, t: float) -> float:
        """The distance between those bounds, per site."""
        process = self.finite()
        low, high = process.work_bounds(t)
        return (high - low) / process.lattice.size

    def finite(self) -> "Process":
        """Itself, or a ring that has per site whatever sums over places the infinite chain has."""
        return replace(self, lattice=Lattice.chain(12, periodic=True)) if self.lattice.infinite else self
