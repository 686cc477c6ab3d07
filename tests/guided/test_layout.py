"""What singles out some places must not be lost among places that share a table."""

import numpy as np
import pytest

from hpcstoch.model.lattice import Places
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.guided.target import Target
from tests.builders import integral
from tests.jobs import UNDRIVEN, problem


@pytest.mark.parametrize("width", [1, 2, 3])
def test_an_integral_counts_only_its_own_places(width):
    process = problem(lattice={"kind": "chain", "size": 6, "boundary": "periodic"}).process
    terms = Layout(Target(process, 1.0, integral(Places(width, (1,)), np.ones((2,) * width)), 1.0)).terms
    assert terms.diagonal[terms.families[width - 1].offsets, -2].tolist() == [0, 1, 0, 0, 0, 0]
    assert not terms.homogeneous


def test_a_driven_bath_is_seen_beside_a_hotter_and_a_colder_one():
    beta = {"ramp": "linear", "from": [0.1, 0.2, 1.0], "to": [0.1, 0.9, 1.0]}
    process = problem(UNDRIVEN, lattice={"kind": "chain", "size": 3}, model={"kind": "ising", "beta": beta}).process
    assert Layout(Target(process, 2.0)).drive_changes(np.array([0.0, 2.0]))[1] > 0
