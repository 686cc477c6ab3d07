"""Sums over places whose minima are where a process, or its tilted form, may stay.

They only propose configurations, so they may be rough: a constraint counts as linear in its number of neighbours, and
an acceptance as 1, since the energy has a landscape of its own.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import AllIn, Count, Integral, Threshold, Work
from hpcstoch.model.rule import Rule
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.moments import moments

MOST_ENTRIES = 1 << 21  # of one table; wider terms are left out
_COLDEST = 1e6  # a greater β changes no minimum, and would drown the tilt in rounding
_LARGEST_EXPONENT = 100.0


def landscapes(process: Process, end: float, weight: PathWeight, probes: Sequence[Probe]) -> list[LocalSum]:
    """None of them is driven. Those of the weights come first."""
    model = process.model
    times = moments(model, end)
    energies = [_held(model.energy, time, _beta(process, time)) for time in times]
    escapes = [escape_rate(process, time) for time in times]
    initial = _held(model.energy, 0.0, _beta(process, 0.0, before=True), before=True)
    if isinstance(process.start, Gibbs):
        initial = process.start_energy()
    found = []
    for tilt in _tilts(process, end if end < math.inf else times[0], weight, probes):
        found += [tilt + escapes[0], tilt + energies[0], tilt]
        if isinstance(weight.quantity, Work):
            found.append(tilt + initial)
    found += [*energies, *escapes, initial]
    return [landscape for landscape in dict.fromkeys(map(_without_constants, found)) if len(landscape)]


def escape_rate(process: Process, time: float, factor: Callable[[Rule], float] = lambda rule: 1.0) -> LocalSum:
    """The sum of the rates of all jumps, each times its rule's factor."""
    lattice = process.lattice
    d = process.model.d
    tables: dict[tuple, np.ndarray | float] = defaultdict(float)
    for rule in process.model.rules:
        if fits_a_table(rule, d):
            table = factor(rule) * reduce(np.multiply.outer, rule.site_factors(d))
            tables[rule.places, rule.rate, rule.neighbours] += table
    terms = []
    for (places, rate, constraints), summed in tables.items():
        held = Parameter.constant(rate(time))
        alone = math.prod(constraint.factors[0] for constraint in constraints)
        terms.append(Term(np.asarray(alone * summed), held, places))
        for constraint in constraints:
            sites = places.on(lattice)
            place, neighbour = constraint.sites(lattice, sites)
            slope = (constraint.factors[-1] - constraint.factors[0]) / max(len(constraint.factors) - 1, 1)
            table = np.multiply.outer(summed, slope * np.isin(np.arange(d), constraint.states))
            widened = Places(places.width + 1, listed=np.column_stack([sites[place], neighbour]))
            terms.append(Term(table, held.at(place), widened))
    return LocalSum(tuple(terms))


def fits_a_table(rule: Rule, d: int) -> bool:
    return bool((d + 1) ** (rule.places.width + bool(rule.neighbours)) <= MOST_ENTRIES)


def interaction(table: np.ndarray) -> np.ndarray:
    """A table less the parts that depend on one site each."""
    for axis in range(table.ndim):
        table = table - table.mean(axis=tuple(set(range(table.ndim)) - {axis}), keepdims=True)
    return table


def _tilts(process: Process, end: float, weight: PathWeight, probes: Sequence[Probe]) -> Iterator[LocalSum]:
    """What the weights penalise: for each unit of time if they act along the path, and otherwise once."""
    model = process.model
    quantity = weight.quantity
    s = weight.s.real
    if s and isinstance(quantity, Integral):
        yield _held(model.local_sum(quantity.of) or LocalSum(), end, s)
    if s and isinstance(quantity, Work):
        first = _beta(process, 0.0, before=True) if quantity.reduced else 1.0
        last = _beta(process, end) if quantity.reduced else 1.0
        yield _held(model.energy, end, s * last) + _held(model.energy, 0.0, -s * first, before=True)
    if s and isinstance(quantity, Count):
        name = quantity.name
        yield escape_rate(process, end, lambda rule: -math.expm1(min(-s * rule.increment(name), _LARGEST_EXPONENT)))
        yield _held(model.energy, end, -1.0)  # where thermal jumps are most frequent, and most heat has been taken up
    for probe in probes:
        if probe.a.real:
            yield _held(model.local_sum(probe.of) or LocalSum(), end, -probe.a.real)
    factors = (factor for probe in probes for factor in probe.factors)
    for event in (weight.until, *(factor for _, factor in weight.inserted), *factors):
        marked = None
        if isinstance(event, AllIn):
            marked = LocalSum((Term.of(np.arange(model.d) == event.state),))
        elif isinstance(event, Threshold):
            marked = model.local_sum(event.of)
        if marked is not None:
            yield _held(marked, end, -1.0)
            yield _held(marked, end, 1.0)


def _beta(process: Process, time: float, before: bool = False) -> float:
    return min(float(process.model.betas(time, before).max()), _COLDEST)


def _held(local_sum: LocalSum, time: float, factor: float, before: bool = False) -> LocalSum:
    return local_sum.mapped(lambda strength: Parameter.constant(factor * strength(time, before)))


def _without_constants(local_sum: LocalSum) -> LocalSum:
    return LocalSum(tuple(term for term in local_sum if np.ptp(term.table) and term.strength.base.any()))
