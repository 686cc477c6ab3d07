"""A stochastic process: a model on a lattice, and its start."""

from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Model


@dataclass(frozen=True, eq=False)
class Gibbs(Content):
    """Equilibrium for the energy just before t = 0, at this inverse temperature (None: the model's own)."""

    beta: float | None = None


@dataclass(frozen=True, eq=False)
class Product(Content):
    """Independent sites."""

    probabilities: np.ndarray  # (1 or sites, d)


@dataclass(frozen=True, eq=False)
class Stationary(Content):
    """Where `origin` ends up under the parameters just before t = 0. If there is one steady state, any origin does."""

    origin: Product


Start = Gibbs | Product | Stationary


@dataclass(frozen=True, eq=False)
class Process(Content):
    lattice: Lattice
    model: Model
    start: Start

    @property
    def starts_in_equilibrium(self) -> bool:
        if not isinstance(self.start, Gibbs):
            return False
        return self.start.beta is None or bool((self.model.betas(0.0, before=True) == self.start.beta).all())

    @property
    def uniform(self) -> bool:
        """No parameter varies from place to place, so the same model and start fit a lattice of another size."""
        start = self.start.origin if isinstance(self.start, Stationary) else self.start
        return self.model.uniform and (isinstance(start, Gibbs) or len(start.probabilities) == 1)

    def prelude(self) -> "Process":
        """The undriven process whose long-time limit a stationary start is."""
        assert isinstance(self.start, Stationary)
        return Process(self.lattice, self.model.held(0.0, before=True), self.start.origin)

    def start_log_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """ln P(z, 0) up to a constant: of sites, (1 or sites, d), and of edges, (1 or edges, d, d). May hold −inf."""
        assert not isinstance(self.start, Stationary), "a stationary start has no closed form; evolve its prelude"
        if isinstance(self.start, Product):
            with np.errstate(divide="ignore"):
                return np.log(self.start.probabilities), np.zeros((1, self.model.d, self.model.d))
        beta = self.model.betas(0.0, before=True)[0] if self.start.beta is None else self.start.beta
        sites, edges = self.model.energy_tables(0.0, before=True)
        return -beta * sites, -beta * edges

    def work_bounds(self, t: float) -> tuple[float, float]:
        """No path does less work by time t than the first, or more than the second."""
        low = high = 0.0
        for term in self.model.energy:
            curve = term.strength.curve
            if curve is None:
                continue
            levels = np.append(curve.extremes()[: 2 * np.searchsorted(curve.times, t, side="right")], curve(t))
            rise, fall = np.diff(levels).clip(min=0).sum(), -np.diff(levels).clip(max=0).sum()
            slopes = np.multiply.outer(term.strength.amplitude, term.table.ravel())
            places = term.places.count(self.lattice)
            least, most = places * slopes.min(axis=1).mean(), places * slopes.max(axis=1).mean()
            low += rise * least - fall * most
            high += rise * most - fall * least
        return low, high

    def work_range(self, t: float) -> float:
        """The distance between those bounds, per site."""
        process = replace(self, lattice=Lattice("chain", (3,), periodic=True)) if self.lattice.infinite else self
        low, high = process.work_bounds(t)
        return (high - low) / process.lattice.size
