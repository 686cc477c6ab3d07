"""The exact tensor network of a Gibbs distribution, with one tensor for each cell of the lattice.

Each bond's Boltzmann factor is split as W[z, z′] = Σ_i F[z, i]·G[z′, i], and each cell sums the halves that touch its
sites: T[i, j, …] = Σ_z w[z]·F[z, i]·G[z, j]⋯. The split is a singular value decomposition, so couplings may have any
sign. A bond to a farther cell passes through those between, so a leg holds the indices of all bonds that cross it.
Each of its states is even or odd under the ensemble's flip.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from hpcstoch.equilibrium.svd import svd
from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.pair_sum import Cell
from hpcstoch.equilibrium.trg.tensor import Tensor
from hpcstoch.equilibrium.trg.tiling import Block

_NEGLIGIBLE = 1e-15  # of the largest singular value
_LEG_TOWARDS = {(-1, 0): 0, (1, 0): 1, (0, -1): 2, (0, 1): 3}  # the legs are (x−, x+, y−, y+)


class Split(NamedTuple):
    """F and G of a bond's Boltzmann factor over its greatest entry e^log_scale, and the parity of each index."""

    first: np.ndarray
    second: np.ndarray
    parities: np.ndarray
    log_scale: float


class _Index(NamedTuple):
    """That of a bond, where it leaves a cell. In this order they make up the legs, alike on both sides."""

    leg: int
    bond: int
    link: int  # the step along the bond's route


class CellTensors:
    """Bonds take a share of their sites' weights, so that a field which fights a coupling underflows neither."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        ends = [site for bond in ensemble.bonds for site in (bond.first, bond.second)]
        self._degrees = np.bincount(np.array(ends, int), minlength=ensemble.cell_sites).clip(min=1)
        self._shares = ensemble.sites / self._degrees[:, None]
        self._states = np.indices((ensemble.d,) * ensemble.cell_sites).reshape(ensemble.cell_sites, -1)
        self._splits: dict[bytes, Split] = {}

    def __call__(self, block: Block) -> tuple[Tensor]:
        """That of a block of one cell, each of whose operators must be even or odd under the ensemble's flip."""
        cell = block.spans[0].start, block.spans[1].start
        states = self._states
        unshared = self._degrees.copy()
        logs = np.zeros(states.shape[1])
        halves: list[np.ndarray] = []  # each (states of the cell, index)
        passing: list[np.ndarray] = []
        parities: dict[_Index, np.ndarray] = {}  # of the halves' indices,
        parities_passing: dict[_Index, np.ndarray] = {}  # and of both indices of each bond that passes
        for number, step, table in self._touching(cell):
            bond = self.ensemble.bonds[number]
            route = bond.route
            begins = step == 0
            ends = step == len(route) - 1
            unshared[bond.first] -= begins
            unshared[bond.second] -= ends
            if begins and ends:
                logs += table[states[bond.first], states[bond.second]]
                continue
            split = self.split(table)
            neighbours = [other for other in (step - 1, step + 1) if 0 <= other < len(route)]
            indices = [_Index(_leg(route[step], route[other]), number, min(step, other)) for other in neighbours]
            if begins or ends:
                halves.append(split.first[states[bond.first]] if begins else split.second[states[bond.second]])
                parities[indices[0]] = split.parities
                logs += split.log_scale / 2
            else:
                passing.append(np.eye(len(split.parities)))
                parities_passing |= dict.fromkeys(indices, split.parities)
        for site, share in enumerate(self._share_of(cell)):
            logs += unshared[site] * share[states[site]]
        exponent = round(logs.max() / math.log(2))
        inserted, parity = self._inserted(block)
        array = np.exp(logs - exponent * math.log(2)) * inserted
        for half in halves:
            array = np.einsum("z...,zi->z...i", array, half)
        array = reduce(np.multiply.outer, passing, array.sum(axis=0))
        return (_with_four_legs(array, parities | parities_passing, parity, exponent),)

    def split(self, table: np.ndarray) -> Split:
        """Of e^table. F = W·V/√s keeps the digits of a rare state."""
        key = table.tobytes()
        if key not in self._splits:
            weights = np.exp(table - table.max())
            parts = [(basis, *svd(basis.T @ weights @ basis)) for basis in self.ensemble.parity_bases]
            greatest = parts[0][2][0]
            firsts, seconds, parities = [], [], []
            for parity, (basis, u, s, vh) in enumerate(parts):
                kept = s > _NEGLIGIBLE * greatest
                firsts.append(weights @ basis @ vh[kept].T / np.sqrt(s[kept]))
                seconds.append(weights.T @ basis @ u[:, kept] / np.sqrt(s[kept]))
                parities += [parity] * int(kept.sum())
            self._splits[key] = Split(np.hstack(firsts), np.hstack(seconds), np.array(parities), float(table.max()))
        return self._splits[key]

    def _share_of(self, cell: Cell) -> np.ndarray:
        return self._shares[(self.ensemble.number(cell) or 0) % len(self._shares)]

    def _touching(self, cell: Cell) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each bond that begins in a cell, passes it or ends there: its kind, the step of its route, and its table."""
        ensemble = self.ensemble
        for number, bond in enumerate(ensemble.bonds):
            for step, (dx, dy) in enumerate(bond.route):
                x = cell[0] - dx
                y = cell[1] - dy
                if ends := ensemble.ends(bond, (x, y)):
                    table = ensemble.pairs[ends[0] // ensemble.cell_sites % len(ensemble.pairs), number]
                    first = self._share_of((x, y))[bond.first]
                    second = self._share_of((x + bond.dx, y + bond.dy))[bond.second]
                    yield number, step, table + first[:, None] + second

    def _inserted(self, block: Block) -> tuple[np.ndarray, int]:
        """The product of the block's operators for each state of the cell, and its parity."""
        factors = [[(mark.site, mark.operator)] for mark in block.marks]
        if block.summed is not None:
            factors.append(list(enumerate(block.summed)))
        product = np.ones(self._states.shape[1])
        parity = 0
        for terms in factors:
            product *= sum(np.take(operator, self._states[site]) for site, operator in terms)
            parity ^= any(np.dot(operator, np.take(operator, self.ensemble.flip)) < 0 for _, operator in terms)
        return product, parity


def _leg(here: Cell, there: Cell) -> int:
    return _LEG_TOWARDS[there[0] - here[0], there[1] - here[1]]


def _with_four_legs(array: np.ndarray, parities: dict[_Index, np.ndarray], parity: int, exponent: int) -> Tensor:
    """From an array with an axis for each of these indices, in order. A leg that no bond crosses has one state."""
    indices = list(parities)
    of_legs = [np.zeros(1, int)] * 4
    for index in sorted(indices):
        of_legs[index.leg] = (of_legs[index.leg][:, None] ^ parities[index]).ravel()
    array = array.transpose([indices.index(index) for index in sorted(indices)]).reshape(list(map(len, of_legs)))
    for axis, some in enumerate(of_legs):
        array = array.take(some.argsort(kind="stable"), axis)
    legs = [(len(some) - int(some.sum()), int(some.sum())) for some in of_legs]
    return Tensor.from_dense(array, legs, parity, exponent)
