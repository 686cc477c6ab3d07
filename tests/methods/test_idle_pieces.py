"""Pieces of a graph that no observable depends on are left out, and no number changes."""

import pytest

from hpcstoch.exact.solver import Exact
from hpcstoch.methods.idle_pieces import without_idle_pieces
from hpcstoch.methods.registry import solver_class
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.planning.protocol import drive, solve
from tests.jobs import problem

# The pieces are the sites 1, 3, 4, 6; the sites 0, 5; and 2 and 7, whose only edge to the first does nothing.
EDGES = [[0, 5], [3, 1], [6, 7], [4, 3], [2, 7], [6, 4], [1, 4]]
ACTS = [1.0, 0.7, 0.0, 1.2, 0.8, 0.9, 1.1]
RULES = {
    "kind": "rules",
    "states": 2,
    "temperature": [1.0, 0.8, 2.0, 1.5, 0.7, 1.0, 1.2, 0.9],
    "energy": {
        "pairs": {"table": [[0, 0.3], [0.5, -1]], "strength": ACTS},
        "field": {"table": [0, 1], "at": [4, 1], "strength": {"ramp": "linear", "from": 0.0, "to": [1.0, -2.0]}},
    },
    "jumps": {
        "hop": {"from": [1, 0], "to": [0, 1], "rate": ACTS, "acceptance": "glauber", "force": ACTS, "mirror": True},
        "spread": {"from": [1, 0], "to": [1, 1], "at": [-1, 0, 3], "rate": [0.4, 0.5, 0.6]},
        "born": {"from": 0, "to": 1, "at": [3, 5], "rate": 0.7, "neighbours": {"state": 1, "factors": [0.2, 1, 3]}},
        "die": {"from": 1, "to": 0, "rate": [0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2], "acceptance": "metropolis"},
        "flash": {"from": 0, "to": 1, "at": [6], "rate": 0.3, "counts": {"flashes": 1}},
    },
}
TABLES = {
    "lattice": {"kind": "graph", "size": 8, "edges": EDGES},
    "model": RULES,
    "initial": {"configuration": [1, 0, 1, 1, 0, 0, 1, 0]},
    "quantities": {"some": {"table": [0, 1], "weights": [0, 1, 0, 0, 2, 0, 1, 0]}},
}
ASKED = {
    "work": {"kind": "cumulant", "of": "work", "order": 2},
    "given": {"kind": "exp", "of": "some", "s": 0.4, "given": {"site": 3, "state": 0}},
    "count": {"kind": "mean", "of": "activity", "sites": [4, 6]},
    "flashes": {"kind": "count_above", "count": "flashes", "at": [2]},
    "survival": {"kind": "survival", "until": {"site": 6, "state": 0}},
    "passage": {"kind": "passage_time", "until": {"of": "some", "at_least": 4}},
    "scgf": {"kind": "scgf", "integral": "some", "s": 0.3},
}


@pytest.mark.parametrize("name", ASKED)
def test_the_rows_are_those_of_the_whole_lattice(name):
    alone = problem(**TABLES, observables={"x": ASKED[name]})
    whole = problem(**TABLES, observables={"x": ASKED[name], "M": {"kind": "magnetization"}})
    assert without_idle_pieces(alone).process.lattice.size == 4
    assert without_idle_pieces(whole).process.lattice.size == 8
    (row,) = solve(alone, Exact())
    (truth,) = (each for each in solve(whole, Exact()) if each.observable == "x")
    assert row.reliable and row.value == pytest.approx(truth.value, rel=1e-6)


def test_a_condition_keeps_its_own_piece():
    asked = {"kind": "probability", "site": 1, "state": 1, "given": {"site": 5, "state": 1}}
    assert without_idle_pieces(problem(**TABLES, observables={"x": asked})).process.lattice.size == 6


def test_fixed_numbers_join_all_pieces():
    tables = {"lattice": TABLES["lattice"], "model": {"kind": "ising", "moves": "exchange"}}
    asked = {"x": {"kind": "probability", "site": 0, "state": 1}}
    fixed = problem(**tables, initial={"kind": "product", "numbers": [3, 5]}, observables=asked)
    assert without_idle_pieces(fixed) is fixed


def test_kept_trajectories_hold_every_site():
    asked = problem(**TABLES, observables={"x": ASKED["count"]})
    known = {}
    (key, name), *_ = drive(Kmc(paths=100, keep_trajectories=2).plan(asked), known).samples["trajectories"]
    assert known[key][name].shape[-1] == 8


@pytest.mark.parametrize("method", ["exact", "tebd", "kmc", "guided"])
@pytest.mark.parametrize("driven", [[0], [0, 1, 2, 3, 4, 5]])
def test_a_few_driven_spins_among_hundreds(method, driven):
    """Jarzynski's average is 1 when a field is reversed."""
    edges = [[a, b] for a in driven for b in driven if a < b] + [[298, 299]]
    field = [0.2 * (site in driven) for site in range(300)]
    bias = {"ramp": "linear", "from": field, "to": [-each for each in field]}
    asked = problem(
        lattice={"kind": "graph", "size": 300, "edges": edges},
        model={"kind": "ising", "coupling": 0.2, "bias": bias},
        observables={"x": {"kind": "exp_work", "k": 1}},
    )
    (row,) = solve(asked, solver_class(method)())
    assert row.reliable and abs(row.log_value) <= 4 * row.log_error + 1e-9
