"""Where searches start. Sweeps change a state locally, so each phase that might lead needs a start of its own."""

import numpy as np

from hpcstoch.solvers.dmrg.sector import count_varies

UNBIASED, RISING, FALLING = -1, -2, -3  # a start that is not negative is a state, which nearly all sites are in
_MINORITY = 0.05  # the amplitude of the other states


def starts(table: np.ndarray) -> list[int]:
    """The starts that differ within the class with this table."""
    if (table >= 0).sum() == len(table):  # a single configuration
        return [UNBIASED]
    return [UNBIASED, *(state for state in range(table.shape[1]) if count_varies(table, state)), RISING, FALLING]


def amplitudes(start: int, unbiased: np.ndarray, along: np.ndarray) -> np.ndarray:
    """A product (sites, d). `along` runs from 0 to 1 over the lattice; rising and falling starts part it in two."""
    if start == UNBIASED:
        return unbiased
    d = unbiased.shape[1]
    states = np.full(len(along), start) if start >= 0 else np.where((along < 0.5) == (start == RISING), 0, d - 1)
    return np.where(states[:, None] == np.arange(d), 1.0, _MINORITY)
