"""The tilted generator of the paths to which an event has not happened, applied to vectors without being a matrix."""

import math
from functools import cached_property

import numpy as np

from hpcstoch.enumeration.configurations import meets
from hpcstoch.enumeration.layout import arrange
from hpcstoch.generator.terms import Generator
from hpcstoch.kernels.exact import propagate
from hpcstoch.measure.evolution import Tilt
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Count, SiteChanges


class Operator:
    """A series is a quantity with its Taylor coefficients in δ, for the tilt s − δ; its first axis is the order."""

    def __init__(self, process: Process, tilt: Tilt) -> None:
        self.process, self.tilt = process, tilt
        self.generator = Generator(process.lattice, process.model, tilt.quantity)
        self.alive = ~meets(process, tilt.until)

    @cached_property
    def layout(self) -> tuple:
        terms, until = self.generator.terms, self.tilt.until
        if isinstance(until, SiteChanges):  # such a jump leaves its configuration and arrives nowhere
            terms = [t for t in terms if not any(np.equal(t.sites, until.site) & np.not_equal(t.change, 0))]
        alive = np.empty(0, bool) if self.alive.all() else self.alive
        return tuple(arrange(terms, self.process.lattice.size, self.process.model.d, alive))

    def coefficients(self, times: np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        """Their series at each time, (times, orders, coefficients). It ends early where L is linear in s."""
        generator = self.generator
        levels, slopes = generator.basis.levels(times), generator.basis.work_slopes(generator.quantity, times)
        if not order:
            return generator.coefficients_at(levels, slopes, s)[:, None]
        orders = range(1 + (order if isinstance(generator.quantity, Count) else min(order, 1)))
        series = [generator.coefficients_at(levels, slopes, s, n) * ((-1) ** n / math.factorial(n)) for n in orders]
        return np.stack(series, axis=1)

    def empty_tables(self, coefficients: np.ndarray) -> np.ndarray:
        return np.empty((coefficients.shape[-2], len(self.layout[1]) - 1), coefficients.dtype)

    def tables(self, coefficients: np.ndarray) -> np.ndarray:
        """The series of L, in the form that the kernels take, from a series of coefficients."""
        tables = self.empty_tables(coefficients)
        for some, table in zip(coefficients, tables, strict=True):
            propagate.tabulate(self.layout, some, table)
        return tables

    def multiply(self, table: np.ndarray, q: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """(L + shift)·q."""
        out = np.empty_like(q)
        propagate.multiply(self.layout, table[None], np.array([shift]), q[None], out[None])
        return out

    def diagonal(self, coefficients: np.ndarray) -> np.ndarray:
        staying = coefficients.copy()
        staying[self.generator.channels : 2 * self.generator.channels] = 0
        return self.multiply(self.tables(staying[None])[0], self.alive.astype(coefficients.dtype))

    def shift_and_norm(self, coefficients: np.ndarray) -> tuple[float, float]:
        """The least shift that leaves L no negative entry, and the norm of the shifted L."""
        shift = -float(self.diagonal(coefficients)[self.alive].min())
        return shift, float(self.multiply(self.tables(coefficients[None])[0], self.alive.astype(float), shift).max())
