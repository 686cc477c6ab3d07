"""Markov chains whose stationary weight is e^{L(z)}, L being any sum over sites and edges."""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import kernel
from hpcstoch.kernels.kmc.bare import bare, bare_inline
from hpcstoch.kernels.kmc.random import exponential, uniform
from hpcstoch.kernels.kmc.tables import Energy


class Chain(NamedTuple):
    replicas: np.ndarray  # (replicas, sites); replica r has the weight e^{scales[r]·L}
    scales: np.ndarray  # from 1 downwards
    heat_bath: bool  # single-site updates as well as those of clusters


class _Scratch(NamedTuple):
    parent: np.ndarray  # (sites,): an earlier site of the same cluster, or the site itself
    gain: np.ndarray  # (sites,): the change of L if it flips
    bonds: np.ndarray  # (edges + 1,)
    partner: np.ndarray  # (d,)
    weights: np.ndarray  # (d,)
    totals: np.ndarray  # (replicas,): L


@kernel
def sum_parts(energy: Energy, configurations: np.ndarray, sums: np.ndarray) -> None:
    """sums[n, part] = that part of the energy of configurations[n]."""
    for part in range(len(energy.sites)):
        with_edges = _any(energy.edges[part])
        for index in range(len(configurations)):
            sums[index, part] = _total(energy, part, configurations[index], with_edges)


@kernel
def run_chain(log_weights: Energy, chain: Chain, spacing: int, stream: np.ndarray, starts: np.ndarray) -> None:
    """Fill `starts`, (draws, sites), with the first replica after every `spacing` updates."""
    size, d = chain.replicas.shape[1], log_weights.sites.shape[2]
    scratch = _Scratch(
        np.empty(size, np.uint32),
        np.empty(size),
        np.empty(len(log_weights.ends) + 1, np.uint32),
        np.empty(d, np.uint8),
        np.empty(d),
        np.empty(len(chain.scales)),
    )
    for draw in range(len(starts)):
        for _ in range(spacing):
            _update(log_weights, chain, scratch, stream)
        for site in range(size):
            starts[draw, site] = chain.replicas[0, site]


@bare
def _update(log_weights: Energy, chain: Chain, scratch: _Scratch, stream: np.ndarray) -> None:
    if chain.heat_bath:
        for replica in range(len(chain.scales)):
            _heat_bath(log_weights, chain.scales[replica], chain.replicas[replica], scratch.weights, stream)
    if len(chain.scales) > 1:
        _exchange(log_weights, chain, scratch.totals, stream)
    _pair_states(scratch.partner, stream)
    _join_clusters(log_weights, chain.replicas[0], scratch, stream)
    _flip_clusters(chain.replicas[0], scratch, stream)


@bare
def _any(tables: np.ndarray) -> bool:
    found = False
    for entry in tables.flat:
        found |= entry != 0
    return found


@bare
def _total(energy: Energy, part: int, states: np.ndarray, with_edges: bool) -> float:
    total = 0.0
    site_step, edge_step = np.int64(energy.sites.shape[1] > 1), 2 * np.int64(energy.edges.shape[1] > 1)
    for site in range(len(states)):
        total += energy.sites[part, np.uint32(site * site_step), states[site]]
    for edge in range(len(energy.ends) if with_edges else 0):
        one, other = states[energy.ends[edge, 0]], states[energy.ends[edge, 1]]
        total += energy.edges[part, np.uint32(edge * edge_step), one, other]
    return total


@bare_inline
def _heat_bath(log_weights: Energy, scale: float, states: np.ndarray, weights: np.ndarray, stream: np.ndarray) -> None:
    """Draw each site in turn given its neighbours: the state whose clock, run at its weight, rings first."""
    for site in range(len(states)):
        peak = -math.inf
        for state in range(len(weights)):
            log = log_weights.sites[0, min(site, log_weights.sites.shape[1] - 1), state]
            for entry in range(log_weights.first[site], log_weights.first[site + 1]):
                log += log_weights.edges[0, log_weights.way[entry], state, states[log_weights.neighbour[entry]]]
            weights[state] = scale * log
            peak = max(peak, scale * log)
        earliest = math.inf
        for state in range(len(weights)):
            rings = exponential(stream) * math.exp(peak - weights[state])
            states[site] = state if rings < earliest else states[site]
            earliest = rings if rings < earliest else earliest


@bare_inline
def _exchange(log_weights: Energy, chain: Chain, totals: np.ndarray, stream: np.ndarray) -> None:
    """Parallel tempering: offer swaps to the even neighbouring pairs of replicas, and then to the odd ones."""
    for replica in range(len(totals)):
        totals[replica] = _total(log_weights, 0, chain.replicas[replica], len(log_weights.ends) > 0)
    for parity in range(2):
        for cold in range(parity, len(totals) - 1, 2):
            hot = cold + 1
            if exponential(stream) > (chain.scales[cold] - chain.scales[hot]) * (totals[cold] - totals[hot]):
                totals[cold], totals[hot] = totals[hot], totals[cold]
                one, other = chain.replicas[cold], chain.replicas[hot]
                for site in range(len(one)):
                    one[site], other[site] = other[site], one[site]


@bare_inline
def _pair_states(partner: np.ndarray, stream: np.ndarray) -> None:
    """A random reflection a ↔ k − a of the states, which leaves each site a choice of two: an Ising model."""
    d = len(partner)
    k = 1 if d == 2 else np.int64(uniform(stream) * d)
    for state in range(d):
        partner[state] = (k - state + d) % d


@bare_inline
def _join_clusters(log_weights: Energy, states: np.ndarray, scratch: _Scratch, stream: np.ndarray) -> None:
    """Swendsen–Wang bonds of that Ising model. What its edges do besides coupling goes into the sites' gains."""
    partner, gain, ends = scratch.partner, scratch.gain, log_weights.ends
    site_step, edge_step = np.int64(log_weights.sites.shape[1] > 1), 2 * np.int64(log_weights.edges.shape[1] > 1)
    for site in range(len(states)):
        row = log_weights.sites[0, np.uint32(site * site_step)]
        gain[site] = row[partner[states[site]]] - row[states[site]]
        scratch.parent[site] = site
    bonds = 0
    for edge in range(len(ends)):
        one, other = ends[edge, 0], ends[edge, 1]
        a, b, table = states[one], states[other], log_weights.edges[0, np.uint32(edge * edge_step)]
        both, crossed = table[partner[a], partner[b]] - table[a, b], table[partner[a], b] - table[a, partner[b]]
        if both != 0 or crossed != 0:
            gain[one] += (both + crossed) / 2
            gain[other] += (both - crossed) / 2
        twice_coupling = table[a, b] - table[a, partner[b]] + (both - crossed) / 2
        scratch.bonds[np.uint64(bonds)] = edge
        bonds += exponential(stream) < twice_coupling
    for index in range(bonds):
        edge = scratch.bonds[index]
        one, other = _root(scratch.parent, ends[edge, 0]), _root(scratch.parent, ends[edge, 1])
        scratch.parent[max(one, other)] = min(one, other)


@bare_inline
def _root(parent: np.ndarray, site: np.uint32) -> np.uint32:
    root = parent[parent[site]]
    while parent[root] != root:
        parent[root] = parent[parent[root]]
        root = parent[root]
    parent[site] = root
    return root


@bare_inline
def _flip_clusters(states: np.ndarray, scratch: _Scratch, stream: np.ndarray) -> None:
    """Flip each cluster with probability 1/(1 + e^{−gain}), so that a field weighs the phases as it should."""
    parent, gain = scratch.parent, scratch.gain
    for site in range(len(states)):
        root = parent[parent[site]]
        parent[site] = root
        if gain[site] != 0 and root != site:
            gain[root] += gain[site]
    for site in range(len(states)):
        if parent[site] == site:  # from here on a root's gain says whether it flips
            gain[site] = uniform(stream) * (1 + math.exp(-gain[site])) < 1
        states[site] = scratch.partner[states[site]] if gain[parent[site]] else states[site]
