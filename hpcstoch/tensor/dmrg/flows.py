"""The means of the generator's terms between two vectors: the flow through each of its coefficients, place by place."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcstoch.model.line import line_positions
from hpcstoch.model.placed import PlacedSum
from hpcstoch.operators.terms import Generator, Term
from hpcstoch.tensor.dmrg.exponentials import Mps

_AT_ONCE = 256  # entries of a term, each of which holds a matrix over a bond

_Places = dict[int, list[tuple[list[int], np.ndarray]]]  # site -> the sites and the table of each place that has it


class _Entries(NamedTuple):
    """Of one term of L. Each leads from some states to others on the same positions."""

    states: dict[int, tuple[np.ndarray, np.ndarray]]  # position -> (after, before)
    position: int  # the first of the term's own
    slots: np.ndarray
    weights: np.ndarray  # with the factor of the gauge


class Flows:
    """Through the coefficients that `matters` marks, for vectors in this gauge."""

    def __init__(self, generator: Generator, gauge: PlacedSum, matters: np.ndarray) -> None:
        positions = line_positions(generator.lattice).tolist()
        places = _places_by_site(gauge)
        self._terms = [some for term in generator.terms for some in _entries(term, matters, places, positions)]
        self._coefficients = len(matters)

    def totals(self, left: Mps, right: Mps) -> tuple[np.ndarray, float]:
        """⟨left|weights of each coefficient|right⟩, and ⟨left|right⟩."""
        means, overlap = self._means(left, right)
        flows = np.zeros(self._coefficients)
        for entries, mean in zip(self._terms, means, strict=True):
            np.add.at(flows, entries.slots, mean)
        return flows, overlap

    def along_the_line(self, left: Mps, right: Mps, coefficients: np.ndarray) -> np.ndarray:
        """What the terms that begin at each position add to ⟨left|L|right⟩/⟨left|right⟩."""
        means, overlap = self._means(left, right)
        parts = np.zeros(len(left))
        for entries, mean in zip(self._terms, means, strict=True):
            parts[entries.position] += coefficients[entries.slots] @ mean
        return parts / overlap

    def _means(self, left: Mps, right: Mps) -> tuple[list[np.ndarray], float]:
        """⟨left|each entry of each term|right⟩, and ⟨left|right⟩."""
        bras = [tensor.transpose(1, 2, 0).copy() for tensor in left]  # (z, b, a)
        kets = [tensor.transpose(1, 0, 2).copy() for tensor in right]  # (z, a, b)
        before = [np.ones((1, 1))]  # for each bond, (bra, ket)
        after = [np.ones((1, 1))]
        for bra, ket in zip(bras, kets, strict=True):
            before.append((bra @ before[-1] @ ket).sum(axis=0))
        for bra, ket in zip(bras[::-1], kets[::-1], strict=True):
            after.append((bra.mT @ after[-1] @ ket.mT).sum(axis=0))
        after.reverse()
        means = []
        for states, _, _, weights in self._terms:
            carried = before[min(states)][None]  # (entries, bra, ket)
            for i in range(min(states), max(states) + 1):
                if i in states:
                    carried = bras[i][states[i][0]] @ carried @ kets[i][states[i][1]]
                else:
                    carried = (bras[i] @ carried[:, None] @ kets[i]).sum(axis=1)
            means.append(weights * (carried * after[max(states) + 1]).sum(axis=(1, 2)))
        return means, before[-1].item()


def _places_by_site(gauge: PlacedSum) -> _Places:
    places: _Places = defaultdict(list)
    for site, table in enumerate(gauge.on_sites):
        places[site].append(([site], table))
    for sites, tables in gauge.on_clusters:
        for place in zip(sites.tolist(), tables, strict=True):
            for site in set(place[0]):
                places[site].append(place)
    return places


def _entries(term: Term, matters: np.ndarray, places: _Places, positions: list[int]) -> Iterator[_Entries]:
    """Those whose coefficients matter, with every state of the further sites that the gauge makes them depend on."""
    wanted = (term.weight != 0) & matters[term.slot]
    if not wanted.any():
        return
    steps = {site: step for site, step in zip(term.sites, term.change, strict=True) if step}
    altered = {id(place): place for site in steps for place in places[site]}.values()
    sites = list(dict.fromkeys([*term.sites, *(site for place, _ in altered for site in place)]))
    further = (len(wanted),) * (len(sites) - wanted.ndim)
    after = dict(zip(sites, np.nonzero(np.multiply.outer(wanted, np.ones(further, bool))), strict=True))
    before = after | {site: after[site] - step for site, step in steps.items()}
    own = tuple(after[site] for site in term.sites)
    gain = np.zeros(len(own[0]))
    for place, table in altered:
        gain += table[tuple(after[site] for site in place)] - table[tuple(before[site] for site in place)]
    weights = term.weight[own] * np.exp(gain)
    position = min(positions[site] for site in term.sites)
    for first in range(0, len(weights), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        states = {positions[site]: (after[site][some], before[site][some]) for site in sites}
        yield _Entries(states, position, term.slot[own][some], weights[some])
