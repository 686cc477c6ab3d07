"""Everything that is driven, as a multiple of a few functions of time.

The levels are 1 and the value of each of the model's curves. Every rate of a rule, every energy and the bath's
parameter is linear in them, so tables are built once and only a short vector changes with time.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hpcstoch.model.drive import Parameter
from hpcstoch.model.model import COLDEST, Bath, Model
from hpcstoch.model.quantities import Quantity, Work


class Basis:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.curves = model.curves
        self.size = 1 + len(self.curves)
        self.level_of = {curve: level for level, curve in enumerate(self.curves, 1)}

    def levels(self, times: ArrayLike, before: bool = False) -> np.ndarray:
        """At each time, or just before it; shape (*times.shape, size)."""
        return np.stack([np.ones(np.shape(times)), *(curve(times, before) for curve in self.curves)], axis=-1)

    def slopes(self, times: ArrayLike) -> np.ndarray:
        """The time derivatives of the levels, sudden jumps left out."""
        return np.stack([np.zeros(np.shape(times)), *(curve.slope(times) for curve in self.curves)], axis=-1)

    def linear(self, parameter: Parameter) -> np.ndarray:
        """A parameter as multiples of the levels, shape (1 or places, size)."""
        parts = np.zeros((len(parameter.base), self.size))
        parts[:, 0] = parameter.base
        for drive in parameter.drives:
            parts[:, self.level_of[drive.curve]] += drive.amplitude
        return parts

    @cached_property
    def energy(self) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies each level in E: on sites, (size, 1 or sites, d), and on edges, (size, 1 or edges, d, d).

        The energy must lie `on_sites_and_edges`.
        """
        assert self.model.energy.on_sites_and_edges
        d = self.model.d
        tables = [np.zeros((self.size, 1, d)), np.zeros((self.size, 1, d, d))]
        for term in self.model.energy:
            index = term.table.ndim - 1
            tables[index] = tables[index] + np.multiply.outer(self.linear(term.strength).T, term.table)
        return tables[0], tables[1]

    @cached_property
    def bath(self) -> np.ndarray:
        """Each site's β or temperature as multiples of the levels, (1 or sites, size). `betas` converts its values."""
        beta = self.model.beta
        return self.linear(beta.parameter if isinstance(beta, Bath) else Parameter.constant(beta))

    def betas(self, bath: np.ndarray) -> np.ndarray:
        return self.model.beta.betas(bath) if isinstance(self.model.beta, Bath) else bath

    def beta_derivatives(self, bath: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of `betas` by the bath's parameter."""
        if isinstance(self.model.beta, Bath) and self.model.beta.is_temperature:
            beta = self.betas(bath) * (self.betas(bath) < COLDEST / 2)
            return -(beta**2), 2 * beta**3
        return np.ones_like(bath), np.zeros_like(bath)

    def work_levels(self, quantity: Quantity | None, times: ArrayLike, before: bool = False) -> np.ndarray:
        """The u(t) for which a work is ∫ energy·du: the levels, or β times them. Zero for any other quantity."""
        if not isinstance(quantity, Work):
            return np.zeros((*np.shape(times), self.size))
        levels = self.levels(times, before)
        return levels * self.betas(levels @ self.bath[0])[..., None] if quantity.reduced else levels

    def work_slopes(self, quantity: Quantity | None, times: ArrayLike) -> np.ndarray:
        """du/dt, sudden jumps left out."""
        if not isinstance(quantity, Work):
            return np.zeros((*np.shape(times), self.size))
        slopes = self.slopes(times)
        if not quantity.reduced:
            return slopes
        levels, bath = self.levels(times), self.bath[0, :, None]
        return self.betas(levels @ bath) * slopes + levels * (slopes @ bath) * self.beta_derivatives(levels @ bath)[0]

    def is_constant(self, start: float, end: float) -> bool:
        """Whether nothing is driven between two times with no break of the model between them."""
        return not self.slopes((start + end) / 2).any()
