"""The exact tensor network of a Gibbs distribution on any graph, with bond dimension at most d.

Each edge's Boltzmann factor is split as W[z, z′] = Σ_i F[z, i]·G[z′, i], and each site sums the halves that touch it:
T[i, j, …] = Σ_z w[z]·F[z, i]·G[z, j]⋯. The split is a singular value decomposition, so couplings may have any sign.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcstoch.equilibrium.svd import svd
from hpcstoch.problem.lattice import Lattice

_NEGLIGIBLE = 1e-15  # of the largest singular value


@dataclass(frozen=True)
class Bond:
    halves: tuple[np.ndarray, np.ndarray]  # F and G, each (d, states), even states first
    states: tuple[int, int]  # how many are even and how many odd
    log_scale: float


def parity_bases(flip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that span the even and the odd functions of z, for a permutation that is its own inverse."""
    states = np.arange(len(flip))
    identity = np.eye(len(flip))
    even, odd = (identity + identity[flip])[:, states <= flip], (identity - identity[flip])[:, states < flip]
    return even / np.linalg.norm(even, axis=0), odd / np.sqrt(2)


class GibbsNetwork:
    """For the log weights `sites`, (1 or sites, d), and `edges`, (1 or edges, d, d).

    If `flip` permutes the states and leaves all weights as they are, each bond state is even or odd under it.
    Edges take a share of their sites' weights, so that a field which fights a coupling underflows neither.
    """

    def __init__(self, lattice: Lattice, sites: np.ndarray, edges: np.ndarray, flip: np.ndarray | None = None) -> None:
        ends = lattice.edges
        self._bases = parity_bases(np.arange(sites.shape[1]) if flip is None else flip)
        self._by_site = np.argsort(ends.ravel(), kind="stable")
        degrees = np.bincount(ends.ravel(), minlength=lattice.size)
        self._first = np.concatenate([[0], np.cumsum(degrees)])
        share = np.broadcast_to(sites, (lattice.size, sites.shape[1])) / max(degrees.max(), 1)
        self._sites = share * (max(degrees.max(), 1) - degrees)[:, None]
        self._edges = edges + share[ends[:, 0], :, None] + share[ends[:, 1], None, :]
        self._bonds: dict[bytes, Bond] = {}

    def touching(self, site: int) -> list[tuple[int, int]]:
        """(edge, end) for each edge of a site; `end` is 0 where the site is the edge's first, and otherwise 1."""
        return [divmod(int(index), 2) for index in self._by_site[self._first[site] : self._first[site + 1]]]

    def bond(self, edge: int) -> Bond:
        table = self._edges[edge]
        if (key := table.tobytes()) not in self._bonds:
            self._bonds[key] = self._split(table)
        return self._bonds[key]

    def tensor(self, site: int, operator: Sequence[float] | None = None) -> tuple[np.ndarray, float]:
        """T, with one leg for each of `touching(site)`, and the logarithm of a factor taken out of it.

        With an `operator`, a function of the site's state, the network sums to Z times that function's mean.
        """
        log_scale = float(self._sites[site].max())
        tensor = np.exp(self._sites[site] - log_scale) * (1.0 if operator is None else np.asarray(operator))
        for edge, end in self.touching(site):
            bond = self.bond(edge)
            tensor = np.einsum("z...,zi->z...i", tensor, bond.halves[end])
            log_scale += bond.log_scale / 2
        return tensor.sum(axis=0), log_scale

    def _split(self, table: np.ndarray) -> Bond:
        """F = W·V/√s rather than U·√s, which keeps the digits of a rare state's row."""
        weights = np.exp(table - table.max())
        parts = [(basis, *svd(basis.T @ weights @ basis)) for basis in self._bases if basis.size]
        firsts, seconds, states = [], [], [0, 0]
        for parity, (basis, u, s, vh) in enumerate(parts):
            kept = s > _NEGLIGIBLE * parts[0][2][0]
            firsts.append(weights @ basis @ vh[kept].T / np.sqrt(s[kept]))
            seconds.append(weights.T @ basis @ u[:, kept] / np.sqrt(s[kept]))
            states[parity] = int(kept.sum())
        return Bond((np.hstack(firsts), np.hstack(seconds)), (states[0], states[1]), float(table.max()))
