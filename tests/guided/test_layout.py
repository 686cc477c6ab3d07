"""Places share tables where they are alike, in whatever names; and what singles some out is not lost."""

import numpy as np
import pytest

from hpcstoch.model.lattice import Places
from hpcstoch.model.quantities import Work
from hpcstoch.montecarlo.guided.features import Features
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.guided.overlaps import in_overlaps
from hpcstoch.montecarlo.guided.target import Target
from tests.builders import integral
from tests.jobs import UNDRIVEN, problem


@pytest.mark.parametrize("width", [1, 2, 3])
def test_an_integral_counts_only_its_own_places(width):
    process = problem(lattice={"kind": "chain", "size": 6, "boundary": "periodic"}).process
    random = np.random.default_rng(0)
    target = Target(process, 1.0, integral(Places(width, (1,)), random.random((2,) * width)), 1.0)
    features = Features(target, True, None)
    vector = features.vector(target.integrand)
    states = random.integers(2, size=(20, 6))
    read = sum(
        vector[family.offsets + states[:, family.sites] @ 2 ** np.arange(len(family.shape))[::-1]].sum(axis=1)
        for family in features.families.values()
    )
    assert read == pytest.approx(target.integrand.values(process.lattice, states))


def test_a_gauged_magnet_is_a_ferromagnet_in_its_overlaps():
    lattice = {"kind": "square", "size": [6, 5], "boundary": "periodic"}
    plain = problem(lattice=lattice, solver={"method": "guided"}).process
    signs = np.random.default_rng(0).choice([-1.0, 1.0], 30)
    bias = {"ramp": "tanh", "from": 0.0, "to": signs.tolist()}
    model = {"kind": "ising", "coupling": signs[plain.lattice.edges].prod(axis=1).tolist(), "bias": bias}
    gauged = problem(lattice=lattice, model=model, solver={"method": "guided"}).process
    renaming = in_overlaps(Target(gauged, 2.0, Work(), 2.0))
    states = np.random.default_rng(1).integers(2, size=(10, 30))
    energies = renaming.target.process.model.energy.values(plain.lattice, renaming.forth(states), 1.0)
    assert renaming.target.process.uniform and (renaming.back(renaming.forth(states)) == states).all()
    assert energies == pytest.approx(gauged.model.energy.values(plain.lattice, states, 1.0))
    assert Features(renaming.target, True, None).size == Features(Target(plain, 2.0, Work(), 2.0), True, None).size


def test_a_gauged_magnet_may_list_its_two_kinds_of_bond_apart():
    lattice = {"kind": "chain", "size": 6, "boundary": "periodic"}
    energy = {
        "alike": {"table": [[-1, 1], [1, -1]], "at": [0, 2, 3, 5]},
        "unlike": {"table": [[1, -1], [-1, 1]], "at": [1, 4]},
    }
    model = {"kind": "rules", "states": 2, "dynamics": "glauber", "energy": energy}
    gauged = problem(lattice=lattice, model=model, observables={"x": {"kind": "energy"}}).process
    renaming = in_overlaps(Target(gauged, 2.0))
    states = np.random.default_rng(1).integers(2, size=(10, 6))
    energies = renaming.target.process.model.energy.values(gauged.lattice, renaming.forth(states))
    assert renaming.target.process.uniform
    assert energies == pytest.approx(gauged.model.energy.values(gauged.lattice, states))


def test_a_driven_bath_is_seen_beside_a_hotter_and_a_colder_one():
    beta = {"ramp": "linear", "from": [0.1, 0.2, 1.0], "to": [0.1, 0.9, 1.0]}
    process = problem(UNDRIVEN, lattice={"kind": "chain", "size": 3}, model={"kind": "ising", "beta": beta}).process
    assert Layout(Target(process, 2.0), "none").drive_changes(np.array([0.0, 2.0]))[0] > 0
