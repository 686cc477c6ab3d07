"""Equilibrium starts against enumeration and closed forms."""

import numpy as np
import pytest
from scipy.special import ellipk

from hpcstoch.errors.correlation import correlation_time
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import MAGNETIZATION, Pin
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.montecarlo.starts.draws import ChainStarts, make_starts
from hpcstoch.montecarlo.starts.equilibration import run
from hpcstoch.montecarlo.starts.kernels.chains import Chain
from hpcstoch.montecarlo.starts.structure import starts_are_correlated
from hpcstoch.montecarlo.starts.weights import LogWeights
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.observables.kinds import Correlation, Mean, Probability
from hpcstoch.planning.protocol import solve
from tests.builders import chain, quench, square
from tests.enumeration import Enumeration
from tests.kmc.measures import fit, sigmas
from tests.kmc.processes import PROCESSES, potts

STARTS = {name: PROCESSES[name] for name in ("metropolis", "disorder", "glass", "potts", "lopsided", "everything")} | {
    "frustrated in a field": quench(square(3, 3), -0.6, 0.3),
    "ordered": quench(square(3, 3), 0.5, 0.0),
    "potts in a field": potts(square(2, 2, False), 3, 1.0, 0.4),
}


@pytest.mark.parametrize("name", STARTS)
def test_every_kind_of_start_has_gibbs_weights(name):
    process = STARTS[name]
    truth, d, stream = Enumeration(process).start(), process.model.d, new_stream(0, process, "test")
    exact = make_starts(process, 0, None)
    assert fit(exact.draw(50_000, stream, exact.begin(stream)), d, truth) > 1e-4
    for scales, heat_bath, spacing in (([1.0], False, 100), ([1.0], True, 15), ([1.0, 0.6, 0.3], True, 6)):
        replicas = np.zeros((len(scales), process.lattice.size), np.uint8)
        drawn = run(
            LogWeights(process), Chain(replicas, np.array(scales), True, heat_bath, False), 6000, spacing, stream
        )
        assert fit(drawn, d, truth) > 1e-4, (scales, heat_bath)


def test_mirror_images_share_the_phases_equally():
    process = quench(square(16, 16))
    starts, stream = ChainStarts(process, 0, None), new_stream(0, process, "test")
    drawn = starts.draw(100, stream, starts.begin(stream))
    assert np.count_nonzero(drawn.mean(axis=1) > 0.9) == np.count_nonzero(drawn.mean(axis=1) < 0.1) == 50


def test_a_long_cold_ring_is_exact():
    process = quench(chain(3000, periodic=True), 3.0)
    assert not starts_are_correlated(process)
    drawn = make_starts(process, 0, None).draw(2000, new_stream(0, process, "test"), None)
    assert sigmas((drawn != np.roll(drawn, 1, axis=1)).mean(axis=1), (1 - np.tanh(3)) / 2) < 4


def rows(process, observable, paths, **settings):
    return solve(Problem(process, (0.0,), {"x": observable}), Kmc(paths, **settings))


@pytest.mark.parametrize("coupling", [0.3, -0.6])
def test_onsagers_energy(coupling):
    k = 2 * np.sinh(2 * coupling) / np.cosh(2 * coupling) ** 2
    truth = (1 + 2 / np.pi * (2 * np.tanh(2 * coupling) ** 2 - 1) * ellipk(k**2)) / (2 * np.tanh(2 * coupling))
    row = rows(quench(square(24, 24), coupling), Correlation(), 3000)[0]
    assert row.reliable and abs(row.value - truth) < 4 * row.error < 0.01


def test_a_weak_field_weighs_both_phases():
    field, size = 0.002, 256
    order = (1 - np.sinh(2.0) ** -4) ** 0.125
    (row,) = rows(quench(square(16, 16), 1.0, field), Probability(Pin(0, 1)), 20_000)
    assert row.reliable and abs(row.value - (1 + order * np.tanh(field * size * order)) / 2) < 4 * row.error < 0.02


def test_a_cold_glass_that_cannot_be_equilibrated_is_flagged():
    process = quench(square(14, 14), np.random.default_rng(0).normal(size=392), 0.1, beta=6.0)
    (row,) = rows(process, Mean(MAGNETIZATION), 200, equilibration=128)
    assert not row.reliable and "equilibrium" in row.note


def test_correlation_time_of_a_known_process():
    noise = np.random.default_rng(0).normal(size=(4, 20_000, 1))
    for step in range(1, noise.shape[1]):
        noise[:, step] += 0.8 * noise[:, step - 1]
    assert correlation_time(noise) == pytest.approx(1.8 / 0.2, rel=0.15)
    assert correlation_time(noise[:, :128] + 9 * np.arange(4)[:, None, None]) > 100
