"""Steady and periodic states against closed forms."""

import numpy as np
from scipy.stats import chi2

from hpcstoch.errors.flags.plain import NotStationary, StillDrifting
from tests.kmc.test_general import assert_near, rows_of, vessel


def exclusion(size, particles):
    return {
        "lattice": {"kind": "chain", "size": size, "boundary": "periodic"},
        "model": {"kind": "asep", "right": 1.0},
        "initial": {"configuration": [1] * particles + [0] * (size - particles)},
    }


def test_errors_of_a_current_are_standard_errors():
    wanted = {"J": {"kind": "stationary_rate", "count": "current"}}
    rows = [rows_of(exclusion(12, 5) | {"seed": seed}, wanted, paths=1)[0] for seed in range(30)]
    z = np.array([(row.value - 5 * 7 / 11) / row.error for row in rows])
    assert all(row.reliable for row in rows)
    assert chi2.ppf(1e-3, 30) < (z**2).sum() < chi2.isf(1e-3, 30) and abs(z.mean()) < 4 / np.sqrt(30)


def test_cumulants_and_profile_of_birth_and_death():
    """θ(s) of ∫ n dt is −5s/(1 + s)."""
    wanted = {
        "z": {"kind": "stationary_profile"},
        "D": {"kind": "stationary_cumulant", "of": "A", "order": 2},
        "K": {"kind": "stationary_cumulant", "count": "make", "order": 1},
        "theta": {"kind": "scgf", "count": "make", "s": 0},
    }
    assert_near(rows_of(vessel(start=40, make=("-> A", 5.0), lose=("A ->", 1.0)), wanted, tolerance=0.2), [5, 10, 5, 0])


def test_a_periodic_state():
    """A site fills during the first half of each period, and always empties."""
    filling = {"ramp": "table", "times": [0.0, 1.0, 1.0, 2.0], "values": [2.0, 2.0, 0.0, 0.0]}
    jumps = {"fill": {"from": 0, "to": 1, "rate": filling}, "empty": {"from": 1, "to": 0, "rate": 1.0}}
    job = {
        "lattice": {"kind": "chain", "size": 1},
        "model": {"kind": "rules", "states": 2, "jumps": jumps},
        "initial": {"configuration": 0},
        "time": {"tau": 2.0, "repeat": True},
    }
    fullest = 2 / 3 * (1 - np.exp(-3)) / (1 - np.exp(-4))
    mean = (2 / 3 + (fullest / np.e - 2 / 3) * (1 - np.exp(-3)) / 3 + fullest * (1 - 1 / np.e)) / 2
    wanted = {"z": {"kind": "stationary_profile"}, "K": {"kind": "stationary_rate", "count": "activity"}}
    assert_near(rows_of(job, wanted, tolerance=0.002), [mean, 2 * mean])


def test_what_has_no_limit_is_flagged():
    (growing,) = rows_of(vessel(make=("-> A", 5.0)), {"n": {"kind": "stationary_profile"}}, equilibration=64)
    assert NotStationary() in growing.flags
    job = exclusion(4, 1) | {"initial": {"density": 0.5}}
    (mixed,) = rows_of(job, {"D": {"kind": "stationary_cumulant", "count": "current", "order": 2}}, paths=1)
    assert StillDrifting() in mixed.flags


def test_absorbed_paths_say_so():
    (row,) = rows_of(vessel(start=3, lose=("A ->", 1.0)), {"K": {"kind": "stationary_rate", "count": "lose"}})
    assert row.reliable and row.value == 0 and "absorbing" in row.note
