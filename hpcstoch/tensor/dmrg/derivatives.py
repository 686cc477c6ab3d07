"""The derivatives of θ and of the rate x by any number of the model's constants, from one set of vectors.

∂θ = ⟨l|∂L|r⟩/⟨l|r⟩, which is a sum of local means: the flow through each coefficient of L. Since x = −θ′(s), its
derivatives need the same means with the vectors' own derivatives by s, which a search for x has anyway. At s = 0 that
is the left one alone, and it is the backward solution.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcstoch.model.drive import Knots
from hpcstoch.model.line import line_positions
from hpcstoch.model.placed import PlacedSum
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.operators.terms import Generator, Term
from hpcstoch.tensor.dmrg.exponentials import Mps
from hpcstoch.tensor.dmrg.network import Network
from hpcstoch.tensor.dmrg.search import Varied

_AT_ONCE = 256  # entries of a term, each of which holds a matrix over a bond

_Places = dict[int, list[tuple[list[int], np.ndarray]]]  # site -> the sites and the table of each place that has it


class _Entries(NamedTuple):
    """Of one term of L. Each leads from some states to others on the same positions."""

    states: dict[int, tuple[np.ndarray, np.ndarray]]  # position -> (after, before)
    slots: np.ndarray
    weights: np.ndarray  # with the factor of the gauge


class Derivatives:
    def __init__(self, varied: Varied, quantity: Count | Integral, s: float, gauge: PlacedSum) -> None:
        generator = Generator(varied.process.lattice, varied.process.model, quantity)
        jacobian, by_s = _jacobians(generator, varied.knots, s)
        # What multiplies the flows, and their derivatives by s.
        self._of_flows = varied.of_theta * jacobian - varied.of_rate * by_s
        self._of_slopes = -varied.of_rate * jacobian
        matters = self._of_flows.any(axis=0) | self._of_slopes.any(axis=0)
        positions = line_positions(generator.lattice).tolist()
        places = _places_by_site(gauge)
        self._terms = [some for term in generator.terms for some in _entries(term, matters, places, positions)]

    def __call__(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives, and the size of the terms that each is a sum of. A sweep must just have ended."""
        left, right = network.vector(-1), network.vector(0)
        flows, overlap = self._flows(left, right)
        flows /= overlap
        derivatives = self._of_flows @ flows
        sizes = np.abs(self._of_flows) @ np.abs(flows)
        if self._of_slopes.any():
            for side, pair in ((-1, (network.vector(-1, 1), right)), (0, (left, network.vector(0, 1)))):
                if length := np.linalg.norm(network.vectors[side, 1]):
                    changed, of_overlap = self._flows(*pair)
                    derivatives += self._of_slopes @ (changed - of_overlap * flows) / overlap
                    sizes += np.abs(self._of_slopes) @ np.abs(flows) * length
        return derivatives, sizes

    def _flows(self, left: Mps, right: Mps) -> tuple[np.ndarray, float]:
        """⟨left|weights of each coefficient|right⟩, and ⟨left|right⟩."""
        bras = [tensor.transpose(1, 2, 0).copy() for tensor in left]  # (z, b, a)
        kets = [tensor.transpose(1, 0, 2).copy() for tensor in right]  # (z, a, b)
        before = [np.ones((1, 1))]  # for each bond, (bra, ket)
        after = [np.ones((1, 1))]
        for bra, ket in zip(bras, kets, strict=True):
            before.append((bra @ before[-1] @ ket).sum(axis=0))
        for bra, ket in zip(bras[::-1], kets[::-1], strict=True):
            after.append((bra.mT @ after[-1] @ ket.mT).sum(axis=0))
        after.reverse()
        flows = np.zeros(self._of_flows.shape[1])
        for states, slots, weights in self._terms:
            carried = before[min(states)][None]  # (entries, bra, ket)
            for i in range(min(states), max(states) + 1):
                if i in states:
                    carried = bras[i][states[i][0]] @ carried @ kets[i][states[i][1]]
                else:
                    carried = (bras[i] @ carried[:, None] @ kets[i]).sum(axis=1)
            np.add.at(flows, slots, weights * (carried * after[max(states) + 1]).sum(axis=(1, 2)))
        return flows, before[-1].item()


def _jacobians(generator: Generator, knots: tuple[Knots, ...], s: float) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the final coefficients by the knots' values, (values, coefficients), and theirs by s."""
    basis = generator.basis
    end = generator.model.breaks()[-1]
    levels = basis.levels(end)
    varied = np.array([basis.level_of[some.curve] for some in knots for _ in some.directions])
    directions = np.array([[direction(end)] for some in knots for direction in some.directions])
    rates, increments = generator.rates(levels)
    of_rates, of_increments = np.transpose([generator.rate_derivatives(levels, level) for level in varied], (1, 0, 2))
    tilts = np.where((of_rates == 0) & (rates == 0), 0.0, np.exp(-s * increments))
    of_arrivals = tilts * (of_rates - s * rates * of_increments)
    of_integrand = np.eye(1 + basis.size)[1 + varied] * isinstance(generator.quantity, Integral)
    jacobian = np.hstack([of_rates, of_arrivals, -s * of_integrand])
    by_s = np.hstack([0 * of_rates, -increments * of_arrivals - tilts * rates * of_increments, -of_integrand])
    return directions * jacobian, directions * by_s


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
    for first in range(0, len(weights), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        states = {positions[site]: (after[site][some], before[site][some]) for site in sites}
        yield _Entries(states, term.slot[own][some], weights[some])
