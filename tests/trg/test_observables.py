"""Every observable of `trg` against enumeration or `exact`."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from hpcstoch.exact.solver import Exact
from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.library.spins import potts
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.observables import kinds as o
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.trg.solver import Trg
from tests.builders import quench, square
from tests.equilibrium.truth import enumerated
from tests.jobs import job
from tests.judge import assert_matches_exact

PIN = o.Pin(5, 1)
COUPLINGS = np.random.default_rng(0).normal(size=24)
UNDRIVEN = {
    "symmetric": quench(square(3, 4), 0.4, 0.0),
    "frustrated in a field": quench(square(4, 3), -0.4, 0.3),
    "free": quench(square(3, 3), 0.0, 0.0),
    "open": quench(square(3, 4, False), 0.4, 0.2, beta=1.3),
    "glass": quench(square(3, 4), COUPLINGS, 0.0),
    "potts": Process(square(3, 3), potts(3, Parameter.constant(0.8), Parameter.constant(0.0)), Gibbs()),
    "potts in a field": Process(square(3, 3), potts(3, Parameter.constant(-0.8), Parameter.constant(0.4)), Gibbs()),
}


@pytest.mark.parametrize("name", UNDRIVEN)
def test_equilibrium_means_match_enumeration(name):
    process = UNDRIVEN[name]
    states, log_weights = enumerated(process, 0.0)
    z, p = np.array(process.model.values)[states], softmax(log_weights)
    given = softmax(np.where(states[:, PIN.site] == PIN.state, log_weights, -np.inf))
    exp_m, event, edges = np.exp(0.3 * z.sum(axis=1)), states[:, 7] == 0, process.lattice.edges
    truths = {
        o.PartitionFunction(): np.exp(logsumexp(log_weights)),
        o.FreeEnergyChange(): 0.0,
        o.Mean(MAGNETIZATION): p @ z.sum(axis=1),
        o.Mean(MAGNETIZATION, PIN): given @ z.sum(axis=1),
        o.Probability(o.Pin(7, 0)): p @ event,
        o.Probability(o.Pin(7, 0), PIN): given @ event,
        o.Profile(): p @ z,
        o.Profile(1, PIN): given @ (states == 1),
        o.Correlation(): p @ z[:, edges].prod(axis=2),
        o.Correlation(2): p @ (z * z[:, [2]]),
        o.Exponential(MAGNETIZATION, -0.3): p @ exp_m,
        o.Exponential(MAGNETIZATION, -0.3, PIN): given @ exp_m,
        o.RelativeVariance(o.Exponential(MAGNETIZATION, -0.3)): p @ exp_m**2 / (p @ exp_m) ** 2 - 1,
        o.RelativeVariance(o.Exponential(MAGNETIZATION, -0.0)): 0.0,
        o.RelativeVariance(o.Probability(o.Pin(7, 0))): 1 / (p @ event) - 1,
        o.Exponential(o.Work(), process.model.beta, PIN): 1.0,
        o.ReversibleRatio(PIN): 1.0,
    }
    rows = solve(Problem(process, (2.0,), {str(index): kind for index, kind in enumerate(truths)}), Trg(chi=9))
    assert all(row.reliable for row in rows)
    for index, truth in enumerate(truths.values()):
        own = [row for row in rows if row.observable == str(index)]
        assert [row.at for row in own] == ([None] if np.ndim(truth) == 0 else list(range(len(truth))))
        assert [row.value for row in own] == pytest.approx(np.atleast_1d(truth), rel=1e-10, abs=1e-11)


def test_the_whole_conditional_matches_exact_on_4_x_4():
    process = quench(square(4, 4), 0.4, (0.0, 1.0), tau=1.0)
    work = o.Exponential(o.Work(), 1.0)
    observables = {
        "x": work,
        "F": o.FreeEnergyChange(),
        "given": o.Exponential(o.Work(), 1.0, PIN),
        "r": o.ReversibleRatio(o.Pin(5, 0)),
        "up": o.Probability(PIN),
    }
    problem = Problem(process, (0.0, 0.5, 1.0), observables)
    for row, truth in zip(solve(problem, Trg(tolerance=1e-9, paths=4000)), solve(problem, Exact()), strict=True):
        assert (row.observable, row.time, row.reliable) == (truth.observable, truth.time, True)
        sampled = row.time > 0 and row.observable in ("given", "r", "up")
        assert ("paths" in row.details) == sampled
        assert abs(row.value - truth.value) <= (4 if sampled else 1) * row.error + truth.error
        assert 1e-4 < row.log_error < 0.02 if sampled else row.error <= 1e-9 * max(row.value, 1)


def test_a_sudden_jump_leaves_the_distribution_behind():
    process = quench(square(3, 3), 0.3, (0.2, -0.5), curve=Curve.linear(0.0))
    problem = Problem(process, (0.0,), {"M": o.Mean(MAGNETIZATION), "r": o.ReversibleRatio(PIN)})
    for row, truth in zip(solve(problem, Trg()), solve(problem, Exact()), strict=True):
        assert row.value == pytest.approx(truth.value, rel=1e-8)


def test_dissipated_work_is_sampled_work_minus_the_free_energy():
    problem = Problem(quench(square(3, 3), 0.3, (0.0, 1.0), tau=1.0), (1.0,), {"W": o.DissipatedWork()})
    (row,), (truth,) = solve(problem, Trg(chi=4, paths=4000)), solve(problem, Exact())
    assert abs(row.value - truth.value) < 4 * row.error < 0.1 * truth.value


def test_a_state_that_no_path_reaches_gives_a_flagged_null():
    process = quench(square(3, 3), 1.0, (20.0, 21.0), tau=1.0)
    (row,) = solve(Problem(process, (1.0,), {"r": o.ReversibleRatio(o.Pin(0, 0))}), Trg(chi=4, paths=200))
    assert (row.value, row.reliable) == (None, False)
    assert "no path" in row.note


@pytest.mark.parametrize("periodic", [True, False])
def test_the_energy_and_a_driven_temperature(periodic):
    tables = {
        "lattice": {"kind": "square", "size": [3, 4], "boundary": "periodic" if periodic else "open"},
        "model": {"kind": "ising", "bias": 0.1, "beta": {"ramp": "jump", "from": 0.2, "to": 0.4, "at": 2.0}},
        "observables": {"E": {"kind": "energy"}, "x": {"kind": "exp_work"}},
    }
    (point,) = job(**tables, solver={"method": "trg"}).points
    assert_matches_exact(point.problem, point.solver)
