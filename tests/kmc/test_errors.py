"""Error bars cover the truth at their stated rate, and rows say when they cannot."""

import numpy as np
import pytest
from scipy.special import comb
from scipy.stats import chi2

from hpcstoch.exact.solver import Exact
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Product
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.montecarlo.plain.moments import Moments
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.montecarlo.plain.units import blocks_of
from hpcstoch.montecarlo.plain.verdict import Estimates
from hpcstoch.montecarlo.starts.structure import starts_are_correlated
from hpcstoch.observables import kinds as o
from hpcstoch.planning.protocol import complete, solve
from tests.builders import chain, quench, square
from tests.kmc.processes import graph

UP, WORK = o.Pin(0, 1), o.Work()
JARZYNSKI = o.Exponential(WORK, 1.0)


def estimates(problem, paths):
    """The rows of the blocks alone. In a study of many small ensembles, the searches would be most of the work."""
    ensemble = Kmc().ensemble(problem)
    blocks = [complete(block) for block in blocks_of(ensemble, paths)]
    correlated = starts_are_correlated(problem.process)
    rows = {
        kind: next(Estimates(estimator, blocks, str(index), correlated).rows("x", problem.times))
        for index, (kind, estimator) in enumerate(zip(ensemble.observables, ensemble.estimators(), strict=True))
    }
    return [rows[kind] for kind in problem.observables.values()]


def scores(process, observables, paths, seeds):
    """(estimate − truth)/error, shape (seeds, observables)."""
    named = dict(zip("abcdefgh", observables, strict=False))
    truth = [row.value for row in solve(Problem(process, (1.0,), named), Exact())]
    runs = [estimates(Problem(process, (1.0,), named, seed), paths) for seed in seeds]
    assert np.mean([row.reliable for rows in runs for row in rows]) > 0.98
    return np.array([[(row.value - t) / row.error for row, t in zip(rows, truth, strict=True)] for rows in runs])


def assert_standard_normal(z, slack=1.0):
    squares = (z**2).sum(axis=0)
    assert (squares < chi2.isf(1e-3, len(z))).all() and (slack * squares > chi2.ppf(1e-3, len(z))).all(), squares
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(len(z))


def test_errors_are_standard_errors():
    given = o.Exponential(WORK, 1.0, UP)
    wanted = [
        JARZYNSKI,
        given,
        o.Cumulant(WORK, 2, 0.0, UP),
        o.RelativeVariance(given),
        o.DissipatedWork(),
        o.ReversibleRatio(UP),
        o.Cumulant(WORK, 3, 0.3),
        o.Autocorrelation(0.5),
    ]
    z = scores(quench(chain(3), 0.5, (-0.2, 0.4), tau=1.0), wanted, 3000, range(100))
    assert_standard_normal(z)
    assert 0.6 < np.mean(np.abs(z) < 1) < 0.77


def test_errors_allow_for_correlated_starts():
    """Each start comes with its mirror image, which doubles the variance of this even observable."""
    complete_graph = graph(24, np.transpose(np.triu_indices(24, 1)))
    process = quench(complete_graph, (0.02, 0.03), 0.0, tau=0.0)
    assert starts_are_correlated(process)
    pairs = (np.arange(-24, 25, 2) ** 2 - 24) / 2
    weights = comb(24, np.arange(25)) * np.exp(0.02 * pairs)
    truth = -0.01 * weights @ pairs / weights.sum()
    rows = [estimates(Problem(process, (0.0,), {"W": o.Mean(WORK)}, seed), 400)[0] for seed in range(40)]
    assert_standard_normal(np.array([[(row.value - truth) / row.error] for row in rows]), slack=1.3)


def one(process, observable, paths, time=0.0):
    return solve(Problem(process, (time,), {"x": observable}), Kmc(paths))[0]


def test_a_few_dominant_paths_are_flagged():
    row = one(quench(chain(200), tau=0.1), JARZYNSKI, 1000, 0.1)
    assert not row.reliable and "dominate" in row.note and row.details["effective_paths"] < 20


def test_an_unseen_phase_is_flagged_though_the_weights_are_even():
    """The start is up but for one part in e^25, and the ramp then favours down by far more."""
    row = one(quench(square(16, 16), 1.0, (0.05, -0.1), tau=1.0), JARZYNSKI, 2000, 1.0)
    assert row.details["effective_paths"] > 1500
    assert not row.reliable and "too rare" in row.note and row.log_error > 1


def test_an_unseen_phase_widens_the_error_of_a_plain_mean():
    field, size, order = 0.017, 256, (1 - np.sinh(2.0) ** -4) ** 0.125
    row = one(quench(square(16, 16), 1.0, field), o.Mean(MAGNETIZATION), 1000)
    assert not row.reliable and abs(row.value - size * order * np.tanh(field * size * order)) < 3 * row.error


def test_unseen_single_flips_are_flagged():
    """Each spin is up with probability e^−20, and then has weight e^20 more."""
    row = one(quench(chain(20), 0.0, (-10.0, 0.0), tau=1e-3), JARZYNSKI, 10_000, 1e-3)
    assert row.details["effective_paths"] > 1000 and not row.reliable


def test_unseen_pairs_of_rare_flips_are_flagged():
    """One path in 1000 has a spin up, and 300 times the weight. Those with two add twice the standard error."""
    row = one(quench(chain(50), 0.0, -5.41), o.Exponential(MAGNETIZATION, -2.85), 200_000)
    assert row.details["effective_paths"] > 2000 and not row.reliable and "too rare" in row.note


def test_a_slow_ramp_of_a_long_chain_is_trusted():
    row = one(quench(chain(60), 0.0, tau=60.0), JARZYNSKI, 4000, 60.0)
    assert row.reliable and abs(row.log_value - 60 * np.log(np.cosh(1))) < 4 * row.log_error


@pytest.mark.parametrize("probability", [1e-9, 2e-3, 1 - 2e-3])
def test_rare_events_get_neither_no_error_nor_trust(probability):
    process = quench(chain(1), start=Product(np.array([[1 - probability, probability]])))
    row = one(process, o.Probability(UP), 1000)
    assert not row.reliable and abs(row.value - probability) < 3 * row.error < 0.02


def test_a_density_that_no_path_reaches_has_the_error_of_one_path():
    row = one(quench(chain(100), 0.0, tau=0.1), o.Distribution("below", 0.0, (-80.0,)), 1000, 0.1)
    assert (row.value, row.error, row.reliable) == (0.0, 1e-3, False)


def test_a_condition_never_met_gives_no_number():
    row = one(quench(chain(2), bias=-30.0), o.Mean(MAGNETIZATION, UP), 1000)
    assert row.value is None and row.error is None and not row.reliable


def test_what_cannot_vary_is_exact():
    row = one(quench(chain(5)), JARZYNSKI, 100)
    assert (row.value, row.error, row.reliable) == (1.0, 0.0, True)


@pytest.mark.parametrize("paths", [1, 2, 19])
def test_a_handful_of_paths_is_flagged(paths):
    for lattice in (chain(5), square(16, 16)):
        assert not one(quench(lattice), o.Cumulant(WORK, 2, 0.0, UP), paths, 1.0).reliable


def test_moments_merge_without_overflow():
    features = np.random.default_rng(0).normal(size=(2, 90, 1, 3)) * [1, 30, 3000]
    features[0, :40, 0, 0] = -np.inf
    whole, joined = (
        Moments.of(features, [0, 0]),
        Moments.of(features[:, :40], [0, 0]) + Moments.of(features[:, 40:], [0, 0]),
    )
    for name, array in whole.to_arrays("").items():
        if name != ".extremes":
            np.testing.assert_allclose(joined.to_arrays("")[name], array, rtol=1e-11)
