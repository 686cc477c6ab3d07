"""A model as data: states per site, local jumps with their rates, and an optional energy.

Everywhere below a state is its index into `Model.states`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Places
from hpcstoch.model.refusals import InputError

ACTIVITY = "activity"  # the count that every jump raises by one
# Unless a model declares counts of these names, each jump adds its ΔE to one, and ln(rate/rate back) to the other.
HEAT, ENTROPY = "heat", "entropy"
COLDEST = 1e120  # β at zero temperature: any ΔE that a job can give is frozen out, and β·ΔE and β² stay finite


@dataclass(frozen=True, eq=False)
class Jump(Content):
    """At each place, the states `before` become the states `after` at this rate."""

    name: str
    places: Places
    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: Parameter
    counts: tuple[tuple[str, float], ...] = ()  # (name, what one jump adds)

    def increment(self, count: str) -> float:
        return 1.0 if count == ACTIVITY else dict(self.counts).get(count, 0.0)


@dataclass(frozen=True, eq=False)
class Thermal(Content):
    """Every site changes to each other state at `rate` times the acceptance of the change in energy."""

    rate: float
    dynamics: Literal["glauber", "metropolis"] = "glauber"

    def increment(self, count: str) -> float:
        return float(count == ACTIVITY)

    def rates(self, beta_delta: np.ndarray) -> np.ndarray:
        """h / (1 + e^{βΔE}), or h·min(1, e^{−βΔE})."""
        uphill = np.logaddexp(0.0, beta_delta) if self.dynamics == "glauber" else np.maximum(beta_delta, 0.0)
        return self.rate * np.exp(-uphill)


@dataclass(frozen=True, eq=False)
class EnergyTerm(Content):
    """Σ strength(t)·table[z] over all sites if the table has shape (d,), over all edges if it has shape (d, d)."""

    table: np.ndarray
    strength: Parameter

    @property
    def places(self) -> Places:
        return Places(self.table.ndim)


@dataclass(frozen=True, eq=False)
class Bath(Content):
    """A β that is driven, differs between sites or is infinite. Each site's thermal moves use its own."""

    parameter: Parameter  # of sites
    is_temperature: bool = False  # the parameter is 1/β

    @property
    def key(self) -> str:
        return "model.temperature" if self.is_temperature else "model.beta"

    def betas(self, values: np.ndarray) -> np.ndarray:
        """β, from values of the parameter."""
        return 1 / np.maximum(values, 1 / COLDEST) if self.is_temperature else np.maximum(values, 0.0)


@dataclass(frozen=True, eq=False)
class Model(Content):
    states: tuple[int | str, ...]  # the labels that users write
    values: tuple[float, ...]  # z of each state; M = Σ z
    jumps: tuple[Jump, ...] = ()
    thermal: Thermal | None = None
    energy: tuple[EnergyTerm, ...] = ()
    beta: float | Bath = 1.0
    counts: tuple[str, ...] = ()  # names of the counts besides ACTIVITY

    @property
    def d(self) -> int:
        return len(self.states)

    @property
    def parameters(self) -> list[Parameter]:
        bath = [self.beta.parameter] if isinstance(self.beta, Bath) else []
        return [jump.rate for jump in self.jumps] + [term.strength for term in self.energy] + bath

    @property
    def fixed_beta(self) -> float:
        """β, for what has a meaning only if that is one finite number."""
        if isinstance(self.beta, Bath):
            raise InputError(self.beta.key, "must be one constant above zero temperature for what this job asks")
        return self.beta

    def betas(self, t: ArrayLike, before: bool = False) -> np.ndarray:
        """Each site's β at t, or just before; shape (*t.shape, 1 or sites)."""
        if isinstance(self.beta, Bath):
            return self.beta.betas(self.beta.parameter(t, before))
        return np.full((*np.shape(t), 1), self.beta)

    def beta_range(self) -> tuple[float, float]:
        """The least and the greatest β of any site at any time."""
        if not isinstance(self.beta, Bath):
            return self.beta, self.beta
        betas = self.beta.betas(np.array(self.beta.parameter.bounds()))
        return float(betas.min()), float(betas.max())

    @property
    def freezes(self) -> bool:
        """Whether some site is at zero temperature at some time."""
        return self.beta_range()[1] > COLDEST / 2

    @property
    def curves(self) -> list[Curve]:
        """The distinct curves that drive the model."""
        return list(dict.fromkeys(p.curve for p in self.parameters if p.curve is not None))

    @property
    def uniform(self) -> bool:
        return all(parameter.uniform for parameter in self.parameters)

    def breaks(self) -> np.ndarray:
        """The times, from 0, between which every parameter is smooth and monotonic; after the last, constant."""
        return np.unique(np.concatenate([[0.0], *(curve.times for curve in self.curves)]))

    def energy_tables(self, t: float, before: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The energy at t, or just before: of sites, (1 or sites, d), and of edges, (1 or edges, d, d)."""
        tables = [np.zeros((1, self.d)), np.zeros((1, self.d, self.d))]
        for term in self.energy:
            index = term.table.ndim - 1
            tables[index] = tables[index] + np.multiply.outer(term.strength(t, before), term.table)
        return tables[0], tables[1]

    def held(self, t: float, before: bool = False) -> "Model":
        """The undriven model with the parameters that this one has at t, or just before."""
        return self.mapped(lambda parameter: Parameter.constant(parameter(t, before)))

    def mapped(self, change: Callable[[Parameter], Parameter]) -> "Model":
        """The model with each of its parameters changed."""
        beta = self.beta
        return replace(
            self,
            jumps=tuple(replace(jump, rate=change(jump.rate)) for jump in self.jumps),
            energy=tuple(replace(term, strength=change(term.strength)) for term in self.energy),
            beta=replace(beta, parameter=change(beta.parameter)) if isinstance(beta, Bath) else beta,
        )
