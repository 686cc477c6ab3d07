"""Networks that explode only after a rare fluctuation."""

import pytest

from hpcstoch.errors.flags.common import CanExplode
from hpcstoch.jobfile import load
from hpcstoch.model.mean_field import mean_field_of
from hpcstoch.planning.protocol import solve


def vessel(start, rates, method="kmc", **tables):
    reactions = {f"r{number}": {"equation": each, "rate": rates[each]} for number, each in enumerate(rates)}
    (point,) = load(
        {
            "model": {"kind": "reactions", "species": list(start), "reactions": reactions},
            "initial": {"configuration": start},
            "time": {"tau": 1.0},
            "observables": {
                "mean": {"kind": "mean", "of": "A"},
                "alive": {"kind": "survival", "until": {"of": "A", "at_most": 0}},
            },
            "solver": {"method": method},
            **tables,
        }
    ).points
    return point


@pytest.mark.parametrize(
    ("start", "rates", "explodes"),
    [
        ({"A": 3}, {"2 A -> 3 A": 0.001, "A ->": 1.0}, True),
        ({"A": 0}, {"2 A -> 3 A": 0.1, "A ->": 1.0, "-> A": 0.1}, True),
        ({"A": 2, "B": 0}, {"2 A -> 2 A + B": 0.1, "2 B -> 2 B + A": 0.1, "A ->": 5.0, "B ->": 5.0}, True),
        ({"A": 2, "B": 2, "C": 0}, {"A + B -> 2 A + 2 B": 0.01, "-> C": 0.1, "2 C ->": 1.0}, True),
        ({"A": 3}, {"2 A -> 3 A": 0.01, "3 A -> 2 A": {"ramp": "jump", "from": 0.01, "to": 0.0, "at": 0.1}}, True),
        ({"A": 3, "C": 0, "D": 1}, {"D -> C": 1.0, "C + 2 A -> C + 3 A": 0.01}, True),
        ({"A": 3, "C": 0, "D": 1}, {"D -> C": 1.0, "2 C + 2 A -> 2 C + 3 A": 0.01}, False),
        ({"A": 1}, {"2 A -> 3 A": 0.1, "A ->": 1.0}, False),  # there is never a pair
        ({"A": 3}, {"A -> 2 A": 2.0}, False),
        ({"A": 3}, {"2 A -> 3 A": 0.1, "3 A -> 2 A": 0.001}, False),
        ({"A": 3, "B": 0}, {"-> A": 1.0, "2 A -> 2 A + B": 0.1, "B ->": 1.0}, False),
        ({"A": 3, "B": 3}, {"A -> 2 A": 1.0, "A + B -> 3 B": 0.1, "B ->": 1.0}, False),
    ],
)
def test_a_blow_up_is_told_from_other_growth(start, rates, explodes):
    assert mean_field_of(vessel(start, rates).problem.process).exploding(1.0).any() == explodes


@pytest.mark.parametrize("method", ["exact", "kmc"])
def test_only_the_unbounded_mean_is_flagged(method):
    point = vessel({"A": 3}, {"2 A -> 3 A": 0.01, "A ->": 1.0}, method)
    mean, alive = solve(point.problem, point.solver)
    assert mean.flags == (CanExplode(),) and mean.value == pytest.approx(1.11, abs=0.05)
    assert alive.reliable


def test_other_species_and_earlier_times_are_not_flagged():
    rates = {"2 A -> 3 A": {"ramp": "jump", "from": 0.0, "to": 0.01, "at": 0.8}, "A ->": 1.0, "B ->": 1.0}
    means = {name: {"kind": "mean", "of": name} for name in "AB"}
    point = vessel({"A": 3, "B": 3}, rates, time={"tau": 1.0, "record": [0.5, 1.0]}, observables=means)
    flagged = [(row.observable, row.time) for row in solve(point.problem, point.solver) if not row.reliable]
    assert flagged == [("A", 1.0)]


def test_one_vessel_without_a_sink_is_enough():
    rates = {"2 A -> 3 A": 0.01, "3 A -> 2 A": [0.01, 0.0]}
    point = vessel({"A": 3}, rates, lattice={"kind": "chain", "size": 2})
    assert mean_field_of(point.problem.process).exploding(1.0).all()
