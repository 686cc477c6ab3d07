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
from hpcstoch.model.quantities import MAGNETIZATION, Count, Work
from hpcstoch.montecarlo.plain.recorder import Recorder
from hpcstoch.montecarlo.plain.sample import Followed
from hpcstoch.montecarlo.starts.draws import make_starts
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.montecarlo.walker.kernels.attempts import log_ratio
from hpcstoch.montecarlo.walker.windows import cut_time, power_series
from hpcstoch.operators.basis import Basis
from tests.builders import chain, integral, quench, square
from tests.enumeration import Enumeration
from tests.kmc.measures import fit, sigmas
from tests.kmc.processes import PROCESSES, TAU, exclusion

TIMES = (0.0, 0.6, TAU, 2.0)


def sample(process, quantities, paths, direct, times=TIMES):
    stream = new_stream(int(direct), process, "test")
    source = make_starts(process, 0)
    starts = source.draw(paths, stream, source.begin(stream))
    return Recorder(process, times, Followed(quantities, states=True)).run(starts, stream, direct)


@pytest.mark.parametrize("name", ["one spin", "paper", "metropolis", "disorder", "two curves", "many rates"])
def test_direct_paths_follow_the_master_equation(name):
    process = PROCESSES[name]
    truth = Enumeration(process)
    tilts = {Work(): 0.3, Count("activity"): 0.1}
    paths = sample(process, (*tilts, MAGNETIZATION), 40_000, True)
    assert min(fit(paths.states[:, index], 2, p) for index, p in enumerate(truth.evolve(TIMES))) > 1e-4
    magnetization = paths.quantities[MAGNETIZATION]
    assert np.array_equal(magnetization, np.array(process.model.values)[paths.states].sum(axis=2))
    for quantity, s in tilts.items():
        weights = np.exp(0.1 * magnetization - s * paths.quantities[quantity])
        assert sigmas(weights, truth.evolve(TIMES, quantity, s) @ truth.weights(0.1)).max() < 4.5, quantity


@pytest.mark.parametrize("direct", [True, False])
def test_work_is_exact_for_a_single_flip(direct):
    """A spin that flips at once and never back, at an exponential time t: W = λ(τ) − λ(0) − 2[λ(τ) − λ(t)]."""
    process = quench(chain(1), bias=(30.0, 31.0), tau=TAU, start=Product(np.array([[1.0, 0.0]])))
    paths = sample(process, (Work(), Count("activity")), 100_000, direct, (TAU,))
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


def test_a_state_with_no_jump_lasts():
    full = replace(exclusion(chain(4), Parameter.constant(1.0)), start=Product(np.array([[0.0, 1.0]])))
    occupied = integral(Places(1), np.array([0.0, 1.0]))
    paths = sample(full, (Count("activity"), occupied), 3, False, (1.0, 1e4))
    assert paths.jumps == 0
    assert np.array_equal(paths.quantities[occupied], [[4.0, 4e4]] * 3)


def test_lists_are_kept_only_where_most_attempts_would_fail():
    for coupling, wanted in ((1.0, True), (0.1, False)):
        process = quench(square(16, 16), coupling)
        paths = sample(process, (), 4, False, (10.0,))
        assert Recorder(process, (10.0,), Followed()).direct_pays(paths) != wanted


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
