"""Molecules that accumulate for ever give the same wrong steady state at every cap."""

import pytest

from hpcstoch.jobfile import load
from hpcstoch.planning.protocol import solve

ARRIVALS = {"kind": "stationary_rate", "count": "enter"}


def queue(arrivals, observable, start="fixed"):
    """Two sites, and the first passes on one molecule in unit time, however many it holds."""
    reactions = {"enter": {"equation": "-> A", "rate": [arrivals, 0]}, "leave": {"equation": "A ->", "rate": [0, 9]}}
    hops = {"A": {"right": 1, "factors": [0, 1]}}
    tables = {
        "lattice": {"kind": "chain", "size": 2},
        "model": {"kind": "reactions", "species": ["A"], "reactions": reactions, "hops": hops},
        "initial": {"kind": start, "configuration": {"A": 0}},
        "time": {"tau": 1},
        "observables": {"x": observable},
        "solver": {"method": "exact", "tolerance": 1e-2},
    }
    (point,) = load(tables).points
    (row,) = solve(point.problem, point.solver)
    return row


@pytest.mark.parametrize(
    ("observable", "start"), [(ARRIVALS, "fixed"), ({"kind": "mean", "of": "enter"}, "stationary")]
)
def test_only_a_queue_that_grows_is_flagged(observable, start):
    growing = queue(3.0, observable, start)
    assert not growing.reliable and "cap" in growing.note
    steady = queue(0.2, observable, start)
    assert steady.reliable and abs(steady.value - 0.2) <= steady.error
