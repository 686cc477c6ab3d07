"""Events of counts and covariances of what adds up along a path, against closed forms and identities."""

import math

import pytest
from scipy.stats import binom, poisson

import hpcstoch
from tests.exact.test_slow import assert_near
from tests.exact.test_states import rows

FLIPS = {
    "up": {"from": 0, "to": 1, "rate": 1.0, "counts": {"net": 1}},
    "down": {"from": 1, "to": 0, "rate": 1.0, "counts": {"net": -1, "debt": -1}},
}
# Each site flips at the rate 1, whatever its state.
FREE = {
    "lattice": {"kind": "chain", "size": 3},
    "model": {"kind": "rules", "states": 2, "jumps": FLIPS},
    "initial": {"configuration": 0},
    "time": {"tau": 2.0},
}
QUENCH = {
    "lattice": {"kind": "chain", "size": 4},
    "model": {"kind": "ising", "bias": {"ramp": "table", "times": [0, 0.5, 0.5, 2], "values": [0, 0.2, 0.6, -1]}},
    "initial": {"configuration": -1},
    "time": {"tau": 2.0},
}


def flips(site, **level):
    return {"of": "activity", "sites": site, **level}


def covariance(first, second, **more):
    return {"kind": "covariance", "of": [first, second], **more}


def test_events_of_poisson_counts():
    found = rows(
        FREE,
        survival={"kind": "survival", "until": {"of": "activity", "at_least": 4}},
        time={"kind": "passage_time", "until": {"of": "activity", "at_least": 400}},
        race={"kind": "hitting_probability", "until": flips([0], at_least=5), "before": flips([1, 2], at_least=3)},
        given={"kind": "mean", "of": "activity", "given": {"of": "activity", "at_most": 1}},
        falling={"kind": "survival", "until": {"of": "debt", "at_most": -1}},
    )
    assert_near(found, [poisson.cdf(3, 6), 400 / 3, binom.sf(4, 7, 1 / 3), 6 / 7, poisson.cdf(1, 2) ** 3])


def test_an_event_of_a_count_that_rises_and_falls_is_refused():
    with pytest.raises(hpcstoch.InputError, match="both rise and fall"):
        rows(FREE, x={"kind": "survival", "until": {"of": "net", "at_least": 2}})


def test_covariances_of_poisson_counts():
    found = rows(
        FREE,
        itself=covariance("activity", "activity", since=0.5),
        later=covariance("activity", "magnetization", since=0.5),
        both=covariance("activity", "net"),
    )
    assert_near(found, [1.5, 1.5 * math.exp(-4), 6 * math.exp(-4)])


def test_covariances_obey_the_first_law():
    """E − E(0) = W + heat, and E(0) is fixed."""
    for first, more in (("work", {"since": 0.5}), ({"integral": "magnetization"}, {"given": {"site": 0, "state": 1}})):
        work, heat, energy = rows(QUENCH, **{x: covariance(first, x, **more) for x in ("work", "heat", "energy")})
        assert abs(work.value) > 0.01
        assert_near([energy], work.value + heat.value, within=1e-6, known_to=1e-8)
