"""Repeating drives, against the dense map of one period."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcstoch.exact.solver import Exact
from hpcstoch.model.quantities import AllIn, Count, Pin
from hpcstoch.planning.protocol import solve
from tests import jobs
from tests.enumeration import Enumeration
from tests.exact.test_slow import assert_near

TAU = 2.0
SINE = {"ramp": "sine", "mean": 1.0, "amplitude": 0.8, "period": TAU}
PULSE = {"ramp": "table", "times": [0, 0.5, 0.5, 2], "values": [3.0, 3.0, 0.0, 0.0]}
PUMP = {"kind": "asep", "right": 1.0, "left": PULSE, "enter_left": SINE, "exit_left": 0.7, "exit_right": 0.6}
EPIDEMIC = {"kind": "contact", "infection": SINE, "recovery": PULSE}


def solved(model, size, *observables, initial=0):
    problem = jobs.problem(
        lattice={"kind": "chain", "size": size},
        model=model,
        initial={"configuration": initial},
        time={"tau": TAU, "repeat": True},
        observables={f"x{n}": each for n, each in enumerate(observables)},
    )
    return solve(problem, Exact()), Enumeration(problem.process)


def period_map(generator):
    """With ∫ of the map over the period."""
    size = len(generator(0.0))
    both = np.array([np.eye(size), np.zeros((size, size))], generator(0.0).dtype)
    for start, end in itertools.pairwise([0, 0.5, TAU]):

        def slope(t, y, end=end):
            now = y.reshape(2, size, size)[0]
            return np.ravel([generator(min(t, end - 1e-13)) @ now, now])

        both = solve_ivp(slope, (start, end), both.ravel(), "DOP853", rtol=1e-12, atol=1e-18, first_step=1e-3).y[:, -1]
        both = both.reshape(2, size, size)
    return both


def exponents(generator):
    values = np.linalg.eigvals(period_map(generator)[0])
    return np.log(values[np.argsort(-np.abs(values))] + 0j) / TAU


@pytest.mark.parametrize(("size", "s"), [(2, 0.0), (5, -0.6)])
def test_a_pump(size, s):
    kinds = ("scgf", "stationary_rate", "stationary_cumulant", "stationary_profile")
    asked = [
        {"kind": kind, "count": "entries", "s": s} | ({"order": 3} if "cumulant" in kind else {}) for kind in kinds
    ]
    (theta, rate, third, *profile, gap), reference = solved(PUMP, size, *asked, {"kind": "spectral_gap"})
    circle = 0.03 * np.exp(2j * np.pi * np.arange(8) / 8)
    around = [exponents(lambda t, z=z: reference.generator(t, Count("entries"), s - z))[0] for z in circle[:5]]
    around = np.append(around, np.conj(around[3:0:-1]))
    assert theta.value == pytest.approx(around.mean().real, abs=1e-10) and theta.error < 1e-8
    assert_near([rate], (around / circle).mean().real, known_to=1e-8)
    assert third.reliable and third.value == pytest.approx(6 * (around / circle**3).mean().real, abs=1e-6)
    assert_near([gap], -exponents(reference.generator)[1].real, known_to=1e-10)
    last = np.diag(1e-30j * reference.values[:, -1])
    tilted = exponents(lambda t: reference.generator(t, Count("entries"), s) + 1e24 * last)[0]
    assert profile[-1].reliable and profile[-1].value == pytest.approx(tilted.imag * 1e6, abs=1e-7)


def test_an_epidemic_dies_out():
    asked = [
        {"kind": "passage_time", "until": {"all": 0}},
        {"kind": "decay_rate"},
        {"kind": "hitting_probability", "until": {"site": 3, "state": 1}, "before": {"all": 0}},
        {"kind": "stationary_rate", "of": "magnetization"},
        {"kind": "passage_time", "until": {"all": 1}},
    ]
    (time, rate, chance, density, never), reference = solved(EPIDEMIC, 4, *asked, initial=[1, 0, 0, 0])
    start = reference.start()
    once, during = period_map(lambda t: reference.generator(t)[1:, 1:])
    assert_near([time], (during @ np.linalg.solve(np.eye(15) - once, start[1:])).sum(), known_to=1e-10)
    assert_near([rate], -np.log(np.linalg.eigvals(once).real.max()) / TAU, known_to=1e-10)
    running = reference.alive(Pin(3, 1)) & reference.alive(AllIn(0))
    ends = np.linalg.matrix_power(period_map(lambda t: reference.generator(t) * running)[0], 1000) @ start
    assert_near([chance], ends[~reference.alive(Pin(3, 1))].sum(), known_to=1e-9)
    assert density.value == 0 and "infinite" in never.note


def test_a_very_long_passage_keeps_its_digits():
    """A drive too weak to matter leaves the time that constant rates give."""
    model = {"kind": "contact", "infection": 2.0, "recovery": SINE | {"mean": 1e-3, "amplitude": 1e-14}}
    asked = [{"kind": "passage_time", "until": {"all": 0}}, {"kind": "decay_rate"}]
    time, rate = solved(model, 5, *asked, initial=1)[0]
    truth = solved(model | {"recovery": 1e-3}, 5, *asked, initial=1)[0][0].value
    assert truth > 1e14
    assert_near([time], truth, within=1e-7)
    assert_near([rate], 1 / truth, within=1e-7)


def test_paths_end_in_either_of_two_classes():
    """Each voter's chance to spread is its weight, which the drive does not change."""
    copies = {f"to{z}": {"from": [z, 1 - z], "to": [z, z], "rate": SINE, "mirror": True} for z in (0, 1)}
    model = {"kind": "rules", "states": 2, "jumps": copies}
    rows, _ = solved(model, 5, {"kind": "stationary_profile"}, initial=[1, 0, 0, 1, 0])
    assert_near(rows, [0.4] * 5)
