"""The answer to each question, from dense matrices over all configurations."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from hpcstoch.model.drive import Parameter
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.quantities import Count, Integral, LargestCluster, SiteChanges
from tests.enumeration import Enumeration
from tests.pairs.features import SEEN, TAU, WEIGHTS

ACTIVITY = Count("activity")
ORDER = LocalSum((Term.of([0, 1], Parameter.constant(WEIGHTS)),))


class Truth(Enumeration):
    """Each question is a method. It gives the rows' values; inf for a mean that is infinite."""

    def __init__(self, process):
        super().__init__(process)
        self.order, self.first = self.quantity(ORDER), self.start()

    def propagator(self, begin, end, matrix=None):
        matrix = matrix or self.generator
        size = len(matrix(begin))
        if not self.model.curves:
            return expm(matrix(begin) * (end - begin))

        def slope(t, state):
            return (matrix(min(t, np.nextafter(TAU, 0))) @ state.reshape(size, size)).ravel()

        path = solve_ivp(slope, (begin, end), np.eye(size).ravel(), "DOP853", rtol=1e-9, atol=1e-12)
        return path.y[:, -1].reshape(size, size)

    def last(self):
        return self.propagator(0, TAU) @ self.first

    def mean(self):
        return self.order @ self.last()

    def given(self):
        p = self.last() * (self.order >= 0)
        return (self.order - self.order @ p / p.sum()) ** 3 @ p / p.sum()

    def exp(self):
        return (self.propagator(0, TAU, lambda t: self.generator(t, Integral(ORDER), 0.4)) @ self.first).sum()

    def distribution(self):
        return self.last() @ (self.order == 1)

    def counting(self, t):
        """The generator of (P, ⟨count; z⟩)."""
        plain, counted = self.generators(t, ACTIVITY, 0.0, 1, None)
        return np.block([[plain, 0 * plain], [counted, plain]])

    def covariance(self):
        early = self.propagator(0, 0.5, self.counting) @ np.append(self.first, 0 * self.first)
        deviation = self.order - self.order @ early[: len(self.order)]
        return (self.propagator(0.5, TAU, self.counting) @ (early * np.tile(deviation, 2)))[len(self.order) :].sum()

    def waves(self):
        cell, shape = self.lattice.cell, self.lattice.shape
        x = np.linalg.solve(cell.vectors.T, self.lattice.positions.T).T / shape
        sums = self.values @ np.exp(2j * np.pi * x @ np.array(list(np.ndindex(shape))).T)
        return self.last() @ np.abs(sums) ** 2 / self.lattice.size

    def droplet(self):
        return self.quantity(LargestCluster(1)) @ self.last()

    def persistent(self):
        unchanged = (lambda t, site=site: self.generator(t, until=SiteChanges(site)) for site in range(4))
        return sum((self.propagator(0, TAU, matrix) @ self.first).sum() for matrix in unchanged)

    def seen(self, at_record_time):
        early, late = (np.take(one["likelihood"], self.states[:, one["site"]], mode="clip") for one in SEEN)
        recorded = self.propagator(0.5, 0.8) @ (early * (self.propagator(0, 0.5) @ self.first))
        return (late @ self.propagator(0.8, TAU) * recorded) @ at_record_time

    def likelihood(self):
        return self.seen(np.ones((len(self.order), 1)))

    def observed(self):
        both = self.seen(np.column_stack([self.order, np.ones(len(self.order))]))
        return both[0] / both[1]

    def survival(self):
        alive = self.order < 3
        return self.propagator(0, TAU, lambda t: self.generator(t) * alive) @ self.first @ alive

    def for_ever(self, matrix, state):
        """The state a long time after τ, and twice as long."""
        first = self.propagator(0, TAU, matrix)
        step = first if self.model.period else expm(matrix(TAU) * TAU)
        long = np.linalg.matrix_power(step, 2**10)
        return long @ first @ state, long @ long @ first @ state

    def passage(self):
        alive = self.order > -1

        def with_clock(t):
            return np.block([[self.generator(t) * alive, np.zeros((len(alive), 1))], [1.0 * alive, 0.0]])

        early, late = self.for_ever(with_clock, np.append(self.first, 0.0))
        return late[-1] if late[-1] - early[-1] < 1e-6 else np.inf

    def hitting(self):
        undecided = (self.order > -1) & (self.order < 3)
        return self.for_ever(lambda t: self.generator(t) * undecided, self.first)[1] @ (self.order >= 3)

    def current(self):
        early, late = self.for_ever(self.counting, np.append(self.first, 0 * self.first))
        return (late - early)[len(self.order) :].sum() / (2**10 * TAU)

    def scgf(self):
        def tilted(t):
            return self.generator(t, ACTIVITY, -0.3)

        step = self.propagator(0, TAU, tilted) if self.model.period else expm(tilted(TAU) * TAU)
        reached = np.linalg.matrix_power(self.generator(0.3) != 0, 20) @ (self.first > 1e-12) | (self.first > 1e-12)
        return np.log(np.abs(np.linalg.eigvals(step[np.ix_(reached, reached)])).max()) / TAU

    def sum(self):
        return np.exp(-self.model.beta * self.energy(TAU)).sum()
