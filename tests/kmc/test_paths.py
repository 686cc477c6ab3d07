"""Sampled paths against the master equation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

from hpcstoch.kernels.compiler import kernel
from hpcstoch.kernels.random import exponential
from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.process import Product
from hpcstoch.model.quantities import Count, Work
from hpcstoch.montecarlo.plain.dynamics import Dynamics
from hpcstoch.montecarlo.plain.kernels.attempts import log_ratio
from hpcstoch.montecarlo.plain.starts import make_starts
from hpcstoch.montecarlo.plain.windows import cut_time, power_series
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.operators.basis import Basis
from tests.builders import chain, integral, quench, square
from tests.enumeration import Enumeration
from tests.kmc.measures import fit, sigmas
from tests.kmc.processes import PROCESSES, TAU, exclusion

TIMES = (0.0, 0.6, TAU, 2.0)


def sample(process, quantities, paths, listed, times=TIMES):
    stream, starts = new_stream(int(listed), process, "test"), make_starts(process, 0, None)
    dynamics = Dynamics(process.lattice, process.model, times, quantities)
    return dynamics.run(starts.draw(paths, stream, starts.begin(stream)), stream, listed, with_states=True)


@pytest.mark.parametrize("name", PROCESSES)
def test_both_methods_follow_the_master_equation(name):
    process = PROCESSES[name]
    truth, d = Enumeration(process), process.model.d
    tilts = {Work(): 0.3, Count("activity"): 0.1} if process.model.energy else {Count("activity"): 0.1}
    if process.model.counts:
        tilts |= {Count("current"): -0.2, integral(Places(2), np.arange(d * d).reshape(d, d) / d**2): 0.4}
    distribution = truth.evolve(TIMES)
    tilted = {quantity: truth.evolve(TIMES, quantity, s) @ truth.weights(0.1) for quantity, s in tilts.items()}
    for listed in (True, False):
        paths = sample(process, tuple(tilts), 40_000, listed)
        assert min(fit(paths.states[:, index], d, p) for index, p in enumerate(distribution)) > 1e-4
        assert np.array_equal(paths.magnetization, np.array(process.model.values)[paths.states].sum(axis=2))
        for quantity, s in tilts.items():
            weights = np.exp(0.1 * paths.magnetization - s * paths.quantities[quantity])
            assert sigmas(weights, tilted[quantity]).max() < 4.5, quantity


@pytest.mark.parametrize("listed", [True, False])
def test_work_is_exact_for_a_single_flip(listed):
    """A spin that flips at once and never back, at an exponential time t: W = λ(τ) − λ(0) − 2[λ(τ) − λ(t)]."""
    process = quench(chain(1), bias=(30.0, 31.0), tau=TAU, start=Product(np.array([[1.0, 0.0]])))
    paths = sample(process, (Work(), Count("activity")), 100_000, listed, (TAU,))
    work, flipped = paths.quantities[Work()][:, 0], paths.quantities[Count("activity")][:, 0] == 1
    assert np.abs(work[~flipped] - 1).max() < 1e-14
    t = np.linspace(0, TAU, 100_001)
    when = np.interp((work[flipped] + 1) / 2, Curve.tanh(TAU)(t), t)
    assert kstest(when, lambda t: np.expm1(-t) / np.expm1(-TAU)).pvalue > 1e-3


@pytest.mark.parametrize("name", ["paper", "two curves", "everything"])
def test_curves_are_polynomials_to_rounding(name):
    model = PROCESSES[name].model
    ends, x = cut_time(model, TIMES, np.zeros(len(model.curves)), 0.0), np.linspace(-0.999, 0.999, 17)
    t = ends[:-1, None] + np.diff(ends)[:, None] * (1 + x) / 2
    series = power_series(Basis(model), ends) @ np.vander(x, 12, increasing=True).T
    for part, curve in enumerate(model.curves, 1):
        assert np.abs(series[:, part] - curve(t)).max() < 1e-14


@pytest.mark.parametrize("listed", [True, False])
def test_a_state_with_no_jump_lasts(listed):
    full = replace(exclusion(chain(4), Parameter.constant(1.0)), start=Product(np.array([[0.0, 1.0]])))
    occupied = integral(Places(1), np.array([0.0, 1.0]))
    paths = sample(full, (Count("activity"), occupied), 3, listed, (1.0, 1e4))
    assert paths.jumps == 0
    assert np.array_equal(paths.quantities[occupied], [[4.0, 4e4]] * 3)


def test_lists_are_kept_only_where_most_attempts_would_fail():
    for coupling, wanted in ((1.0, True), (0.1, False)):
        process = quench(square(16, 16), coupling)
        paths = sample(process, (), 4, True, (10.0,))
        assert Dynamics(process.lattice, process.model, (10.0,), ()).lists_pay(paths) == wanted


@kernel
def _draws(stream, a, b):
    return np.array([exponential(stream) for _ in a]), np.array([log_ratio(a[i], b[i]) for i in range(len(a))])


def test_exponentials_and_logarithms():
    a, b = np.random.default_rng(0).random((2, 1_000_000)) ** 3
    waits, logs = _draws(new_stream(0, PROCESSES["paper"], "test"), a, b)
    assert np.abs(logs - np.log(a / b)).max() < 2e-14
    assert kstest(waits, "expon").pvalue > 1e-3
    assert kstest(waits[waits > 7] - 7, "expon").pvalue > 1e-3
    assert sigmas(waits > 7, np.exp(-7)) < 4
