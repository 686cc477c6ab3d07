"""Observations, events that are given, and reactions."""

import math

import pytest

from hpcstoch.errors.flags.common import ImpossibleObservations
from hpcstoch.errors.flags.guided import NumbersRunAway
from hpcstoch.exact.solver import Exact
from hpcstoch.jobfile import load
from hpcstoch.montecarlo.guided.solver import Guided
from hpcstoch.planning.protocol import solve
from tests.jobs import problem

SIR = {
    "kind": "rules",
    "states": ["S", "I", "R"],
    "values": [0, 1, 0],
    "jumps": {
        "infect": {"from": ["I", "S"], "to": ["I", "I"], "rate": 0.9, "mirror": True},
        "recover": {"from": "I", "to": "R", "rate": 0.4},
    },
}
GIVEN = {"given": "observations"}


def epidemic(copies, seen, observables):
    edges = [[3 * copy + n, 3 * copy + n + 1] for copy in range(copies) for n in range(2)]
    seen = [{"time": t, "site": 3 * copy + site, "likelihood": p} for copy in range(copies) for t, site, p in seen]
    return problem(
        lattice={"kind": "graph", "size": 3 * copies, "edges": edges},
        model=SIR,
        initial={"probabilities": [0.9, 0.1, 0.0]},
        time={"tau": 2.0, "record": [0.5]},
        observations={"seen": seen},
        observables=observables,
        solver={"method": "guided"},
    )


def test_a_hundred_observations_do_not_collapse_the_populations():
    seen = [(0.4, 0, [0.95, 0.1, 0.95]), (1.0, 2, [0.05, 0.9, 0.05]), (1.5, 1, [0, 1, 1]), (2.0, 0, [0.1, 0.9, 0.1])]
    observables = {"first": {"kind": "probability", "site": 1, "state": "I", **GIVEN}}
    (row,) = solve(epidemic(25, seen, observables), Guided(0.05))
    (truth,) = solve(epidemic(1, seen, observables), Exact())
    assert row.reliable and row.value == pytest.approx(truth.value, abs=4 * row.error)
    assert row.details["log_weight_variance"] < 3


def test_observations_that_cannot_all_be_true_say_so():
    observables = {"L": {"kind": "likelihood"}, "M": {"kind": "magnetization", **GIVEN}}
    likelihood, mean = solve(epidemic(2, [(0.2, 0, [0, 0, 1]), (0.4, 0, [0, 1, 0])], observables), Guided())
    assert (likelihood.value, likelihood.reliable) == (0, True)
    assert mean.flags == (ImpossibleObservations(),)


def test_a_mean_given_a_rare_event_is_steered_towards_it():
    given = {"of": "magnetization", "at_most": -8}
    asked = problem(
        lattice={"kind": "chain", "size": 10},
        model={"kind": "ising", "coupling": 0.2, "bias": 0.5},
        observables={"x": {"kind": "mean", "of": "activity", "given": given}},
    )
    (row,), (truth,) = solve(asked, Guided(paths=4096)), solve(asked, Exact())
    assert row.reliable and row.error < 0.2 and row.value == pytest.approx(truth.value, abs=4 * row.error)


def test_an_exponential_average_of_a_branching_process_is_right_until_it_is_infinite():
    """From one molecule that splits at the rate 1, the number is geometric: ⟨xⁿ⟩ = px/(1 − (1 − p)x), p = e^−t."""
    tables = {
        "model": {"kind": "reactions", "species": ["A"], "reactions": {"split": {"equation": "A -> 2 A", "rate": 1}}},
        "initial": {"configuration": {"A": 1}},
        "time": {"tau": 3.0, "record": [0.5, 3.0]},
        "observables": {"x": {"kind": "exp", "of": "A", "s": -0.5}},
        "solver": {"method": "guided"},
    }
    (point,) = load(tables).points
    finite, infinite = solve(point.problem, Guided(0.01))
    p = math.exp(-0.5)
    x = math.exp(0.5)
    assert finite.reliable and finite.value == pytest.approx(p * x / (1 - (1 - p) * x), abs=4 * finite.error)
    assert infinite.flags == (NumbersRunAway(),)
