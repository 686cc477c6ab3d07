"""Markov chains whose stationary weight is e^{L(z)}, L being any sum over places."""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, kernel
from hpcstoch.kernels.random import exponential, uniform
from hpcstoch.montecarlo.kernels.sums import add_change, fill_field, fill_sums
from hpcstoch.montecarlo.kernels.tables import Terms
from hpcstoch.montecarlo.starts.kernels.clusters import Pairs, new_clusters, update_clusters


class Chain(NamedTuple):
    """The flags say which kinds of update it makes."""

    replicas: np.ndarray  # (replicas, sites); replica r has the weight e^{scales[r]·L}
    scales: np.ndarray  # from 1 downwards
    clusters: bool  # of the first replica, for which L must lie on sites and edges
    single_sites: bool
    swaps: bool  # of the states of any two sites, which keeps the numbers of all states


@kernel
def run_chain(
    log_weights: Terms,
    pairs: Pairs,
    chain: Chain,
    spacing: int,
    stream: np.ndarray,
    lanes: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Fill `starts`, (draws, sites), with the first replica after every `spacing` updates."""
    states = chain.replicas[0]
    clusters = new_clusters(pairs, len(states))
    field = np.empty((1, pairs.sites.shape[1]))
    totals = np.empty((len(chain.scales), 1))
    for draw in range(len(starts)):
        for _ in range(spacing):
            for replica in range(len(chain.scales)):
                if chain.single_sites:
                    _heat_bath(log_weights, chain.scales[replica], chain.replicas[replica], field, stream)
                if chain.swaps:
                    _swap_sites(log_weights, chain.scales[replica], chain.replicas[replica], totals[0], stream)
            if len(chain.scales) > 1:
                _exchange_replicas(log_weights, chain, totals, stream)
            if chain.clusters:
                update_clusters(pairs, states, clusters, stream, lanes)
        for site in range(len(states)):
            starts[draw, site] = states[site]


@bare
def _heat_bath(log_weights: Terms, scale: float, states: np.ndarray, field: np.ndarray, stream: np.ndarray) -> None:
    """Draw each site in turn given all others."""
    weights = field[0]
    for site in range(len(states)):
        fill_field(log_weights, states, site, field)
        peak = -math.inf
        for weight in weights:
            peak = max(peak, weight)
        total = 0.0
        for state in range(len(weights)):
            total += math.exp(scale * (weights[state] - peak))
            weights[state] = total
        drawn = uniform(stream) * total
        chosen = 0
        for state in range(len(weights) - 1):
            chosen += weights[state] <= drawn
        states[site] = chosen


@bare
def _swap_sites(log_weights: Terms, scale: float, states: np.ndarray, gain: np.ndarray, stream: np.ndarray) -> None:
    """Offer each site a swap with a random one, by Metropolis's rule."""
    for site in range(len(states)):
        partner = np.int64(uniform(stream) * len(states))
        own = np.int64(states[site])
        other = np.int64(states[partner])
        if own != other:
            gain[0] = 0.0
            add_change(log_weights, states, site, own, other, gain)
            states[site] = other
            add_change(log_weights, states, partner, other, own, gain)
            if exponential(stream) > -scale * gain[0]:
                states[partner] = own
            else:
                states[site] = own


@bare
def _exchange_replicas(log_weights: Terms, chain: Chain, totals: np.ndarray, stream: np.ndarray) -> None:
    """Parallel tempering: offer swaps to the even neighbouring pairs of replicas, and then to the odd ones."""
    for replica in range(len(totals)):
        fill_sums(log_weights, chain.replicas[replica], totals[replica])
    for parity in range(2):
        for cold in range(parity, len(totals) - 1, 2):
            hot = cold + 1
            if exponential(stream) > (chain.scales[cold] - chain.scales[hot]) * (totals[cold, 0] - totals[hot, 0]):
                totals[cold, 0], totals[hot, 0] = totals[hot, 0], totals[cold, 0]
                one, other = chain.replicas[cold], chain.replicas[hot]
                for site in range(len(one)):
                    one[site], other[site] = other[site], one[site]
