"""The leading eigenvalue of each class of configurations that the start can reach, and its derivatives by the tilt."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import csr_matrix, diags

from hpcstoch.exact import perron
from hpcstoch.exact.balance import best_gauge
from hpcstoch.exact.enumeration import series
from hpcstoch.exact.enumeration.classes import Steady, reachable, within
from hpcstoch.exact.enumeration.jumps import Jumps
from hpcstoch.exact.enumeration.resolvent import DENSE, is_narrow, krylov
from hpcstoch.exact.enumeration.weights import ROUNDING
from hpcstoch.exact.relaxation import ACCURATE, MARGIN, final_classes, profile, shaken, site_values
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.observables.long_time import SCGF, greatest, mixture, rates_differ
from hpcstoch.planning.protocol import Arrays

LEAST_ERROR = 1e-10  # of what comes from eigenvectors, relative to it or to 1; two runs may agree by chance


def perturbed(
    matrices: list[csr_matrix], left: np.ndarray, right: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The cumulants (−d/ds)ⁿ θ for n ≥ 1 by Rayleigh–Schrödinger theory, and the sizes of the terms in each.

    `matrices` are the Taylor coefficients of L from the first on, and left·right = 1. `solve` applies (θ − L)⁻¹ to a
    vector that `left` annihilates, and returns another.
    """
    vectors = [right]
    thetas = []
    sizes = []
    for n in range(1, len(matrices) + 1):
        pairs = list(zip(matrices, reversed(vectors), strict=False))
        source = sum((matrix @ vector for matrix, vector in pairs), np.zeros(len(right)))
        thetas.append(left @ source)
        sizes.append(np.abs(left) @ sum(abs(matrix) @ np.abs(vector) for matrix, vector in pairs))
        if n < len(matrices):
            vectors.append(solve(source - sum(theta * v for theta, v in zip(thetas, reversed(vectors), strict=True))))
    factorials = series.factorials(len(matrices) + 1)[1:]
    return factorials * thetas, factorials * sizes


class Spectrum:
    """A class's numbers are θ, then the cumulants up to `order`, then the profile."""

    def __init__(self, space: Space, quantity: Count | Integral, s: float, order: int) -> None:
        self.space = space
        self.process = space.process
        self.s = s
        self.order = order
        self.jumps = Jumps(space, quantity)
        coefficients = [self.coefficients(n) for n in range(order + 1)]
        rates = coefficients[0][: self.jumps.generator.channels]
        self.classes, self.start, self.start_error = final_classes(self.jumps, rates)
        self.matrices = [self.jumps.matrix(some) for some in coefficients]

    def coefficients(self, order: int) -> np.ndarray:
        return self.jumps.coefficients(self.process.model.breaks()[-1], self.s, order)

    def masses(self) -> tuple[np.ndarray, float]:
        return self.classes.masses(self.start)

    def solve(self) -> Arrays:
        classes = self.classes
        chosen, values, errors = self._contenders
        absorbing = (classes.closed & (classes.sizes == 1))[chosen] & (len(classes.sizes) > 1)
        if self.s == 0:
            masses, error = self.masses()
            masses = np.nan_to_num(masses[chosen] * max(1 - error - self.start_error * (len(chosen) > 1), 0.0))
            found = mixture(values, errors, masses)
            absorbed = masses @ absorbing
        else:
            found = greatest(values, errors)
            absorbed = absorbing[(values - errors)[:, SCGF].argmax()]
        diverges = self.s == 0 and rates_differ(values, errors)
        results = dict(zip(("value", "error", "ambiguity"), found, strict=True))
        return results | {"absorbed": np.array(float(absorbed)), "diverges": np.array(diverges)}

    def vectors(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The leading left and right eigenvectors on the whole space, with Σ right = Σ left·right = 1.

        Their error is relative to the greatest entry, and infinite if classes tie. At s = 0 they are 1, and the
        distribution in which the start ends up.
        """
        if self.s == 0:
            right, error = self.classes.steady(self.start)
            return np.ones(len(right)), right, error + self.start_error
        chosen, values, errors = self._contenders
        best = (values - errors)[:, SCGF].argmax()
        tied = ((values + errors)[:, SCGF] >= (values - errors)[best, SCGF]).sum() > 1
        members = self.classes.members(chosen[best])
        first, second = (self._vectors(members, values[best, SCGF], seed) for seed in range(2))
        error = MARGIN * (np.abs(first - second).max(axis=1) / np.abs(first).max(axis=1)).max() + LEAST_ERROR
        return first[0], first[1], np.inf if tied or np.isnan(error) else float(error)

    def _vectors(self, members: np.ndarray, theta: float, seed: int) -> np.ndarray:
        """From those of one class. The left one goes on to what leads to it, and the right one to what it leads to."""
        matrix = self.matrices[0]
        vectors = np.zeros((2, matrix.shape[0]))
        vectors[:, members] = 1.0
        if len(members) > 1:
            (own,) = _on([matrix], members)
            gauge = best_gauge(own, self.space, members)
            pair = perron.leading(gauge(own), gauge.symmetric, seed)
            logs = np.log(np.abs([pair.left, pair.right])) + np.outer([1, -1], gauge.logs + np.log(pair.frame))
            vectors[:, members] = np.exp(logs - logs.max(axis=1, keepdims=True))
        inside = np.isin(np.arange(matrix.shape[0]), members)
        for vector, onward in zip(vectors, (matrix.T.tocsr(), matrix), strict=True):
            others = np.flatnonzero(reachable(abs(onward), inside) & ~inside & (self.classes.numbers >= 0))
            if len(others):
                among = onward[others][:, others]
                losses = theta - among.diagonal()
                steps = diags(1 / losses) @ (among - diags(among.diagonal()))
                vector[others] = krylov(lambda x, steps=steps: x - steps @ x, (onward @ vector)[others] / losses, 1e-14)
        vectors[1] /= vectors[1].sum()
        vectors[0] /= vectors[0] @ vectors[1]
        return vectors

    @cached_property
    def _contenders(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The classes that may lead, with their numbers and errors. One that turns out not to is given θ = −inf."""
        chosen = np.flatnonzero(self.classes.closed) if self.s == 0 else np.arange(len(self.classes.sizes))
        sites = self.process.lattice.size
        values, errors = np.zeros((2, len(chosen), 1 + self.order + sites))
        if (alone := self.classes.sizes[chosen] == 1).any():  # L is a number there, and linear in s
            single = self.classes.first[chosen[alone]]
            values[alone, :2] = np.stack([matrix.diagonal()[single] for matrix in self.matrices[:2]], axis=1)
            values[alone, -sites:] = site_values(self.space, single)
            errors[alone, :2] = 2 * ROUNDING * sites * np.abs(values[alone, :2])
        best = values[alone, SCGF].max(initial=-np.inf)
        for index in np.flatnonzero(~alone):
            members = self.classes.members(chosen[index])
            values[index], errors[index] = self.solve_class(members, best if self.s != 0 else -np.inf)
            best = max(best, values[index, SCGF] - errors[index, SCGF])
        return chosen, values, errors

    def solve_class(self, members: np.ndarray, to_beat: float) -> tuple[np.ndarray, np.ndarray]:
        if self.s == 0 and (len(members) <= DENSE or is_narrow(*_on(self.matrices[:1], members))):
            return self._from_steady_state(members)
        values, errors = self._from_eigenvectors(members, to_beat)
        if self.s == 0 and not (errors <= ACCURATE * np.maximum(np.abs(values), 1)).all():
            steady = self._from_steady_state(members)
            if np.isfinite(steady[1]).all() and not errors[1:].max() < steady[1].max():
                return steady
        return values, errors

    def _from_steady_state(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without a tilt the left vector is 1, and elimination gives the rest however slowly the class mixes."""
        rates = within(self.classes.rates, members)[0]
        derivatives = _on(self.matrices[1:], members)
        runs = []
        for seed in range(3 if self.order > 1 else 1):
            steady = Steady(shaken(rates, seed))
            cumulants, sizes = perturbed(derivatives, np.ones(len(members)), steady.weights, steady.integrated)
            runs.append(np.concatenate([[0.0], cumulants, profile(self.space, members, steady.weights)]))
        sizes = np.concatenate([[0.0], sizes, [np.abs(self.process.model.values).max()] * self.process.lattice.size])
        return runs[0], MARGIN * np.abs(runs - runs[0]).max(axis=0) + 2 * self.order * steady.error * sizes

    def _from_eigenvectors(self, members: np.ndarray, to_beat: float) -> tuple[np.ndarray, np.ndarray]:
        plain = _on(self.matrices, members)
        gauge = best_gauge(plain[0], self.space, members)
        matrix, *derivatives = map(gauge, plain)
        symmetric = gauge.symmetric
        runs = np.zeros((2, 1 + self.order + self.process.lattice.size))
        ceiling = min(matrix.sum(axis=axis).max() for axis in (0, 1))
        if ceiling < to_beat - 1e-9 * (abs(to_beat) + abs(matrix).max()):
            runs[0, SCGF] = -np.inf
            return runs[0], runs[1]
        for seed, run in enumerate(runs):
            own = matrix
            if self.order > 1 and not seed:  # a change of the diagonal shows what rounding does, and keeps the symmetry
                diagonal = diags(matrix.diagonal(), format="csr")
                own = matrix + (shaken(diagonal, 1) - diagonal)
            pair = perron.leading(own, symmetric, seed)
            framed = derivatives if symmetric else [perron.in_frame(some, pair.frame) for some in derivatives]
            solve = _reduced_resolvent(own, pair) if self.order > 1 else np.copy
            cumulants = perturbed(framed, pair.left, pair.right, solve)[0]
            run[:] = pair.theta, *cumulants, *profile(self.space, members, pair.left * pair.right)
        spread = np.abs(runs[0] - runs[1])
        errors = MARGIN * spread + LEAST_ERROR * np.maximum(np.abs(runs[1]), 1)
        errors[SCGF] = pair.error + 2 * spread[SCGF]
        return runs[1], errors


def _on(matrices: list[csr_matrix], members: np.ndarray) -> list[csr_matrix]:
    return [matrix if len(members) == matrix.shape[0] else matrix[members][:, members] for matrix in matrices]


def _reduced_resolvent(matrix: csr_matrix, pair: perron.PerronPair) -> Callable[[np.ndarray], np.ndarray]:
    """(θ − L)⁻¹ apart from the leading vector, whose eigenvalue is moved away from 0."""
    framed = perron.in_frame(matrix, pair.frame)
    moved = abs(framed).sum(axis=0).max() * pair.right
    if len(moved) > DENSE:
        return lambda b: krylov(lambda x: pair.theta * x - framed @ x + moved * (pair.left @ x), b, 1e-13)
    dense = pair.theta * np.eye(len(moved)) - framed.toarray() + np.outer(moved, pair.left)
    factors = lu_factor(dense, check_finite=False)
    return lambda b: lu_solve(factors, b, check_finite=False)
