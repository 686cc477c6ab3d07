"""Walls that hardly move and phases that hardly mix are solved, or flagged where doubles cannot resolve them."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.dmrg_errors import rows_of
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.dmrg.solver import Dmrg
from tests import long_time_cases as cases
from tests.builders import chain, quench, square
from tests.jobs import job
from tests.long_time_cases import ACTIVITY, problem


def reverse_bias(size):
    return cases.asep(chain(size), right=1.0, left=0.01, enter_right=1.0, exit_left=1.0)


def test_a_wall_that_moves_once_in_a_billion_steps_is_placed():
    rate, *profile = solve(problem(reverse_bias(9), ACTIVITY, 0.0, ["rate", "profile"]), Dmrg(tolerance=1e-2))
    truths = [0.020202004467916534, 5.099223537452786e-05, 0.005098487383503945, 0.5]  # by exact elimination
    for row, truth in zip([rate, *profile[2:5]], truths, strict=True):
        assert row.reliable and abs(row.value - truth) <= min(row.error + 1e-13, 1e-6)


def test_a_wall_too_slow_for_doubles_is_flagged():
    rows = solve(problem(reverse_bias(21), ACTIVITY, 0.0, ["profile"]), Dmrg(tolerance=1e-2, max_chi=12))
    assert not rows[10].reliable and abs(rows[10].value - 0.5) <= rows[10].error  # particles and holes are alike


@pytest.mark.parametrize(("size", "coupling"), [(20, 5.0), (300, 40.0)])
def test_two_cold_phases_get_their_equilibrium_weights(size, coupling):
    z = np.array([-1.0, 1.0])
    step, messages = np.exp(coupling * (np.outer(z, z) - 1) + 0.01 * z), [np.ones(2)]
    for _ in range(size - 1):
        messages.append(step @ messages[-1])
    weights = np.array(messages) * messages[::-1] * np.exp(0.01 * z)
    rows = solve(problem(quench(chain(size), coupling, 0.01), ACTIVITY, 0.0, ["profile"]), Dmrg(tolerance=1e-8))
    for row, truth in zip(rows, weights @ z / weights.sum(axis=1), strict=True):
        assert row.reliable and abs(row.value - truth) <= row.error <= 1e-8


def frozen_east_ring(size, c, kind, s, tolerance):
    """It holds one excitation, which hardly moves. Returns the rows of `dmrg` with those of `exact`."""
    job = {
        "lattice": {"kind": "chain", "size": size, "boundary": "periodic"},
        "model": {"kind": "east", "c": c},
        "initial": {"kind": "fixed", "configuration": [1, 0, 0], "repeat": True},
        "observables": {"x": {"kind": kind, "count": "activity", "s": s}},
    }
    solvers = {"method": "dmrg", "tolerance": tolerance, "max_chi": 12}, {"method": "exact"}
    return zip(*(rows_of(job | {"solver": solver}) for solver in solvers), strict=True)


def test_a_state_that_settles_at_one_place_of_a_ring_is_no_profile():
    for row, truth in frozen_east_ring(10, 0.23, "stationary_profile", 0.47, 1e-2):
        assert abs(row.value - truth.value) <= row.error


def test_the_last_excitation_is_found_at_its_best_place():
    c = [0.243, 0.259, 0.246, 0.248, 0.257, 0.248, 0.251, 0.241, 0.255]
    ((row, truth),) = frozen_east_ring(9, c, "scgf", 1.7, 1e-4)
    assert row.reliable and abs(row.value - truth.value) <= row.error + truth.error


def test_a_frozen_pattern_on_a_ring_keeps_its_profile():
    pairs = cases.rules(chain(6, True), cases.fixed(1, 0, 0, 1, 0, 0), ((1, 1), (0, 0), 1.0))
    rows = solve(problem(pairs, ACTIVITY, 0.1, ["profile"]), Dmrg())
    assert all(row.reliable for row in rows) and [row.value for row in rows] == pytest.approx([1, 0, 0, 1, 0, 0])


def test_an_absorbing_state_that_leads_is_named():
    default = problem(cases.fa(chain(10), cases.density(0.3)), ACTIVITY, 0.5, ["scgf"])
    (trapped,) = solve(default, Dmrg(tolerance=1e-3))
    (wanted,) = solve(replace(default, process=cases.fa(chain(10), cases.fixed(1))), Dmrg(tolerance=1e-3))
    assert trapped.reliable and trapped.value == 0 and "absorbing state" in trapped.note
    assert wanted.value < 0 and not wanted.note


def test_a_bond_dimension_that_cannot_fit_is_refused_and_one_that_takes_days_is_warned_of():
    long = problem(cases.tasep(2000), ACTIVITY, 0.1, ["scgf"])
    with pytest.raises(InputError, match=r"solver\.chi.*GiB.*the most that fits"):
        Dmrg(chi=2048).check(long)
    Dmrg().check(problem(cases.tasep(10_000), ACTIVITY, 0.1))  # the default cap gives way
    assert "days" in Dmrg(chi=1000).warnings(problem(cases.tasep(100), ACTIVITY, 0.1))[0]
    assert not Dmrg().warnings(long)


def test_the_widest_strip_is_the_documented_one():
    Dmrg().check(problem(quench(square(20, 12, False)), ACTIVITY, 0.1))
    with pytest.raises(InputError, match="the limit for 2 states is 12"):
        Dmrg().check(problem(quench(square(20, 13, False)), ACTIVITY, 0.1))


def test_a_long_healthy_chain_leads_although_an_outbreak_cannot_be_undone():
    """θ lies between the growth of the healthy chain at rest and 0. That of an outbreak is about −1.4."""
    (point,) = job(
        lattice={"kind": "chain", "size": 64},
        model={"kind": "contact", "infection": 7.0, "spontaneous": 1e-6},
        initial={"configuration": 1},
        quantities={"cases": {"table": [0, 1]}},
        observables={"x": {"kind": "scgf", "integral": "cases", "s": 1.5 / 64}},
        solver={"method": "dmrg", "tolerance": 1e-4},
    ).points
    (row,) = solve(point.problem, point.solver)
    assert row.reliable and -64e-6 <= row.value <= 0
