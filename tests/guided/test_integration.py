"""The partition function of a guided start, against enumeration."""

from itertools import product

import numpy as np
from scipy.special import logsumexp

from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.montecarlo.guided.integration import integrated
from hpcstoch.montecarlo.guided.start import base_of
from hpcstoch.montecarlo.starts.weights import LogWeights
from hpcstoch.planning.protocol import drive
from tests.jobs import problem


def found_and_true(lattice, model, sites, edges, aim, halvings=0):
    process = problem(lattice=lattice, model=model).process
    gain = LocalSum((Term.of(sites), Term.of(edges)))

    def on_the_way(share):
        return base_of(process, share * sites[None], share * edges[None])

    every = np.array(list(product(range(process.model.d), repeat=process.lattice.size)))
    first, last = (logsumexp(LogWeights(on_the_way(share))(every)) for share in (0.0, 1.0))
    return drive(integrated(on_the_way, gain, 0, aim, 5.0, halvings)), last - first


def test_it_agrees_with_enumeration():
    lattice = {"kind": "square", "size": [3, 3], "boundary": "periodic"}
    model = {"kind": "potts", "q": 3, "coupling": 0.4, "bias": -0.3}
    (value, error), truth = found_and_true(lattice, model, np.array([0.8, 0.0, -0.2]), 0.1 * np.eye(3), aim=0.005)
    assert abs(value - truth) < 4 * error <= 4 * 0.005 * np.sqrt(2)


def test_a_change_of_phase_needs_halvings():
    lattice = {"kind": "square", "size": [4, 4], "boundary": "periodic"}
    model = {"kind": "ising", "coupling": 1.0, "bias": -0.7}
    asked = lattice, model, np.array([-2.0, 2.0]), np.zeros((2, 2))
    assert found_and_true(*asked, aim=0.03)[0] is None
    (value, error), truth = found_and_true(*asked, aim=0.03, halvings=8)
    assert abs(value - truth) < 4 * error < 0.2
