"""A start that is in one phase here and in another there.

On an uneven lattice each region may have its own best phase, and no sweep turns a whole region. But θ is a sum along
the line, so the phases that were found can be compared region by region.
"""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.line import line_positions
from hpcstoch.planning.protocol import Rounds
from hpcstoch.tensor.dmrg.units import EigenSearch, LocalGrowth


def patchwork(searches: Sequence[EigenSearch], marginals: np.ndarray, least_gain: float) -> Rounds[np.ndarray | None]:
    """Each site's commonest state in the phase that gains most around it; None if one phase does everywhere.

    `marginals` are those of the finished searches. Each border between two phases must gain `least_gain`.
    """
    results = yield [LocalGrowth(search) for search in searches]
    growth = np.nan_to_num([result["growth"] for result in results], nan=-np.inf)
    chosen = best_phases(growth, least_gain)[line_positions(searches[0].process.lattice)]
    return marginals[chosen, np.arange(len(chosen))].argmax(axis=1) if np.ptp(chosen) else None


def best_phases(growth: np.ndarray, border: float) -> np.ndarray:
    """Viterbi's path through `growth`, (phases, positions): the greatest sum, less `border` for each change."""
    phases = np.arange(len(growth))
    totals = np.zeros(len(growth))
    came_from = []
    for gains in growth.T:
        changes = totals < totals.max() - border
        came_from.append(np.where(changes, totals.argmax(), phases))
        totals = np.maximum(totals, totals.max() - border) + gains
    path = [totals.argmax()]
    for earlier in came_from[:0:-1]:
        path.append(earlier[path[-1]])
    return np.array(path[::-1])
