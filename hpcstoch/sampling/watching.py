"""The tables of what is counted and watched for along a path."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.generator.basis import Basis
from hpcstoch.generator.moves import moves_of
from hpcstoch.kernels.kmc.tables import ANY, ENTROPY, FIXED, HEAT, REDUCED_HEAT, Events, Tallies
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.model import Model
from hpcstoch.problem.quantities import AllIn, Count, Event, Pin, Threshold, Work

_ROUNDING = 1e-9  # of a threshold on M, as in `Threshold.met`


def tally_tables(lattice: Lattice, basis: Basis, quantities: Sequence[Count | Work]) -> Tallies:
    """For a work, the tally is the heat: the part of the change in E, or in βE, that is not work."""
    model, forms, masks, both_ways = basis.model, [], [], np.zeros((0, 2, basis.size))
    fixed = np.zeros((len(model.jumps) + 1, len(quantities)))
    for index, quantity in enumerate(quantities):
        moves = moves_of(lattice, basis, quantity)
        rules = [move for move in moves if move.jump is not None]
        for rule, move in enumerate(moves, -1 if model.thermal else 0):
            fixed[rule, index] = move.fixed
        if isinstance(quantity, Work):
            forms.append(REDUCED_HEAT if quantity.reduced else HEAT)
        else:
            forms.append(HEAT if any(m.heat for m in moves) else ENTROPY if any(m.entropy for m in moves) else FIXED)
        if forms[-1] == ENTROPY and rules:
            both_ways = np.concatenate([np.array([move.forth, move.back]) for move in rules], axis=1)
            both_ways = np.ascontiguousarray(both_ways.swapaxes(0, 1))
        by_move = (np.broadcast_to(m.counted, len(m.sites)).repeat(1 if m.jump else model.d - 1) for m in moves)
        masks.append(np.concatenate([np.ones(0, bool), *by_move]))
    counted = np.ones((len(masks), 1), bool) if all(mask.all() for mask in masks) else np.array(masks)
    varying = any(form != FIXED for form in forms)
    return Tallies(np.array(forms, np.int64), fixed, counted, both_ways, varying, not varying and bool(counted.all()))


def event_tables(lattice: Lattice, model: Model, events: Sequence[Event], records: int, stopping: bool) -> Events:
    site, state = np.full((2, len(events)), ANY)
    weights, threshold = np.zeros((len(events), model.d)), np.zeros((len(events), records))
    for index, event in enumerate(events):
        if isinstance(event, AllIn):
            weights[index, event.state], threshold[index] = 1, lattice.size
        elif isinstance(event, Threshold):
            sign = 1 if event.at_least else -1
            weights[index] = sign * np.array(model.values)
            threshold[index] = sign * event.m - _ROUNDING * max(1.0, abs(event.m))
        else:  # all sites are marked, so `EACH_SITE` needs nothing more
            site[index], state[index] = max(event.site, 0), event.state if isinstance(event, Pin) else ANY
    return Events(site, state, weights, threshold, stopping)
