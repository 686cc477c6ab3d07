"""A model of occupation numbers as a finite one, in which no jump takes a site past its species' cap."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import Term
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Occupied, Process, Product, Stationary
from hpcstoch.model.rewriting import rewritten
from hpcstoch.model.rule import Rule


def capped(problem: Problem, caps: Sequence[int]) -> Problem:
    process, model = problem.process, problem.process.model
    d = max(caps) + 1
    rules = tuple(_capped_rule(rule, species_of(process.lattice, rule, len(caps)), caps) for rule in model.rules)
    model = replace(model, states=tuple(range(d)), values=tuple(map(float, range(d))), rules=rules, unbounded=False)
    product = Product((starting_numbers(process)[:, None] == np.arange(d)).astype(float))
    start = Stationary(product) if isinstance(process.start, Stationary) else product

    def tabulated(part: object) -> Term | None:
        return replace(part, table=part.tabulated(d)) if isinstance(part, Term) else None

    observables = {name: rewritten(observable, tabulated) for name, observable in problem.observables.items()}
    return replace(problem, process=Process(process.lattice, model, start), observables=observables)


def starting_numbers(process: Process) -> np.ndarray:
    """Shape (1 or sites,)."""
    start = process.start.origin if isinstance(process.start, Stationary) else process.start
    assert isinstance(start, Occupied)
    return start.occupations


def species_of(lattice: Lattice, rule: Rule, species: int) -> list[int]:
    """That of each site of the rule's places."""
    return [0] * rule.places.width if species == 1 else (rule.places.on(lattice)[0] % species).tolist()


def _capped_rule(rule: Rule, species: Sequence[int], caps: Sequence[int]) -> Rule:
    sites = zip(rule.propensities, rule.change, species, strict=True)
    propensities = tuple(replace(propensity, most=caps[one] - max(step, 0)) for propensity, step, one in sites)
    return replace(rule, propensities=propensities)
