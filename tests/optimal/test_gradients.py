"""The gradient of an observable by a table's values, against differences of the observable itself."""

import numpy as np
import pytest

from hpcstoch.planning.protocol import solve
from tests.jobs import job, refusal

UP = {"site": 1, "state": 1}
OBJECTIVES = [
    {"kind": "work_mean"},
    {"kind": "work_variance"},
    {"kind": "work_cumulant", "order": 3, "s": 0.3},
    {"kind": "exp_work", "k": 2, "given": UP},
    {"kind": "relative_variance", "of": "exp_W"},
    {"kind": "relative_variance", "of": "M"},
    {"kind": "magnetization", "given": UP},
    {"kind": "probability", **UP},
    {"kind": "count_mean", "count": "entropy"},
    {"kind": "persistence"},
    {"kind": "survival", "until": UP},
]


def rows(solver, observables, model, driven, values, **more):
    table = {"ramp": "table", "times": [0, 0.4, 1.0], "values": list(values)}
    tables = {"lattice": {"kind": "chain", "size": 4}, "time": {"tau": 1.0}, "model": model | {driven: table}}
    (point,) = job(observables=observables, solver=solver, **tables, **more).points
    return [row for row in solve(point.problem, point.solver) if row.observable in ("x", "g")]


@pytest.mark.parametrize("seed", range(len(OBJECTIVES)))
def test_gradients_of_random_models(seed):
    rng, objective = np.random.default_rng(seed), OBJECTIVES[seed]
    ramp = {"ramp": "linear", "from": rng.uniform(0.1, 0.5, 4).tolist(), "to": 1.0}
    model = {"kind": "ising", "coupling": rng.normal(0, 0.5, 3).tolist(), "bias": ramp}
    driven, values = ("bias", "coupling", "beta")[seed % 3], rng.uniform(0.3, 1.2, 3)
    others = {"exp_W": {"kind": "exp_work"}, "M": {"kind": "magnetization"}}
    asked = {"x": objective} | {name: other for name, other in others.items() if objective.get("of") == name}
    field = "log_value" if objective["kind"] in ("exp_work", "relative_variance") else "value"

    def value(at):
        return getattr(rows({"method": "exact"}, asked, model, driven, at)[0], field)

    differences = [(value(values + step) - value(values - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    asked["g"] = {"kind": "gradient", "of": "x", "by": f"model.{driven}"}
    for solver in ({"method": "exact"}, {"method": "tebd", "tolerance": 1e-3})[: 1 + (seed % 2 == 0)]:
        gradient = rows(solver, asked, model, driven, values)[1:]
        assert [row.at for row in gradient] == [0, 0.4, 1.0]
        for row, expected in zip(gradient, differences, strict=True):
            assert row.reliable and abs(row.value - expected) <= row.error + 2e-6 * (1 + abs(expected)), (row, expected)


@pytest.mark.parametrize(
    ("kind", "initial"),
    [("work_mean", {"density": 0.8}), ("energy", {"density": 0.8}), ("magnetization", {"kind": "stationary"})],
)
def test_the_first_value_also_holds_before_the_start(kind, initial):
    """So raising it adds no jump at t = 0, and moves a stationary start."""
    model, asked = {"kind": "ising", "coupling": 0.5, "beta": [1, 1, 0.5, 0.5]}, {"x": {"kind": kind}}

    def solved(first):
        return rows({"method": "exact"}, asked, model, "bias", [first, 0.5, 1.0], initial=initial)

    difference = (solved(0.2001)[0].value - solved(0.1999)[0].value) / 2e-4
    asked["g"] = {"kind": "gradient", "of": "x", "by": "model.bias"}
    assert solved(0.2)[1].value == pytest.approx(difference, abs=1e-6)


def test_a_start_at_its_own_beta_does_not_follow_the_table():
    asked = {"x": {"kind": "magnetization"}, "g": {"kind": "gradient", "of": "x", "by": "model.beta"}}
    equal, nearly = (
        rows({"method": "exact"}, asked, {"kind": "ising", "bias": 0.3}, "beta", [1, 0.5, 2], initial={"beta": beta})[1]
        for beta in (1, 1 + 1e-9)
    )
    assert equal.value == pytest.approx(nearly.value)


def test_a_table_that_two_parameters_share_has_no_gradient_by_one():
    table = {"ramp": "table", "times": [0, 2], "values": [0.2, 1]}
    changes = {
        "model.bias": table,
        "model.coupling": table,
        "observables.g": {"kind": "gradient", "of": "x", "by": "model.bias"},
    }
    assert "cannot be varied alone" in refusal(changes)
