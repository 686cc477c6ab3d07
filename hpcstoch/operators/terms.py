"""The tilted generator of any model, tabulated over the few sites that each of its terms sees.

Transitions that have the same rate and the same increment at all times share a channel. L(t) = Σ weight·coefficient(t),
where the weights are real and fixed, and time and the tilt enter through one vector of coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import Integral, Quantity, Work
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.channels import Channels
from hpcstoch.operators.transitions import tabulate


@dataclass(frozen=True)
class Term:
    """L[z, z − change] gains weight[z]·coefficient[slot[z]], where z are the states of `sites`.

    `weight` is 0 wherever z − change is not a configuration. A term with no change is diagonal.
    """

    sites: tuple[int, ...]
    change: tuple[int, ...]
    slot: np.ndarray  # (d,) * sites
    weight: np.ndarray  # (d,) * sites


class Coefficients:
    """All in the generator that depends on the time and on the tilt by a quantity X.

    They are, in order: each channel's rate (escape); the same times e^{−s·increment} (arrival); −s, for
    the constant part of an integrand; and −s times each of `Basis.work_slopes`, or of the levels for an integral.
    """

    def __init__(self, channels: Channels, quantity: Quantity | None) -> None:
        self.basis = channels.basis
        self.model = channels.basis.model
        self.quantity = quantity
        self.channels = len(channels.fixed)
        self._channels = channels

    def rates(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's rate, and what a jump through it adds to X, for levels (…, size); both (…, channels)."""
        return self._channels.rates(levels)

    def barriers(self, levels: np.ndarray) -> np.ndarray:
        """Each channel's ΔE − force, (…, channels); 0 without an acceptance."""
        return self._channels.barriers(levels)

    def rate_derivatives(self, levels: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `rates` by one of the levels. A sudden step of a rate at T = 0 is left out."""
        return self._channels.derivatives(levels, level)

    def coefficients(self, times: np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        """Those of L, or of its derivative of this order by s; shape (times, coefficients), real if s is."""
        return self.coefficients_at(self.basis.levels(times), self.basis.work_slopes(self.quantity, times), s, order)

    def coefficients_at(self, levels: np.ndarray, work_slopes: np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        """The same for any levels and slopes, each (times, size). Varying them gives the derivatives by a drive."""
        rates, increments = self.rates(levels)
        integrating = isinstance(self.quantity, Integral)
        accumulating = np.hstack([np.ones((len(levels), 1)), levels if integrating else work_slopes])
        accumulating = accumulating * (-s, -1.0, 0.0)[min(order, 2)]
        with np.errstate(over="ignore", invalid="ignore"):
            arrivals = np.where(rates == 0, 0.0, rates * np.exp(-s * increments) * (-increments) ** order)
        return np.hstack([rates * (order == 0), arrivals, accumulating])

    def kinks(self, end: float = np.inf, most: float = np.inf) -> np.ndarray | None:
        """The times before `end` at which a rate is not smooth, though the drive is; None if there are over `most`."""
        return self._channels.kinks(end, most)


class Generator(Coefficients):
    """The generator of Q(z, t) = ⟨e^{−sX}; z at t⟩ for a quantity X, between sudden jumps of the parameters."""

    def __init__(self, lattice: Lattice, model: Model, quantity: Quantity | None) -> None:
        self.lattice = lattice
        self.transitions, channels = tabulate(lattice, Basis(model), quantity)
        super().__init__(channels, quantity)

    @cached_property
    def terms(self) -> list[Term]:
        """L place by place: for each transition its arrival and its escape, and then −s·dX/dt."""
        terms = []
        for some in self.transitions:
            axes, still = tuple(range(1, some.channel.ndim)), (0,) * len(some.change)
            escape, possible = some.channel.clip(min=0), (some.channel >= 0).astype(float)
            arrival, arrives = np.roll(escape, some.change, axes) + self.channels, np.roll(possible, some.change, axes)
            for sites, pattern in zip(map(tuple, some.sites.tolist()), some.pattern.tolist(), strict=True):
                terms.append(Term(sites, some.change, arrival[pattern], arrives[pattern]))
                terms.append(Term(sites, still, escape[pattern], -possible[pattern]))
        return terms + list(self._accumulating_terms())

    def _accumulating_terms(self) -> Iterator[Term]:
        first = 2 * self.channels
        slots = [first + 1 + level for level in range(self.basis.size)]
        if isinstance(self.quantity, Integral):
            summed = self.model.local_sum(self.quantity.of)
            slots[0] = first
        else:
            summed = self.model.energy if isinstance(self.quantity, Work) else None
        constant_counts = not isinstance(self.quantity, Work) or self.quantity.reduced
        for term in summed or ():
            places = term.places.on(self.lattice)
            strengths = np.broadcast_to(self.basis.linear(term.strength), (len(places), self.basis.size))
            table = term.tabulated(self.model.d)
            for level in range(0 if constant_counts else 1, self.basis.size):
                slot = np.full(table.shape, slots[level])
                for sites, strength in zip(places.tolist(), strengths[:, level].tolist(), strict=True):
                    if strength:
                        yield Term(tuple(sites), (0,) * len(sites), slot, strength * table)
