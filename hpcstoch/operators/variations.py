"""How the generator, a sudden jump and a Gibbs start change with the values through which a drive runs.

With Q evolved forwards and λ backwards, ∂S/∂value = ∫ λ·(∂L/∂value)·Q dt. Since L = Σ weight·coefficient, a solver only
has to measure the flows λ·weight·Q, one for each coefficient. The chain rule is here.
"""

import math
from functools import cached_property

import numpy as np

from hpcstoch.model.drive import Knots
from hpcstoch.model.process import Gibbs, Start
from hpcstoch.model.quantities import Integral, Work
from hpcstoch.operators.terms import Coefficients


class Variations:
    def __init__(self, generator: Coefficients, knots: tuple[Knots, ...]) -> None:
        self.generator, self.basis = generator, generator.basis
        self._directions = [direction for some in knots for direction in some.directions]
        self._level = np.array([self.basis.level_of[some.curve] for some in knots for _ in some.directions])
        self.size = len(self._directions)

    def directions(self, times: np.ndarray | float, before: bool = False) -> np.ndarray:
        """The change of its own level for a unit of each value, (*times.shape, values)."""
        return np.stack([direction(times, before) for direction in self._directions], axis=-1)

    def along(self, times: np.ndarray, s: float, flows: np.ndarray) -> np.ndarray:
        """The derivatives of Σ flows·coefficients(times, s) by the values; `flows` is (times, coefficients).

        No time may lie on a break of the model or on a kink.
        """
        generator, levels = self.generator, self.basis.levels(times)
        escapes, arrivals = flows[:, : generator.channels], flows[:, generator.channels : 2 * generator.channels]
        rates, increments = generator.rates(levels)
        by_level, by_slope = np.zeros_like(levels), np.zeros_like(levels)
        with np.errstate(over="ignore", invalid="ignore"):
            arrivals = np.where(arrivals == 0, 0.0, arrivals * np.exp(-s * increments))
            for level in np.unique(self._level).tolist():
                rate, increment = generator.rate_derivatives(levels, level)
                arriving = rate - s * rates * increment
                by_level[:, level] = (escapes * rate + np.where(arriving == 0, 0.0, arrivals * arriving)).sum(axis=1)
        if isinstance(generator.quantity, Work):
            by_slope = energies = -s * flows[:, -self.basis.size :]
            if generator.quantity.reduced:  # the coefficients are −s·d(β·levels)/dt
                bath, slopes = self.basis.bath[0], self.basis.slopes(times)
                beta, change = self.basis.betas(levels @ bath)[:, None], (slopes @ bath)[:, None]
                first, second = self.basis.beta_derivatives((levels @ bath)[:, None])
                energy, power = ((energies * part).sum(axis=1, keepdims=True) for part in (levels, slopes))
                by_slope = beta * energies + first * energy * bath
                by_level += first * change * energies + (first * power + second * change * energy) * bath
        slopes = np.stack([direction.slope(times) for direction in self._directions], axis=-1)
        return (by_level[:, self._level] * self.directions(times) + by_slope[:, self._level] * slopes).sum(axis=0)

    def at_rest(self, s: float, flows: np.ndarray) -> np.ndarray:
        """The same once all drives have ended, for flows (coefficients,). With those of the eigenvectors it is ∂θ."""
        return self.jacobian(s) @ flows

    def jacobian(self, s: float, order: int = 0) -> np.ndarray:
        """The derivatives of the final coefficients, or of their Taylor coefficients in δ for the tilt s − δ.

        The shape is (values, coefficients).
        """
        generator = self.generator
        end = float(generator.model.breaks()[-1])
        levels = self.basis.levels(end)
        rates, increments = generator.rates(levels)
        lower = increments ** (order - 1) / math.factorial(order - 1) if order else 0.0
        power = increments**order / math.factorial(order)
        by_level = np.zeros((self.basis.size, 2 * generator.channels + 1 + self.basis.size))
        for level in np.unique(self._level).tolist():
            rate, increment = generator.rate_derivatives(levels, level)
            arriving = rate * power + rates * increment * (lower - s * power)
            with np.errstate(over="ignore", invalid="ignore"):
                arriving = np.where(arriving == 0, 0.0, arriving * np.exp(-s * increments))
            by_level[level, : 2 * generator.channels] = np.append(rate * (order == 0), arriving)
            if isinstance(generator.quantity, Integral) and order < 2:
                by_level[level, level - self.basis.size] = (-s, 1.0)[order]
        return by_level[self._level] * self.directions(end)[:, None]

    def at_jump(self, t: float) -> np.ndarray:
        """The derivatives of the jump that `Basis.work_levels` make at t, (values, levels)."""
        quantity = self.generator.quantity
        if not isinstance(quantity, Work):
            return np.zeros((self.size, self.basis.size))
        return self.of_levels(t, False, quantity.reduced) - self.of_levels(t, True, quantity.reduced)

    def at_start(self, start: Start) -> np.ndarray:
        """The derivatives of u, where a Gibbs start is proportional to e^{−energy·u}; (values, levels)."""
        if not isinstance(start, Gibbs):
            return np.zeros((self.size, self.basis.size))
        return self.of_levels(0.0, True, start.beta is None) * (1.0 if start.beta is None else start.beta)

    def at_kink(self, t: float, s: float, flows: np.ndarray, margin: float) -> np.ndarray:
        """At T = 0 a rate steps where its ΔE passes 0, at a time that moves with the values: the derivatives from that.

        `flows` (coefficients,) are those at t, and the step lies within `margin` of it.
        """
        generator, channels = self.generator, self.generator.channels
        sides = np.array([t - margin, t + margin])
        steps = (-np.diff(generator.coefficients(sides, s), axis=0)[0] * flows)[: 2 * channels]
        crosses = np.prod(np.sign(generator.barriers(self.basis.levels(sides))), axis=0) < 0
        speeds = generator.barriers(self.basis.slopes(sides[:1]))[0]
        moved = generator.barriers(np.eye(self.basis.size))[self._level] * self.directions(t)[:, None]
        return -(moved[:, crosses] / speeds[crosses]) @ steps.reshape(2, -1).sum(axis=0)[crosses]

    @cached_property
    def _at_breaks(self) -> tuple[dict[float, int], list[np.ndarray]]:
        """Each break's number, and the directions at it and just before; found at once, as there may be many."""
        breaks = self.generator.model.breaks()
        return {t: n for n, t in enumerate(breaks.tolist())}, [self.directions(breaks, side) for side in (False, True)]

    def of_levels(self, t: np.ndarray | float, before: bool, reduced: bool) -> np.ndarray:
        """The derivatives of the levels, or of β times them, (*t.shape, values, levels)."""
        breaks, sides = self._at_breaks
        directions = sides[before][breaks[t]] if isinstance(t, float) and t in breaks else self.directions(t, before)
        moved = np.eye(self.basis.size)[self._level] * directions[..., None]
        if not reduced:
            return moved
        levels, bath = self.basis.levels(t, before)[..., None, :], self.basis.bath[0, :, None]
        first = self.basis.beta_derivatives(levels @ bath)[0]
        return self.basis.betas(levels @ bath) * moved + first * (moved @ bath) * levels
