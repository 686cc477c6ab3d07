"""A Gibbs distribution on a two-dimensional lattice, and the symmetries found in its weights."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcstoch.equilibrium.trg.pair_sum import Bond, PairSum
from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Process

_MOST_STATES_SEARCHED = 5  # with more, only exchanges, rotations and reflections of the states are tried


@dataclass(frozen=True, eq=False)
class Ensemble(PairSum):
    """The tables add up to ln P(z) + ln Z."""

    energy: LocalSum = field(compare=False)  # βE: minus the same sum

    @classmethod
    def of(cls, process: Process, t: float, before: bool = False) -> "Ensemble":
        beta = process.model.betas(t, before)[0]
        energy = process.model.energy.mapped(lambda strength: Parameter.constant(beta * strength(t, before)))
        return cls.of_energy(process.lattice, process.model.d, energy)

    @classmethod
    def of_energy(cls, lattice: Lattice, d: int, energy: LocalSum) -> "Ensemble":
        """P(z) ∝ e^−energy, which is undriven."""
        return cls.tabulated(lattice, d, energy.mapped(lambda strength: strength.scaled(-1)), energy=energy)

    def tilted(self, quantity: LocalSum, a: float) -> "Ensemble":
        """With the weights multiplied by e^{a·quantity}."""
        energy = self.energy + quantity.mapped(lambda strength: strength.scaled(-a))
        return self.of_energy(self.lattice, self.d, energy)

    @property
    def translation_invariant(self) -> bool:
        return self.uniform and self.lattice.periodic

    @property
    def leg_states(self) -> tuple[int, int]:
        """The most that a cell's tensor has on a leg along x, and on one along y."""
        return leg_states(self.bonds, self.d)

    @property
    def mirrored(self) -> bool:
        """Whether a cell's tensor is the same on opposite legs, as for a ferromagnet on the square lattice."""
        return self.cell_sites == 1 and all(len(bond.route) == 2 for bond in self.bonds) and self.favours_alignment

    @cached_property
    def favours_alignment(self) -> bool:
        """Whether every bond's Boltzmann factor is a positive semidefinite matrix. No order then has sublattices."""
        weights = np.exp(self.pairs - self.pairs.max(axis=(2, 3), keepdims=True))
        return bool((weights == weights.swapaxes(2, 3)).all() and (np.linalg.eigvalsh(weights) > -1e-12).all())

    @cached_property
    def symmetries(self) -> list[np.ndarray]:
        """Permutations of the states that leave every weight as it is; the identity is the first."""
        return [
            order
            for order in map(np.array, _candidates(self.d))
            if np.array_equal(self.sites[..., order], self.sites)
            and np.array_equal(self.pairs[..., order[:, None], order], self.pairs)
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
        states = np.arange(self.d)
        identity = np.eye(self.d)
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


def leg_states(bonds: tuple[Bond, ...], d: int) -> tuple[int, int]:
    return d ** sum(bond.dx for bond in bonds), d ** sum(abs(bond.dy) for bond in bonds)


def _candidates(d: int) -> list[tuple[int, ...]]:
    if d <= _MOST_STATES_SEARCHED:
        return list(itertools.permutations(range(d)))
    turns = [tuple((shift + sign * z) % d for z in range(d)) for sign in (1, -1) for shift in range(d)]
    pairs = itertools.combinations(range(d), 2)
    return turns + [tuple({a: b, b: a}.get(z, z) for z in range(d)) for a, b in pairs]
