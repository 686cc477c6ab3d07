import itertools

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from hpcstoch.jobfile import load
from hpcstoch.model.drive import Parameter
from hpcstoch.model.line import line_positions
from hpcstoch.model.local_sum import Term
from hpcstoch.model.process import Gibbs
from hpcstoch.planning.protocol import complete
from hpcstoch.tensor.dmrg.classes import ReachableClasses
from hpcstoch.tensor.dmrg.sector import overlap_varies
from tests import long_time_cases as cases
from tests.builders import chain, square
from tests.enumeration import Enumeration


def tables(found):
    return np.split(found["tables"], np.cumsum(found["rows"])[:-1])


def members(table, states):
    nodes = np.zeros(len(states), int)
    for column in states.T:
        nodes = np.where(nodes >= 0, table[nodes, column], -1)
    return nodes >= 0


def random_process(seed):
    rng = np.random.default_rng(seed)
    lattice = [chain(6), chain(5, True), square(2, 3, False)][seed % 3]
    pairs = [tuple(map(tuple, rng.integers(2, size=(2, width)).tolist())) for width in rng.integers(2, 4, size=4)]
    jumps = [
        (*pair, 1.0) for a, b in pairs if a != b for pair in ([(a, b), (b, a)] if rng.random() < 0.7 else [(a, b)])
    ]
    energy = (Term.of(rng.normal(size=(2, 2)), Parameter.constant(1.0)),)
    start = Gibbs() if seed % 2 else cases.fixed(*rng.integers(2, size=lattice.size))
    return cases.rules(lattice, start, *jumps, energy=energy)


@pytest.mark.parametrize("seed", range(18))
def test_classes_match_those_of_the_enumerated_graph(seed):
    process = random_process(seed)
    reference, found = Enumeration(process), complete(ReachableClasses(process))
    moves = reference.generator(0.0) > 0
    reached = np.linalg.matrix_power(moves + np.eye(len(moves), dtype=bool), len(moves)) @ (reference.start() > 0)
    numbers = connected_components(moves, connection="strong")[1]
    expected = {tuple(numbers == number) for number in numbers[reached]}
    if len(expected) > 4 * process.lattice.size + 16:
        assert not len(found["rows"])
        return
    sets = [members(table, reference.states[:, np.argsort(line_positions(process.lattice))]) for table in tables(found)]
    assert sorted(map(tuple, sets)) == sorted(expected)
    assert found["closed"].tolist() == [not moves[~inside][:, inside].any() for inside in sets]
    np.testing.assert_allclose(found["masses"], np.dot(sets, reference.start()), atol=1e-14)


def test_long_lattices():
    contact = complete(ReachableClasses(cases.contact(600, 2.0)))
    assert sorted(zip(contact["rows"], contact["closed"], strict=True)) == [(600, True), (1199, False)]
    (ring,) = tables(complete(ReachableClasses(cases.asep(chain(60, True), cases.fixed(*[1, 0, 0] * 20), right=1.0))))
    assert not overlap_varies(ring, np.ones(60, int)) and overlap_varies(ring, np.arange(60) % 2)
    assert overlap_varies(tables(contact)[contact["rows"].argmax()], np.ones(600, int))
    trials = np.array([np.roll([1] * n + [0] * (60 - n), k) for n, k in itertools.product((19, 20, 21), (0, 33))])
    assert members(ring, trials).tolist() == [False, False, True, True, False, False]


def test_the_widest_east_strip_is_one_class():
    job = {"lattice": {"kind": "square", "size": [12, 12], "boundary": "open"}, "model": {"kind": "east", "c": 0.5}}
    (point,) = load(job | {"observables": {"gap": {"kind": "spectral_gap"}}, "solver": {"method": "dmrg"}}).points
    (table,) = tables(complete(ReachableClasses(point.problem.process)))
    assert table.shape == (144, 2) and (table >= 0).all()
