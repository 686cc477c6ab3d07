"""The tensors of single sites, contracted without any cut, against enumeration."""

import numpy as np
import pytest
from scipy.special import logsumexp

from hpcstoch.equilibrium.trg.cells import CellTensors
from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.tiling import Block, Mark, Span
from tests.builders import quench, square
from tests.equilibrium.truth import enumerated, random_process


def log_sum(ensemble, operators):
    """With no symmetry, a tensor is its one even block. The legs at an open boundary join, having one state."""
    (width, height), sites, operands, exponent = ensemble.lattice.shape, CellTensors(ensemble), [], 0
    for site, operator in enumerate(operators):
        x, y = divmod(site, height)
        (tensor,) = sites(Block((Span(x, 1), Span(y, 1)), (Mark((0, 0), 0, tuple(operator)),)))
        west, south = (x - 1) % width * height + y, x * height + (y - 1) % height
        operands += [tensor.blocks[0, 0, 0, 0], [2 * west, 2 * site, 2 * south + 1, 2 * site + 1]]
        exponent += tensor.exponent
    return np.log(np.einsum(*operands, [], optimize=("greedy", 10**7))) + exponent * np.log(2)


@pytest.mark.parametrize("lattice", [square(1, 1, False), square(5, 1, False), square(2, 3, False), square(3, 3)])
@pytest.mark.parametrize("d", [2, 3])
def test_the_network_holds_every_boltzmann_weight(lattice, d):
    process = random_process(lattice, d, uniform=False)
    ensemble, (states, log_weights) = Ensemble.of(process, 0.0), enumerated(process, 0.0)
    assert log_sum(ensemble, np.ones((lattice.size, d))) == pytest.approx(logsumexp(log_weights), abs=1e-12)
    for index in (0, len(states) // 3, -1):
        assert log_sum(ensemble, np.eye(d)[states[index]]) == pytest.approx(log_weights[index], abs=1e-11)


@pytest.mark.parametrize("coupling, states", [(1.0, (1, 1)), (-1.0, (1, 1)), (0.0, (1, 0))])
def test_two_states_a_bond_give_the_coupling_of_either_sign(coupling, states):
    sites = CellTensors(Ensemble.of(quench(square(2, 1, False), coupling, 0.0), 0.0))
    first, second, parities, _ = sites.split(sites.ensemble.pairs[0, 1])
    assert tuple(np.bincount(parities, minlength=2)) == states
    assert first @ second.T == pytest.approx(np.exp(coupling * np.array([[1, -1], [-1, 1]]) - abs(coupling)), abs=1e-14)
