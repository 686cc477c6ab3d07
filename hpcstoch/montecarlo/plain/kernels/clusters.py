"""Swendsen–Wang updates for the weight e^{L(z)}, with any states, couplings and fields.

A random reflection a ↔ k − a of the states leaves each site a choice of two, to stay or to flip. That is an Ising
model, whose clusters flip independently. What an edge does besides coupling its sites acts on them as a field.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, helper
from hpcstoch.kernels.random import exponential, fill_words, uniform
from hpcstoch.montecarlo.plain.kernels.tables import LocalSums

_WORDS = 512  # random ones drawn at a time, which stay in the first cache


class Clusters(NamedTuple):
    parent: np.ndarray  # (sites,): an earlier site of the same cluster, or the site itself
    gain: np.ndarray  # (sites,): the change of L if the site flips, and later if its cluster does
    flips: np.ndarray  # (sites,): for roots
    bonds: np.ndarray  # (edges + 1,)
    partner: np.ndarray  # (d,)
    chance: np.ndarray  # (d, d): 2⁶³ times that of a bond, where all edges are alike
    words: np.ndarray


@helper
def new_clusters(log_weights: LocalSums) -> Clusters:
    size, d = len(log_weights.first) - 1, log_weights.sites.shape[2]
    parent, bonds = np.empty(size, np.uint32), np.empty(len(log_weights.ends) + 1, np.uint32)
    partner, chance = np.empty(d, np.uint8), np.empty((d, d), np.uint64)
    return Clusters(
        parent, np.empty(size), np.empty(size, np.uint8), bonds, partner, chance, np.empty(_WORDS, np.uint64)
    )


@bare
def update_clusters(
    log_weights: LocalSums, states: np.ndarray, clusters: Clusters, stream: np.ndarray, lanes: np.ndarray
) -> None:
    d = len(clusters.partner)
    k = 1 if d == 2 else np.int64(uniform(stream) * d)
    for state in range(d):
        clusters.partner[state] = (k - state + d) % d
    in_field = _site_gains(log_weights.sites[0], states, clusters)
    if log_weights.edges.shape[1] == 1 and _tabulate(log_weights.edges[0, 0], clusters):
        bonds = _tabulated_bonds(log_weights.ends, states, clusters, lanes)
    else:
        bonds, in_field = _any_bonds(log_weights, states, clusters, stream), True
    _join(log_weights.ends, clusters.bonds[:bonds], clusters.parent)
    _flip(states, clusters, in_field, stream)


@bare_inline
def _site_gains(tables: np.ndarray, states: np.ndarray, clusters: Clusters) -> bool:
    """Returns whether any may differ from 0."""
    in_field = len(tables) > 1
    for state in range(len(clusters.partner)):
        in_field |= tables[0, clusters.partner[state]] != tables[0, state]
    clusters.gain.fill(0.0)
    for site in range(len(states) if in_field else 0):
        table = tables[min(site, len(tables) - 1)]
        clusters.gain[site] = table[clusters.partner[states[site]]] - table[states[site]]
    return in_field


@bare_inline
def _edge_terms(table: np.ndarray, partner: np.ndarray, a: int, b: int) -> tuple[float, float, float]:
    """Twice the Ising coupling of sites in states a and b, and the gain of each."""
    both, crossed = table[partner[a], partner[b]] - table[a, b], table[partner[a], b] - table[a, partner[b]]
    return table[a, b] - table[a, partner[b]] + (both - crossed) / 2, (both + crossed) / 2, (both - crossed) / 2


@bare_inline
def _tabulate(table: np.ndarray, clusters: Clusters) -> bool:
    """Fill `chance`, and return whether edges do nothing but couple."""
    for a in range(len(table)):
        for b in range(len(table)):
            twice_coupling, one, other = _edge_terms(table, clusters.partner, a, b)
            clusters.chance[a, b] = np.uint64(-math.expm1(-max(twice_coupling, 0.0)) * 2.0**63)
            if one != 0 or other != 0:
                return False
    return True


@bare
def _tabulated_bonds(ends: np.ndarray, states: np.ndarray, clusters: Clusters, lanes: np.ndarray) -> np.int64:
    bonds = np.uint64(0)
    for first in range(0, len(ends), _WORDS):
        fill_words(lanes, clusters.words)
        for index in range(min(_WORDS, len(ends) - first)):
            edge = np.uint64(first + index)
            chance = clusters.chance[states[ends[edge, 0]], states[ends[edge, 1]]]
            clusters.bonds[bonds] = edge
            bonds += np.uint64(clusters.words[index] >> np.uint64(1) < chance)
    return np.int64(bonds)


@bare
def _any_bonds(log_weights: LocalSums, states: np.ndarray, clusters: Clusters, stream: np.ndarray) -> np.int64:
    bonds, step = np.uint64(0), 2 * np.int64(log_weights.edges.shape[1] > 1)
    for edge in range(len(log_weights.ends)):
        one, other, table = log_weights.ends[edge, 0], log_weights.ends[edge, 1], log_weights.edges[0, edge * step]
        twice_coupling, one_gains, other_gains = _edge_terms(table, clusters.partner, states[one], states[other])
        clusters.gain[one] += one_gains
        clusters.gain[other] += other_gains
        clusters.bonds[bonds] = edge
        bonds += np.uint64(exponential(stream) < twice_coupling)
    return np.int64(bonds)


@bare
def _join(ends: np.ndarray, bonds: np.ndarray, parent: np.ndarray) -> None:
    """Make each site's parent the first site of its cluster.

    Hanging each site on any one earlier neighbour needs no search, and leaves few trees to be merged.
    """
    for site in range(len(parent)):
        parent[site] = site
    for edge in bonds:
        parent[max(ends[edge, 0], ends[edge, 1])] = min(ends[edge, 0], ends[edge, 1])
    _flatten(parent)
    for edge in bonds:
        one, other = parent[parent[ends[edge, 0]]], parent[parent[ends[edge, 1]]]
        if one != other:
            one, other = _root(parent, one), _root(parent, other)
            parent[one] = parent[other] = min(one, other)
            parent[parent[ends[edge, 0]]] = parent[parent[ends[edge, 1]]] = min(one, other)
    _flatten(parent)


@bare_inline
def _flatten(parent: np.ndarray) -> None:
    for site in range(len(parent)):
        parent[site] = parent[parent[site]]


@bare_inline
def _root(parent: np.ndarray, site: np.uint32) -> np.uint32:
    while parent[site] != site:
        parent[site] = parent[parent[site]]
        site = parent[site]
    return site


@bare
def _flip(states: np.ndarray, clusters: Clusters, in_field: bool, stream: np.ndarray) -> None:
    """Each cluster with probability 1/(1 + e^{−gain}), so that a field weighs the phases as it should."""
    parent, gain = clusters.parent, clusters.gain
    for site in range(len(states) if in_field else 0):
        if parent[site] != site:
            gain[parent[site]] += gain[site]
    for site in range(len(states)):
        if parent[site] == site:
            clusters.flips[site] = uniform(stream) * (1 + math.exp(-gain[site]) if in_field else 2.0) < 1
        state = states[site]
        states[site] = state + clusters.flips[parent[site]] * (clusters.partner[state] - state)
