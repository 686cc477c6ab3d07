"""Errors cover the truth, phases stay in balance, and what fails is flagged or refused."""

import math

import numpy as np
import pytest

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.equilibrium.trg import rescue
from hpcstoch.model.drive import Parameter
from hpcstoch.model.library.spins import potts
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds as o
from hpcstoch.planning.protocol import complete, drive, solve
from hpcstoch.tensor.trg.solver import Trg
from tests.builders import chain, quench, square
from tests.equilibrium.truth import kaufman

CRITICAL = math.log(1 + math.sqrt(2)) / 2
Z, UP = o.PartitionFunction(), o.Probability(o.Pin(0, 1))


def rows(process, *observables, **settings):
    return solve(Problem(process, (0.0,), dict(zip("abc", observables, strict=False))), Trg(**settings))


@pytest.fixture
def no_rescue(monkeypatch):
    monkeypatch.setattr(rescue, "MOST_SECONDS", 0.0)


@pytest.mark.parametrize(
    "shape, coupling, tolerance",
    [
        ((64, 64), CRITICAL, 1e-2),
        ((32, 64), 0.3, 1e-4),
        ((21, 30), 0.7, 1e-5),
        ((17, 17), -0.35, 1e-3),
        ((99, 99), 5, 1e-8),
    ],
)
def test_a_tolerance_is_met(shape, coupling, tolerance):
    (row,) = rows(quench(square(*shape), coupling, 0.0), Z, tolerance=tolerance)
    assert row.reliable
    assert abs(row.log_value - kaufman(*shape, coupling)) <= row.log_error <= tolerance
    assert row.details["truncation_error"] <= row.log_error
    assert row.history[-1] == (row.details["chi"], 0, row.log_value)


@pytest.mark.parametrize(
    "lattice, coupling, bias",
    [
        (square(7, 30), CRITICAL, 0.01),
        (square(7, 30), 1.0, 1e-3),
        (square(30, 6), 20.0, -2e-3),
        (square(6, 12), -0.8, 1.5),
        (square(6, 12), -15.0, 59.0),
        (square(10, 13, False), 0.6, 0.005),
        (square(9, 9, False), np.random.default_rng(1).normal(0, 0.3, 144), 0.2),
    ],
)
def test_errors_cover_the_transfer_matrix(lattice, coupling, bias, no_rescue):
    process = quench(lattice, coupling, bias)
    truth = complete(GibbsSums(process, (0.0,), (UP.event,)))
    z, up = rows(process, Z, UP, tolerance=1e-9, max_chi=12)
    slack = 2 * truth["log_z_error"]
    assert abs(z.log_value - truth["log_z0"]) <= z.log_error + slack < 1e-2
    assert abs(up.value - np.exp(truth["log_probability"][0, 0])) <= up.error + slack < 1e-2
    assert z.reliable == (z.log_error <= 1e-9)


@pytest.mark.parametrize("scheme", ["auto", "levin-nave"])
@pytest.mark.parametrize("chi", [2, 3, 4, 5, 7])
def test_no_chi_tips_the_balance_of_the_phases(chi, scheme):
    """Each phase has Yang's magnetization m, so their weights are e^{±λmN}."""
    m = (1 - math.sinh(2.0) ** -4) ** 0.125
    (weak,) = rows(quench(square(64, 64), 1.0, 1e-4), UP, chi=chi, scheme=scheme)
    assert weak.value == pytest.approx((1 + m * math.tanh(1e-4 * m * 4096)) / 2, abs=5e-6)
    (tied,) = rows(quench(square(64, 64), 1.0, 0.0), UP, chi=chi, scheme=scheme)
    assert tied.value == 0.5


@pytest.mark.parametrize("chi", [2, 3, 5])
def test_no_chi_picks_a_sublattice(chi):
    (up,) = rows(quench(square(18, 22), -1.0, 1e-3), UP, chi=chi)
    assert up.value == pytest.approx(0.5, abs=1e-5)


def test_all_ordered_potts_phases_count():
    process = Process(square(16, 24), potts(3, Parameter.constant(6.0), Parameter.constant(0.0)), Gibbs())
    z, first = rows(process, Z, UP, chi=4)
    assert z.log_value == pytest.approx(2 * 384 * 6.0 + math.log(3), abs=1e-6)
    assert first.value == pytest.approx(1 / 3, abs=1e-15)


def test_a_rare_spin_keeps_its_digits():
    (down,) = rows(quench(square(64, 64), 2.5, 1.0), o.Probability(o.Pin(9, 0)), chi=8)
    assert down.log_value == pytest.approx(-22.0, abs=1e-4)


def test_impurities_survive_the_change_of_scheme():
    process = quench(square(32, 12), -0.436, 1.25)
    (mixed,), (plain,) = (rows(process, UP, chi=16, scheme=scheme) for scheme in ("bond-weighted", "hotrg"))
    assert mixed.value == pytest.approx(plain.value, abs=1e-6)
    assert "hotrg merged the last 8 x 3" in mixed.note


def test_the_error_of_a_correlation_covers_the_slope_of_kaufmans_formula():
    truth = (kaufman(26, 26, 0.49 + 1e-5) - kaufman(26, 26, 0.49 - 1e-5)) / 2e-5 / (2 * 26**2)
    for row in rows(quench(square(26, 26), 0.49, 0.0), o.Correlation(), max_chi=16)[:2]:
        assert abs(row.value - truth) < row.error < 1e-3


def test_max_chi_and_rounding_are_named():
    (row,) = rows(quench(square(64, 64), CRITICAL, 0.0), Z, max_chi=12)
    assert not row.reliable and "max_chi" in row.note
    assert abs(row.log_value - kaufman(64, 64, CRITICAL)) < row.log_error
    (row,) = rows(quench(square(64, 64), 3.0, 0.0), Z, tolerance=1e-15)
    assert not row.reliable and "rounding" in row.note


@pytest.mark.parametrize("shape, coupling", [((15, 16), -3.0), ((15, 15), -10.0), ((37, 37), -1.0)])
@pytest.mark.parametrize("settings", [{"chi": 8}, {"max_chi": 12}])
def test_a_lost_domain_wall_is_flagged(shape, coupling, settings):
    (row,) = rows(quench(square(*shape), coupling, 0.0), Z, **settings)
    assert not row.reliable


@pytest.mark.parametrize("settings", [{"chi": 8}, {"tolerance": 1e-9}])
def test_a_narrow_frustrated_torus_is_summed_exactly(settings):
    (row,) = rows(quench(square(5, 7), -10.0, 0.0), Z, **settings)
    assert row.reliable and "transfer matrix" in row.note
    assert abs(row.log_value - kaufman(5, 7, -10.0)) <= row.log_error < 1e-9


def test_a_tighter_tolerance_reuses_the_runs():
    problem, known = Problem(quench(square(16, 16), 0.4, 0.0), (0.0,), {"Z": Z}), {}
    drive(Trg(tolerance=1e-1).plan(problem), known)
    loose = set(known)
    (row,) = drive(Trg(tolerance=1e-4).plan(problem), known).rows
    assert len(loose) < len(known) == len(row.history)


DRIVEN = quench(square(8, 8))


@pytest.mark.parametrize(
    "process, observable, settings, words",
    [
        (DRIVEN, o.Exponential(o.Work(), 2.0), {"paths": 10}, "k = 1"),
        (DRIVEN, o.RelativeVariance(o.Exponential(o.Work(), 1.0)), {}, "k = 1"),
        (DRIVEN, o.Exponential(MAGNETIZATION, -1.0), {"paths": 10}, "out of equilibrium"),
        (DRIVEN, UP, {}, "solver.paths"),
        (DRIVEN, o.Mean(MAGNETIZATION), {}, "solver.paths"),
        (DRIVEN, o.ReversibleRatio(UP.event), {}, "solver.paths"),
        (quench(square(8, 8), start=Gibbs(2.0)), o.Exponential(o.Work(), 1.0), {}, "start in equilibrium"),
        (quench(square(8, 8), start=Product(np.full((1, 2), 0.5))), UP, {"paths": 10}, "start in equilibrium"),
        (quench(chain(8)), Z, {}, "two dimensions"),
        (quench(square(64, 64)), Z, {"chi": 300}, "GiB.*the most that fits"),
        (quench(square(8, 8, False)), Z, {"scheme": "levin-nave"}, "periodic"),
        (quench(square(8, 8), bias=0.1), o.Correlation(), {"scheme": "levin-nave"}, "hotrg"),
        (DRIVEN, Z, {"chi": 8, "tolerance": 1e-3}, "either"),
        (DRIVEN, Z, {"paths": 0}, "solver.paths"),
    ],
)
def test_refusals(process, observable, settings, words):
    with pytest.raises(InputError, match=words):
        Trg(**settings).check(Problem(process, (0.0, 5.0), {"a": observable}))
