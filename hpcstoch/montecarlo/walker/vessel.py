"""Recognising a few reactions at steady rates, which have a loop of their own."""

import math

import numpy as np

from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.quantities import Count, Integral, Quantity
from hpcstoch.model.rule import Propensity
from hpcstoch.montecarlo.kernels.tables import COUNT, NONE, STATE
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.kernels.vessel import ORDER, Vessel
from hpcstoch.montecarlo.walker.layout import indices
from hpcstoch.montecarlo.walker.quantities import form_of

_MOST_REACTIONS = 32  # and as many sites; about here the tree is as quick


def lay_out_vessel(dynamics: Dynamics, wanted: bool) -> Vessel:
    """Without reactions unless it is `wanted`, and suits the model and the quantities."""
    suited = wanted and _suits(dynamics)
    tables = dynamics.tables
    size = dynamics.lattice.size * suited
    reactions = [
        (number, placed, place)
        for group in (dynamics.groups if suited else ())
        for number, placed in zip(group.numbers, group.placed, strict=True)
        for place in range(len(group.sites))
    ]
    amplitude = np.zeros(len(reactions))
    reactants = np.full((len(reactions), ORDER), size)
    taken = np.zeros((len(reactions), ORDER))
    changes = np.zeros((len(reactions), size))
    lookups = []
    for index, (number, placed, place) in enumerate(reactions):
        sites = placed.sites[place]
        amplitude[index] = max(placed.amplitude[place % len(placed.amplitude), 0], 0.0)
        changes[index, sites] = placed.rule.change
        used = 0
        record = tables.rules.rules[number]
        for factor in range(record.first_factor, record.stop_factor):
            position = tables.rules.factors[factor].position
            propensity = placed.rule.propensities[position]
            order = propensity.order
            if propensity == Propensity(order) and used + order <= ORDER:
                reactants[index, used : used + order] = sites[position]
                taken[index, used : used + order] = range(order)
                amplitude[index] /= math.factorial(order)
                used += order
            else:
                lookups.append((index, sites[position], factor))

    quantities = tables.quantities
    rules = np.array([number for number, _, _ in reactions], np.int64)
    steps = quantities.fixed[rules]
    sums = np.zeros((len(reactions), quantities.columns.max(initial=NONE) + 1))
    for number, quantity in enumerate(dynamics.quantities if suited else ()):
        if (column := quantities.columns[number, 0]) != NONE:
            slopes = np.diff(form_of(dynamics.model, quantity)[1].site_tables(dynamics.lattice, 2))[:, 0]
            sums[:, column] = changes @ np.broadcast_to(slopes, size)
            steps[:, number] = sums[:, column]
    return Vessel(
        amplitude=amplitude,
        reactants=indices(reactants.ravel()),
        taken=taken.ravel(),
        lookups=indices(np.reshape(lookups, (-1, 3))),
        changes=changes,
        sums=sums,
        rule=rules,
        approach=np.ascontiguousarray(steps[:, quantities.events["quantity"]] * quantities.events["sign"]),
        numbers=np.ones(size + 1),
        rates=np.zeros(len(reactions)),
        counts=np.zeros((len(reactions), 2)),
        distance=np.zeros(len(quantities.events)),
    )


def _suits(dynamics: Dynamics) -> bool:
    model = dynamics.model
    reactions = sum(len(group.sites) * len(group.rules) for group in dynamics.groups)
    if (
        not model.unbounded
        or model.curves
        or dynamics.tables.guided
        or max(reactions, dynamics.lattice.size) > _MOST_REACTIONS
    ):
        return False
    if any(rule.acceptance or rule.neighbours for rule in model.rules):
        return False
    watched = [dynamics.quantities[number] for number in dynamics.tables.quantities.events["quantity"]]
    drifting = any(isinstance(quantity, Integral) for quantity in watched)
    return not drifting and all(_has_fixed_steps(dynamics, quantity) for quantity in dynamics.quantities)


def _has_fixed_steps(dynamics: Dynamics, quantity: Quantity) -> bool:
    form, local_sum = form_of(dynamics.model, quantity)
    if form == COUNT:
        return isinstance(quantity, Count) and quantity.sites is None
    return (form == STATE or isinstance(quantity, Integral)) and _is_linear(local_sum)


def _is_linear(local_sum: LocalSum) -> bool:
    return local_sum.on_sites and not any(np.diff(term.table, 2).any() for term in local_sum)
