"""What `dmrg` refuses, before any work."""

import math

import numpy as np

from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import HEAT
from hpcstoch.observables.long_time import long_time_observables
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.neighbourhoods import Neighbourhoods
from hpcstoch.tensor.dmrg import size

_MOST_SITES = 10_000
_MOST_STATES = 256  # of a site: the first rung solves problems of 36 times as many entries as dense matrices
_MOST_STATES_SPANNED = 3**8  # of as many sites as the longest place spans on the line
_MOST_ENTRIES = 2**18  # of the table of one jump, each of which becomes a string of the operator


def check_process(process: Process) -> None:
    lattice = process.lattice
    if lattice.infinite or lattice.size > _MOST_SITES:
        raise InputError("lattice.size", f"dmrg takes a finite lattice of at most {_MOST_SITES:,} sites")
    if process.model.d > _MOST_STATES:
        raise InputError("model", f"dmrg takes at most {_MOST_STATES} states a site, and this needs {process.model.d}")
    _check_span(process, "lattice.size", "neighbours", size.span_of(lattice, [lattice.edges]))
    _check_span(process, "model", "the sites of a rule or a term of the energy", size.span(process))


def check_observables(problem: Problem) -> None:
    process = problem.process
    counts_heat = False
    for name, observable in long_time_observables(problem).items():
        quantity = observable.quantity
        counts_heat |= isinstance(quantity, Count) and quantity.name == HEAT
        terms = process.model.local_sum(quantity.of) if isinstance(quantity, Integral) else None
        span = size.span_of(process.lattice, (term.places.on(process.lattice) for term in terms or ()))
        _check_span(process, f"observables.{name}", "the sites of one term of the integrand", span)
    _check_tables(process, counts_heat)


def _check_span(process: Process, key: str, what: str, span: int) -> None:
    states = size.states_across(process.model)
    if states**span > _MOST_STATES_SPANNED:
        widest = int(math.log(_MOST_STATES_SPANNED + 0.5, states))
        cause = f"too wide for dmrg: laid on a line, {what} are {span} sites apart"
        raise InputError(key, f"{cause}, and the limit for {process.model.d} states is {widest}")


def _check_tables(process: Process, counts_heat: bool) -> None:
    model = process.model
    around = Neighbourhoods(process.lattice, Basis(model))
    surroundings = {
        (rule.places, tuple(rule.changed if rule.acceptance or counts_heat else ()), rule.neighbours): rule.name
        for rule in model.rules
        if rule.places.count(process.lattice)
    }
    for (places, changed, constraints), name in surroundings.items():
        seen = np.sort(around.seen(places.on(process.lattice), changed, constraints), axis=1)
        sites = 1 + int(np.count_nonzero(np.diff(seen, axis=1), axis=1).max())
        if model.d**sites > _MOST_ENTRIES:
            cause = f"the rate of rule {name!r} depends on {sites} sites of {model.d} states"
            raise InputError("model", f"{cause}, and dmrg tabulates at most {_MOST_ENTRIES:,} configurations of them")
