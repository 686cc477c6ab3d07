"""The leading eigenvalue of each class of configurations that the start can reach."""

import numpy as np
from scipy.sparse import csr_matrix

from hpcstoch.enumeration.classes import Classes
from hpcstoch.enumeration.jumps import Jumps
from hpcstoch.enumeration.start import start_logs
from hpcstoch.generator.gauge import Local, balanced_terms, is_symmetric
from hpcstoch.generator.terms import Generator
from hpcstoch.measure.long_time import SCGF, greatest, mixture
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Count, Integral
from hpcstoch.solvers.exact import perron


def sparse_matrix(terms: list[Local], size: int, d: int, derivative: bool = False) -> csr_matrix:
    """L[to, from], or dL/ds, with no zeros stored."""
    by_shift: dict[int, list[Local]] = {0: []}
    for term in terms:
        shift = sum(step * d ** (size - 1 - site) for site, step in zip(term.sites, term.change, strict=True))
        by_shift.setdefault(shift, []).append(term)
    states = np.indices((d,) * size, sparse=True)
    rows, columns, entries = [], [], []
    for shift, members in by_shift.items():
        band = np.zeros((d,) * size)
        for term in members:
            band += term.table[int(derivative)][tuple(states[site] for site in term.sites)]
        rows.append(np.flatnonzero(band).astype(np.int32))
        columns.append(rows[-1] - shift)
        entries.append(band.ravel()[rows[-1]])
    return csr_matrix((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), (d**size,) * 2)


class Spectrum:
    def __init__(self, process: Process, quantity: Count | Integral, s: float) -> None:
        self.process, self.s = process, s
        self.shape = process.lattice.size, process.model.d
        self.generator = Generator(process.lattice, process.model, quantity)
        terms = balanced_terms(self.generator, s)
        self.symmetric = is_symmetric(terms)
        self.matrix = sparse_matrix(terms, *self.shape)
        self.derivative = sparse_matrix(terms, *self.shape, derivative=True)

    def solve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(θ, x, profile…), their errors, and the part of those that is due to ties."""
        logs = start_logs(self.process)[0]
        self.classes = Classes(Jumps(self.process).rates(self.process.model.breaks()[-1])[0], np.isfinite(logs))
        if self.s != 0:
            return greatest(*self._contenders(np.arange(len(self.classes.sizes))))
        start = np.exp(logs - logs.max())
        masses, error = self.classes.masses(start / start.sum())
        closed = np.flatnonzero(self.classes.closed)
        return mixture(*self._contenders(closed), np.nan_to_num(masses[closed] * max(1 - error, 0.0)))

    def _contenders(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and errors of each chosen class. One that cannot lead at s ≠ 0 is given θ = −inf."""
        values = np.zeros((len(chosen), 2 + self.shape[0]))
        errors = np.zeros_like(values)
        alone = self.classes.sizes[chosen] == 1
        single = self.classes.first[chosen[alone]]
        values[alone, :2] = np.stack([self.matrix.diagonal()[single], -self.derivative.diagonal()[single]], axis=1)
        for site in range(self.shape[0]):
            values[alone, 2 + site] = self._values_at(site, single)
        errors[alone, :2] = 1e-15 * self.shape[0] * np.abs(values[alone, :2])
        best = values[alone, SCGF].max(initial=-np.inf)
        for index in np.flatnonzero(~alone):
            members = self.classes.members(chosen[index])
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
