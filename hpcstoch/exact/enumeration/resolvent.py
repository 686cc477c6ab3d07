"""The mean time that a process spends in each configuration before it leaves a set, accurate in every entry.

That is x = M⁻¹·b for a start b, where M = diag(escape rates) − rates. Ordinary elimination finds a diagonal entry as a
difference, and loses a slow exit beside fast jumps. Here, as in the method of Grassmann, Taksar and Heyman, the exit
rates are carried along and each diagonal entry is a sum. Nothing is subtracted, so a time of 10¹⁰⁰ is as accurate as
one of 1.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

from hpcstoch.exact.enumeration.weights import ROUNDING

DENSE = 2**11  # up to this many configurations are eliminated outright, in about a second
_DENSE_AT_NEED = 2**13  # and up to this many, in half a gigabyte, where iterations fail
_GOOD = 1e-8  # the relative error below which iterations have not failed
_BLOCK = 128  # configurations eliminated at a time
_LEAST_BAND = 32  # shorter blocks cost more in Python than they save
_NARROW = 12  # bands that paths must cross, from which on iterations are slower than elimination within the band
_MOST_IN_BAND = 2**27  # numbers, or a gigabyte
_MOST_ANCHORS = 24
_LONGEST_EXCURSION = 1e4  # in jumps. Iterations lose this factor in accuracy, so a longer one calls for another anchor
_SWEEPS = 60  # of Jacobi's iteration between two Krylov solutions: more than the jumps that cross any lattice
_ROUNDS = 8  # of correction at most; each gains about seven digits in entries that have any
_SOLVED = 1e-13  # a relative correction that is no more than rounding
_NOISE = 1e-10  # of the greatest entry: smaller ones of the first solution mean nothing
_KRYLOV_STEPS = 3000  # several times what the longest excursion needs


def column_sums(rates: csr_matrix) -> np.ndarray:
    return np.asarray(rates.sum(axis=0)).ravel()


def is_narrow(matrix: csr_matrix) -> bool:
    """Whether its entries lie so near the diagonal that elimination is quick, while iterations would be slow."""
    band = _band(matrix)
    return _NARROW * band <= matrix.shape[0] <= _MOST_IN_BAND // band


def _band(matrix: csr_matrix) -> int:
    entries = matrix.tocoo()
    return max(int(np.abs(entries.row - entries.col).max(initial=0)), _LEAST_BAND)


class Resolvent:
    """`rates` [to, from] has no diagonal, and `exits` are the rates of leaving. Every configuration must lead out."""

    def __init__(self, rates: csr_matrix, exits: np.ndarray) -> None:
        self._rates = rates
        self._exits = exits
        self._band = _band(rates)
        self._method: _Elimination | _BandedElimination | _Excursions
        if is_narrow(rates):
            self._method = _BandedElimination(rates, exits, self._band)
        else:
            self._method = _Elimination(rates.toarray(), exits) if len(exits) <= DENSE else _Excursions(rates, exits)

    def solve(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """M⁻¹·start for a start with no negative entry, and a relative error that holds for each entry."""
        with np.errstate(all="ignore"):
            times, error = self._method.solve(start)
            if not error < _GOOD and isinstance(self._method, _Excursions):
                if len(start) <= _DENSE_AT_NEED:
                    self._method = _Elimination(self._rates.toarray(), self._exits)
                elif self._band_fits:
                    self._method = _BandedElimination(self._rates, self._exits, self._band)
                times, error = (times, error) if isinstance(self._method, _Excursions) else self._method.solve(start)
        return times, error if np.isfinite(times).all() else np.inf

    @property
    def _band_fits(self) -> bool:
        return len(self._exits) * self._band <= _MOST_IN_BAND

    def signed(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """The same for a vector of either sign. The error is relative to what its absolute values would give."""
        gained, first = self.solve(vector.clip(min=0))
        lost, second = self.solve((-vector).clip(min=0))
        return gained - lost, max(first, second)


class _Elimination:
    def __init__(self, rates: np.ndarray, exits: np.ndarray) -> None:
        """`rates` is overwritten: each block's rates to and from the later ones stay, and its own become its M⁻¹."""
        self._factors = rates
        exits = exits.copy()
        self._blocks = [(slice(i, i + _BLOCK), slice(i + _BLOCK, None)) for i in range(0, len(exits), _BLOCK)]
        with np.errstate(all="ignore"):
            for own, later in self._blocks:
                rates[own, own] = _inverse(rates[own, own], exits[own] + rates[later, own].sum(axis=0))
                rates[own, later] = rates[own, own] @ rates[own, later]
                exits[later] += exits[own] @ rates[own, later]
                for rows, _ in self._blocks[own.stop // _BLOCK :]:
                    rates[rows, later] += rates[rows, own] @ rates[own, later]

    def solve(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        times = start.astype(float)
        for own, later in self._blocks:
            times[own] = self._factors[own, own] @ times[own]
            times[later] += self._factors[later, own] @ times[own]
        for own, later in reversed(self._blocks):
            times[own] += self._factors[own, later] @ times[later]
        return times, ROUNDING * (2 * len(start) + 8)  # an entry is a ratio of sums of products of that many rates


class _BandedElimination:
    """For jumps that change a configuration's number by at most `band`, as those of a few species of molecules do.

    Blocks of that length then lead only to their neighbours.
    """

    def __init__(self, rates: csr_matrix, exits: np.ndarray, band: int) -> None:
        blocks = [slice(first, first + band) for first in range(0, len(exits), band)]
        self._steps: list[tuple[slice, slice, np.ndarray, csr_matrix, csr_matrix]] = []
        returning: np.ndarray | float = 0.0  # the rates within a block, by way of all earlier ones
        leaving: np.ndarray | float = 0.0  # likewise of exits
        with np.errstate(all="ignore"):
            for own, following in zip(blocks, [*blocks[1:], slice(0)], strict=True):
                onwards = rates[following, own]
                back = rates[own, following]
                own_exits = exits[own] + leaving
                inverse = _inverse(rates[own, own].toarray() + returning, own_exits + column_sums(onwards))
                visits = inverse @ back
                returning = onwards @ visits
                leaving = own_exits @ visits
                self._steps.append((own, following, inverse, onwards, back))

    def solve(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        times = start.astype(float)
        for own, following, inverse, onwards, _ in self._steps:
            times[own] = inverse @ times[own]
            times[following] += onwards @ times[own]
        for own, following, inverse, _, back in reversed(self._steps):
            times[own] += inverse @ (back @ times[following])
        return times, ROUNDING * (2 * len(start) + 8)


def _inverse(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """M⁻¹, by halves. A jump from a configuration to itself changes nothing, so the diagonal of `rates` is ignored."""
    if len(exits) == 1:
        return 1 / exits[None]
    a = slice(len(exits) // 2)
    b = slice(len(exits) // 2, None)
    first = _inverse(rates[a, a], exits[a] + rates[b, a].sum(axis=0))
    visits = first @ rates[a, b]
    onward = rates[b, a] @ first
    inverse = np.empty(rates.shape)
    inverse[b, b] = _inverse(rates[b, b] + rates[b, a] @ visits, exits[b] + exits[a] @ visits)
    inverse[b, a] = inverse[b, b] @ onward
    inverse[a, b] = visits @ inverse[b, b]
    inverse[a, a] = first + visits @ inverse[b, a]
    return inverse


class _Excursions:
    """For a large set. A few anchors, one in each metastable phase, cut every path into short excursions. Iterations
    find what those do, and elimination solves the small process that is left on the anchors."""

    def __init__(self, rates: csr_matrix, exits: np.ndarray) -> None:
        self._escapes = exits + column_sums(rates)
        self._steps = (rates @ diags(1 / self._escapes)).tocsr()
        self._exits = exits / self._escapes
        self._free = np.ones(len(exits), bool)
        self._anchors: list[int] = []
        with np.errstate(all="ignore"):
            while len(self._anchors) < _MOST_ANCHORS and (anchor := self._deepest()) is not None:
                self._anchors.append(anchor)
                self._free[anchor] = False
            first = self._steps[:, self._anchors].toarray().T
            found = [self._visits(step) for step in first]
        self._visited = np.reshape([visits for visits, _ in found], first.shape).T
        self._error = (2 * len(found) + 1) * max((error for _, error in found), default=0.0)
        between = first.T[self._anchors] + self._steps[self._anchors] @ self._visited
        self._reduced = _Elimination(between, self._exits[self._anchors] + self._exits @ self._visited)

    def solve(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        visits, error = self._visits(start)
        at_anchors, rounding = self._reduced.solve(start[self._anchors] + self._steps[self._anchors] @ visits)
        visits += self._visited @ at_anchors
        visits[self._anchors] = at_anchors
        return visits / self._escapes, error + rounding + self._error

    def _step(self, visits: np.ndarray) -> np.ndarray:
        return self._free * (self._steps @ visits)

    def _deepest(self) -> int | None:
        """The most visited configuration, if paths from anywhere take many jumps before they reach an anchor or leave.

        Paths are cut off after that many jumps on average, which keeps this well conditioned.
        """
        size = len(self._free)
        survive = 1 - 1 / _LONGEST_EXCURSION
        visits = krylov(lambda x: x - survive * self._step(x), self._free / size, 1e-8)
        returned = krylov(lambda x: x - survive * self._step(x), visits / np.abs(visits).sum(), 1e-8)
        deepest = int(returned.argmax())
        # An anchor that is seldom visited even within its own phase ends too few excursions to be worth its cost.
        trapped = returned.sum() > _LONGEST_EXCURSION / 3
        return deepest if trapped and (not self._anchors or returned[deepest] > 2) else None

    def _visits(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The mean number of visits to each configuration before a path reaches an anchor or leaves, and its error.

        Each round solves for the relative correction of every entry, so that small ones become accurate too.
        """
        start = start * self._free
        if not start.any():
            return start.astype(float), 0.0
        visits = krylov(lambda x: x - self._step(x), start, 1e-12)
        error = np.inf
        visits[~(visits > _NOISE * visits.max())] = 0.0
        for _ in range(_ROUNDS):
            for _ in range(_SWEEPS):
                visits = start + self._step(visits)
            scale = np.where(visits > 0, visits, 1.0)
            wide = visits.astype(np.longdouble)  # so that the residual is more than its own rounding
            residual = ((start + self._step(wide) - wide) / scale).astype(float)
            change = krylov(lambda x, scale=scale: x - self._step(scale * x) / scale, residual, 1e-7)
            previous = error
            error = float(np.abs(change).max())
            visits = visits * np.maximum(1 + change, 1e-3)
            if not error > _SOLVED or previous / 2 < error < _GOOD:  # done, or stalled by rounding
                break
        # The rounding of each step's probability builds up over the jumps that lead to a configuration.
        jumps = krylov(lambda x: x - self._step(scale * x) / scale, 1.0 * (visits > 0), 1e-4).max()
        return visits, error + ROUNDING * float(jumps)


def krylov(product: Callable[..., np.ndarray], right: np.ndarray, tolerance: float) -> np.ndarray:
    """The solution of product(x) = right; NaN if neither the quick method nor the robust one finds it."""
    matrix = LinearOperator((len(right),) * 2, product, dtype=float)
    size = np.linalg.norm(right)
    if not 0 < size < np.inf:
        return right * size
    found, _ = bicgstab(matrix, right / size, rtol=tolerance, maxiter=_KRYLOV_STEPS)

    def solved() -> bool:
        return bool(np.linalg.norm(product(found) - right / size) < max(100 * tolerance, 1e-7))

    if not solved():
        found, _ = gcrotmk(matrix, right / size, rtol=tolerance, maxiter=_KRYLOV_STEPS // 20)
    return found * size if solved() else np.full(len(right), np.nan)
