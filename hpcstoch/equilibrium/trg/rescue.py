"""Exact sums by a transfer matrix, for what TRG could not do on a lattice that is narrow enough."""

import numpy as np

from hpcstoch.equilibrium.transfer import GibbsSums, refusal
from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.errors import Run
from hpcstoch.equilibrium.trg.quantities import Expectation
from hpcstoch.model.drive import Parameter
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Model
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import Pin
from hpcstoch.planning.protocol import Arrays

_MOST_SECONDS = 120.0


def exact_unit(quantity: Expectation) -> GibbsSums | None:
    """The unit that gives the quantity, if there is one and it is quick. Means of two sites have none."""
    ensemble, lattice = quantity.ensemble, quantity.ensemble.lattice
    if len(quantity.sites) > 1 or (None in quantity.sites and not ensemble.translation_invariant):
        return None
    if refusal(lattice, ensemble.d, ensemble.uniform):
        return None
    pins: tuple[Pin, ...] = ()
    if quantity.table is not None:
        pins = tuple(Pin(quantity.sites[0] or 0, int(state)) for state in np.flatnonzero(quantity.table))
    unit = GibbsSums(Process(lattice, _model(ensemble), Gibbs()), (0.0,), pins)
    return unit if unit.cost <= _MOST_SECONDS * (1 + len(pins)) else None


def exact_run(quantity: Expectation, result: Arrays) -> Run:
    rounding = float(result["log_z_error"])
    if quantity.table is None:
        return Run(0, float(result["log_z0"]), rounding=rounding)
    terms = quantity.table[quantity.table != 0] * np.exp(result["log_probability"][0])
    terms *= quantity.ensemble.lattice.size if None in quantity.sites else 1
    return Run(0, float(terms.sum()), rounding=2 * rounding * float(np.abs(terms).sum()))


def _model(ensemble: Ensemble) -> Model:
    """A model at β = 1 with the ensemble's weights, as one term for each entry of its tables."""
    terms = []
    for tables in (ensemble.sites, ensemble.edges):
        entries = tables.reshape(len(tables), -1).T
        for unit, strength in zip(np.eye(len(entries)), entries, strict=True):
            terms.append(Term.of(-unit.reshape(tables.shape[1:]), Parameter.constant(strength)))
    return Model(tuple(range(ensemble.d)), (0.0,) * ensemble.d, energy=LocalSum(tuple(terms)))
