"""Whether a stationary start has truly forgotten its origin.

A prelude can come to rest far from its limit, as a wall does that must move against a bias, at a rate that is
exponentially small in N. Preludes from other origins then end elsewhere. So they do if the rules conserve something.
But what is conserved depends only on which rates are zero, so the two cases are told apart by making the others alike.
"""

from dataclasses import replace

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Model
from hpcstoch.model.process import Process, Product, Stationary
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.candidates import candidates
from hpcstoch.planning.protocol import Rounds
from hpcstoch.tensor.tebd.grid import coarse_grid
from hpcstoch.tensor.tebd.start import with_closed_start
from hpcstoch.tensor.tebd.unit import TebdEvolution

_CHI = 8  # enough to place a wall or to tell two phases apart
_ALIKE = 0.05  # local probabilities this close are of one steady state; a trap leaves differences of order 1
_STRAY = 1e-3  # the weight of other states, with which the configurations nearest to a phase get the start's numbers


def is_trapped(process: Process, chi: int) -> Rounds[bool]:
    """Truncation can pin a wall too, so what looks trapped at a small χ is tried again at `chi`."""
    prelude = process.prelude()
    apart = yield from _end_elsewhere(prelude, (yield from other_origins(prelude, PathWeight())), _CHI)
    trapped = yield from of_same_class(prelude, apart)
    return bool((yield from _end_elsewhere(prelude, trapped, max(chi, _CHI))))


def other_origins(process: Process, tilt: PathWeight) -> Rounds[list[Product]]:
    """A start in each phase where the lattice may stay at long times, and one without any order.

    Where the rules conserve numbers that the start leaves open, only its own sites in another order have as many.
    """
    d, numbers = process.model.d, process.start.numbers
    if process.model.conserves_numbers and numbers is None:
        if not isinstance(process.start, Product) or len(process.start.probabilities) == 1:
            return []
        ordered = process.start.probabilities[np.lexsort(process.start.probabilities.T)]
        return [Product(ordered), Product(ordered[::-1])]
    phases = yield from candidates(process, np.inf, tilt)
    weights = [np.eye(d)[phase] + _STRAY * (numbers is not None) for phase in phases] + [np.ones((1, d))]
    return [Product(each / each.sum(axis=1, keepdims=True), numbers) for each in weights]


def of_same_class(process: Process, origins: list[Product]) -> Rounds[list[Product]]:
    """Those of the origins that nothing conserved keeps apart from the process's own."""
    own = process.start.origin if isinstance(process.start, Stationary) else process.start
    if not isinstance(own, Product):
        own = Product(np.full((1, process.model.d), 1 / process.model.d), own.numbers)
    levelled = Process(process.lattice, _without_barriers(process.model), own)
    apart = yield from _end_elsewhere(levelled, origins, _CHI)
    return [origin for origin in origins if origin not in apart]


def _end_elsewhere(undriven: Process, origins: list[Product], chi: int) -> Rounds[list[Product]]:
    """Those of the origins that do not lead where the process's own does."""
    assert isinstance(undriven.start, Product)
    if not origins:
        return []
    units = []
    for origin in (undriven.start, *origins):
        steady = with_closed_start(replace(undriven, start=Stationary(origin)))
        evolution = Evolution(steady, PathWeight(), (0.0,), (Probe(marginals=True),))
        units.append(TebdEvolution(evolution, coarse_grid(steady, PathWeight(), (0.0,), False), chi, None))
    own, *others = (result["sites.0"] for result in (yield units))
    return [origin for origin, sites in zip(origins, others, strict=True) if not np.abs(sites - own).max() <= _ALIKE]


def _without_barriers(model: Model) -> Model:
    """All jumps that ever happen, at the rate 1. At zero temperature energy and forces decide which, and so stay."""
    rules = tuple(replace(rule, rate=Parameter.constant(rule.rate.bounds()[1] > 0)) for rule in model.rules)
    if model.freezes:
        return replace(model, rules=rules).held(0.0)
    rules = tuple(replace(rule, force=None) for rule in rules)
    return replace(model, rules=rules, energy=LocalSum(), beta=1.0, period=None)
