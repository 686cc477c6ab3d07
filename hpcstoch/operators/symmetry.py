"""Exact symmetries of a process, and the sites and edges that they make alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import Term
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral, Quantity
from hpcstoch.model.rule import Rule


@dataclass(frozen=True)
class Symmetry:
    lattice: Lattice
    translations: bool = False  # by any number of cells
    reflections: bool = False  # of each axis; and if the sides are alike, their exchange

    @classmethod
    def of(cls, process: Process, *quantities: Quantity) -> Self:
        """Those that leave the process unchanged, and the quantities too."""
        lattice, model = process.lattice, process.model
        terms = list(model.energy)
        for quantity in quantities:
            terms += model.local_sum(quantity.of if isinstance(quantity, Integral) else quantity) or ()
        parts: list[Rule | Term] = [*model.rules, *terms]
        singled_out = any(isinstance(quantity, Count) and quantity.sites for quantity in quantities)
        everywhere = all(part.places.everywhere for part in parts) and all(term.strength.uniform for term in terms)
        if lattice.cell is None or not process.uniform or singled_out or not everywhere:
            return cls(lattice)
        along_bonds = lattice.cell.mirrors_axes and all(part.places.clusters is None for part in parts)
        alike_backwards = _described(model.rules, 1) == _described(model.rules, -1)
        symmetric_tables = all((term.table == term.table.T).all() for term in terms)
        reflections = along_bonds and len(set(lattice.wraps)) < 2 and alike_backwards and symmetric_tables
        return cls(lattice, lattice.periodic, reflections)

    @cached_property
    def site_orbits(self) -> np.ndarray:
        """A number for each site, from 0, that is shared by the sites that are alike."""
        return self._orbits(1)

    @cached_property
    def edge_orbits(self) -> np.ndarray:
        return self._orbits(2)

    def _orbits(self, width: int) -> np.ndarray:
        lattice = self.lattice
        numbers = np.arange(lattice.count(width))
        if self.translations and lattice.cell is not None:
            return numbers % len(lattice.cell.runs(width))
        if not self.reflections:
            return numbers
        # By the distance of each place's centre from the nearest wall along each axis.
        shape = np.array(lattice.shape)[:, None]
        centres = np.array(np.unravel_index(lattice.runs(width), lattice.shape)).sum(axis=2)
        distances = np.minimum(centres, width * (shape - 1) - centres)
        if (shape == shape[0]).all():
            distances = np.sort(distances, axis=0)
        return np.unique(np.ravel_multi_index(tuple(distances), (2 * shape.max(),) * len(shape)), return_inverse=True)[
            1
        ]


def _described(rules: tuple[Rule, ...], way: int) -> list[str]:
    """The rules, each read forwards (way = 1) or backwards (−1) along its place."""
    described = []
    for rule in rules:
        positions = range(rule.places.width)[::way]
        constraints = sorted(
            (each.states, each.factors, sorted(positions[position] for position in each.around or positions))
            for each in rule.neighbours
        )
        rates = [parameter.digest for parameter in rule.parameters]
        states = rule.before[::way], rule.after[::way], rule.propensities[::way]
        described.append(repr((states, rates, rule.counts, rule.acceptance, constraints)))
    return sorted(described)
