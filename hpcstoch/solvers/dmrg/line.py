"""What does not change in a search: the generator and the class of configurations, laid on a line."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcstoch.generator.gauge import Local, is_symmetric
from hpcstoch.solvers.dmrg.mpo import operator
from hpcstoch.solvers.dmrg.sector import Sector


@dataclass(frozen=True)
class Line:
    operators: list[list[np.ndarray]]  # [n][position]: the Taylor coefficients of L in s, (1/n!)·dⁿL/dsⁿ
    scales: np.ndarray  # [n]: the greatest entry of any of their terms
    symmetric: bool
    sector: Sector


class Operators:
    """The part of a line that all classes share. Eigenvectors are differentiated to `order`, and L at least once."""

    def __init__(self, terms: list[Local], positions: np.ndarray, d: int, order: int) -> None:
        orders = range(max(order, 1) + 1)
        self._onward = [operator(terms, positions, d, n) for n in orders]
        self._mirrored = [[site.swapaxes(0, 3).copy() for site in sites[::-1]] for sites in self._onward]
        entries = np.hstack([np.zeros((len(orders), 1)), *(term.table.reshape(len(orders), -1) for term in terms)])
        self._scales = np.abs(entries).max(axis=1) / [math.factorial(n) for n in orders]
        self._scales[0] = self._scales[0] or 1.0
        self._symmetric = is_symmetric(terms, order)

    def lines(self, table: np.ndarray) -> tuple[Line, Line]:
        """For one class: as the lattice runs, and mirrored."""
        sector, shared = _sector(table.astype(int).tobytes(), table.shape[1]), (self._scales, self._symmetric)
        return Line(self._onward, *shared, sector), Line(self._mirrored, *shared, sector.mirrored())


@lru_cache(maxsize=1)
def _sector(table: bytes, d: int) -> Sector:
    return Sector.from_table(np.frombuffer(table, int).reshape(-1, d))
