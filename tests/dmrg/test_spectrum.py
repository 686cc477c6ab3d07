"""Cumulants, gaps and quasi-stationary states, and the counts and baths of thermodynamics."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import dmrg_truths as known
from hpcstoch.model.drive import Parameter
from hpcstoch.model.model import Bath
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Count
from hpcstoch.observables.kinds import LongTime, QuasiStationary, SpectralGap
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.dmrg.convergence import HEAD, RUNGS, Record
from hpcstoch.tensor.dmrg.solver import Dmrg
from tests import long_time_cases as cases
from tests.builders import chain, quench
from tests.enumeration import Enumeration
from tests.long_time_cases import ACTIVITY


def rows(process, *observables, tolerance=1e-6):
    return solve(Problem(process, (0.0,), dict(zip("abcd", observables, strict=False))), Dmrg(tolerance=tolerance))


def assert_cover(found, truths):
    for row, truth in zip(found, truths, strict=True):
        assert row.reliable and abs(row.value - truth) <= row.error + 1e-12


def cumulants(count, s):
    return [LongTime("rate", count, s), *(LongTime("cumulant", count, s, order) for order in (2, 3, 4))]


def at_temperatures(temperatures):
    process = quench(chain(len(temperatures)), 1.0, 0.0)
    model = replace(process.model, beta=Bath(Parameter.constant(temperatures), True))
    return replace(process, model=model, start=cases.density(0.5))


def test_four_cumulants_of_the_symmetric_exclusion_process():
    process = cases.asep(chain(10), right=1.0, left=1.0, enter_left=1.0, exit_right=1.0)
    truths = [*known.ssep_cumulants(10), 0.00781367392937321, -0.00025681305922811313]  # from all 1,024 configurations
    assert_cover(rows(process, *cumulants(Count("entries"), 0.0)), truths)


def test_cumulants_under_a_bias_match_free_fermions():
    found = rows(quench(chain(8, True), 0.5, 0.0), *cumulants(ACTIVITY, -0.4))
    assert_cover(found, known.glauber_ring_cumulants(8, 0.5, -0.4)[1:])


def test_a_mixture_of_classes_has_no_limit_of_its_variance():
    mixture = cases.asep(chain(4, True), cases.density(0.3), right=1.0)
    (row,) = rows(mixture, LongTime("cumulant", Count("current"), 0.0, 2))
    assert not row.reliable and "no limit" in row.note


def test_the_gap_of_a_disordered_glauber_chain():
    couplings = np.random.default_rng(0).uniform(0.5, 1.5, 15)
    assert_cover(rows(quench(chain(16), couplings, 0.0), SpectralGap()), [known.glauber_gap(couplings, np.ones(16))])


def test_the_gap_of_a_ring_is_that_of_a_complex_pair():
    one = cases.asep(chain(6, True), cases.fixed(1, 0, 0, 0, 0, 0), right=1.0)
    assert_cover(rows(one, SpectralGap()), [1 - np.cos(np.pi / 3)])


def test_a_search_that_falls_back_on_a_faster_mode_does_not_call_it_converged():
    """The estimates of a gap whose mode was lost on the third rung; all later sweeps agreed on the next mode."""
    thetas = np.repeat([-0.62418620, -0.62420625, -0.68858777, -0.68858777, -0.68858777], 3)
    numbers, nothing = np.outer(thetas, np.eye(HEAD + 1)[0]), np.zeros(HEAD + 1)
    sweeps = np.repeat(RUNGS[:5], 3), np.zeros(15), np.zeros((15, HEAD)), numbers, np.zeros(15)
    record = Record(*sweeps, np.array(1.0), nothing + 1, nothing, nothing, nothing + 1e-6, False)
    assert not record.converged() and record.errors[0] > thetas[3] - thetas[-1]


def test_the_contact_process_before_it_dies():
    process = cases.contact(7, 1.5)
    values, vectors = np.linalg.eig(Enumeration(process).generator(0.0, ACTIVITY, 0.0)[1:, 1:])
    rate, alive = -values.real.max(), vectors[:, values.real.argmax()].real
    profile = np.indices((2,) * 7).reshape(7, -1)[:, 1:] @ alive / alive.sum()
    found = rows(process, SpectralGap(), QuasiStationary("decay_rate"), QuasiStationary("profile"))
    assert_cover(found, [rate, rate, *profile])
    (row,) = rows(cases.tasep(3), QuasiStationary("decay_rate"))
    assert row.value is None and "no path is ever absorbed" in row.note


@pytest.mark.parametrize("cold", [0.7, 0.0])
def test_activity_between_two_baths(cold):
    temperatures = np.repeat([cold, 2.0], 4)
    truth = known.glauber_activity(np.ones(7), 1 / temperatures.clip(min=1e-3))
    assert_cover(rows(at_temperatures(temperatures), LongTime("rate", ACTIVITY, 0.0)), [truth])


def test_entropy_has_the_symmetry_of_gallavotti_and_cohen():
    process, entropy = at_temperatures(np.repeat([0.7, 2.0], 4)), Count("entropy")
    low, high = rows(process, LongTime("scgf", entropy, 0.2), LongTime("scgf", entropy, 0.8))
    assert low.value < -100 * low.error and abs(low.value - high.value) <= low.error + high.error
