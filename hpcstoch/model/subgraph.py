"""A problem on some pieces of its graph alone, with their sites and edges numbered afresh."""

from dataclasses import replace

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Bath, Model
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process, Product
from hpcstoch.model.quantities import Count, Pin, Seen, SiteChanges
from hpcstoch.model.rewriting import rewritten
from hpcstoch.model.rule import Rule


def on_subgraph(problem: Problem, kept: np.ndarray) -> Problem:
    """`kept` marks whole pieces, which hold every site that the observables name."""
    subgraph = _Subgraph(problem.process.lattice, kept)
    start = rewritten(problem.process.start, subgraph.part)
    process = Process(subgraph.lattice, subgraph.model(problem.process.model), start)
    observables = {name: rewritten(observable, subgraph.part) for name, observable in problem.observables.items()}
    return replace(problem, process=process, observables=observables)


class _Subgraph:
    def __init__(self, whole: Lattice, kept: np.ndarray) -> None:
        self._whole = whole
        self._kept = kept
        self._sites = np.flatnonzero(kept)
        self._number = np.cumsum(kept) - 1  # of each site that is kept
        edges = whole.edges[kept[whole.edges].all(axis=1)]
        labels = [whole.labels[site] for site in self._sites] if whole.labels else ()
        self.lattice = Lattice.graph(len(self._sites), self._number[edges], labels, whole.directed)

    def model(self, model: Model) -> Model:
        placed = ((rule, self._inside(rule.places)) for rule in model.rules)
        rules = tuple(self._rule(rule, inside) for rule, inside in placed if len(inside))
        beta = model.beta
        if isinstance(beta, Bath):
            beta = replace(beta, parameter=beta.parameter.at(self._sites))
        model = replace(model, rules=rules, energy=self._sum(model.energy), beta=beta)
        return model if model.curves else replace(model, period=None)

    def part(self, part: Content) -> Content | None:
        """A part of a start or of an observable; None unless it names sites itself."""
        if isinstance(part, LocalSum):
            return self._sum(part)
        if isinstance(part, Pin | SiteChanges | Seen):
            return replace(part, site=int(self._number[part.site]))
        if isinstance(part, Count) and part.sites:
            return replace(part, sites=tuple(self._number[list(part.sites)].tolist()))
        if isinstance(part, Product) and len(part.probabilities) > 1:
            return replace(part, probabilities=part.probabilities[self._sites])
        return None

    def _rule(self, rule: Rule, inside: np.ndarray) -> Rule:
        force = rule.force and rule.force.at(inside)
        return replace(rule, places=self._places(rule.places, inside), rate=rule.rate.at(inside), force=force)

    def _sum(self, local_sum: LocalSum) -> LocalSum:
        terms = []
        for term in local_sum:
            inside = self._inside(term.places)
            if len(inside):
                terms.append(Term(term.table, term.strength.at(inside), self._places(term.places, inside)))
        return LocalSum(tuple(terms))

    def _inside(self, places: Places) -> np.ndarray:
        """The numbers of those that lie wholly in the subgraph. Nothing acts at one that lies partly in it."""
        return np.flatnonzero(self._kept[places.on(self._whole)].all(axis=1))

    def _places(self, places: Places, inside: np.ndarray) -> Places:
        if places.listed is not None:
            return Places(places.width, listed=self._number[places.on(self._whole)[inside]])
        if places.at is None:
            return places
        is_kept = self._kept[self._whole.runs(places.width)].all(axis=1)
        chosen = np.array(places.at)[inside]
        at = (np.cumsum(is_kept) - 1)[chosen].tolist()
        return Places(places.width, None if at == list(range(is_kept.sum())) else tuple(at))
