"""Kob and Andersen's lattice gas, and the fcc lattice, against their definitions."""

import math

import numpy as np
import pytest

import hpcstoch
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.library.lattices import CELLS
from tests.jobs import system_of


def gas(lattice, most_neighbours, initial, **tables):
    model = {"kind": "kob_andersen", "most_neighbours": most_neighbours}
    observables = {"hops": {"kind": "mean", "of": "activity"}}
    return {"lattice": lattice, "model": model, "initial": initial, "observables": observables, **tables}


@pytest.mark.parametrize(
    ("lattice", "most"), [({"kind": "square", "size": [3, 3]}, 1), ({"kind": "fcc", "size": [2, 2, 2]}, 2)]
)
def test_a_hop_needs_few_neighbours_before_and_after(lattice, most):
    job = gas(lattice, most, {"density": 0.5}, time={"tau": 1.0})
    matrix, configurations = hpcstoch.generator(job)
    neighbours = system_of(**job).process.lattice.neighbours.toarray()
    number_of = {tuple(each): number for number, each in enumerate(configurations)}
    expected = np.zeros(matrix.shape)
    for before, source in number_of.items():
        for site, hole in np.argwhere(neighbours):
            after = np.array(before)
            after[[site, hole]] = 0, 1
            if before[site] > before[hole] and max(neighbours[site] @ before, neighbours[hole] @ after) <= most:
                expected[number_of[tuple(after)], source] = 1
    np.testing.assert_allclose(matrix.toarray(), expected - np.diag(expected.sum(axis=0)))


def test_every_site_of_fcc_has_twelve_neighbours():
    assert (Lattice.of(CELLS["fcc"], (3, 4, 5), True).neighbours.sum(axis=1) == 12).all()


def test_sampled_hops_on_fcc_have_the_rate_of_equilibrium():
    """The two ends of an edge share 4 of their other 11 neighbours."""
    lattice = {"kind": "fcc", "size": [4, 4, 4], "boundary": "periodic"}
    job = gas(lattice, 6, {"density": 0.6}, time={"tau": 1.0}, solver={"method": "kmc", "paths": 2000})

    def binomial(k, n):
        return math.comb(n, k) * 0.6**k * 0.4 ** (n - k)

    free = sum(binomial(shared, 4) * sum(binomial(k, 7) for k in range(7 - shared)) ** 2 for shared in range(5))
    found = hpcstoch.solve(job)
    assert found["hops"].item() == pytest.approx(64 * 12 * 0.6 * 0.4 * free, abs=4 * found["hops.error"].item())


@pytest.mark.parametrize("method", ["tebd", "guided"])
def test_other_methods_agree_with_exact(method):
    job = gas({"kind": "square", "size": [3, 2]}, 1, {"configuration": [1, 1, 0, 1, 0, 0]}, time={"tau": 1.0})
    job["observables"] = {"x": {"kind": "exp", "of": "activity", "s": -0.5}}
    truth = hpcstoch.solve(job, {"solver.method": "exact"})["x"].item()
    found = hpcstoch.solve(job, {"solver.method": method, "solver.tolerance": 0.02})
    assert found["x"].item() == pytest.approx(truth, abs=4 * found["x.error"].item() + 1e-9)
