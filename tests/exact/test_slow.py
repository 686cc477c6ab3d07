"""Long-time cumulants, gaps, passage times and quasi-stationary states, against dense matrices and closed forms."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import romb

from hpcstoch.exact import relaxation, spectrum
from hpcstoch.exact.enumeration import resolvent
from hpcstoch.exact.solver import Exact
from hpcstoch.model.drive import Curve
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import MAGNETIZATION, AllIn, Count, Pin, SiteChanges, Threshold
from hpcstoch.observables.kinds import LongTime, PassageTime, QuasiStationary, SpectralGap
from hpcstoch.planning.protocol import solve
from tests import long_time_cases as cases
from tests.builders import chain, quench
from tests.enumeration import Enumeration
from tests.long_time_cases import ACTIVITY, fixed


@pytest.fixture(params=["dense", "sparse"])
def either_route(request, monkeypatch):
    if request.param == "sparse":
        for module, name in ((resolvent, "DENSE"), (resolvent, "_DENSE_AT_NEED"), (spectrum, "DENSE")):
            monkeypatch.setattr(module, name, 10)
        monkeypatch.setattr(relaxation, "_DENSE", 50)


def rows(process, *observables):
    return solve(Problem(process, (0.0,), {f"x{n}": kind for n, kind in enumerate(observables)}), Exact())


def assert_near(found, truth, within=1e-8, known_to=1e-12):
    for row, true in zip(found, np.atleast_1d(truth), strict=True):
        assert row.reliable and abs(row.value - true) <= row.error + known_to * abs(true), (row, true)
        assert row.error <= within * (abs(true) if len(found) == 1 else max(abs(true), 1)), row


def mean_times(reference, until, t=1e9):
    """From each configuration that is not the event, by exact elimination in fractions."""
    sources, targets, rates, _ = reference.jumps(t)
    alive = reference.alive(until)
    index, size = np.cumsum(alive) - 1, alive.sum()
    matrix = np.full((size, size + 1), Fraction(0))
    matrix[:, -1] = Fraction(1)
    for source, target, rate in zip(sources, targets, map(Fraction, rates), strict=True):
        if alive[source]:
            matrix[index[source], index[source]] += rate
            matrix[index[source], index[target]] -= rate * int(alive[target])
    for pivot in range(size):
        matrix[pivot] /= matrix[pivot, pivot]
        for row in np.delete(np.arange(size), pivot):
            matrix[row] -= matrix[row, pivot] * matrix[pivot]
    return matrix[:, -1].astype(float)


def test_cumulants_of_the_symmetric_exclusion_process(either_route):
    """The mean and the variance of the current, for densities 1 and 0 at the ends."""
    process, n = cases.asep(chain(6), right=1.0, left=1.0, enter_left=1.0, exit_right=1.0), 7
    kinds = LongTime("rate", Count("entries"), 0.0), LongTime("cumulant", Count("entries"), 0.0, 2)
    assert_near(rows(process, *kinds), [1 / n, (n + 1) / (3 * n * n)])


@pytest.mark.parametrize("case", ["tasep, stationary", "east, inactive", "contact, surviving"])
def test_cumulants_match_a_contour_around_the_tilt(case, either_route):
    process, quantity, s = cases.CASES[case]
    reference, circle = Enumeration(process), 0.02 * np.exp(2j * np.pi * np.arange(12) / 12)
    thetas = [max(np.linalg.eigvals(reference.generator(99.0, quantity, s - z)), key=np.real) for z in circle[:7]]
    thetas = np.append(thetas, np.conj(thetas[5:0:-1]))
    truth = [(thetas / circle**n).mean().real * factorial for n, factorial in ((2, 2), (3, 6), (4, 24))]
    found = rows(process, *(LongTime("cumulant", quantity, s, n) for n in (2, 3, 4)))
    assert all(row.reliable and row.error < 1e-7 * max(1, abs(row.value)) for row in found)
    np.testing.assert_allclose([row.value for row in found], truth, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("beta", [2.0, 4.0, 6.0, 9.0])
def test_a_cumulant_that_cancels_between_two_phases_has_an_honest_error(beta):
    (row,) = rows(quench(chain(8, True), bias=0.0, beta=beta), LongTime("cumulant", cases.DENSITY, 0.0, 3))
    assert abs(row.value) <= row.error


def test_a_cumulant_of_classes_with_different_rates_is_flagged():
    ring = cases.asep(chain(5, True), cases.density(0.3), right=1.0)
    (row,) = rows(ring, LongTime("cumulant", Count("current"), 0.0, 2))
    assert not row.reliable and row.value is None and "no limit" in row.note


def test_an_absorbing_state_is_noted():
    (row,) = rows(cases.fa(chain(5), cases.density(0.3)), LongTime("scgf", ACTIVITY, 0.2))
    assert row.reliable and row.value == 0 and "absorbing" in row.note
    assert not rows(cases.fa(chain(5), fixed(1)), LongTime("scgf", ACTIVITY, 0.2))[0].note


@pytest.mark.parametrize("beta", [0.5, 4.0, 20.0])
def test_the_gap_of_the_glauber_ring(beta, either_route):
    """1 − tanh 2β, however far below rounding."""
    assert_near(rows(quench(chain(7, True), bias=0.0, beta=beta), SpectralGap()), 2 / (1 + np.exp(4 * beta)))


@pytest.mark.parametrize("case", ["tasep, stationary", "ring with any number", "contact, dying", "east, inactive"])
def test_gaps_match_all_eigenvalues(case, either_route):
    process = cases.CASES[case][0]
    rates = -np.linalg.eigvals(Enumeration(process).generator(0.0)).real
    assert_near(rows(process, SpectralGap()), rates[rates > 1e-9].min(), known_to=1e-11)


@pytest.mark.parametrize("infection", [1.0, 1e6])
def test_extinction(infection, either_route):
    """At the greater rate it takes 1e18, and the quasi-stationary state decays at the inverse of that."""
    process = cases.contact(4, infection)
    reference = Enumeration(process)
    time, rate, *profile = rows(process, PassageTime(AllIn(0)), *map(QuasiStationary, ("decay_rate", "profile")))
    truth = mean_times(reference, AllIn(0))[-1]
    assert_near([time], truth)
    values, vectors = np.linalg.eig(reference.generator(0.0)[1:, 1:])
    leading = vectors[:, values.real.argmax()].real
    assert_near([rate], -values.real.max() if infection == 1 else 1 / truth, known_to=1e-11)
    assert_near(profile, leading @ reference.values[1:] / leading.sum())


def test_the_start_decides_between_equally_slow_classes():
    """Independent deaths: the one survivor is any of those that lived at the start."""
    process = cases.rules(chain(4), fixed(1, 0, 1, 1), ((1,), (0,), 0.7))
    assert_near(rows(process, *map(QuasiStationary, ("decay_rate", "profile"))), [0.7, 1 / 3, 0, 1 / 3, 1 / 3])
    assert "absorbed" in rows(cases.east(4), QuasiStationary("decay_rate"))[0].note


def test_a_cold_reversal(either_route):
    process, until = (
        quench(chain(4, True), bias=0.1, beta=15.0, start=fixed(0)),
        Threshold(MAGNETIZATION, 4.0, at_least=True),
    )
    assert_near(rows(process, PassageTime(until)), mean_times(Enumeration(process), until)[0])


def test_a_passage_time_after_a_drive():
    process, until = quench(chain(3), bias=(-1.0, 0.5), curve=Curve.linear(2.0), start=fixed(0)), Pin(1, 1)
    reference, times = Enumeration(process), np.linspace(0, 2, 33)
    q = reference.moments(times, until=until)[:, 0]
    truth = romb(q.sum(axis=1), times[1]) + q[-1, reference.alive(until)] @ mean_times(reference, until)
    assert_near(rows(process, PassageTime(until)), truth, known_to=1e-9)


def test_passage_times_that_are_trivial_or_infinite():
    process = cases.contact(4, 1.0)
    at_once, first_jump = rows(process, PassageTime(AllIn(1)), PassageTime(SiteChanges(2)))
    assert at_once.reliable and at_once.value == 0 and first_jump.value == pytest.approx(1.0, abs=1e-13)
    (never,) = rows(replace(process, start=fixed(1, 0, 0, 0)), PassageTime(AllIn(1)))
    assert not never.reliable and never.value is None and "infinite" in never.note
