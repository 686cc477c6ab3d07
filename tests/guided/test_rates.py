"""Rates at long times, and rules that the collective guide's model of single steps in M does not see."""

import pytest

from hpcstoch.exact.solver import Exact
from hpcstoch.montecarlo.guided.solver import Guided
from hpcstoch.planning.protocol import solve
from tests.jobs import problem


def test_a_tilted_rate_and_its_rate_function_agree_with_exact():
    asked = problem(
        lattice={"kind": "chain", "size": 2},
        model={"kind": "ising", "coupling": 0.2},
        observables={
            kind: {"kind": kind, "count": "activity", "s": -0.4} for kind in ("stationary_rate", "rate_function")
        },
    )
    for row, truth in zip(solve(asked, Guided(paths=1024)), solve(asked, Exact()), strict=True):
        assert row.reliable and row.error < 0.05 and row.value == pytest.approx(truth.value, abs=4 * row.error)


@pytest.mark.parametrize(
    "model",
    [{"kind": "asep", "right": [1.0, 1e-4, 1.0], "left": [1.0, 0.0, 1.0]}, {"kind": "ising", "coupling": -6.0}],
)
def test_a_jump_too_slow_to_have_acted_is_flagged(model):
    asked = problem(
        lattice={"kind": "chain", "size": 4},
        model=model,
        initial={"configuration": [1, 0, 0, 0] if model["kind"] == "asep" else [1, -1, 1, -1]},
        observables={"x": {"kind": "stationary_profile"}},
    )
    assert all(not row.reliable and "too slow" in row.note for row in solve(asked, Guided(paths=256)))


def test_an_event_that_only_long_jumps_reach_is_found():
    asked = problem(
        lattice={"kind": "chain", "size": 4},
        model={"kind": "rules", "states": 3, "values": [0, 1, 4], "jumps": {"fall": {"from": 2, "to": 1, "rate": 0.5}}},
        initial={"kind": "product", "probabilities": [0.3, 0.3, 0.4]},
        observables={"x": {"kind": "survival", "until": {"magnetization_at_most": 3}}},
    )
    (row,), (truth,) = solve(asked, Guided(paths=2048)), solve(asked, Exact())
    assert row.reliable and row.error < 0.03 and row.value == pytest.approx(truth.value, abs=4 * row.error)


def test_a_passage_time_beside_a_rare_trap_is_flagged():
    rules = {"pass": (0, 1, 1.0), "enter": (0, 2, 1e-7), "leave": (2, 1, 1e-9)}  # the trap adds 100 to a mean of 1
    jumps = {name: dict(zip(("from", "to", "rate"), rule, strict=True)) for name, rule in rules.items()}
    asked = problem(
        lattice={"kind": "chain", "size": 1},
        model={"kind": "rules", "states": 3, "jumps": jumps},
        initial={"configuration": 0},
        observables={"x": {"kind": "passage_time", "until": {"all": 1}}},
    )
    (row,) = solve(asked, Guided(paths=2048))
    assert not row.reliable and "trap" in row.note
