"""How a start can be drawn. Plans ask this, so it imports no kernels."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpcstoch.model.lattice import SITES
from hpcstoch.model.line import line_positions
from hpcstoch.model.process import Gibbs, Occupied, Process, Product, Stationary

_SMALL_TABLE = 1 << 22  # entries of the conditional distributions behind exact starts
_CHAIN_TABLE = 1 << 27  # and on a chain or a ring, where they grow only as the lattice does
_WIDEST_BAND = 29  # wider ones are far too big, and their size is not even worked out
_MOST_REJECTED_SITES = 1e5  # that are drawn for one start with given numbers; a Markov chain costs less than more


def with_known_start(process: Process) -> Process:
    """The process, with a stationary start replaced by a Gibbs one if detailed balance makes them the same."""
    if not isinstance(process.start, Stationary):
        return process
    held = process.prelude().model
    if held.balanced and held.mixes_freely and not held.freezes and np.ptp(held.betas(0.0)) == 0:
        return replace(process, start=Gibbs())
    return process


def is_flat(process: Process) -> bool:
    """Whether all configurations with the start's numbers are equally likely."""
    if isinstance(process.start, Product):
        return len(process.start.probabilities) == 1
    terms = [term for term in process.start_energy() if term.strength.base.any()]
    return all(term.places == SITES and term.strength.uniform for term in terms)


@lru_cache(maxsize=64)
def exact_band(process: Process) -> int | None:
    """How many sites back along the line a site's start depends on; None if starts come from a Markov chain."""
    lattice = process.lattice
    start = process.start
    d = process.model.d
    if isinstance(start, Stationary | Occupied):
        return 0
    if start.numbers is not None and not is_flat(process):
        if isinstance(start, Gibbs):
            return None
        log_tries = (d - 1) / 2 * math.log(2 * math.pi * lattice.size / d**2)
        cheap = math.log(lattice.size) + log_tries <= math.log(_MOST_REJECTED_SITES)
        return 0 if cheap or not start.probabilities.all() else None
    if isinstance(start, Product) or start.numbers is not None:
        return 0
    coupling = [
        term.places
        for term in process.start_energy()
        if term.places.width > 1 and term.strength.base.any() and term.places.count(lattice)
    ]
    if not coupling:
        return 0
    if lattice.cell is None:
        too_wide = np.bincount(lattice.edges.ravel(), minlength=1).max() > 4 * _WIDEST_BAND
    else:
        too_wide = lattice.size // max(lattice.shape) > _WIDEST_BAND
    if too_wide or lattice.size * d**2 > _CHAIN_TABLE:
        return None
    positions = line_positions(lattice)
    band = max(int(np.ptp(positions[places.on(lattice)], axis=1).max()) for places in coupling)
    limit = _CHAIN_TABLE if band <= 2 else _SMALL_TABLE
    return band if band <= _WIDEST_BAND and lattice.size * d ** (band + 1) <= limit else None


def starts_are_correlated(process: Process) -> bool:
    """Whether those that one stream draws in turn depend on each other. Those of different streams never do."""
    return exact_band(with_known_start(process)) is None
