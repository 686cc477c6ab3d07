"""Crystals are found whatever the states are called at each site."""

import math

import numpy as np
import pytest

from hpcstoch.model.drive import ONE, Parameter
from hpcstoch.model.lattice import EDGES, Lattice, Places
from hpcstoch.model.local_sum import Term
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.model.rule import Rule
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.candidates import candidates, grow_candidates
from hpcstoch.planning.protocol import drive
from tests.builders import chain, integral, model_of, quench, square


def as_set(configurations):
    return {tuple(states) for states in np.asarray(configurations).tolist()}


def test_both_states_of_a_gauged_magnet_in_a_strong_field_the_lower_first():
    lattice = square(24, 24)
    gauge = np.random.default_rng(0).choice([-1, 1], lattice.size)
    found = drive(candidates(quench(lattice, gauge[lattice.edges].prod(axis=1), bias=1.5 * gauge)))
    assert (found[0] == (gauge > 0)).all()
    assert tuple(gauge < 0) in as_set(found)


def test_every_state_of_a_potts_model_with_other_names_at_each_site():
    lattice = square(6, 6)
    names = np.random.default_rng(0).permuted(np.tile(np.arange(4), (lattice.size, 1)), axis=1)
    energy = [
        Term(-1.0 * (names[a][:, None] == names[b]), ONE, Places(2, listed=np.array([[a, b]])))
        for a, b in lattice.edges
    ]
    model = model_of((0, 1, 2, 3), (0, 1, 2, 3), flips=(1.0, "glauber"), energy=energy)
    assert as_set(grow_candidates(Process(lattice, model, Gibbs()))) == as_set(names.argsort(axis=1).T)


def test_the_lowest_state_of_each_of_two_copies_comes_first():
    lattice = Lattice.graph(6, [[0, 1], [1, 2], [3, 4], [4, 5]])
    found = grow_candidates(quench(lattice, bias=np.repeat([0.1, -0.1], 3)))
    assert found.tolist() == [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]]


def test_an_absorbing_state_that_is_not_uniform():
    lattice = square(10, 10)
    ill = np.random.default_rng(0).integers(2, size=lattice.size)
    rules = [Rule("heal", Places(1, at=(site,)), (ill[site],), (1 - ill[site],), ONE) for site in range(lattice.size)]
    for a, b in [*EDGES.on(lattice), *EDGES.on(lattice)[:, ::-1]]:
        arc = Places(2, listed=np.array([[a, b]]))
        rules.append(Rule("infect", arc, (ill[a], 1 - ill[b]), (ill[a], ill[b]), Parameter.constant(5.0)))
    process = Process(lattice, model_of((0, 1), (0, 1), rules), Product(np.full((1, 2), 0.5)))
    assert (grow_candidates(process, math.inf)[0] == 1 - ill).all()


@pytest.mark.parametrize("size", [12, 100])
def test_a_phase_that_only_the_tilt_holds_up(size):
    table = [[[0, -30], [1, -30]], [[-30, 1], [-30, 0]]]
    weight = PathWeight(integral(Places(3), table), -1.2)
    found = grow_candidates(quench(chain(size, periodic=True), bias=0.0), math.inf, weight)
    assert as_set([np.arange(size) % 2, 1 - np.arange(size) % 2]) <= as_set(found)
