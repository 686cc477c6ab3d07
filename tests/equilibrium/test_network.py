"""The Gibbs network of a graph, contracted whole, against enumeration."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from hpcstoch.equilibrium.network import GibbsNetwork
from hpcstoch.problem.lattice import Lattice
from tests.builders import chain, quench, square
from tests.equilibrium.truth import enumerated, random_process

COMPLETE = Lattice("graph", (5,), graph_edges=np.array(list(itertools.combinations(range(5), 2))))
WITH_A_LONE_SITE = Lattice("graph", (5,), graph_edges=np.array([[3, 0], [0, 1], [1, 3], [4, 1]]))


def network_of(process, flip=None):
    sites, edges = process.model.energy_tables(0.0)
    return GibbsNetwork(process.lattice, -process.model.beta * sites, -process.model.beta * edges, flip)


def log_sum(network, size, operators=None):
    operands, log_scale = [], 0.0
    for site in range(size):
        tensor, scale = network.tensor(site, (operators or {}).get(site))
        operands += [tensor, [edge for edge, _ in network.touching(site)]]
        log_scale += scale
    return np.log(np.einsum(*operands, [], optimize="greedy")) + log_scale


@pytest.mark.parametrize(
    "lattice", [chain(1), chain(5), chain(5, True), square(2, 3, False), COMPLETE, WITH_A_LONE_SITE]
)
@pytest.mark.parametrize("d", [2, 3])
def test_the_network_holds_every_boltzmann_weight(lattice, d):
    process = random_process(lattice, d, uniform=False)
    network, (states, log_weights) = network_of(process), enumerated(process, 0.0)
    assert log_sum(network, lattice.size) == pytest.approx(logsumexp(log_weights), abs=1e-12)
    for index in (0, len(states) // 3, -1):
        pins = dict(enumerate(np.eye(d)[states[index]]))
        assert log_sum(network, lattice.size, pins) == pytest.approx(log_weights[index], abs=1e-11)


@pytest.mark.parametrize("coupling, states", [(1.0, (1, 1)), (-1.0, (1, 1)), (0.0, (1, 0))])
def test_two_states_a_bond_give_the_coupling_of_either_sign(coupling, states):
    bond = network_of(quench(chain(2), coupling, 0.0), flip=np.array([1, 0])).bond(0)
    assert bond.states == states
    weights = bond.halves[0] @ bond.halves[1].T * np.exp(bond.log_scale)
    assert weights == pytest.approx(np.exp(coupling * np.array([[1, -1], [-1, 1]])), abs=1e-14)
