"""The quantities that a walker keeps, and the events that it can test."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model import rule
from hpcstoch.model.drive import ONE
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import (
    AllIn,
    Count,
    Event,
    Integral,
    LargestCluster,
    Persistent,
    Pin,
    Quantity,
    SiteChanges,
    Threshold,
    Work,
)
from hpcstoch.montecarlo.kernels import tables
from hpcstoch.montecarlo.kernels.tables import EVENT, NONE, Quantities
from hpcstoch.montecarlo.walker.layout import PlacedTerm, indices, lay_out_terms, place_terms
from hpcstoch.operators.basis import Basis


def indicator(model: Model, state: int) -> np.ndarray:
    """The table of a term that is 1 in this state alone."""
    return (np.arange(state + 3 if model.unbounded else model.d) == state).astype(float)


def as_threshold(event: Event, lattice: Lattice, model: Model) -> Threshold:
    """Every event is one."""
    if isinstance(event, Threshold):
        return event
    if isinstance(event, SiteChanges):
        return Threshold(Count(rule.ACTIVITY, (event.site,)), 1.0, at_least=True)
    table = indicator(model, event.state)
    if isinstance(event, Pin):
        at_site = Places(1, listed=np.array([[event.site]]))
        return Threshold(LocalSum((Term(table, ONE, at_site),)), 1.0, at_least=True)
    assert isinstance(event, AllIn)
    return Threshold(LocalSum((Term.of(table),)), lattice.size, at_least=True)


def changes_between_jumps(model: Model, quantity: Quantity) -> bool:
    """If so, a test after each jump would find the passage of a threshold too late."""
    local_sum = model.local_sum(quantity)
    return isinstance(quantity, Work | Integral) or (local_sum is not None and local_sum.driven)


def form_of(model: Model, quantity: Quantity) -> tuple[int, LocalSum]:
    """With the sum whose columns it needs."""
    if isinstance(quantity, Count):
        built_in = {rule.HEAT: tables.HEAT, rule.ENTROPY: tables.ENTROPY}
        if quantity.name in built_in and quantity.name not in model.counts:
            return built_in[quantity.name], model.energy
        return tables.COUNT, LocalSum()
    if isinstance(quantity, Work):
        return tables.REDUCED_WORK if quantity.reduced else tables.WORK, model.energy
    if isinstance(quantity, LargestCluster):  # to which no jump adds anything: whoever drives the walker finds it
        return tables.COUNT, LocalSum()
    if isinstance(quantity, Persistent):
        return tables.PERSISTENT, LocalSum()
    local_sum = model.local_sum(quantity.of if isinstance(quantity, Integral) else quantity)
    assert local_sum is not None
    return tables.INTEGRAL if isinstance(quantity, Integral) else tables.STATE, local_sum


def lay_out_quantities(
    lattice: Lattice, basis: Basis, quantities: Sequence[Quantity], events: Sequence[Threshold]
) -> Quantities:
    """The quantities of the events must be among the others."""
    model = basis.model
    forms = np.zeros(len(quantities), np.int64)
    columns = np.full((len(quantities), basis.size), NONE)
    fixed = np.zeros((len(model.rules), len(quantities)))
    within = np.full(len(quantities), NONE)
    chosen = np.zeros((0, lattice.size), bool)
    column_of: dict[tuple[LocalSum, int], int] = {}
    terms: list[PlacedTerm] = []
    for index, quantity in enumerate(quantities):
        forms[index], local_sum = form_of(model, quantity)
        for level in range(int(forms[index] == tables.WORK), basis.size):  # the steady part of the energy does no work
            if (local_sum, level) not in column_of:
                placed = place_terms(lattice, basis, local_sum, level, len(column_of))
                if placed or (level == 0 and forms[index] == tables.STATE):
                    column_of[local_sum, level] = len(column_of)
                terms += placed
            columns[index, level] = column_of.get((local_sum, level), NONE)
        if isinstance(quantity, Count):
            fixed[:, index] = [each.increment(quantity.name) for each in model.rules]
        if isinstance(quantity, Count) and quantity.sites is not None:
            within[index] = len(chosen)
            chosen = np.vstack([chosen, np.isin(np.arange(lattice.size), quantity.sites)])
    signs = [1.0 if event.at_least else -1.0 for event in events]
    tests = [
        (quantities.index(event.of), sign, sign * event.level - event.slack)
        for event, sign in zip(events, signs, strict=True)
    ]
    return Quantities(
        terms=lay_out_terms(lattice.size, terms, model.unbounded),
        form=forms,
        columns=columns,
        tallied=indices(np.flatnonzero(forms != tables.STATE)),
        fixed=fixed,
        within=within,
        chosen=chosen,
        events=np.array(tests, EVENT),
        plain=bool(np.isin(forms, (tables.STATE, tables.COUNT)).all()) and not len(chosen),
        with_entropy=tables.ENTROPY in forms,
    )
