"""When no search is needed."""

import numpy as np

from hpcstoch.model.lattice import SITES
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.phases.landscapes import interaction

_MOST_INFLUENCE = 0.5  # Dobrushin's condition is 1 for the heat bath; Metropolis's rates are up to twice as sensitive
_MOST_RATIO = 4.0  # of two rates, beyond which a single site may have a state to linger in


def has_one_phase(process: Process) -> bool:
    """Whether Dobrushin's condition shows that any two paths come together within a few updates.

    Each site must change freely, at about the same rate as all others, and the others together must move its rates by
    little. Fields do not count, however strong.
    """
    lattice = process.lattice
    model = process.model
    if not model.rules:
        return True
    plain = all(rule.places == SITES and not rule.neighbours and rule.force is None for rule in model.rules)
    if not (plain and model.mixes_freely):
        return False
    rates = np.concatenate([np.ravel(rule.rate.bounds()) for rule in model.rules])
    if rates.max() > _MOST_RATIO * rates.min():
        return False
    influence = np.zeros(lattice.size)
    for term in model.energy:
        if term.places.width > 1:
            sites = term.places.on(lattice)
            strength = np.broadcast_to(np.abs(term.strength.bounds()).max(axis=0), len(sites))
            each = (term.places.width - 1) * np.ptp(interaction(term.tabulated(model.d))) / 2
            influence += each * np.bincount(sites.ravel(), np.repeat(strength, term.places.width), lattice.size)
    return bool(model.beta_range()[1] * influence.max() < _MOST_INFLUENCE)


def starts_in_one_phase(process: Process) -> bool:
    """For a process that `has_one_phase`: whether its start is no colder than it, and so has one too."""
    start = process.start
    return not isinstance(start, Gibbs) or start.beta is None or start.beta <= process.model.beta_range()[1]
