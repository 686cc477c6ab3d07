"""The logarithm of a start's weight, up to a constant, laid out for the kernels."""

from functools import cached_property

import numpy as np

from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.montecarlo.starts.kernels.clusters import Pairs
from hpcstoch.montecarlo.walker.layout import indices, lay_out_terms, place_terms
from hpcstoch.montecarlo.walker.paths import sums_of
from hpcstoch.operators.basis import Basis


class LogWeights:
    """Of a Gibbs start, or of a product in which every state has some probability. `numbers` do not enter."""

    def __init__(self, process: Process) -> None:
        self.lattice = process.lattice
        self.d = process.model.d
        self.numbers = process.start.numbers
        if isinstance(process.start, Gibbs):
            self.sum = process.start_energy().mapped(lambda strength: strength.scaled(-1.0))
        else:
            assert isinstance(process.start, Product)
            self.sum = LocalSum.of_sites(np.log(process.start.probabilities))
        self.placed = place_terms(self.lattice, Basis(process.model), self.sum, 0, 0)
        self.terms = lay_out_terms(self.lattice.size, self.placed)
        self.has_clusters = self.numbers is None and self.sum.on_sites_and_edges

    @cached_property
    def pairs(self) -> Pairs:
        """Empty unless it `has_clusters`."""
        if not self.has_clusters:
            return Pairs(np.zeros((1, self.d)), np.zeros((1, self.d, self.d)), indices(np.zeros((0, 2))))
        return Pairs(*self.sum.pair_tables(self.d, 0.0), indices(self.lattice.edges))

    def __call__(self, configurations: np.ndarray) -> np.ndarray:
        return sums_of(self.terms, 1, configurations.astype(np.uint8, copy=False))[:, 0]

    def is_kept_by(self, renaming: np.ndarray) -> bool:
        """Whether giving the states these other names changes no weight."""
        numbers = np.zeros(self.d) if self.numbers is None else np.array(self.numbers)
        tables = (numbers, *(term.table for term in self.placed))
        return all(np.array_equal(table[np.ix_(*[renaming] * table.ndim)], table) for table in tables)
