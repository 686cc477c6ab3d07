"""What a tolerance promises: an error that covers the truth, or a flag that says why not."""

from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.errors.flags.ladder import AtMaxChi
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Product
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds
from hpcstoch.planning.protocol import drive, solve
from hpcstoch.tensor.tebd import backends, grid
from hpcstoch.tensor.tebd.solver import Tebd
from tests.builders import chain, quench, square
from tests.judge import assert_matches_exact, one_row

PAPER, REVERSAL = quench(chain(200)), quench(chain(200), 2.0, (1.0, -1.0))
INFINITE = quench(Lattice.infinite_chain())


def work(k, given=None):
    return kinds.Exponential(kinds.Work(), k, given)


@pytest.mark.parametrize(
    ("process", "observable", "tolerance", "truth", "known_to"),
    [  # from independent matrix-product codes, and for the ring from free fermions
        (PAPER, work(2), 1e-6, 371.5054771367, 3e-10),
        (PAPER, work(5), 1e-7, 967.6843102821, 8e-9),
        (PAPER, work(-2), 1e-4, 334.8044654863, 6e-7),
        (PAPER, kinds.Exponential(MAGNETIZATION, -1), 1e-4, 194.1888046591, 2e-7),
        (PAPER, kinds.Exponential(MAGNETIZATION, 1), 1e-6, 111.24820810065, 7e-10),
        (REVERSAL, work(2), 1e-4, 399.368159724, 5e-5),
        (REVERSAL, kinds.Exponential(MAGNETIZATION, 1), 1e-2, 79.48944206985, 8e-5),
        (quench(chain(2000)), work(1), 1e-6, 1751.3198119710555, 1e-8),
    ],
)
def test_long_chains_against_reference_values(process, observable, tolerance, truth, known_to):
    row = one_row(process, observable, Tebd(tolerance=tolerance))
    assert row.reliable and row.log_error <= tolerance
    assert abs(row.log_value - truth) <= row.log_error + known_to
    assert row.details["step_error"] + row.details["truncation_error"] <= row.log_error
    assert (row.details["chi"], row.details["steps"]) in {run[:2] for run in row.history}


def test_a_cap_that_bites_is_named():
    row = one_row(PAPER, kinds.Exponential(MAGNETIZATION, -1), Tebd(tolerance=1e-6, max_chi=4))
    assert not row.reliable and row.flags == (AtMaxChi(1e-6, 4),)
    assert abs(row.log_value - 194.1888046591) < row.log_error


def test_a_tolerance_below_rounding_is_flagged():
    row = one_row(quench(chain(6)), work(2), Tebd(tolerance=1e-16))
    assert not row.reliable and "rounding" in row.note and row.log_error < 1e-11


def test_a_state_that_cannot_occur_gives_a_null_row():
    process = quench(chain(5), start=Product(np.array([[1.0, 0.0]])))
    up = kinds.Pin(2, 1)
    observables = {"x": work(1, up), "M": kinds.Mean(MAGNETIZATION, up), "up": kinds.Probability(up)}
    rows = solve(Problem(process, (0.0, 1.0), observables), Tebd())
    assert [row.reliable for row in rows] == [False, True, False, True, True, True]
    assert rows[0].value is rows[2].value is None and "probability zero" in rows[0].note and rows[4].value == 0


def runs_for(size, tolerance):
    known = {}
    (row,) = drive(Tebd(tolerance=tolerance).plan(Problem(quench(chain(size)), (10.0,), {"x": work(2)})), known).rows
    return row.details["chi"], known.keys()


def test_a_tighter_tolerance_at_the_same_chi_reuses_all_but_the_last_comparison():
    (chi, loose), (same, tight) = runs_for(4, 1e-8), runs_for(4, 1e-11)
    assert chi == same and len(loose - tight) <= 1 < len(tight - loose)


def test_a_tighter_tolerance_that_raises_chi_reuses_the_pilot_runs():
    (chi, loose), (higher, tight) = runs_for(30, 1e-3), runs_for(30, 1e-9)
    assert higher > chi and len(loose & tight) >= 5  # two rungs, and three witnesses


def test_too_many_kinks_to_step_on_still_give_an_honest_error(monkeypatch):
    monkeypatch.setattr(grid, "MOST_KINKS", 0)
    process = quench(chain(6), np.linspace(0.1, 0.45, 5), (-1.0, 1.0), tau=1.7, dynamics="metropolis")
    assert grid.kink_times(process, (1.7,)) is None
    assert_matches_exact(Problem(process, (1.7,), {"x": work(2), "M": kinds.Mean(MAGNETIZATION)}), Tebd(tolerance=1e-3))


@pytest.mark.parametrize("coupling", [0.6, -0.6])
def test_the_shortcut_agrees_with_the_whole_chain(coupling, monkeypatch):
    observables = {
        "M": kinds.Mean(MAGNETIZATION),
        "x": work(2, kinds.Pin(600, 0)),
        "end": kinds.Probability(kinds.Pin(1, 1)),
        "pair": kinds.Probability(kinds.Pin(300, 1), kinds.Pin(301, 1)),
        "v": kinds.RelativeVariance(work(1)),
    }
    problem = Problem(quench(chain(601), coupling, tau=1.0), (1.0,), observables)
    short = solve(problem, Tebd(tolerance=1e-5))
    monkeypatch.setattr(backends, "shortcuts", lambda runs: iter(()))
    for row, whole in zip(short, solve(problem, Tebd(tolerance=1e-5)), strict=True):
        assert row.reliable and "size_error" in row.details and "size_error" not in whole.details
        assert abs(row.log_value - whole.log_value) <= row.log_error + whole.log_error


def test_the_infinite_chain_gives_closed_forms_per_site():
    def largest(bias):
        return np.log(np.e * np.cosh(bias) + np.sqrt(np.e**2 * np.sinh(bias) ** 2 + np.e**-2))

    observables = {"x": work(1), "dF": kinds.FreeEnergyChange(), "Z": kinds.PartitionFunction()}
    x, change, z = solve(Problem(INFINITE, (10.0,), observables), Tebd(tolerance=1e-9))
    assert x.reliable and abs(x.log_value - largest(1) + largest(0)) <= x.log_error <= 1e-9
    assert change.value == pytest.approx(largest(0) - largest(1), abs=1e-12)
    assert z.log_value == pytest.approx(largest(1), abs=1e-12)
    still = replace(quench(chain(1), bias=0.3), lattice=INFINITE.lattice)
    m = np.sinh(0.3) / np.sqrt(np.sinh(0.3) ** 2 + np.e**-4)
    rows = solve(
        Problem(still, (1.0,), {"M": kinds.Mean(MAGNETIZATION), "up": kinds.Probability(kinds.Pin(0, 1))}), Tebd()
    )
    assert [row.value for row in rows] == pytest.approx([m, (1 + m) / 2], abs=1e-6)


def test_one_long_domain_is_not_mistaken_for_the_bulk():
    """At βJ = 4 a few hundred spins move as one, and in a weak field their ln⟨·⟩ is nearly straight in N."""
    process, size = quench(chain(400_000), 4.0, (0.0, 1e-3), tau=0.1), 400_000
    row = one_row(process, work(1), Tebd(tolerance=1e-4 * size), 0.1)
    truth = -one_row(process, kinds.FreeEnergyChange(), Tebd(), 0.1).value
    assert abs(row.log_value - truth) <= row.log_error


@pytest.mark.parametrize(
    ("process", "observable", "settings", "key", "words"),
    [
        (quench(square(64, 64)), work(1), {}, "lattice.size", "narrow strips"),
        (quench(square(8, 8)), work(1), {}, "solver.method", "too wide"),
        (quench(chain(10**9)), kinds.Profile(), {}, "lattice.size", "GiB"),
        (quench(chain(10**4)), work(2), {"chi": 4000, "dt": 1}, "solver.chi", "GiB"),
        (PAPER, work(2), {"chi": 2, "dt": 1e-12}, "solver.dt", "steps"),
        (PAPER, work(1e300), {}, "observables.x", "too strong"),
        (PAPER, kinds.LongTime("scgf", kinds.Count("activity"), 0.1), {}, "observables.x", "long times"),
        (PAPER, kinds.Distribution("below", 0.0, (1.0,)), {}, "observables.x", "cannot give"),
        (quench(chain(8, periodic=True)), work(1), {"scheme": "supernodes"}, "solver.scheme", "open chain"),
        (INFINITE, kinds.Profile(), {}, "observables.x", "infinite"),
        (INFINITE, work(1), {"chi": 2, "dt": 1}, "solver.chi", "tolerance"),
        (PAPER, work(1), {"chi": 2}, "solver.dt", "both"),
        (PAPER, work(1), {"chi": 2, "tolerance": 1e-3}, "solver.chi", "max_chi"),
        (PAPER, work(1), {"tolerance": 0}, "solver.tolerance", "positive"),
    ],
)
def test_refusals(process, observable, settings, key, words):
    with pytest.raises(InputError, match=words) as refusal:
        Tebd(**settings).check(Problem(process, (10.0,), {"x": observable}))
    assert refusal.value.key == key
