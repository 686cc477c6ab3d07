"""Independent equilibrium values, and random energies to try them on."""

from dataclasses import replace

import mpmath
import numpy as np

from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.local_sum import Term
from hpcstoch.model.process import Gibbs, Process
from tests.builders import model_of


def random_process(lattice, d, uniform=True, strength=1.0, seed=0, further=()):
    """An energy with no symmetry at all, ramped from t = 0 to 1, on sites, edges and any `further` places."""
    rng = np.random.default_rng(seed)

    def term(shape, places):
        ends = strength * rng.uniform(-1, 1, (2, 1 if uniform else places))
        return Term.of(rng.normal(size=shape), Parameter.ramp(*ends, Curve.linear(1.0)))

    energy = (term(d, lattice.size), term((d, d), lattice.count(2)))
    energy += tuple(replace(term((d,) * some.width, some.count(lattice)), places=some) for some in further)
    model = model_of(tuple(range(d)), tuple(map(float, range(d))), flips=(1.0, "glauber"), energy=energy, beta=0.7)
    return Process(lattice, model, Gibbs())


def enumerated(process, t):
    """All configurations, (d^N, N), and −βE of each."""
    lattice, d = process.lattice, process.model.d
    states = np.indices((d,) * lattice.size).reshape(lattice.size, -1).T
    energy = np.zeros(len(states))
    for term in process.model.energy:
        strengths = term.strength(t)
        for number, place in enumerate(term.places.on(lattice)):
            energy += strengths[number % len(strengths)] * term.table[tuple(states[:, place].T)]
    return states, -process.model.beta * energy


def kaufman(lx, ly, coupling):
    """ln Z of the Ising torus without a field: B. Kaufman, Phys. Rev. 76, 1232 (1949).

    A negative coupling is a positive one with each odd side antiperiodic. The four terms then nearly cancel.
    """
    ly, lx = sorted((lx, ly))
    twist_x, twist_y = (coupling < 0 and side % 2 == 1 for side in (lx, ly))
    with mpmath.workdps(40 + (twist_x or twist_y) * int(abs(coupling) * (lx + ly))):
        k = mpmath.mpf(abs(coupling))
        level = mpmath.cosh(2 * k) * mpmath.coth(2 * k)
        gamma = [2 * k + mpmath.log(mpmath.tanh(k))]
        gamma += [mpmath.acosh(level - mpmath.cospi(mpmath.mpf(r) / ly)) for r in range(1, 2 * ly)]
        sectors = [
            mpmath.fprod(2 * mpmath.cosh(lx * g / 2) for g in modes)
            + (-1 if twist_y else 1) * mpmath.fprod(2 * mpmath.sinh(lx * g / 2) for g in modes)
            for modes in (gamma[1::2], gamma[0::2])
        ]
        total = abs(sectors[0] + (-1 if twist_x else 1) * sectors[1])
        return float(mpmath.log(total / 2) + lx * ly * mpmath.log(2 * mpmath.sinh(2 * k)) / 2)
