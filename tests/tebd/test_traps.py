"""Jobs on which runs can agree with each other, and all be wrong."""

from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.exact.solver import Exact
from hpcstoch.jobfile import load
from hpcstoch.model.drive import Curve
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Stationary
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds
from hpcstoch.observables.formula import Reading, Value
from hpcstoch.observables.readouts import Chance, StateCumulant
from hpcstoch.observables.saddles import Magnitudes
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.tebd import start
from hpcstoch.tensor.tebd.solver import Tebd
from tests.builders import chain, quench
from tests.judge import assert_matches_exact, one_row

FRONT = {
    "kind": "rules",
    "states": 2,
    "jumps": {"grow": {"from": [1, 0], "to": [1, 1], "rate": 1}, "seed": {"from": 0, "to": 1, "rate": 1, "at": [0]}},
}


def problem_of(size, model, configuration, tau, **observables):
    job = {
        "lattice": {"kind": "chain", "size": size},
        "model": model,
        "initial": {"configuration": configuration},
        "time": {"tau": tau},
        "observables": observables,
        "solver": {"method": "tebd"},
    }
    return load(job).points[0].problem


def test_a_front_that_crosses_short_chains_does_not_fill_a_long_one():
    """The front's position is a Poisson process."""
    (row,) = solve(problem_of(300, FRONT, 0, 150.0, M={"kind": "magnetization"}), Tebd(tolerance=0.1))
    assert row.reliable and abs(row.value - 150) <= row.error


def test_the_infinite_chain_is_refused_if_a_front_outruns_the_longest_stand_in():
    with pytest.raises(InputError, match="front"):
        problem_of("infinite", {"kind": "asep", "right": 1}, 0, 1e5, M={"kind": "magnetization"})


def test_an_event_that_truncation_drops_is_not_reported_as_impossible():
    event = {"kind": "probability", "site": 5, "state": 1, "given": {"site": 0, "state": 1}}
    problem = problem_of(12, {"kind": "asep", "left": 1}, [0] * 9 + [1] * 3, 0.3, p=event)
    assert_matches_exact(problem, Tebd(tolerance=1e-4))


def test_a_mean_over_a_negative_sum_is_a_failure():
    def reading(total):
        return Reading(np.log([complex(total)]), np.zeros(1), np.ones(1), np.ones(1), *[np.empty(0)] * 6)

    chance = Chance(kinds.Pin(0, 1), kinds.Pin(1, 1))
    assert np.isnan(StateCumulant(MAGNETIZATION, 1, 0.0, kinds.Pin(1, 1))([reading(-0.5)]).raw).all()
    assert np.isnan(chance([reading(-0.2), reading(-0.5)]).raw).all()
    assert np.isnan(chance([reading(-0.2), reading(0.5)]).raw).all()
    assert chance([reading(0.2), reading(0.5)]).raw == pytest.approx(0.4)


def test_an_event_that_contradicts_what_is_given_has_no_relative_variance():
    event = kinds.Probability(kinds.Pin(1, 0), given=kinds.Pin(1, 1))
    assert one_row(quench(chain(4)), event, Tebd(tolerance=1e-3), 1.0).value == 0
    row = one_row(quench(chain(4)), kinds.RelativeVariance(event), Tebd(chi=4, dt=0.5), 1.0)
    assert not row.reliable and row.log_value is None


@pytest.mark.parametrize("solver", [Tebd(), Exact()])
def test_a_relative_variance_below_rounding_is_zero_with_an_error(solver):
    process, k = quench(chain(4), tau=1.0), 1e-8
    row = one_row(process, kinds.RelativeVariance(kinds.Exponential(kinds.Work(), k)), solver, 1.0)
    truth = k**2 * one_row(process, kinds.Cumulant(kinds.Work(), 2), Exact(), 1.0).value
    assert abs(row.value - truth) <= row.error < 1e-10


def test_the_frames_of_a_drive_with_many_pieces_count_as_memory():
    process = quench(chain(10_000), curve=Curve.sine(1e-3, 0.0, 10.0))
    with pytest.raises(InputError, match="GiB"):
        Tebd(chi=2, dt=0.1).check(Problem(process, (10.0,), {"M": kinds.Mean(MAGNETIZATION)}))


@pytest.mark.parametrize("scheme", ["sweep", "supernodes"])
def test_probability_is_conserved_beyond_full_rank(scheme):
    process = quench(chain(8), 0.8, (0.2, 1.0), tau=2.0)
    row = one_row(process, kinds.Exponential(MAGNETIZATION, -0.0), Tebd(chi=1000, dt=0.02, scheme=scheme), 2.0)
    assert abs(row.log_value) < 1e-10


@pytest.mark.parametrize("exchange", [0, 1])
def test_a_stationary_start_that_is_stuck_behind_a_barrier_is_flagged(exchange, monkeypatch):
    """Particles must cross the chain against the bias, at a rate of 1e-20, to fill it half. Closed, it keeps them."""
    monkeypatch.setattr(start, "_LONGEST", 64)  # the other origins creep on for ever
    model = {"kind": "asep", "right": 1, "left": 1e-5, "enter_right": exchange, "exit_left": exchange}
    problem = problem_of(12, model, [0] * 8 + [1] * 4, 0.0, M={"kind": "magnetization"})
    problem = replace(problem, process=replace(problem.process, start=Stationary(problem.process.start)))
    (row,) = solve(problem, Tebd(tolerance=1e-2))
    assert row.value == pytest.approx(4) and row.reliable != exchange and ("did not settle" in row.note) == exchange


ENERGY, M = {"kind": "energy"}, {"kind": "magnetization"}
SWITCHED_ON = {"up": {"from": 0, "to": 1, "rate": {"ramp": "linear", "from": 1e-7, "to": 1}}}


@pytest.mark.parametrize(
    ("model", "observable", "tolerance"),
    [
        ({"kind": "ising", "beta": {"ramp": "linear", "from": 0, "to": 3000}}, ENERGY, 1e-5),
        ({"kind": "ising", "temperature": {"ramp": "linear", "from": 3000, "to": 0}}, ENERGY, 1e-6),
        ({"kind": "ising", "bias": 0.003, "temperature": {"ramp": "linear", "from": 2, "to": 0}}, M, 1e-7),
        (
            {"kind": "rules", "states": 2, "jumps": SWITCHED_ON | {"down": {"from": 1, "to": 0, "rate": 1}}},
            {"kind": "exp_count", "count": "entropy", "s": -0.5},
            1e-1,
        ),
    ],
)
def test_steps_do_not_pass_over_what_the_rates_do_in_a_sliver_of_the_time(model, observable, tolerance):
    assert_matches_exact(problem_of(4, model, 1, 2.0, x=observable), Tebd(tolerance=tolerance))


def test_a_distribution_is_flagged_if_none_of_its_sums_is_finite(monkeypatch):
    monkeypatch.setattr(Magnitudes, "__call__", lambda self, readings: Value(*np.full((2, 1, len(readings)), np.nan)))
    problem = problem_of(3, {"kind": "ising"}, 1, 0.5, x={"kind": "count_above", "count": "activity", "at": [1, 3]})
    rows = solve(problem, Tebd(chi=2, dt=0.5))
    assert [(row.at, row.reliable) for row in rows] == [(1, False), (3, False)]


@pytest.mark.parametrize(("coupling", "s"), [(1.37, -1.5), (-1.3, 1.5)])
def test_two_rungs_that_agree_in_a_witness_frame_do_not_end_the_climb(coupling, s):
    """The values at χ = 6 and 8 are within 1e-5 of each other, and some 4e-4 from the truth."""
    job = {
        "lattice": {"kind": "chain", "size": 12},
        "model": {"kind": "ising", "coupling": coupling},
        "time": {"tau": 5.0},
        "observables": {"x": {"kind": "exp", "of": "heat", "s": s}},
        "solver": {"method": "tebd"},
    }
    assert_matches_exact(load(job).points[0].problem, Tebd(tolerance=1e-4))
