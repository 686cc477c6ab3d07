"""Derivatives by settings from likelihood ratios, against `exact`."""

import numpy as np
import pytest

from tests.optimal.test_settings import ASEP, BATHS, CASES, EXITS, GAS, GENE, PLAIN, PUMP, gradient

MOLECULES = {"kind": "stationary_rate", "of": "U"}
OWN = {
    "a rate constant": (ASEP, EXITS, "enter_left"),
    "a steady Hill threshold": (GENE, MOLECULES, "reactions.make.hill.threshold"),
    "steady factors": (GAS, {"kind": "stationary_rate", "count": "out"}, "jumps.enter.neighbours.factors"),
    "a steady force": (GAS, {"kind": "stationary_rate", "of": "magnetization"}, "jumps.hop.force"),
    "heat into one bath": (BATHS, {"kind": "stationary_rate", "count": "heat", "sites": [0, 1]}, "coupling"),
    "a steady temperature": (PLAIN, {"kind": "stationary_rate", "of": "energy"}, "temperature"),
    "a pump's mean": (PUMP, EXITS, "enter_left.mean"),
    "a passage under a ramp": (GAS, {"kind": "passage_time", "until": {"all": 1}}, "energy.pair.strength.from"),
}
SHARED = [
    "exp_work follows beta",
    "heat by couplings",
    "a default of 0",
    "the flips' rate",
    "c moves the start",
    "a table",
    "factors",
    "a likelihood",
    "two times",
    "a Hill threshold",
    "a pump",
    "bottlenecks",
    "entropy production",
    "extinction",
    "a passage from equilibrium",
    "a race",
]


@pytest.mark.parametrize("case", [*OWN, *SHARED])
def test_paths_agree_with_exact(case):
    system, of, by = (OWN | CASES)[case][:3]
    exact = np.array([row.value for row in gradient(system, of, by, {"method": "exact"})])
    rows = gradient(system, of, by, {"method": "kmc", "paths": 40_000})
    print([(round(r.value, 4), round(r.error, 4)) for r in rows], exact)
    for row, expected in zip(rows, exact, strict=True):
        assert row.reliable and abs(row.value - expected) <= 4 * row.error, (row, expected)
    assert max(row.error for row in rows) < 0.3 * np.abs(exact).max()
