"""Whole jobs against exact sums, closed forms and Jarzynski's equality; flags; refusals."""

import numpy as np
import pytest

from hpcstoch.errors.flags.guided import Collapse, SiteRemembers
from hpcstoch.exact.solver import Exact
from hpcstoch.montecarlo.guided.solver import Guided
from hpcstoch.planning.protocol import drive, solve
from tests.desk import RUN, numbers
from tests.jobs import TEXT, problem, refusal

RING = {"kind": "chain", "size": 8, "boundary": "periodic"}
EPIDEMIC = {"lattice": RING, "model": {"kind": "contact", "infection": 8.0}, "initial": {"configuration": 1}}
HOT = {"kind": "ising", "coupling": 0.3, "bias": {"ramp": "tanh", "from": -0.5, "to": 0.5}}
JOBS = {
    "nucleation": {
        "lattice": {"kind": "square", "size": [3, 3], "boundary": "periodic"},
        "model": {"kind": "ising", "beta": 1.2, "bias": 0.1},
        "initial": {"configuration": -1},
        "time": {"tau": 20.0},
        "observables": {"x": {"kind": "exp_magnetization", "a": 1.5}},
    },
    "cold reversal": {  # local guides collapse, and nearly all the collective one's paths weigh the same
        "lattice": {"kind": "square", "size": [3, 4], "boundary": "periodic"},
        "model": {"kind": "ising", "coupling": 1.23, "bias": {"ramp": "linear", "from": -0.52, "to": 0.52}},
        "time": {"tau": 2.0},
        "observables": {"x": {"kind": "exp_work", "k": 1.3}},
    },
    "third phase": {  # states 1 and 2 have the same value, so M does not show the nucleation
        "lattice": {"kind": "graph", "size": 5, "edges": [[a, b] for a in range(5) for b in range(a)]},
        "model": {"kind": "potts", "q": 3, "coupling": 3.0},
        "initial": {"configuration": 1},
        "time": {"tau": 10.0},
        "observables": {"x": {"kind": "exp_integral", "integral": {"pattern": [2]}, "s": -0.6}},
    },
    "zero temperature": {
        "lattice": {"kind": "square", "size": [4, 2]},
        "model": {"kind": "ising", "temperature": 0.0, "bias": {"ramp": "linear", "from": 1.0, "to": -3.0}},
        "initial": {"kind": "product", "density": 0.5},
        "time": {"tau": 3.0},
        "observables": {"x": {"kind": "exp_magnetization", "a": 2.0}},
    },
    "given": {
        "model": {"kind": "ising", "coupling": 0.5, "bias": {"ramp": "linear", "from": 0.0, "to": 1.0}},
        "observables": {
            "x": {"kind": "exp_work", "k": 2, "given": {"site": 0, "state": -1}},
            "M": {"kind": "magnetization"},
        },
    },
    "tails": {"observables": {"x": {"kind": "count_above", "count": "activity", "at": [0, 3, 9]}}},
    "scgf": {
        "lattice": RING,
        "model": {"kind": "east", "c": 0.4},
        "initial": {"configuration": 1},
        "observables": {"x": {"kind": "scgf", "count": "activity", "s": -0.3}},
    },
    "frozen": {
        "lattice": {**RING, "size": 14},
        "model": {"kind": "fredrickson_andersen", "c": 0.6},
        "observables": {"x": {"kind": "scgf", "count": "activity", "s": 0.3}},
    },
    "passage": {**EPIDEMIC, "observables": {"x": {"kind": "passage_time", "until": {"all": 0}}}},
}


@pytest.mark.parametrize("name", JOBS)
def test_it_agrees_with_exact(name):
    asked = problem(**JOBS[name])
    paths = {"nucleation": 8192, "third phase": 8192, "given": 8192, "frozen": 16384}.get(name, 2048)
    solver = Guided(0.1) if name == "passage" else Guided(paths=paths)
    for row, truth in zip(solve(asked, solver), solve(asked, Exact()), strict=True):
        assert row.reliable and row.at == truth.at, row
        assert abs(row.value - truth.value) <= 4 * row.error + truth.error + 1e-12, (row, truth)
        assert row.error <= max(0.2 * abs(truth.value), 1e-4)


def test_a_nucleation_keeps_its_detours_through_a_third_state():
    """They are 2.5% of the sum, and a guide of the order parameter alone takes them for worthless."""
    asked = problem(**JOBS["third phase"])
    (row,), (truth,) = solve(asked, Guided(paths=60_000)), solve(asked, Exact())
    assert row.reliable and abs(row.log_value - truth.log_value) < 3 * row.log_error < 0.015


def test_many_slight_excursions_count_though_the_cheapest_guide_meets_none():
    """Each class of them is under 3e-4 of the sum, and together they are all of its excess over 1."""
    bias = {"ramp": "jump", "from": 0.25, "to": 1.85, "at": 3.6}
    tables = {
        "lattice": {"kind": "graph", "size": 6, "edges": [[a, b] for a in range(6) for b in range(a)]},
        "model": {"kind": "potts", "q": 3, "coupling": 2.13, "bias": bias},
        "initial": {"configuration": 1},
        "time": {"tau": 3.6},
        "observables": {"x": {"kind": "exp_work", "k": 1}},
    }
    (truth,) = solve(problem(**tables), Exact())
    rows = [solve(problem(**tables, seed=seed), Guided(0.05))[0] for seed in range(3)]
    assert abs(sum((row.log_value - truth.log_value) / row.log_error for row in rows)) < 2.5 * np.sqrt(len(rows))


def test_a_cold_nucleation_keeps_the_droplets_that_grow_by_costly_flips():
    """Flips picked by their true rates miss a tenth of the sum on most seeds, these among them."""
    model, observable = (
        {"kind": "ising", "beta": 1.6, "bias": 0.1},
        {"kind": "exp_integral", "integral": "magnetization"},
    )
    tables = {"lattice": JOBS["cold reversal"]["lattice"], "model": model, "initial": {"configuration": -1}}
    tables |= {"time": {"tau": 100.0}, "observables": {"x": observable | {"s": -0.02}}}
    rows = [solve(problem(**tables, seed=seed), Guided(0.05))[0] for seed in (5, 6)]
    misses, errors = np.array([(row.log_value + 1.50384, row.log_error) for row in rows]).T  # from `exact`
    assert abs(np.sum(misses / errors)) < 2.5 * np.sqrt(len(rows))


def test_jarzynski_holds_with_a_start_from_trg_and_a_tighter_tolerance_extends_the_job():
    asked = problem(
        lattice={"kind": "square", "size": [16, 16], "boundary": "periodic"},
        model=HOT,
        solver={"method": "guided"},
        observables={"x": {"kind": "exp_work"}},
    )
    known = {}
    (loose,) = drive(Guided(0.1).plan(asked), known).rows
    first = set(known)
    (tight,) = drive(Guided(0.8 * loose.log_error).plan(asked), again := dict(known)).rows
    assert loose.reliable and abs(loose.log_value) < 4 * loose.log_error and loose.details["start_error"] > 0
    assert tight.reliable and abs(tight.log_value) < 4 * tight.log_error
    batches = [len({key for key in keys if "sums" in again[key]}) for keys in (first, again)]
    size = next(result["sums"].shape[0] for result in known.values() if "sums" in result) * tight.details["population"]
    assert (batches[1] - batches[0]) * size == tight.details["paths"] - loose.details["paths"] > 0


def test_plain_cloning_is_flagged_where_it_collapses():
    asked = problem(
        lattice={"kind": "chain", "size": 300},
        model=HOT,
        solver={"method": "guided"},
        observables={"x": {"kind": "exp_work", "k": 2}},
    )
    (row,) = solve(asked, Guided(paths=512, guide="none"))
    assert [type(flag) for flag in row.flags] == [Collapse]


def test_a_profile_is_right_but_for_its_frozen_site_which_is_flagged():
    asked = problem(
        lattice={"kind": "chain", "size": 5},
        model={"kind": "east", "c": 0.15},
        observables={"x": {"kind": "stationary_profile", "count": "activity", "s": 1.0}},
    )
    *rows, last = solve(asked, Guided(paths=4096))
    assert last.flags == (SiteRemembers(),) and rows[0].reliable
    for row, truth in zip(rows, solve(asked, Exact()), strict=False):
        assert abs(row.value - truth.value) < 4 * row.error


def test_kept_trajectories_of_an_extinction_end_in_it():
    asked = problem(**EPIDEMIC, observables={"x": {"kind": "survival", "until": {"all": 0}}})
    answer = drive(Guided(paths=1024, keep_trajectories=2).plan(asked), known := {})
    kept = np.concatenate([known[key][name] for key, name in answer.samples["trajectories.x"]])
    assert kept.shape == (2, 201, 8) and kept[:, 0].all() and not kept[:, -1].any()
    (truth,), (row,) = solve(asked, Exact()), answer.rows
    assert abs(row.value - truth.value) < 4 * row.error < 1 - truth.value


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"paths": 1000, "tolerance": 0.1}, "solver.paths"),
        ({"paths": 1000, "max_paths": 1e5}, "solver.max_paths"),
        ({"paths": 1000, "population": 100}, "solver.population"),
        ({"tolerance": 0}, "solver.tolerance"),
        ({"guide": "perfect"}, "solver.guide"),
        ({"keep_trajectories": -1}, "solver.keep_trajectories"),
    ],
)
def test_bad_settings_are_refused(settings, key):
    assert key in refusal(solver={"method": "guided", **settings})


def test_a_start_that_meets_the_event_never_survives():
    until = {"until": {"all": 1}}
    asked = problem(
        **EPIDEMIC, observables={"S": {"kind": "survival", **until}, "T": {"kind": "passage_time", **until}}
    )
    assert [(row.value, row.reliable) for row in solve(asked, Guided())] == [(0, True)] * 2


def test_the_same_bits_on_two_ranks(desk):
    job = TEXT.replace('method = "exact"', 'method = "guided"\ntolerance = 0.02')
    (desk.folder / "job.toml").write_text(job)
    expected = desk.reference()
    assert desk.launch(*RUN, ranks=2).status == 0
    assert numbers(desk.output) == expected and expected[0][0]["reliable"]
