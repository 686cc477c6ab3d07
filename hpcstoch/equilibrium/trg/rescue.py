"""Exact sums by a transfer matrix, for what TRG could not do on a lattice that is narrow enough."""

import numpy as np

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.equilibrium.trg.errors import Run
from hpcstoch.equilibrium.trg.quantities import Expectation
from hpcstoch.model.model import Model
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import Pin
from hpcstoch.planning.protocol import Arrays

MOST_SECONDS = 120.0  # of one sum


def exact_unit(quantity: Expectation) -> GibbsSums | None:
    """The unit that gives the quantity, if there is one and it is quick. Means of two sites have none."""
    ensemble = quantity.ensemble
    if len(quantity.sites) > 1 or (None in quantity.sites and not ensemble.translation_invariant):
        return None
    model = Model(tuple(range(ensemble.d)), (0.0,) * ensemble.d, energy=ensemble.energy)
    unit = GibbsSums(Process(ensemble.lattice, model, Gibbs()), (0.0,), tuple(_weights_of_pins(quantity)))
    return unit if unit.refusal is None and unit.cost <= MOST_SECONDS * (1 + len(unit.pins)) else None


def exact_run(quantity: Expectation, result: Arrays) -> Run:
    rounding = float(result["log_z_error"])
    if quantity.table is None:
        return Run(0, float(result["log_z0"]), rounding=rounding)
    terms = np.array(list(_weights_of_pins(quantity).values())) * np.exp(result["log_probability"][0])
    return Run(0, float(terms.sum()), rounding=2 * rounding * float(np.abs(terms).sum()))


def _weights_of_pins(quantity: Expectation) -> dict[Pin, float]:
    """A mean of one site, or its sum over all sites of a uniform torus, as a weighted sum of probabilities."""
    if quantity.table is None:
        return {}
    (site,) = quantity.sites
    sites = range(quantity.ensemble.cell_sites) if site is None else [site]
    weights = quantity.table * (quantity.ensemble.cells if site is None else 1)
    return {Pin(each, state): weight for each in sites for state, weight in enumerate(weights.tolist()) if weight}
