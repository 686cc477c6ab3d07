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
from hpcstoch.planning.protocol import Rounds
from hpcstoch.tensor.tebd.grid import coarse_grid
from hpcstoch.tensor.tebd.start import with_closed_start
from hpcstoch.tensor.tebd.unit import TebdEvolution

_CHI = 8  # enough to place a wall or to tell two phases apart
_ALIKE = 0.05  # local probabilities this close are of one steady state; a trap leaves differences of order 1


def is_trapped(process: Process, chi: int) -> Rounds[bool]:
    """The other origins are each uniform configuration, and the mirror image of the start's own.

    Truncation can pin a wall too, so what looks trapped at a small χ is tried again at `chi`.
    """
    assert isinstance(process.start, Stationary)
    prelude, own = process.prelude(), process.start.origin
    assert isinstance(own, Product)
    others = [Product(one[None]) for one in np.eye(process.model.d)] + [Product(own.probabilities[::-1])]
    apart = yield from _end_elsewhere(prelude, others, _CHI)
    kept_apart = yield from _end_elsewhere(replace(prelude, model=_without_barriers(prelude.model)), apart, _CHI)
    trapped = [origin for origin in apart if origin not in kept_apart]
    return bool((yield from _end_elsewhere(prelude, trapped, max(chi, _CHI))))


def _end_elsewhere(prelude: Process, origins: list[Product], chi: int) -> Rounds[list[Product]]:
    """Those of the origins that do not lead where the prelude's own does."""
    assert isinstance(prelude.start, Product)
    if not origins:
        return []
    units = []
    for origin in (prelude.start, *origins):
        steady = with_closed_start(replace(prelude, start=Stationary(origin)))
        evolution = Evolution(steady, PathWeight(), (0.0,), (Probe(marginals=True),))
        units.append(TebdEvolution(evolution, coarse_grid(steady, PathWeight(), (0.0,), False), chi, None))
    own, *others = (result["sites.0"] for result in (yield units))
    return [origin for origin, sites in zip(origins, others, strict=True) if not np.abs(sites - own).max() <= _ALIKE]


def _without_barriers(model: Model) -> Model:
    """The same jumps, all at the rate 1. At zero temperature the energy decides which are possible, and so stays."""
    rules = tuple(replace(rule, rate=Parameter.constant(rule.rate.base > 0)) for rule in model.rules)
    return replace(model, rules=rules, energy=model.energy if model.freezes else LocalSum())
