"""How wide a problem is on the line, and roughly how much time and memory a search takes.

`order` counts the vectors beside the leading one.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from hpcstoch.model.lattice import EDGES, Lattice, Places
from hpcstoch.model.line import line_positions
from hpcstoch.model.model import Model
from hpcstoch.model.placed import PlacedSum
from hpcstoch.model.process import Process
from hpcstoch.tensor.dmrg.convergence import RUNGS

EXACT_START = 256  # the greatest bond dimension that clusters may give to an equilibrium state that is written down
KEPT_GAUGE = 16  # the greatest factor by which taking the gauge out may widen the bonds of vectors that are kept
SETUP_SECONDS = 2e-3  # for each site
_STEP_SECONDS = 2.5e-4  # for each vector at a site, however small
_FLOPS = 1e10  # a second
_SWEEPS = 4  # on each rung
_PRODUCTS = 20  # of the generator with a vector in a step, the cut included
_KRYLOV_VECTORS = 200
_WIDENED = 1.25  # a bond is wider than χ by the directions that let it grow
_STATES_OF_A_NUMBER = 3  # what an occupation number counts for across a bond: it is read, raised or lowered


def span_of(lattice: Lattice, places: Iterable[np.ndarray]) -> int:
    """The greatest distance on the line between two sites of one place."""
    positions = line_positions(lattice)
    return max((int(np.ptp(positions[sites], axis=1).max(initial=0)) for sites in places), default=0)


@lru_cache(maxsize=16)
def span(process: Process) -> int:
    """The same for the edges, and the places of the rules and of the energy."""
    model = process.model
    places: set[Places] = {EDGES, *(rule.places for rule in model.rules), *(term.places for term in model.energy)}
    return span_of(process.lattice, (some.on(process.lattice) for some in places))


def states_across(model: Model) -> int:
    """How many states of a site the generator can tell apart across a bond."""
    return min(model.d, _STATES_OF_A_NUMBER) if model.species else model.d


def can_write_down(process: Process, logs: PlacedSum | None = None) -> bool:
    """Whether the state e^logs, or one with factors on all edges and places of the model, is narrow enough."""
    reach = span(process) if logs is None else span_of(process.lattice, (some.sites for some in logs.on_clusters))
    return process.model.d**reach <= EXACT_START


def kept_widening(process: Process) -> int:
    """By how much the bonds of eigenvectors may grow when they are kept; 1 if their gauge must lie on sites alone."""
    widening = int(process.model.d ** span(process))
    return widening if widening <= KEPT_GAUGE else 1


def kept_bytes(process: Process, top: int) -> int:
    """Of both eigenvectors, as lists of tensors and as padded arrays."""
    return round(32 * process.lattice.size * process.model.d * (kept_widening(process) * _widest(process, top)) ** 2)


def likely_chi(process: Process, targets: Iterable[float]) -> int:
    """Where a search to these errors typically ends; the hardest need several times as much."""
    digits = max(-math.log10(min(targets)), 2.0)
    return round((2 if is_reversible(process.model) else 8) * digits * max(span(process), 1) ** 1.5)


def seconds(process: Process, order: int, top: int) -> float:
    vectors = (1 + order) * (1 if is_reversible(process.model) else 2)
    total = SETUP_SECONDS
    for chi in {min(chi, top) for chi in RUNGS}:
        flops = 4 * _PRODUCTS * _channels(process) * process.model.d * _widest(process, chi) ** 3
        total += 2 * _SWEEPS * vectors * (_STEP_SECONDS + flops / _FLOPS)
    return process.lattice.size * total


def peak_bytes(process: Process, order: int, top: int) -> int:
    """The tensors, a packed copy and the environments at every site, and a Krylov space at one."""
    d = process.model.d
    channels = (1 + order) * _channels(process)
    numbers = process.lattice.size * (3 * d + channels) + d * (_KRYLOV_VECTORS + 6 * channels)
    return round(8 * _widest(process, top) ** 2 * numbers)


def is_reversible(model: Model) -> bool:
    """A guess from the rules alone: they show detailed balance, or each changes one site and has a way back."""
    ways = {(rule.before, rule.after) for rule in model.rules}
    return model.balanced or all((rule.after, rule.before) in ways and len(rule.changed) == 1 for rule in model.rules)


def _widest(process: Process, chi: int) -> float:
    return min(_WIDENED * chi + 4, process.model.d ** min(process.lattice.size // 2, 20))


def _channels(process: Process) -> int:
    """Of the generator across a bond. A rule that looks at its surroundings does so on both sides."""
    looks_around = any(rule.acceptance or rule.neighbours for rule in process.model.rules)
    return 2 + max(span(process), 1) * states_across(process.model) * (1 + looks_around)
