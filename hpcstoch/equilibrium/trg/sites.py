"""The exact tensor network of a Gibbs distribution on a square lattice, with bond dimension at most d.

Each edge's Boltzmann factor is split as W[z, z′] = Σ_i F[z, i]·G[z′, i], and each site sums the halves that touch it:
T[i, j, …] = Σ_z w[z]·F[z, i]·G[z, j]⋯. The split is a singular value decomposition, so couplings may have any sign.
Each bond state is even or odd under the ensemble's flip.
"""

import math

import numpy as np

from hpcstoch.equilibrium.svd import svd
from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.tensor import Leg, Tensor
from hpcstoch.equilibrium.trg.tiling import Block
from hpcstoch.model.cell import SQUARE
from hpcstoch.model.lattice import Lattice

_NEGLIGIBLE = 1e-15  # of the largest singular value


class SiteTensors:
    """A uniform lattice takes them from a 3 × 3 one, which has every kind of site. A missing leg has one state.

    Edges take a share of their sites' weights, so that a field which fights a coupling underflows neither.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, lattice = ensemble, ensemble.lattice
        if ensemble.uniform:
            lattice = Lattice.of(SQUARE, tuple(min(side, 3) for side in lattice.shape), lattice.periodic)
        ends, self._shape = lattice.edges, lattice.shape
        self._touching = np.full((lattice.size, 4), -1)  # the edge on each leg (x−, x+, y−, y+)
        along_y = ends[:, 0] // lattice.shape[1] == ends[:, 1] // lattice.shape[1]
        self._touching[ends, 2 * along_y[:, None] + [1, 0]] = np.arange(len(ends))[:, None]
        degrees = (self._touching >= 0).sum(axis=1)
        share = np.broadcast_to(ensemble.sites, (lattice.size, ensemble.d)) / max(degrees.max(), 1)
        self._sites = share * (max(degrees.max(), 1) - degrees)[:, None]
        self._edges = ensemble.edges + share[ends[:, 0], :, None] + share[ends[:, 1], None, :]
        self._splits: dict[bytes, tuple[np.ndarray, np.ndarray, Leg]] = {}

    def __call__(self, block: Block) -> tuple[Tensor]:
        """Each operator in the block must be even or odd under the ensemble's flip."""
        ensemble = self.ensemble
        operators = [mark.operator for mark in block.marks] + ([] if block.summed is None else [block.summed])
        parity = sum(np.dot(operator, np.take(operator, ensemble.flip)) < 0 for operator in operators) % 2
        x, y = (
            small - 1 if span.start == side - 1 else span.start
            for span, side, small in zip(block.spans, ensemble.lattice.shape, self._shape, strict=True)
        )
        site, legs = x * self._shape[1] + y, []
        log_scale = float(self._sites[site].max())
        array = np.exp(self._sites[site] - log_scale) * np.reshape(operators, (-1, ensemble.d)).prod(axis=0)
        for slot, edge in enumerate(self._touching[site].tolist()):
            *halves, leg = self._split(self._edges[edge]) if edge >= 0 else (*np.ones((2, ensemble.d, 1)), (1, 0))
            array = np.einsum("z...,zi->z...i", array, halves[1 - slot % 2])
            log_scale += float(self._edges[edge].max()) / 2 if edge >= 0 else 0.0
            legs.append(leg)
        exponent = round(log_scale / math.log(2))
        array = array.sum(axis=0) * math.exp(log_scale - exponent * math.log(2))
        return (Tensor.from_dense(array, legs, int(parity), exponent),)

    def _split(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, Leg]:
        """F and G of e^table over its greatest entry, and their leg. F = W·V/√s keeps the digits of a rare state."""
        if (key := table.tobytes()) not in self._splits:
            weights = np.exp(table - table.max())
            parts = [(basis, *svd(basis.T @ weights @ basis)) for basis in self.ensemble.parity_bases]
            firsts, seconds, states = [], [], [0, 0]
            for parity, (basis, u, s, vh) in enumerate(parts):
                kept = s > _NEGLIGIBLE * parts[0][2][0]
                firsts.append(weights @ basis @ vh[kept].T / np.sqrt(s[kept]))
                seconds.append(weights.T @ basis @ u[:, kept] / np.sqrt(s[kept]))
                states[parity] = int(kept.sum())
            self._splits[key] = np.hstack(firsts), np.hstack(seconds), (states[0], states[1])
        return self._splits[key]
