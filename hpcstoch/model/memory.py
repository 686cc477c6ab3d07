"""A process that remembers which sites have changed, so that the number of persistent ones is a sum over sites.

Each of the d states gets a twin, d higher, that a site enters with its first jump.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcstoch.model.drive import ONE
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process, Product
from hpcstoch.model.quantities import AllIn, Persistent, Pin, Seen, Threshold
from hpcstoch.model.rewriting import rewritten
from hpcstoch.model.rule import Neighbours, Rule


def with_memory(problem: Problem) -> Problem:
    """The start must be a product without `numbers`, and the observables may name states only in events and tables."""
    process, model = problem.process, problem.process.model
    d = model.d
    assert isinstance(process.start, Product)

    def doubled(part: Content) -> Content | None:
        match part:
            case Persistent():
                return LocalSum((Term.of([1] * d + [0] * d),))
            case Term():
                return replace(part, table=np.tile(part.table, (2,) * part.table.ndim))
            case Neighbours():
                return replace(part, states=(*part.states, *(state + d for state in part.states)))
            case Seen():
                return replace(part, likelihood=part.likelihood * 2)
            case Pin():
                marked = Term(np.tile(np.eye(d)[part.state], 2), ONE, Places(1, (part.site,)))
                return Threshold(LocalSum((marked,)), 1.0, at_least=True)
            case AllIn():
                return Threshold(LocalSum((Term.of(np.tile(1 - np.eye(d)[part.state], 2)),)), 0.0, at_least=False)
        return None

    rules = tuple(twin for rule in rewritten(model.rules, doubled) for twin in _remembering(rule, d))
    energy = rewritten(model.energy, doubled)
    model = replace(model, states=tuple(range(2 * d)), values=model.values * 2, rules=rules, energy=energy)
    start = Product(np.pad(process.start.probabilities, ((0, 0), (0, d))))
    observables = {name: rewritten(observable, doubled) for name, observable in problem.observables.items()}
    return replace(problem, process=Process(process.lattice, model, start), observables=observables)


def _remembering(rule: Rule, d: int) -> Iterator[Rule]:
    for offsets in itertools.product((0, d), repeat=rule.places.width):
        before = tuple(state + offset for state, offset in zip(rule.before, offsets, strict=True))
        sites = zip(rule.after, rule.change, offsets, strict=True)
        yield replace(
            rule, before=before, after=tuple(state + (d if step else offset) for state, step, offset in sites)
        )
