"""Limits of long times, passages, and rules that a model of single steps in one coordinate does not see."""

import numpy as np
import pytest

from hpcstoch.errors.flags.guided import EndlessWait, MixedNumbers, RuleTooSlow
from hpcstoch.exact.solver import Exact
from hpcstoch.montecarlo.guided.solver import Guided
from hpcstoch.planning.protocol import drive, solve
from tests.jobs import problem

RING = {"kind": "chain", "size": 6, "boundary": "periodic"}


def agrees(asked, solver, most_error):
    for row, truth in zip(solve(asked, solver), solve(asked, Exact()), strict=True):
        assert row.reliable and row.error < most_error, row
        assert row.value == pytest.approx(truth.value, abs=4 * row.error), row


def test_a_tilted_rate_and_its_rate_function_agree_with_exact():
    asked = problem(
        lattice={"kind": "chain", "size": 2},
        model={"kind": "ising", "coupling": 0.2},
        observables={k: {"kind": k, "count": "activity", "s": -0.4} for k in ("stationary_rate", "rate_function")},
    )
    agrees(asked, Guided(paths=1024), 0.05)


def test_a_periodic_state_under_a_tilt_agrees_with_exact():
    shaken = {"ramp": "sine", "mean": 1.0, "amplitude": 0.9, "period": 3.0}
    asked = problem(
        lattice={"kind": "chain", "size": 3},
        model={"kind": "asep", "right": 1.0, "left": 0.5, "enter_left": shaken, "exit_right": 0.6},
        initial={"configuration": 0},
        time={"tau": 3.0, "repeat": True},
        observables={kind: {"kind": kind, "count": "entries", "s": 0.6} for kind in ("scgf", "stationary_profile")},
    )
    agrees(asked, Guided(paths=2048), 0.02)


def test_numbers_that_are_conserved_but_left_to_chance_are_flagged():
    tables = {"lattice": RING, "model": {"kind": "asep", "right": 1.0}}
    tables["observables"] = {"x": {"kind": "scgf", "count": "current", "s": -0.5}}
    agrees(problem(**tables, initial={"kind": "product", "numbers": [4, 2]}), Guided(paths=1024), 0.01)
    (row,) = solve(problem(**tables, initial={"kind": "product", "density": 0.2}), Guided(paths=256))
    assert row.flags == (MixedNumbers(),)


def test_kept_paths_of_a_long_time_tilt_have_its_density():
    """Free spins under a tilt of ∫M dt have ⟨z⟩ = −2s/√(1 + 4s²) far from both ends, and less at either."""
    asked = problem(
        lattice={"kind": "chain", "size": 100},
        model={"kind": "ising", "coupling": 0.0},
        observables={"x": {"kind": "scgf", "integral": "magnetization", "s": -0.5}},
        solver={"method": "guided"},
    )
    answer = drive(Guided(paths=512, keep_trajectories=8).plan(asked), known := {})
    z = 2.0 * np.concatenate([known[key][name] for key, name in answer.samples["trajectories.x"]]) - 1
    assert z.shape == (8, 201, 100)
    assert z[:, [0, 100, -1]].mean(axis=(0, 2)) == pytest.approx(0.5**0.5, abs=0.1)


def test_an_event_that_only_long_jumps_reach_is_found():
    asked = problem(
        lattice={"kind": "chain", "size": 4},
        model={"kind": "rules", "states": 3, "values": [0, 1, 4], "jumps": {"fall": {"from": 2, "to": 1, "rate": 0.5}}},
        initial={"kind": "product", "probabilities": [0.3, 0.3, 0.4]},
        observables={"x": {"kind": "survival", "until": {"magnetization_at_most": 3}}},
    )
    agrees(asked, Guided(paths=2048), 0.03)


def beside_a_trap(leave):
    rules = {"pass": (0, 1, 1.0), "enter": (0, 2, 1e-7), "leave": (2, 1, leave)}
    jumps = {name: dict(zip(("from", "to", "rate"), rule, strict=True)) for name, rule in rules.items()}
    return problem(
        lattice={"kind": "chain", "size": 1},
        model={"kind": "rules", "states": 3, "jumps": jumps},
        initial={"configuration": 0},
        observables={"x": {"kind": "passage_time", "until": {"all": 1}}},
    )


def test_a_trap_of_one_site_is_never_passed_over():
    """It adds 100 to a mean of 1, or makes that infinite."""
    (row,) = solve(beside_a_trap(1e-9), Guided(0.05))
    assert row.flags == (RuleTooSlow(),) or row.value == pytest.approx(101, abs=4 * row.error)
    (row,) = solve(beside_a_trap(0.0), Guided(0.05))
    assert row.flags == (EndlessWait(),)


def test_a_rare_trap_adds_its_wait_to_a_passage_time():
    """One spin is about to join its magnet. Rarely the magnet joins the spin instead, and then stays for long."""
    asked = problem(
        lattice={"kind": "graph", "size": 6, "edges": [[a, b] for a in range(6) for b in range(a)]},
        model={"kind": "ising", "coupling": 1.0},
        initial={"configuration": [1, 1, 1, 1, 1, -1]},
        observables={"x": {"kind": "passage_time", "until": {"site": 5, "state": 1}}},
    )
    assert solve(asked, Exact())[0].value > 1.5
    agrees(asked, Guided(0.1), 2.5)


def test_a_state_that_only_scouts_pass_through_is_found():
    """Particles leave against the bias. With one left θ is the highest, but no path from the start gets there."""
    chain = range(8)
    jumps = {
        "right": {"from": [1, 0], "to": [0, 1], "rate": 1.0},
        "left": {"from": [0, 1], "to": [1, 0], "rate": 0.05},
        "enter": {"from": 0, "to": 1, "rate": 1.0, "at": [7]},
        "leave": {"from": 1, "to": 0, "rate": 1.0, "at": [0]},
        "idle": {"from": 0, "to": 1, "rate": 0.5, "at": [8, 9]},
    }
    jumps["back"] = jumps["idle"] | {"from": 1, "to": 0}
    asked = problem(
        lattice={"kind": "graph", "size": 10, "edges": [[site, site + 1] for site in chain[:-1]]},
        model={"kind": "rules", "states": 2, "jumps": jumps},
        initial={"configuration": 1},
        quantities={"filling": {"table": [-0.5, 0.5], "weights": [1] * 8 + [0] * 2}},
        observables={"x": {"kind": "scgf", "integral": "filling", "s": 0.045}},
    )
    agrees(asked, Guided(paths=2048), 0.01)


def test_the_frozen_phase_of_a_square_east_lattice_leads_under_a_slight_tilt():
    """The active phase, which no path leaves, has θ = −0.87."""
    asked = problem(
        lattice={"kind": "square", "size": [10, 10]},
        model={"kind": "east", "c": 0.5},
        observables={"x": {"kind": "scgf", "count": "activity", "s": 0.02}},
        solver={"method": "guided"},
    )
    (row,) = solve(asked, Guided(0.02))
    assert row.reliable and row.value == pytest.approx(-0.24416, abs=4 * row.error)  # from `dmrg`


def test_a_second_copy_that_can_die_out_is_no_trap():
    triangles = [[0, 1], [1, 2], [0, 2], [3, 4], [4, 5], [3, 5]]
    asked = problem(
        lattice={"kind": "graph", "size": 6, "edges": triangles},
        model={"kind": "contact", "infection": 20.0},
        initial={"configuration": 1},
        quantities={"first": {"table": [0, 1], "weights": [1, 1, 1, 0, 0, 0]}},
        observables={"x": {"kind": "passage_time", "until": {"of": "first", "at_most": 0}}},
    )
    agrees(asked, Guided(0.1), 30.0)
