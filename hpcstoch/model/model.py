"""A model as data: the states of a site, local rules, and an energy with its temperature."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import SITES
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.quantities import ENERGY, MAGNETIZATION, Quantity
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import Rule

MOST_STATES = 32  # of a site, unless they are occupation numbers
COLDEST = 1e120  # β at zero temperature: any ΔE that a job can give is frozen out, and β·ΔE and β² stay finite


@dataclass(frozen=True, eq=False)
class Bath(Content):
    """A β that is driven, differs between sites or is infinite."""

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
    """Everywhere a state is its index into `states`.

    If `unbounded`, a state is an occupation number of any size instead, and `states` lists only the first two. Each
    species then has sites of its own: site × len(species) + its number, on the stacked lattice.
    """

    states: tuple[int | str, ...]  # the labels that users write
    values: tuple[float, ...]  # z of each state; M = Σ z
    rules: tuple[Rule, ...] = ()
    energy: LocalSum = LocalSum()  # noqa: RUF009  (it is frozen)
    beta: float | Bath = 1.0
    counts: tuple[str, ...] = ()  # names of the counts besides ACTIVITY
    species: tuple[str, ...] = ()
    unbounded: bool = False
    # If given, the drives' course from 0 to this time repeats for ever. The curves hold whole periods of it, as many
    # as the record times need, so only limits of long times and passages have to know.
    period: float | None = None

    @property
    def d(self) -> int:
        return len(self.states)

    def local_sum(self, quantity: Quantity | None) -> LocalSum | None:
        """A quantity as a sum over places, or None if it is not one."""
        if quantity == MAGNETIZATION:
            return LocalSum((Term.of(self.values),))
        if quantity == ENERGY:
            return self.energy
        return quantity if isinstance(quantity, LocalSum) else None

    @cached_property
    def balanced(self) -> bool:
        """Whether the rules' form shows detailed balance with the energy, at any one β and at all times.

        Each then has an acceptance, no force, and a twin that undoes it at the same rate under the same constraint.
        """

        def described(rule: Rule, way: int) -> tuple[object, ...]:
            constraint = tuple(each.digest for each in rule.neighbours)
            return rule.places.digest, rule.rate.digest, rule.acceptance, constraint, *(rule.before, rule.after)[::way]

        if any(rule.acceptance is None or rule.force is not None or rule.propensities for rule in self.rules):
            return False
        return sorted(described(rule, 1) for rule in self.rules) == sorted(described(rule, -1) for rule in self.rules)

    @cached_property
    def mixes_freely(self) -> bool:
        """Whether every site can always change to each other state by itself, but for the cost in energy."""
        free = {
            (rule.before, rule.after)
            for rule in self.rules
            if rule.places == SITES and not rule.neighbours and not rule.propensities
            if rule.rate.bounds()[0].min() > 0
        }
        return len(free) == self.d * (self.d - 1)

    @property
    def conserves_numbers(self) -> bool:
        """Whether no jump changes how many sites are in each state."""
        swaps = (sorted(rule.before) == sorted(rule.after) and not rule.propensities for rule in self.rules)
        return not self.unbounded and all(swaps)

    @cached_property
    def parameters(self) -> list[Parameter]:
        bath = [self.beta.parameter] if isinstance(self.beta, Bath) else []
        of_rules = {id(parameter): parameter for rule in self.rules for parameter in rule.parameters}
        return [*of_rules.values(), *(term.strength for term in self.energy), *bath]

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
        return list(dict.fromkeys(curve for parameter in self.parameters for curve in parameter.curves))

    @property
    def uniform(self) -> bool:
        return all(parameter.uniform for parameter in self.parameters)

    def breaks(self) -> np.ndarray:
        """The times, from 0, between which every curve is smooth and monotonic; after the last, constant."""
        return np.unique(np.concatenate([[0.0], *(curve.times for curve in self.curves)]))

    def energy_tables(self, t: float, before: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The `pair_tables` of an energy that lies on sites and edges."""
        return self.energy.pair_tables(self.d, t, before)

    def held(self, t: float, before: bool = False) -> "Model":
        """The undriven model with the parameters that this one has at t, or just before."""
        return replace(self.mapped(lambda parameter: Parameter.constant(parameter(t, before))), period=None)

    def mapped(self, change: Callable[[Parameter], Parameter]) -> "Model":
        """The model with each of its parameters changed."""
        beta = self.beta
        rules = (replace(rule, rate=change(rule.rate), force=rule.force and change(rule.force)) for rule in self.rules)
        return replace(
            self,
            rules=tuple(rules),
            energy=self.energy.mapped(change),
            beta=replace(beta, parameter=change(beta.parameter)) if isinstance(beta, Bath) else beta,
        )
