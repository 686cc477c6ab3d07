"""The leading eigenvalue of each class of configurations that the start can reach."""

import numpy as np

from hpcstoch.enumeration.configurations import local_sum
from hpcstoch.generator.gauge import balanced_terms, final_terms, is_symmetric
from hpcstoch.generator.terms import Generator
from hpcstoch.measure.long_time import SCGF, greatest, mixture
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Count, Integral
from hpcstoch.solvers.exact import classes, perron


class Spectrum:
    def __init__(self, process: Process, quantity: Count | Integral, s: float) -> None:
        self.process, self.s = process, s
        self.shape = process.lattice.size, process.model.d
        self.generator = Generator(process.lattice, process.model, quantity)
        terms = balanced_terms(self.generator, s)
        self.symmetric = is_symmetric(terms)
        self.matrix = classes.sparse_matrix(terms, *self.shape)
        self.derivative = classes.sparse_matrix(terms, *self.shape, derivative=True)

    def solve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(θ, x, profile…), their errors, and the part of those that is due to ties."""
        logs = local_sum(self.process.lattice, *self.process.start_log_weights())
        untilted = classes.sparse_matrix(final_terms(self.generator, 0.0), *self.shape)
        numbers = classes.class_numbers(untilted, np.isfinite(logs))
        order = np.argsort(numbers, kind="stable")
        bounds = np.searchsorted(numbers[order], np.arange(numbers.max() + 2))
        if self.s != 0:
            del untilted
            return greatest(*self._contenders(order, bounds, np.arange(len(bounds) - 1)))
        closed = classes.closed_classes(untilted, numbers)
        masses, reached = np.ones(1), numbers >= 0
        if closed.sum() > 1:
            start = np.exp(logs - logs.max())
            arrived = classes.absorbed(untilted, start / start.sum(), reached & ~closed[numbers])
            masses = np.bincount(numbers[reached], arrived[reached])[closed]
        del untilted
        return mixture(*self._contenders(order, bounds, np.flatnonzero(closed)), masses)

    def _contenders(self, order: np.ndarray, bounds: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and errors of each chosen class. One that cannot lead at s ≠ 0 is given θ = −inf."""
        values = np.zeros((len(chosen), 2 + self.shape[0]))
        errors = np.zeros_like(values)
        alone = np.diff(bounds)[chosen] == 1
        single = order[bounds[chosen[alone]]]
        values[alone, :2] = np.stack([self.matrix.diagonal()[single], -self.derivative.diagonal()[single]], axis=1)
        for site in range(self.shape[0]):
            values[alone, 2 + site] = self._values_at(site, single)
        errors[alone, :2] = 1e-15 * self.shape[0] * np.abs(values[alone, :2])
        best = values[alone, SCGF].max(initial=-np.inf)
        for index in np.flatnonzero(~alone):
            members = order[bounds[chosen[index]] : bounds[chosen[index] + 1]]
            values[index], errors[index] = self._solve_class(members, best if self.s != 0 else -np.inf)
            best = max(best, values[index, SCGF] - errors[index, SCGF])
        return values, errors

    def _solve_class(self, members: np.ndarray, to_beat: float) -> tuple[np.ndarray, np.ndarray]:
        whole = len(members) == self.matrix.shape[0]
        matrix, derivative = (m if whole else m[members][:, members] for m in (self.matrix, self.derivative))
        runs = np.zeros((2, 2 + self.shape[0]))
        ceiling = min(matrix.sum(axis=axis).max() for axis in (0, 1))
        if ceiling < to_beat - 1e-9 * (abs(to_beat) + abs(matrix).max()):
            runs[0, SCGF] = -np.inf
            return runs[0], runs[1]
        for seed, run in enumerate(runs):
            theta, error, rate, weights = perron.leading(matrix, derivative, self.symmetric, seed)
            run[:] = theta, rate, *(weights @ self._values_at(site, members) for site in range(self.shape[0]))
        spread = np.abs(runs[0] - runs[1])
        errors = 30 * spread + 1e-10 * np.maximum(np.abs(runs[1]), 1)  # two runs sample the rounding only roughly
        errors[SCGF] = error + 2 * spread[SCGF]
        return runs[1], errors

    def _values_at(self, site: int, configurations: np.ndarray) -> np.ndarray:
        size, d = self.shape
        return np.array(self.process.model.values)[configurations // d ** (size - 1 - site) % d]
