import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from hpcstoch.optimal.landscape import Landscape
from hpcstoch.planning.protocol import solve
from tests.jobs import job, refusal

FREE = {"ramp": "free", "from": -1.0, "to": 1.0, "knots": 3}
SPIN = {
    "lattice": {"kind": "chain", "size": 1},
    "model": {"kind": "ising", "bias": FREE},
    "observables": {"W": {"kind": "work_mean"}},
    "optimize": {"minimize": "W"},
}


def best(changes=(), **tables):
    (point,) = job(changes, **SPIN | tables).points
    found = {}
    for row in solve(point.problem, point.solver):
        found.setdefault(row.observable, []).append(row)
    return found


def spin_work(knots):
    """By the first law, from dm/dt = tanh λ − m."""

    def slopes(t, y):
        bias = np.interp(t, np.linspace(0, 2, len(knots)), knots)
        return [np.tanh(bias) - y[0], bias * (np.tanh(bias) - y[0])]

    m, given_off = solve_ivp(slopes, (0, 2), [np.tanh(-1), 0], "DOP853", rtol=1e-11, atol=1e-12, max_step=0.25).y[:, -1]
    return -m + np.tanh(1) + given_off


@pytest.mark.parametrize("bounds", [{}, {"low": 0.0, "high": 0.8}])
def test_one_spin_against_its_own_equation(bounds):
    found = best({"model.bias": FREE | bounds, "optimize.starts": 1})
    truth = minimize(spin_work, [0.1, 0.3, 0.5], bounds=[(bounds.get("low"), bounds.get("high"))] * 3, tol=1e-12)
    (work,) = found["W"]
    assert work.reliable and work.value == pytest.approx(truth.fun, abs=1e-6) and work.details["gap"] < 1e-6
    assert [(row.at, row.time) for row in found["bias"]] == [(0, 2), (1, 2), (2, 2)]
    assert [row.value for row in found["bias"]] == pytest.approx(truth.x, abs=2e-3)
    assert found["linear_ramp"][0].value == pytest.approx(spin_work([-1, 1]), abs=1e-8)
    descent = [row.value for row in found["descent"]]
    assert descent == sorted(descent, reverse=True) and descent[-1] == pytest.approx(work.value, abs=1e-6)


def test_a_weighted_sum_trades_work_for_a_state():
    observables = SPIN["observables"] | {"up": {"kind": "probability", "site": 0, "state": 1}}
    plain = best({"optimize.starts": 1, "model.bias.knots": 2}, observables=observables)
    traded = best(
        {"model.bias.knots": 2}, observables=observables, optimize={"maximize": {"W": -1, "up": 3}, "starts": 1}
    )
    assert traded["up"][0].reliable and traded["up"][0].value > plain["up"][0].value + 0.05
    assert traded["W"][0].value > plain["W"][0].value


def test_a_list_of_tilts_is_reported_for_the_best_drive():
    found = best({"observables.e": {"kind": "exp_work", "k": [1, 2]}, "optimize.starts": 1, "model.bias.knots": 2})
    assert [row.at for row in found["e"]] == [1, 2] and found["e"][0].value == pytest.approx(1)


def test_the_fastest_cooling_is_a_quench_to_zero_where_nothing_has_a_slope():
    model = {"kind": "ising", "bias": 1.0, "temperature": FREE | {"from": 2, "to": 0, "knots": 2}}
    found = best({"observables.W.kind": "energy", "optimize.starts": 1}, model=model)
    assert found["W"][0].reliable and found["W"][0].value == pytest.approx(-1 + (1 - np.tanh(0.5)) * np.exp(-2))


def test_a_pulse_is_found_from_a_guess_at_which_nothing_happens():
    tables = {
        "model": {"kind": "asep", "exit_left": 1, "enter_left": FREE | {"from": 0, "to": 0, "high": 2, "knots": 2}},
        "initial": {"configuration": 0},
        "observables": {"p": {"kind": "probability", "site": 0, "state": 1}},
    }
    (row,) = best(**tables, optimize={"maximize": "p"})["p"]
    assert row.reliable and row.value == pytest.approx(-2 / 3 * np.expm1(-6))


def test_a_knot_after_the_record_time_is_left_open():
    changes = {"observables.W.kind": "magnetization", "time.record": 0.5, "model.bias.low": -2, "optimize.starts": 1}
    first, _, last = best(changes)["bias"]
    assert first.reliable and (first.value, first.error) == (-2, 0) and last.error > 3


def test_an_objective_that_no_knot_changes_is_flagged():
    (row,) = best({"observables.W.kind": "magnetization", "time.record": 0})["W"]
    assert not row.reliable and "no knot changes" in row.note


def test_an_objective_without_an_optimum_is_flagged():
    found = best({"model.bias.knots": 2}, optimize={"maximize": "W", "starts": 1})
    assert not found["W"][0].reliable and "runs away" in found["W"][0].note


def test_a_search_that_is_cut_short_is_flagged():
    found = best({"model.bias.knots": 5}, optimize={"minimize": "W", "starts": 1, "max_evaluations": 1})
    assert not found["W"][0].reliable and not found["bias"][0].reliable and "not converged" in found["W"][0].note
    assert found["W"][0].details["gap"] > 1e-6


def test_different_optima_are_reported():
    """The most work is done by swinging from bound to bound, and either bound can come first."""
    bias = FREE | {"from": -0.2, "to": 0.3, "low": -2, "high": 2, "knots": 2}
    found = best({"model.bias": bias}, optimize={"maximize": "W", "starts": 5})
    assert found["W"][0].reliable and "other optima" in found["W"][0].note


def test_sampled_gradients_find_the_exact_optimum_on_a_torus():
    torus = {
        "lattice": {"kind": "square", "size": [3, 3], "boundary": "periodic"},
        "model.coupling": 0.3,
        "model.bias.knots": 2,
        "optimize.starts": 1,
    }
    exact, sampled = best(torus), best(torus | {"solver": {"method": "kmc", "paths": 10000}})
    assert sampled["W"][0].reliable and abs(sampled["W"][0].value - exact["W"][0].value) < 4 * sampled["W"][0].error
    for row, truth in zip(sampled["bias"], exact["bias"], strict=True):
        assert abs(row.value - truth.value) < 4 * row.error < 0.9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.bias": 1}, "optimize: needs a drive to vary"),
        ({"optimize": None}, "model.bias: is free, but nothing says"),
        ({"observables.W.kind": "profile"}, 'optimize.minimize: "W" cannot be optimised: it has a row for each'),
        ({"optimize.minimize": "w"}, 'optimize.minimize: no observable is named "w"'),
        ({"model.bias.low": 0, "model.bias.guess": [1, -1, 1]}, "model.bias.guess: -1 is outside the bounds"),
        ({"model.bias.low": 1, "model.bias.high": 1}, "model.bias.high: leaves no room"),
        (
            {"model.temperature": FREE | {"from": 1, "low": -1}},
            "model.temperature.low: is -1, but model.temperature must",
        ),
        (
            {"model.temperature": FREE | {"from": 1}, "observables.W.kind": "exp_work"},
            "model.temperature.low: must keep the drive from 0, where observables.W: exp_work",
        ),
        ({"solver.method": "dmrg"}, "observables.W: dmrg cannot give"),
    ],
)
def test_bad_input(changes, message):
    assert refusal(changes, **SPIN).startswith(message)


def test_searches_with_nearby_seeds_share_no_streams():
    seeds = []

    def note_the_seed(problem, tolerance):
        seeds.append(problem.seed)
        yield []

    for seed in range(4):
        (point,) = job({"seed": seed}, **SPIN).points
        landscape = Landscape(point.problem, note_the_seed)
        for landscape.evaluations in range(5):
            next(landscape.value(np.zeros(3), None))
    assert len({*seeds, *range(4)}) == 4 * 5 + 4
