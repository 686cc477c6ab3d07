"""Job files through a solver, against identities that the models and drives must obey."""

import math

import pytest

from hpcstoch.planning.protocol import solve
from tests.jobs import job


def value(changes, **tables):
    (point,) = job({"lattice.size": 4, **changes}, **tables).points
    (row,) = solve(point.problem, point.solver)
    return row.value


def test_two_state_potts_is_ising_shifted():
    potts = {"kind": "potts", "q": 2, "coupling": 2, "bias": {"ramp": "tanh", "from": 0, "to": 2}}
    assert value({}, model=potts) == pytest.approx(value({}) * math.exp(2 * 4), rel=1e-8)


def test_a_sudden_quench_of_free_spins():
    model = {"kind": "ising", "coupling": 0, "bias": {"ramp": "jump", "from": 0.3, "to": 1}}
    cold = value({"initial.beta": 2}, model=model)
    assert cold == pytest.approx((math.cosh(2 * 0.3 + 2 * 0.7) / math.cosh(2 * 0.3)) ** 4, rel=1e-8)


def test_reversal_obeys_crooks_relation():
    """⟨e^{−kβW}⟩ forwards is e^{−βΔF}·⟨e^{−(1−k)βW}⟩ backwards."""
    model = {
        "kind": "potts",
        "q": 3,
        "coupling": {"ramp": "sine", "mean": {"random": "normal"}, "amplitude": 0.5, "period": 1.3, "phase": 1},
        "bias": {"ramp": "table", "times": [0, 0, 0.3, 0.7], "values": [0, 0.2, 1, 0.5], "repeat": True},
    }
    backwards = value({"observables.x.k": -1, "time.reverse": True}, model=model)
    assert value({}, model=model) == pytest.approx(value({"observables.x.k": 1}, model=model) * backwards, rel=1e-8)


def test_infected_sites_that_only_recover():
    tables = {"model": {"kind": "contact", "infection": 0, "recovery": 0.7}, "initial": {"configuration": 1}}
    recovered = 4 * (1 - math.exp(-0.7 * 2))
    assert value({"observables.x": {"kind": "count_mean", "count": "recoveries"}}, **tables) == pytest.approx(recovered)
    assert value({"observables.x": {"kind": "integral_mean", "integral": {"pattern": 1}}}, **tables) == pytest.approx(
        recovered / 0.7
    )
