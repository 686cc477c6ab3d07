"""Uneven chains whose regions lead in different phases."""

from itertools import product

import numpy as np
import pytest

from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.dmrg.patchwork import best_phases
from tests.jobs import job


def theta(weights, infection):
    jumps = {
        "infect": {"from": [1, 0], "to": [1, 1], "mirror": True, "rate": infection},
        "recover": {"from": 1, "to": 0, "rate": 1.0},
        "arise": {"from": 0, "to": 1, "rate": 1e-3},
    }
    (point,) = job(
        lattice={"kind": "chain", "size": len(weights)},
        model={"kind": "rules", "states": 2, "jumps": jumps},
        initial={"configuration": 1},
        quantities={"cases": {"table": [0, 1], "weights": weights}},
        observables={"x": {"kind": "scgf", "integral": "cases", "s": 0.05}},
        solver={"method": "dmrg", "tolerance": 1e-3},
    ).points
    (row,) = solve(point.problem, point.solver)
    assert row.reliable
    return row.value


def test_only_the_region_that_the_tilt_weighs_stays_healthy():
    """The others add nothing to θ if they are left to their outbreaks, and as much again if they stay healthy."""
    stretch = [7.0] * 29
    whole = theta([0] * 30 + [1] * 30 + [0] * 30, [*stretch, 1e-9, *stretch, 1e-9, *stretch])
    assert whole == pytest.approx(theta([1] * 30, stretch), abs=2e-3)


def test_the_best_phases_are_those_that_enumeration_finds():
    growth = np.random.default_rng(0).normal(size=(3, 7))

    def total(path):
        return growth[path, range(7)].sum() - 0.6 * np.count_nonzero(np.diff(path))

    assert tuple(best_phases(growth, 0.6)) == max(product(range(3), repeat=7), key=total)
