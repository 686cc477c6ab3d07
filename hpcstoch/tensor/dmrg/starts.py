"""Where searches start. Sweeps change a state locally, so each phase that might lead needs a start of its own."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.line import line_positions
from hpcstoch.tensor.dmrg.sector import is_single, overlap_varies

_EXCLUDED = -100.0  # ln of an amplitude that any cut removes
_MINORITY = 0.05  # the amplitude of the other states


@dataclass(frozen=True, eq=False)
class Start(Content):
    """Nearly all sites are as in a configuration, as far as the class allows. A `defect` is a site that is not."""

    configuration: np.ndarray
    defect: int | None = None
    keeps_gauge: bool = False  # whether sweeps from it leave the gauge as it is

    def log_amplitudes(self, d: int) -> np.ndarray:
        """Shape (sites, d)."""
        agrees = self.configuration[:, None] == np.arange(d)
        logs = np.where(agrees, 0.0, np.log(_MINORITY))
        if self.defect is not None:
            logs[self.defect] = np.where(agrees[self.defect], _EXCLUDED, 0.0)
        return logs


def starts(lattice: Lattice, table: np.ndarray, candidates: np.ndarray) -> list[Start | None]:
    """Those that differ within a class: the unbiased state, the candidates for a phase, and a wall between two."""
    if is_single(table):
        return [None]
    order = np.argsort(line_positions(lattice))
    distinct: list[np.ndarray] = []
    for configuration in (*candidates, *_walls(lattice, candidates, table.shape[1])):
        # The first rung solves each site's problem outright, so one site makes no start of its own.
        if all(np.count_nonzero(configuration != other) > 1 for other in distinct):
            distinct.append(configuration)
    return [None, *(Start(each) for each in distinct if overlap_varies(table, each[order]))]


def distances_along(lattice: Lattice) -> np.ndarray:
    """How far each site lies along the lattice's longest side, from 0 to 1."""
    if lattice.cell is None:
        return line_positions(lattice) / lattice.size
    return lattice.coordinates[:, np.argmax(lattice.shape)] / max(lattice.shape)


def _walls(lattice: Lattice, candidates: np.ndarray, d: int) -> list[np.ndarray]:
    """The best candidate on one half of the lattice, and on the other whatever is least like it."""
    if not len(candidates):  # no configuration is singled out, so any will do
        candidates = np.zeros((1, lattice.size), int)
    best = candidates[0]
    farthest = candidates[(candidates != best).sum(axis=1).argmax()]
    other = np.where(farthest != best, farthest, (best + 1) % d)
    first_half = distances_along(lattice) < 0.5
    return [np.where(first_half, best, other), np.where(first_half, other, best)]
