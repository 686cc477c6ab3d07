"""Independent equilibrium values, and random energies to try them on."""

import numpy as np

from hpcstoch.problem.drive import Curve, Parameter
from hpcstoch.problem.model import EnergyTerm, Model, Thermal
from hpcstoch.problem.process import Gibbs, Process


def random_process(lattice, d, uniform=True, strength=1.0, seed=0):
    """An energy with no symmetry at all, ramped from t = 0 to 1."""
    rng = np.random.default_rng(seed)

    def term(shape, places):
        ends = strength * rng.uniform(-1, 1, (2, 1 if uniform else places))
        return EnergyTerm(rng.normal(size=shape), Parameter.ramp(*ends, Curve.linear(1.0)))

    energy = (term(d, lattice.size), term((d, d), lattice.count(2)))
    model = Model(tuple(range(d)), tuple(map(float, range(d))), thermal=Thermal(1.0), energy=energy, beta=0.7)
    return Process(lattice, model, Gibbs())


def enumerated(process, t):
    """All configurations, (d^N, N), and −βE of each."""
    lattice, d = process.lattice, process.model.d
    states = np.indices((d,) * lattice.size).reshape(lattice.size, -1).T
    sites, edges = process.model.energy_tables(t)
    energy = sum(sites[site % len(sites)][states[:, site]] for site in range(lattice.size))
    for edge, (first, second) in enumerate(lattice.edges):
        energy = energy + edges[edge % len(edges)][states[:, first], states[:, second]]
    return states, -process.model.beta * energy
