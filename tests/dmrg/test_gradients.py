"""Derivatives by constants from one search, against differences of the enumerated generator's eigenvalue."""

import numpy as np
import pytest

from hpcstoch.jobfile import load
from hpcstoch.planning.protocol import solve
from tests.enumeration import Enumeration

CHAIN = {"kind": "chain", "size": 6}
RING = {"kind": "chain", "size": 5, "boundary": "periodic"}
HOPS = [1.3, 0.4, 1.0, 1.7, 0.9]
ASEP = {"kind": "asep", "right": HOPS, "left": 0.0, "enter_left": 0.6, "exit_right": 0.9}
RODS = ASEP | {"footprint": 2}
ISING = {"kind": "ising", "coupling": [0.6, 0.2, -0.4, 0.5, 0.3], "bias": 0.2, "beta": 0.8}
CASES = {
    "current by each rate": (CHAIN, ASEP, {"kind": "stationary_rate", "count": "exits"}, "right"),
    "by a rate of 0": (CHAIN, ASEP, {"kind": "stationary_rate", "count": "exits"}, "left"),
    "rods under a tilt": (CHAIN, RODS, {"kind": "rate_function", "count": "exits", "s": -0.4}, "right"),
    "θ by each coupling": (RING, ISING, {"kind": "scgf", "count": "activity", "s": -0.3}, "coupling"),
    "entropy of two sites": (
        RING,
        ISING,
        {"kind": "stationary_rate", "count": "entropy", "sites": [0, 1], "s": 0.2},
        "beta",
    ),
    "equilibrium energy": (RING, ISING, {"kind": "stationary_rate", "of": {"integral": "energy"}}, "coupling"),
}


def point_of(lattice, model, of, gradient=None, **more):
    job = {"lattice": lattice, "model": model, "observables": {"x": of} | ({"g": gradient} if gradient else {})}
    (point,) = load(job | {"solver": {"method": "dmrg", "tolerance": 1e-6}} | more).points
    return point


def enumerated(lattice, model, of):
    problem = point_of(lattice, model, of).problem
    kind = problem.observables["x"]
    theta, rate, _ = Enumeration(problem.process).long_time(kind.quantity, kind.s)
    return {"scgf": theta, "rate": rate, "rate_function": -theta - kind.s * rate}[kind.part]


@pytest.mark.parametrize("case", CASES)
def test_gradients_match_differences(case):
    lattice, model, of, by = CASES[case]
    point = point_of(lattice, model, of, {"kind": "gradient", "of": "x", "by": f"model.{by}"})
    rows = [row for row in solve(point.problem, point.solver) if row.observable == "g"]
    setting = np.array(model[by])
    assert len(rows) == setting.size
    step = 1e-5
    for row, direction in zip(rows, np.eye(setting.size), strict=True):
        settings = [(setting + k * step * direction.reshape(setting.shape)).tolist() for k in range(3)]
        truth = np.dot([-1.5, 2, -0.5], [enumerated(lattice, model | {by: each}, of) for each in settings]) / step
        assert row.reliable and "chi" in row.details and abs(row.value - truth) <= row.error + 1e-8


def test_the_degrees_of_control_of_all_rates_add_up_to_one():
    lattice, model, of, _ = CASES["current by each rate"]
    gradients = {
        by: {"kind": "gradient", "of": "x", "by": f"model.{by}", "logarithmic": True}
        for by in ("right", "enter_left", "exit_right")
    }
    point = point_of(lattice, model, of, observables={"x": of} | gradients)
    _, *rows = solve(point.problem, point.solver)
    assert all(row.reliable for row in rows)
    assert abs(sum(row.value for row in rows) - 1) <= sum(row.error for row in rows) + 1e-12


def test_a_mixture_of_classes_is_left_to_differences():
    ring = {"kind": "chain", "size": 3, "boundary": "periodic"}
    gradient = {"kind": "gradient", "of": "x", "by": "model.right"}
    of = {"kind": "stationary_rate", "count": "current"}
    point = point_of(ring, {"kind": "asep", "right": 2.0}, of, gradient, initial={"kind": "product", "density": 0.5})
    current, slope = solve(point.problem, point.solver)
    assert "differences" in slope.note and slope.value == pytest.approx(current.value / 2, abs=1e-6)
