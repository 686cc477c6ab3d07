"""A Gibbs distribution on a square lattice, and the symmetries found in its weights."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.process import Process

_MOST_STATES_SEARCHED = 5  # with more, only exchanges, rotations and reflections of the states are tried


@dataclass(frozen=True, eq=False)
class Ensemble(Content):
    """ln P(z) + ln Z is the sum of `sites`, (1 or sites, d), over sites and of `edges`, (1 or edges, d, d)."""

    lattice: Lattice
    sites: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, process: Process, t: float, before: bool = False) -> "Ensemble":
        sites, edges = (-process.model.betas(t, before)[0] * table for table in process.model.energy_tables(t, before))
        return cls(process.lattice, *(table[:1] if (table == table[:1]).all() else table for table in (sites, edges)))

    def tilted(self, field: np.ndarray) -> "Ensemble":
        """With `field`, (d,), added to each site's log weights."""
        return replace(self, sites=self.sites + field)

    @property
    def d(self) -> int:
        return self.sites.shape[1]

    @property
    def uniform(self) -> bool:
        return len(self.sites) == len(self.edges) == 1

    @property
    def translation_invariant(self) -> bool:
        return self.uniform and self.lattice.periodic

    @cached_property
    def favours_alignment(self) -> bool:
        """Whether every edge's Boltzmann factor is a positive semidefinite matrix. No order then has sublattices."""
        weights = np.exp(self.edges - self.edges.max(axis=(1, 2), keepdims=True))
        return bool((weights == weights.swapaxes(1, 2)).all() and np.linalg.eigvalsh(weights).min() > -1e-12)

    @cached_property
    def symmetries(self) -> list[np.ndarray]:
        """Permutations of the states that leave every weight as it is; the identity is the first."""
        return [
            order
            for order in map(np.array, _candidates(self.d))
            if np.array_equal(self.sites[:, order], self.sites)
            and np.array_equal(self.edges[:, order[:, None], order], self.edges)
        ]

    @cached_property
    def flip(self) -> np.ndarray:
        """The symmetry that is its own inverse and moves most states. Tensors conserve its parity."""
        states = np.arange(self.d)
        flips = (order for order in self.symmetries if (order[order] == states).all())
        return max(flips, key=lambda order: (order != states).sum())

    @cached_property
    def parity_bases(self) -> list[np.ndarray]:
        """Orthonormal columns that span the functions of z that are even under `flip`, and the odd ones if any."""
        states, identity = np.arange(self.d), np.eye(self.d)
        even = (identity + identity[self.flip])[:, states <= self.flip]
        odd = (identity - identity[self.flip])[:, states < self.flip]
        return [basis / np.linalg.norm(basis, axis=0) for basis in (even, odd) if basis.size]

    def symmetrized(self, table: np.ndarray) -> np.ndarray:
        """A function of one or two sites' states, averaged over the symmetries, which does not change its mean."""
        orbits = np.arange(table.size).reshape(table.shape)
        while True:
            images = np.min([orbits[np.ix_(*[order] * table.ndim)] for order in self.symmetries], axis=0)
            if (images == orbits).all():
                return np.bincount(orbits.ravel(), table.ravel())[orbits] / np.bincount(orbits.ravel())[orbits]
            orbits = images


def _candidates(d: int) -> list[tuple[int, ...]]:
    if d <= _MOST_STATES_SEARCHED:
        return list(itertools.permutations(range(d)))
    turns = [tuple((shift + sign * z) % d for z in range(d)) for sign in (1, -1) for shift in range(d)]
    pairs = itertools.combinations(range(d), 2)
    return turns + [tuple({a: b, b: a}.get(z, z) for z in range(d)) for a, b in pairs]
