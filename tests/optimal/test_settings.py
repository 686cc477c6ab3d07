"""Derivatives by any setting, against differences of whole jobs in which that setting is changed."""

import numpy as np
import pytest

from hpcstoch.jobfile import dotted, load
from hpcstoch.planning.protocol import solve
from tests.jobs import refusal

UP = {"site": 1, "state": 1}
RAMP = {"ramp": "tanh", "from": -0.3, "to": 0.8}
ISING = {"model": {"kind": "ising", "coupling": [0.5, -0.2, 0.7], "bias": RAMP, "beta": 0.8}}
PLAIN = {"model": {"kind": "ising", "coupling": 0.4}}
EAST = {"model": {"kind": "east", "c": 0.3}}
ASEP = {
    "model": {"kind": "asep", "right": [1.2, 0.7, 1.0], "enter_left": 0.6, "exit_right": 0.9},
    "initial": {"configuration": 0},
}
RODS = {"model": ASEP["model"] | {"footprint": 2}, "initial": {"kind": "stationary"}}
CONTACT = {"model": {"kind": "contact", "infection": 1.5}, "initial": {"configuration": 1}}
HEALTHY = CONTACT | {"initial": {"configuration": 0}}
SINE = {"ramp": "sine", "mean": 1.0, "amplitude": 0.5, "period": 1.0}
PUMP = {**ASEP, "model": ASEP["model"] | {"enter_left": SINE}, "time": {"tau": 1.0, "repeat": True}}
GAS = {
    "model": {
        "kind": "rules",
        "states": 2,
        "energy": {"pair": {"table": [[0, 0.2], [0.1, -0.8]], "strength": {"ramp": "linear", "from": 1, "to": 2}}},
        "jumps": {
            "hop": {"from": [1, 0], "to": [0, 1], "rate": 1.3, "mirror": True, "acceptance": "glauber"},
            "enter": {"from": 0, "to": 1, "rate": 0.7, "neighbours": {"state": 1, "factors": [1, 0.5, 0.2]}},
            "leave": {"from": 1, "to": 0, "rate": 0.9, "counts": {"out": 1}},
        },
    }
}
GENE = {
    "lattice": {"kind": "chain", "size": 1},
    "model": {
        "kind": "reactions",
        "species": ["U"],
        "reactions": {
            "make": {"equation": "-> U", "rate": 4, "hill": {"of": "U", "threshold": 3, "power": -2}},
            "decay": {"equation": "U ->", "rate": 1},
        },
    },
    "initial": {"configuration": {"U": 1}},
}
BATHS = {"model": PLAIN["model"] | {"beta": [1, 1, 0.5, 0.4]}}
RING = {"lattice": {"kind": "chain", "size": 4, "boundary": "periodic"}}
SEEN = {"observations": {"seen": [{"time": 0.4, "site": 1, "likelihood": [0.2, 0.9]}]}}
EXITS = {"kind": "stationary_rate", "count": "exits"}

# The system, the observable, the setting with its value, and whether one backward solution gives it in `exact`.
CASES = {
    "work by a ramp's start": (ISING, {"kind": "work_mean"}, "bias.from", -0.3, True),
    "exp_work follows beta": (ISING, {"kind": "exp_work", "k": 2}, "beta", 0.8, True),
    "a tilt does not": (ISING, {"kind": "exp", "of": "work", "s": 1.6}, "beta", 0.8, True),
    "heat by couplings": (ISING, {"kind": "variance", "of": "heat"}, "coupling", [0.5, -0.2, 0.7], True),
    "energy by couplings": (ISING, {"kind": "energy"}, "coupling", [0.5, -0.2, 0.7], True),
    "its variance": (ISING, {"kind": "variance", "of": "energy"}, "bias.to", 0.8, False),
    "dissipation": (ISING, {"kind": "dissipated_work"}, "bias.to", 0.8, False),
    "a default of 0": (PLAIN, {"kind": "magnetization"}, "bias", 0.0, True),
    "the flips' rate": (ISING, {"kind": "energy"}, "rate", 1.0, True),
    "the temperature": (PLAIN, {"kind": "energy"}, "temperature", 1.0, True),
    "c moves the start": (EAST, {"kind": "count_mean", "count": "activity"}, "c", 0.3, True),
    "persistent sites": (EAST, {"kind": "variance", "of": "persistent"}, "c", 0.3, False),
    "rods from a steady state": (RODS, {"kind": "count_mean", "count": "exits"}, "right", [1.2, 0.7, 1.0], True),
    "a force that is left out": (GAS, {"kind": "probability", **UP}, "jumps.hop.force", 0.0, True),
    "factors": (GAS, {"kind": "magnetization"}, "jumps.enter.neighbours.factors", [1, 0.5, 0.2], True),
    "a table": (GAS, {"kind": "work_mean"}, "energy.pair.table", [[0, 0.2], [0.1, -0.8]], True),
    "a likelihood": (CONTACT | SEEN, {"kind": "likelihood"}, "infection", 1.5, True),
    "a Hill threshold": (GENE, {"kind": "mean", "of": "U"}, "reactions.make.hill.threshold", 3.0, True),
    "a reaction's rate": (GENE, {"kind": "variance", "of": "U"}, "reactions.decay.rate", 1.0, True),
    "a pump": (PUMP, EXITS, "enter_left.amplitude", 0.5, False),
    "bottlenecks": (ASEP, EXITS, "right", [1.2, 0.7, 1.0], True),
    "a rate of 0": (ASEP, EXITS, "left", 0.0, True),
    "a probability that rises from 0": (HEALTHY, {"kind": "probability", **UP}, "spontaneous", 0.0, False),
    "two times": (PLAIN, {"kind": "autocorrelation", "since": 0.3}, "coupling", 0.4, True),
    "theta": (ASEP, {"kind": "scgf", "count": "exits", "s": 0.7}, "right", [1.2, 0.7, 1.0], True),
    "a rate function": (ASEP, {"kind": "rate_function", "count": "exits", "s": -0.5}, "enter_left", 0.6, True),
    "skewness": (ASEP, EXITS | {"kind": "stationary_cumulant", "order": 3}, "exit_right", 0.9, True),
    "the steady energy": (
        GAS,
        {"kind": "stationary_rate", "of": "energy", "s": 0.2},
        "energy.pair.strength.to",
        2,
        True,
    ),
    "entropy production": (BATHS, {"kind": "stationary_rate", "count": "entropy"}, "beta", [1, 1, 0.5, 0.4], True),
    "extinction": (CONTACT, {"kind": "passage_time", "until": {"all": 0}}, "infection", 1.5, True),
    "a passage from equilibrium": (PLAIN, {"kind": "passage_time", "until": {"all": 1}}, "coupling", 0.4, True),
    "a race": (PLAIN, {"kind": "hitting_probability", "until": {"all": 1}, "before": {"all": -1}}, "bias", 0.0, True),
    "several steady states": (EAST | RING, {"kind": "stationary_rate", "count": "activity"}, "c", 0.3, False),
    "a gap": (PLAIN, {"kind": "spectral_gap"}, "coupling", 0.4, False),
}


def tables_of(system, observables, solver):
    return {
        "lattice": {"kind": "chain", "size": 4},
        "time": {"tau": 1.0},
        **system,
        "observables": observables,
        "solver": solver,
    }


def rows_of(tables, name):
    (point,) = load(tables).points
    return [row for row in solve(point.problem, point.solver) if row.observable == name]


def gradient(system, of, by, solver, **more):
    asked = {"x": of, "g": {"kind": "gradient", "of": "x", "by": f"model.{by}", **more}}
    return rows_of(tables_of(system, asked, solver), "g")


def differences(system, of, by, given):
    """To second order, and from above alone, so that a rate may be 0."""
    tables = tables_of(system, {"x": of}, {"method": "exact"})
    logarithmic = load(tables).points[0].problem.observables["x"].logarithmic

    def number(values):
        (row,) = rows_of(dotted.replaced(tables, ("model", *by.split(".")), values.tolist()), "x")
        return row.log_value if logarithmic else row.value

    given = np.array(given, float)
    steps = 2e-4 * np.eye(given.size).reshape(given.size, *given.shape)
    centre = number(given)
    return [(4 * number(given + step) - number(given + 2 * step) - 3 * centre) / 4e-4 for step in steps]


@pytest.mark.parametrize("case", CASES)
def test_exact_agrees_with_differences_of_jobs(case):
    system, of, by, given, at_once = CASES[case]
    rows = gradient(system, of, by, {"method": "exact"})
    assert [row.at for row in rows] == (list(range(np.size(given))) if np.ndim(given) else [None])
    for row, expected in zip(rows, differences(system, of, by, given), strict=True):
        assert row.reliable and row.error < 1e-6 and row.value == pytest.approx(expected, abs=3e-6), (row, expected)
        assert ("by differences" not in row.note) == at_once


@pytest.mark.parametrize(
    "case",
    [
        "work by a ramp's start",
        "exp_work follows beta",
        "c moves the start",
        "dissipation",
        "a default of 0",
        "energy by couplings",
    ],
)
def test_tebd_agrees_with_exact(case):
    system, of, by, _, _ = CASES[case]
    rows = gradient(system, of, by, {"method": "tebd", "tolerance": 1e-3})
    for row, exact in zip(rows, gradient(system, of, by, {"method": "exact"}), strict=True):
        assert row.reliable and abs(row.value - exact.value) <= row.error + exact.error and row.error <= 1e-3


@pytest.mark.parametrize("case", ["energy by couplings", "exp_work follows beta", "its variance", "bottlenecks"])
def test_logarithmic_is_by_both_logarithms(case):
    system, of, by, given, _ = CASES[case]
    exact = {"method": "exact"}
    (value,) = rows_of(tables_of(system, {"x": of}, exact), "x")
    plain = np.array([row.value for row in gradient(system, of, by, exact)])
    expected = plain * given / (1.0 if of["kind"] == "exp_work" else value.value)
    assert [row.value for row in gradient(system, of, by, exact, logarithmic=True)] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("model.bais.to", "did you mean"),
        ("model.bias", "is a drive; name one of its numbers"),
        ("model.dynamics", "can vary smoothly"),
        ("time.tau", "no setting of the model"),
        ("model.coupling.3", "has no entry 3"),
    ],
)
def test_what_cannot_be_varied_is_refused(by, message):
    assert message in refusal({"observables.g": {"kind": "gradient", "of": "x", "by": by}})


def test_a_likelihood_of_zero_has_no_gradient():
    seen = [{"time": 0.5, "site": 1, "state": state} for state in (0, 1)]
    (row,) = gradient(
        CONTACT | {"observations": {"seen": seen}}, {"kind": "likelihood"}, "infection", {"method": "exact"}
    )
    assert row.value is None and "observations" in row.note
