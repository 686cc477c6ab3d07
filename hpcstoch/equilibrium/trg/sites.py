"""The tensors of single sites of a square lattice."""

import math

import numpy as np

from hpcstoch.equilibrium.network import GibbsNetwork
from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.tensor import Tensor
from hpcstoch.equilibrium.trg.tiling import Block
from hpcstoch.problem.lattice import Lattice


class SiteTensors:
    """A uniform lattice takes them from a 3 × 3 one, which has every kind of site. A missing leg has one state."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.d = ensemble.d
        self.mirrored = ensemble.translation_invariant and ensemble.favours_alignment  # opposite legs are alike
        self._flip, self._sample = ensemble.flip, ensemble.lattice
        self._shape = ensemble.lattice.shape
        if ensemble.uniform:
            self._sample = Lattice("square", tuple(min(side, 3) for side in self._shape), ensemble.lattice.periodic)
        self._network = GibbsNetwork(self._sample, ensemble.sites, ensemble.edges, ensemble.flip)
        columns = self._sample.edges // self._sample.shape[1]
        self._axes = (columns[:, 0] == columns[:, 1]).astype(int)

    def __call__(self, block: Block) -> tuple[Tensor]:
        """Each operator in the block must be even or odd under the ensemble's flip."""
        operators = [mark.operator for mark in block.marks] + ([] if block.summed is None else [block.summed])
        parity = sum(np.dot(operator, np.take(operator, self._flip)) < 0 for operator in operators) % 2
        x, y = (
            small - 1 if span.start == side - 1 else span.start
            for span, side, small in zip(block.spans, self._shape, self._sample.shape, strict=True)
        )
        site = x * self._sample.shape[1] + y
        array, log_scale = self._network.tensor(site, np.reshape(operators, (-1, self.d)).prod(axis=0))
        touching = self._network.touching(site)
        slots = [2 * self._axes[edge] + 1 - end for edge, end in touching]
        legs = [(1, 0)] * 4
        for slot, (edge, _) in zip(slots, touching, strict=True):
            legs[slot] = self._network.bond(edge).states
        exponent = round(log_scale / math.log(2))
        array = array.transpose(np.argsort(slots)).reshape([sum(leg) for leg in legs])
        return (Tensor.from_dense(array * math.exp(log_scale - exponent * math.log(2)), legs, int(parity), exponent),)
