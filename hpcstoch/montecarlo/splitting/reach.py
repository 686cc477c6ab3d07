"""Proofs, from the form of the rules, that an event cannot happen. Where there is none, it still may not."""

import numpy as np

from hpcstoch.model.process import Gibbs, Occupied, Process, Stationary
from hpcstoch.model.quantities import Count, LargestCluster, Threshold
from hpcstoch.model.rule import ACTIVITY, Rule


def is_out_of_range(process: Process, event: Threshold) -> bool:
    """For all configurations of the states that can ever appear."""
    model = process.model
    sign = 1 if event.at_least else -1
    if isinstance(event.of, Count):
        fixed = event.of.name == ACTIVITY or event.of.name in model.counts
        gains = not fixed or any(sign * rule.increment(event.of.name) > 0 for rule in _possible(process)[1])
        best = np.inf if gains else 0.0
    elif isinstance(event.of, LargestCluster):
        best = process.lattice.size * (event.of.state in _possible(process)[0]) if event.at_least else 0.0
    else:
        best = 0.0
        states = sorted(_possible(process)[0])
        for term in model.local_sum(event.of) or ():
            if model.unbounded:
                near, far = (term.tabulated(len(term.table) + more) for more in (0, 1))
            else:
                near = far = term.tabulated(model.d)[np.ix_(*[states] * term.table.ndim)]
            strengths = sign * term.strength.base[:, None]
            most, further = ((strengths * [table.min(), table.max()]).max(axis=1) for table in (near, far))
            best += np.inf if (further > most).any() else most.mean() * term.places.count(process.lattice)
    return not event.met(np.array(sign * best))


def breaks_conservation(process: Process, event: Threshold) -> bool:
    """Whether no numbers of firings of the rules lead from a start's totals to those that the event needs."""
    from scipy.optimize import linprog

    model = process.model
    local_sum = model.local_sum(event.of)
    if local_sum is None or not local_sum.on_sites:
        return False
    sign = 1 if event.at_least else -1
    sites = process.lattice.size
    tables = np.broadcast_to(sign * local_sum.site_tables(process.lattice, model.d), (sites, model.d))
    rules = _possible(process)[1]
    start = process.start.origin if isinstance(process.start, Stationary) else process.start
    if isinstance(start, Occupied):
        if any(len(term.table) > 2 or term.table[0] for term in local_sum):
            return False
        kinds = len(model.species)
        worth = tables[:, 1].reshape(-1, kinds).max(axis=0)
        least = most = np.broadcast_to(start.occupations, sites).reshape(-1, kinds).sum(axis=0)
        changes = [np.bincount(rule.places.on(process.lattice)[0] % kinds, rule.change, kinds) for rule in rules]
    else:
        kinds = model.d
        worth = tables.max(axis=0)
        allowed = np.broadcast_to(True if isinstance(start, Gibbs) else start.probabilities > 0, (sites, kinds))
        least = np.array(start.numbers or allowed[allowed.sum(axis=1) == 1].sum(axis=0))
        most = np.array(start.numbers or allowed.sum(axis=0))
        changes = [np.bincount(r.after, minlength=kinds) - np.bincount(r.before, minlength=kinds) for r in rules]
    totals = np.column_stack([np.eye(kinds), *changes])  # from the start's totals and the firings
    fills = {} if model.unbounded else {"A_eq": totals.sum(axis=0, keepdims=True), "b_eq": [sites]}
    bounds = [*zip(least, most, strict=True), *[(0, None)] * len(changes)]
    best = linprog(-worth @ totals, A_ub=-totals, b_ub=np.zeros(kinds), bounds=bounds, **fills)
    return best.status == 0 and -best.fun < sign * event.level - 1e-6 * (1 + abs(event.level))


def has_one_start(process: Process) -> bool:
    start = process.start
    if isinstance(start, Gibbs | Stationary):
        return False
    return isinstance(start, Occupied) or bool((np.count_nonzero(start.probabilities, axis=1) == 1).all())


def _possible(process: Process) -> tuple[set[int], list[Rule]]:
    """The states that can appear, and the rules that can fire."""
    model = process.model
    start = process.start.origin if isinstance(process.start, Stationary) else process.start
    rules = [rule for rule in model.rules if rule.rate.bounds()[1].max() > 0 and rule.places.count(process.lattice)]
    if isinstance(start, Gibbs | Occupied):
        return set(range(model.d)), rules
    states = set(np.flatnonzero(start.probabilities.any(axis=0)).tolist())
    while True:
        firing = [rule for rule in rules if states >= set(rule.before)]
        if (more := states.union(*(rule.after for rule in firing))) == states:
            return states, firing
        states = more
