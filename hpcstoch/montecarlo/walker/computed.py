"""The tables of the cells whose rates are worked out as the walker goes."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.model import Model
from hpcstoch.model.rule import Propensity
from hpcstoch.montecarlo.kernels.tables import Computed
from hpcstoch.montecarlo.walker.cells import Counters, Group
from hpcstoch.montecarlo.walker.layout import PlacedTerm, grouped, indices, joined, lay_out_terms


def lay_out_computed(
    size: int, model: Model, groups: Sequence[Group], terms: Sequence[PlacedTerm], guided: bool, counters: Counters
) -> Computed:
    """`terms` are those of the energy and, if `guided`, of the guides."""
    states = 1 if model.unbounded else model.d
    choices = np.zeros((len(groups), states + 1), np.int64)
    candidates: list[int] = []
    sources, readers = [], []
    first_leaf = 0
    for row, group in zip(choices, groups, strict=True):
        first_states = np.array([0 if model.unbounded else rule.before[0] for rule in group.rules])
        order, first = grouped(first_states, states)
        row[:] = len(candidates) + first
        candidates += [group.numbers[index] for index in order]
        leaves = first_leaf + np.arange(len(group.sites))
        feeling = [rule for rule in group.rules if rule.acceptance or guided]
        for position, sites in enumerate(group.sites.T):
            feels = any(position in rule.changed for rule in feeling)
            if feels or any(
                not rule.propensities or rule.propensities[position] != Propensity() for rule in group.rules
            ):
                sources.append(sites)
                readers.append(leaves)
            if feels:
                sources.append(size + sites)
                readers.append(leaves)
        first_leaf += len(leaves)
    order, first = grouped(joined(sources), 2 * size)
    needed = any(rule.acceptance or guided for group in groups for rule in group.rules)
    links, counter_leaf = counters.build()
    return Computed(
        group=indices(np.repeat(np.arange(len(groups)), [len(group.sites) for group in groups])),
        choices=choices,
        candidates=np.array(candidates, np.int64),
        terms=lay_out_terms(size, terms if needed else [], model.unbounded),
        first=first,
        readers=indices(joined(readers)[order]),
        counters=links,
        counter_leaf=counter_leaf,
        states=counters.states,
    )
