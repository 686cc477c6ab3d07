"""Competing phases: sums of which a frame can lose a whole branch, and still converge."""

import numpy as np
import pytest
from scipy.special import logsumexp

from benchmarks import chain_truths
from hpcstoch.jobfile import load
from hpcstoch.planning.protocol import solve

COLD = {"kind": "ising", "coupling": 1.9, "bias": 1.8, "dynamics": "metropolis"}
HELD_DOWN = {"kind": "exp_magnetization", "a": -0.55}


def rows(model, observable, time, size=50, start=-1, **solver):
    job = {"lattice": {"kind": "chain", "size": size}, "model": model, "time": time, "observables": {"x": observable}}
    job |= {} if start is None else {"initial": {"configuration": start}}
    (point,) = load(job | {"solver": {"method": "tebd", "tolerance": 1e-3} | solver}).points
    return solve(point.problem, point.solver)


def assert_covers(row, truth, known_to=1e-9):
    assert row.reliable and abs(row.log_value - truth) <= row.log_error + known_to, row


def relaxed():
    """ln⟨e^{aM}⟩ in equilibrium, which the chain has reached on all but a share e^{−20} of the weight by t = 70."""
    return np.subtract(*(chain_truths.log_partition_function(50, 1.9, bias) for bias in (1.25, 1.8)))


def test_the_relaxed_branch_is_found_when_the_tilt_favours_the_metastable_one():
    assert_covers(*rows(COLD, HELD_DOWN, {"tau": 100}), relaxed())


def test_so_it_is_under_a_tilt_of_the_work():
    bias = {"ramp": "table", "times": [0, 0, 100, 100], "values": [-1.8, 1.8, 1.8, -1.8]}
    model = {"kind": "ising", "coupling": 1.9, "bias": bias}
    assert_covers(*rows(model, {"kind": "exp_work", "k": 0.15}, {"tau": 100}, start=None), -53.99184408892836, 1e-4)


def undone(k, record=None, **solver):
    """A cold chain is held against the field, which then turns back. Above k = ½ it gains by un-relaxing in between."""
    bias = {"ramp": "table", "times": [0, 0, 45, 45], "values": [-2.08, 2.08, 2.08, -2.08]}
    model = {"kind": "ising", "coupling": 2.13, "bias": bias, "dynamics": "metropolis"}
    time = {"tau": 45, "record": record or [45]}
    return rows(model, {"kind": "exp_work", "k": k}, time, 59, None, tolerance=3e-2, **solver)


def test_a_relaxation_played_backwards_is_found():
    """By Crooks' relation k and 1 − k agree. Every coarse forward frame gives e^8 too little at k = 0.875."""
    (row,), (mirror,) = undone(0.875), undone(0.125)
    assert mirror.reliable
    assert_covers(row, mirror.log_value, mirror.log_error)


def test_so_it_is_among_other_record_times():
    (mirror,) = undone(0.125)
    assert_covers(undone(0.875, record=[5, 45], max_chi=16)[-1], mirror.log_value, mirror.log_error)


def test_so_it_is_if_it_shows_at_only_one_of_many_record_times():
    bias = {"ramp": "table", "times": [0, 0, 45, 45, 45.01, 45.01], "values": [-2.08, 2.08, 2.08, -2.08, -2.08, 2.08]}
    model = {"kind": "ising", "coupling": 2.13, "bias": bias, "dynamics": "metropolis"}
    time = {"tau": 46, "record": [*np.linspace(0.1, 1, 6), 44, 45, 46]}
    row = rows(model, {"kind": "exp_work", "k": 0.875}, time, 59, None, tolerance=3e-2, max_chi=16)[-2]
    (mirror,) = undone(0.125)
    assert_covers(row, mirror.log_value, mirror.log_error)


def test_each_record_time_gets_its_own_branch():
    early, late = rows(COLD, HELD_DOWN, {"tau": 70, "record": [20, 70]}, tolerance=3e-2)
    (alone,) = rows(COLD, HELD_DOWN, {"tau": 20}, tolerance=3e-2)
    assert early.log_value > relaxed() + 20
    assert_covers(early, alone.log_value, alone.log_error)
    assert_covers(late, relaxed(), 1e-6)


@pytest.mark.parametrize("a", [-0.1, -0.125, -0.15])
def test_both_branches_count_where_they_cross(a):
    """The weight of the paths on which no front starts passes that of the paths on which the chain turns over."""
    model = {"kind": "ising", "coupling": 20.0, "bias": 20 + np.log(0.3) / 2, "dynamics": "metropolis"}
    truth = logsumexp(chain_truths.two_fronts(40, 0.3, 36.0) + a * (2 * np.arange(41) - 40))
    assert_covers(*rows(model, {"kind": "exp_magnetization", "a": a}, {"tau": 36}, 40), truth)


def test_an_untilted_mean_does_not_lose_the_typical_paths():
    (row,) = rows(COLD, {"kind": "magnetization"}, {"tau": 100})
    plus, minus = (chain_truths.log_partition_function(50, 1.9, 1.8 + step) for step in (1e-4, -1e-4))
    assert row.reliable and abs(row.value - (plus - minus) / 2e-4) <= row.error + 1e-8


def test_supernodes_answer_to_the_default_scheme():
    """Without a frame, every χ up to the cap drops the metastable branch, which here is the heavier."""
    (row,) = rows(
        COLD, {"kind": "exp_magnetization", "a": -3}, {"tau": 60}, scheme="supernodes", max_chi=6, tolerance=0.3
    )
    (truth,) = rows(COLD, {"kind": "exp_magnetization", "a": -3}, {"tau": 60}, tolerance=0.1)
    assert truth.reliable and (not row.reliable or abs(row.log_value - truth.log_value) <= row.log_error + 0.1)


def test_an_untilted_mean_is_run_without_a_frame_that_magnifies_rounding():
    model = {"kind": "ising", "coupling": 20.0, "bias": 19.2143, "dynamics": "metropolis"}
    (row,) = rows(model, {"kind": "magnetization"}, {"tau": 55.4}, 52, max_chi=16)
    truth = np.exp(chain_truths.two_fronts(52, np.exp(-2 * (20 - 19.2143)), 55.4)) @ (2 * np.arange(53) - 52)
    assert row.reliable and abs(row.value - truth) <= row.error
