"""Exact symmetries of a process, and the sites and edges that they make alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral, Quantity


@dataclass(frozen=True)
class Symmetry:
    lattice: Lattice
    translations: bool = False
    reflections: bool = False  # of each axis; and on a square with equal sides, their exchange

    @classmethod
    def of(cls, process: Process, *quantities: Quantity) -> Self:
        """Those that leave the process unchanged, and the quantities too."""
        lattice, model = process.lattice, process.model
        integrals = [quantity for quantity in quantities if isinstance(quantity, Integral)]
        places = [jump.places for jump in model.jumps] + [integral.places for integral in integrals]
        local = any(p.at is not None for p in places) or any(isinstance(q, Count) and q.sites for q in quantities)
        if lattice.kind == "graph" or not process.uniform or local:
            return cls(lattice)
        tables = [term.table for term in model.energy] + [integral.table for integral in integrals]
        forwards, backwards = (
            sorted((j.before[::way], j.after[::way], j.rate.digest, j.counts) for j in model.jumps) for way in (1, -1)
        )
        return cls(lattice, lattice.periodic, forwards == backwards and all((t == t.T).all() for t in tables))

    @cached_property
    def site_orbits(self) -> np.ndarray:
        """A number for each site, from 0, that is shared by the sites that are alike."""
        return np.zeros(self.lattice.size, int) if self.translations else self._orbits(self.lattice.runs(1))

    @cached_property
    def edge_orbits(self) -> np.ndarray:
        if self.translations:
            return np.arange(self.lattice.count(2)) % len(self.lattice.shape)
        return self._orbits(self.lattice.edges)

    def _orbits(self, places: np.ndarray) -> np.ndarray:
        """By the distance of each place's centre from the nearest wall along each axis."""
        if not self.reflections:
            return np.arange(len(places))
        shape = np.array(self.lattice.shape)[:, None]
        centres = np.array(np.unravel_index(places, self.lattice.shape)).sum(axis=2)
        distances = np.minimum(centres, places.shape[1] * (shape - 1) - centres)
        if (shape == shape[0]).all():
            distances = np.sort(distances, axis=0)
        return np.unique(distances[0] * 2 * shape.max() + distances[-1], return_inverse=True)[1]
