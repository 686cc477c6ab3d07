"""Markov chains whose stationary weight is e^{L(z)}, L being any sum over sites and edges."""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.random import exponential
from hpcstoch.montecarlo.plain.kernels.clusters import new_clusters, update_clusters
from hpcstoch.montecarlo.plain.kernels.rates import at_site
from hpcstoch.montecarlo.plain.kernels.tables import LocalSums


class Chain(NamedTuple):
    replicas: np.ndarray  # (replicas, sites); replica r has the weight e^{scales[r]·L}
    scales: np.ndarray  # from 1 downwards
    heat_bath: bool  # single-site updates as well as those of clusters


@kernel
def sum_parts(energy: LocalSums, configurations: np.ndarray, sums: np.ndarray) -> None:
    """sums[n, part] = that part of the energy of configurations[n]."""
    for part in range(len(energy.sites)):
        with_edges = bool(np.any(energy.edges[part]))
        for index in range(len(configurations)):
            sums[index, part] = _total(energy, part, configurations[index], with_edges)


@kernel
def run_chain(
    log_weights: LocalSums, chain: Chain, spacing: int, stream: np.ndarray, lanes: np.ndarray, starts: np.ndarray
) -> None:
    """Fill `starts`, (draws, sites), with the first replica after every `spacing` updates."""
    clusters, states = new_clusters(log_weights), chain.replicas[0]
    weights, totals = np.empty(log_weights.sites.shape[2]), np.empty(len(chain.scales))
    for draw in range(len(starts)):
        for _ in range(spacing):
            if chain.heat_bath:
                _update_replicas(log_weights, chain, weights, totals, stream)
            update_clusters(log_weights, states, clusters, stream, lanes)
        for site in range(len(states)):
            starts[draw, site] = states[site]


@bare
def _update_replicas(
    log_weights: LocalSums, chain: Chain, weights: np.ndarray, totals: np.ndarray, stream: np.ndarray
) -> None:
    for replica in range(len(chain.scales)):
        _heat_bath(log_weights, chain.scales[replica], chain.replicas[replica], weights, stream)
    if len(chain.scales) > 1:
        _exchange(log_weights, chain, totals, stream)


@bare
def _total(energy: LocalSums, part: int, states: np.ndarray, with_edges: bool) -> float:
    total = 0.0
    site_step, edge_step = np.int64(energy.sites.shape[1] > 1), 2 * np.int64(energy.edges.shape[1] > 1)
    for site in range(len(states)):
        total += energy.sites[part, np.uint32(site * site_step), states[site]]
    for edge in range(len(energy.ends) if with_edges else 0):
        one, other = states[energy.ends[edge, 0]], states[energy.ends[edge, 1]]
        total += energy.edges[part, np.uint32(edge * edge_step), one, other]
    return total


@bare_inline
def _heat_bath(
    log_weights: LocalSums, scale: float, states: np.ndarray, weights: np.ndarray, stream: np.ndarray
) -> None:
    """Draw each site in turn given its neighbours: the state whose clock, run at its weight, rings first."""
    for site in range(len(states)):
        peak = -math.inf
        for state in range(len(weights)):
            weights[state] = scale * at_site(log_weights, 0, states, site, state)
            peak = max(peak, weights[state])
        earliest = math.inf
        for state in range(len(weights)):
            rings = exponential(stream) * math.exp(peak - weights[state])
            states[site] = state if rings < earliest else states[site]
            earliest = rings if rings < earliest else earliest


@bare_inline
def _exchange(log_weights: LocalSums, chain: Chain, totals: np.ndarray, stream: np.ndarray) -> None:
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
