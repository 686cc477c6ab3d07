"""The tilted generator of the paths to which an event has not happened, applied to vectors without being a matrix."""

import math
from functools import cached_property

import numpy as np

from hpcstoch.exact.enumeration import layouts
from hpcstoch.exact.enumeration.jumps import Jumps
from hpcstoch.exact.kernels import propagate
from hpcstoch.exact.spaces.product import ProductSpace
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.quantities import Count, SiteChanges
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.operators.terms import Coefficients, Generator

_WORTH_BALANCING = 8.0  # a bound on the growth rate this many times the fastest escape is worth some products to lower
_BALANCING_SWEEPS = 60  # each spreads a tilt over about one more jump
_LEAST_ENTRY = 1e-280


class Operator:
    """A series is a quantity with its Taylor coefficients in δ, for the tilt s − δ; its first axis is the order."""

    def __init__(self, space: Space, tilt: PathWeight, transposed: bool = False) -> None:
        self.space = space
        self.process = space.process
        self.tilt = tilt
        self.transposed = transposed
        self.alive = ~space.meets(tilt.until)
        self.s = complex(tilt.s) if tilt.s.imag else float(tilt.s.real)
        self._last_norm: dict[bytes, tuple[float, float]] = {}

    @cached_property
    def jumps(self) -> Jumps:
        return Jumps(self.space, self.tilt.quantity, self.tilt.until)

    @cached_property
    def generator(self) -> Coefficients:
        if isinstance(self.space, ProductSpace):
            return Generator(self.process.lattice, self.process.model, self.tilt.quantity)
        return self.jumps.generator

    @cached_property
    def layout(self) -> tuple:
        if not (isinstance(self.space, ProductSpace) and isinstance(self.generator, Generator)):
            return layouts.of_jumps(self.jumps, self.transposed)
        terms = self.generator.terms
        if isinstance(until := self.tilt.until, SiteChanges):  # such a jump leaves a configuration and arrives nowhere
            terms = [t for t in terms if not any(np.equal(t.sites, until.site) & np.not_equal(t.change, 0))]
        return layouts.of_terms(self.space, terms, self.alive, self.transposed)

    def coefficients(self, times: np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        """Their series at each time, (times, orders, coefficients). It ends early where L is linear in s."""
        generator = self.generator
        levels = generator.basis.levels(times)
        slopes = generator.basis.work_slopes(generator.quantity, times)
        if not order:
            return generator.coefficients_at(levels, slopes, s)[:, None]
        orders = range(1 + (order if isinstance(generator.quantity, Count) else min(order, 1)))
        series = [generator.coefficients_at(levels, slopes, s, n) * ((-1) ** n / math.factorial(n)) for n in orders]
        return np.stack(series, axis=1)

    def tables(self, coefficients: np.ndarray) -> np.ndarray:
        """The series of L, in the form that the kernels take, from a series of coefficients."""
        return propagate.tabulate(self.layout, coefficients)

    def multiply(self, table: np.ndarray, q: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """(L + shift)·q."""
        out = np.empty_like(q)
        propagate.multiply(self.layout, table[None], np.array([shift]), 1.0, q[None], out[None])
        return out

    def diagonal(self, coefficients: np.ndarray) -> np.ndarray:
        staying = coefficients.copy()
        staying[self.generator.channels : 2 * self.generator.channels] = 0
        return self.multiply(self.tables(staying[None])[0], self.alive.astype(coefficients.dtype))

    def shift_and_norm(self, coefficients: np.ndarray) -> tuple[float, float]:
        """The least shift that leaves L no negative entry, and a bound on the growth rate of the shifted L.

        For any positive v that is the greatest entry of L·v/v. With v = 1 it is as large as the most strongly tilted
        jump, though that may have to wait for untilted ones. Then v is moved towards the leading eigenvector.
        """
        key = coefficients.tobytes()
        if key not in self._last_norm:
            shift = -float(self.diagonal(coefficients)[self.alive].min())
            table = self.tables(coefficients[None])[0]
            vector = np.ones(len(self.alive))
            ratios = self.multiply(table, self.alive * vector, shift)
            norm = float(ratios.max())
            for _ in range(_BALANCING_SWEEPS):
                if not 0 < _WORTH_BALANCING * shift < norm < math.inf:
                    break
                vector *= np.sqrt(ratios + shift)
                vector = np.maximum(vector / vector.max(), _LEAST_ENTRY)
                ratios = self.multiply(table, self.alive * vector, shift) / vector
                norm = min(norm, float(ratios.max()))
                if norm < 2 * np.exp(np.log(ratios + shift).mean()):  # the tilt does speed everything up
                    break
            self._last_norm = {key: (shift, norm)}
        return self._last_norm[key]


class JumpOperator(Operator):
    """That of some given jumps, at s = 0."""

    def __init__(self, jumps: Jumps) -> None:
        super().__init__(jumps.space, PathWeight())
        self.jumps = jumps
        self.generator = jumps.generator
        self.alive = jumps.alive
        self.layout = layouts.of_jumps(jumps, transposed=False)

    def coefficients(self, times: np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        return np.stack([self.jumps.coefficients(times, s, n) for n in range(order + 1)], axis=1)
