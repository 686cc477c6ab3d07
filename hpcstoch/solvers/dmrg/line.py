"""What does not change in a search: the generator and the class of configurations, laid on a line."""

import math
from dataclasses import dataclass

import numpy as np

from hpcstoch.generator.gauge import Local, is_symmetric
from hpcstoch.solvers.dmrg.mpo import operator
from hpcstoch.solvers.dmrg.sector import Sector


@dataclass(frozen=True)
class Line:
    operators: list[list[np.ndarray]]  # [n][position]: the Taylor coefficients of L in s, (1/n!)·dⁿL/dsⁿ
    scales: np.ndarray  # [n]: the greatest entry of any of their terms
    sector: Sector
    symmetric: bool

    @classmethod
    def both_ways(
        cls, terms: list[Local], positions: np.ndarray, table: np.ndarray, order: int
    ) -> tuple["Line", "Line"]:
        """As the lattice runs, and mirrored. Eigenvectors are differentiated to `order`, and L at least once."""
        orders, d = range(max(order, 1) + 1), table.shape[1]
        operators = [operator(terms, positions, d, n) for n in orders]
        entries = np.hstack([np.zeros((len(orders), 1)), *(term.table.reshape(len(orders), -1) for term in terms)])
        scales = np.abs(entries).max(axis=1) / [math.factorial(n) for n in orders]
        scales[0] = scales[0] or 1.0
        sector, symmetric = Sector.from_table(table), is_symmetric(terms, order)
        mirrored = [[site.swapaxes(0, 3).copy() for site in sites[::-1]] for sites in operators]
        return cls(operators, scales, sector, symmetric), cls(mirrored, scales, sector.mirrored(), symmetric)
