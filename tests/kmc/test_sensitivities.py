"""Derivatives by settings from likelihood ratios, against `exact`."""

import numpy as np
import pytest

from hpcstoch.model.refusals import InputError
from tests.optimal.test_settings import ASEP, BATHS, CASES, CONTACT, EXITS, GAS, GENE, PLAIN, PUMP, gradient

MOLECULES = {"kind": "stationary_rate", "of": "U"}
SWING = {"ramp": "sine", "mean": 1.0, "amplitude": 0.9, "period": 12.0}
SLOW = PUMP | {"model": PUMP["model"] | {"enter_left": SWING}, "time": {"tau": 12.0, "repeat": True}}
LATER = CONTACT | {"time": {"tau": 0.0}, "initial": {"density": 0.3}}
LATER |= {"observations": {"seen": [{"time": 1.0, "site": 1, "state": 1}]}}
SOURCES = {"kind": "magnetization", "given": "observations"}
OWN = {
    "before an observation": (LATER, SOURCES, "infection"),
    "a rate constant": (ASEP, EXITS, "enter_left"),
    "a steady Hill threshold": (GENE, MOLECULES, "reactions.make.hill.threshold"),
    "steady factors": (GAS, {"kind": "stationary_rate", "count": "out"}, "jumps.enter.neighbours.factors"),
    "a steady force": (GAS, {"kind": "stationary_rate", "count": "out", "sites": [0]}, "jumps.hop.force"),
    "heat into one bath": (BATHS, {"kind": "stationary_rate", "count": "heat", "sites": [0, 1]}, "coupling"),
    "a steady temperature": (PLAIN, {"kind": "stationary_rate", "of": "energy"}, "temperature"),
    "a sine's amplitude": (PUMP, {"kind": "probability", "site": 0, "state": 1}, "enter_left.amplitude"),
    "a pump's mean": (PUMP, EXITS, "enter_left.mean"),
    "a slow pump's amplitude": (SLOW, EXITS, "enter_left.amplitude"),
    "a passage under a ramp": (GAS, {"kind": "passage_time", "until": {"all": 1}}, "energy.pair.strength.from"),
}
SHARED = [
    "work by a ramp's start",
    "exp_work follows beta",
    "heat by couplings",
    "a default of 0",
    "energy by couplings",
    "the flips' rate",
    "c moves the start",
    "a table",
    "factors",
    "a likelihood",
    "two times",
    "a Hill threshold",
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
    rows = gradient(system, of, by, {"method": "kmc", "paths": 20_000})
    for row, expected in zip(rows, exact, strict=True):
        assert row.reliable and abs(row.value - expected) <= 4 * row.error, (row, expected)
    assert max(row.error for row in rows) < 0.3 * np.abs(exact).max()


def test_errors_of_a_slow_switch_cover_the_truth():
    """The gene is on or off for a hundred jumps at a time, so a short window would miss most of the response."""
    jumps = {
        "on": {"from": "off", "to": "idle", "rate": 0.02},
        "off": {"from": "idle", "to": "off", "rate": 0.05},
        "bind": {"from": "idle", "to": "busy", "rate": 2.0},
        "make": {"from": "busy", "to": "idle", "rate": 3.0, "counts": {"made": 1}},
    }
    model = {"kind": "rules", "states": ["off", "idle", "busy"], "jumps": jumps}
    system = {"lattice": {"kind": "chain", "size": 1}, "model": model, "initial": {"configuration": "off"}}
    asked = {"kind": "stationary_rate", "count": "made"}, "jumps.on.rate"
    weights = np.array([0.05 / 0.02, 1, 2 / 3])
    seeded = (system | {"seed": seed} for seed in range(16))
    rows = [gradient(each, *asked, {"method": "kmc", "paths": 4000}, logarithmic=True)[0] for each in seeded]
    misses = np.array([(row.value - weights[0] / weights.sum()) / row.error for row in rows if row.reliable])
    assert len(misses) >= 15 and abs(misses.mean()) < 0.8 and 0.5 < misses.std() < 1.6


def test_the_error_of_a_rate_per_site_grows_neither_with_time_nor_with_the_lattice():
    def error(sites, paths):
        system = {
            "lattice": {"kind": "chain", "size": sites},
            **CONTACT,
            "model": CONTACT["model"] | {"spontaneous": 1},
        }
        of = {"kind": "stationary_rate", "count": "infections"}
        (row,) = gradient(system, of, "recovery", {"method": "kmc", "paths": paths})
        return row.error / sites * np.sqrt(row.details["paths"])  # that of one path

    small = error(4, 2000)
    assert error(64, 2000) < 1.5 * small and error(4, 32_000) < 0.75 * small


def test_a_rate_of_zero_is_refused():
    with pytest.raises(InputError, match="while the rate of rule 'left' is 0"):
        gradient(ASEP, EXITS, "left", {"method": "kmc"})


def test_a_rate_of_zero_is_refused_up_to_the_last_observation():
    with pytest.raises(InputError, match="while the rate of rule 'spontaneous' is 0"):
        gradient(LATER, SOURCES, "spontaneous", {"method": "kmc"})


def test_shares_of_steady_states_are_not_passed_over():
    """A lone particle is trapped, or else it escapes and is counted for ever."""
    jumps = {
        "trap": {"from": 0, "to": 1, "rate": 1.0},
        "escape": {"from": 0, "to": 2, "rate": 1.0},
        "out": {"from": 2, "to": 3, "rate": 1.0, "counts": {"turns": 1}},
        "back": {"from": 3, "to": 2, "rate": 1.0},
    }
    system = {"lattice": {"kind": "chain", "size": 1}, "model": {"kind": "rules", "states": 4, "jumps": jumps}}
    asked = system | {"initial": {"configuration": 0}}, {"kind": "stationary_rate", "count": "turns"}, "jumps.trap.rate"
    assert gradient(*asked, {"method": "exact"})[0].value == pytest.approx(-1 / 8)
    assert not gradient(*asked, {"method": "kmc", "paths": 1000})[0].reliable
