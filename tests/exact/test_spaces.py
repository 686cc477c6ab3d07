"""Listed configurations, merged orbits and later factors, against enumeration and against all configurations."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

from hpcstoch import solve
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.spaces.reach import reach_of
from hpcstoch.exact.spaces.search import listed
from hpcstoch.exact.spaces.symmetries import symmetries
from hpcstoch.model.capping import capped
from hpcstoch.model.drive import Curve, Knots, Parameter
from hpcstoch.model.process import Product
from hpcstoch.model.quantities import ENERGY, AllIn, Count, Integral, LargestCluster, Pin, Seen, SiteChanges, Work
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import Excess, PathWeight
from hpcstoch.planning.protocol import complete
from tests import jobs
from tests.builders import chain, quench, square
from tests.enumeration import Enumeration
from tests.exact.test_contract import CASES, COOLED, GRADIENTS, PROBES, VALUES, drive, exchange
from tests.exact.test_stiff import stiff

M = {"x": {"kind": "magnetization"}}
RING = {"kind": "chain", "size": 6, "boundary": "periodic"}


@dataclass(frozen=True, eq=False)
class Listed(ExactEvolution):
    """Lists the configurations and merges their orbits, however few they are."""

    def space(self):
        process = self.evolution.process
        return listed(process, symmetries(process, self.asked()), 10**6)


def process_of(lattice, model, initial):
    return jobs.problem(lattice=lattice, model=model, initial=initial, observables=M).process


def reactions():
    model = {
        "kind": "reactions",
        "species": ["U"],
        "reactions": {"pair": {"equation": "2 U -> U", "rate": 0.7}, "split": {"equation": "U -> 2 U", "rate": 0.4}},
        "hops": {"U": {"right": 1.0, "left": 0.4}},
    }
    lattice = RING | {"size": 3}
    problem = jobs.problem(lattice=lattice, model=model, initial={"configuration": {"U": [2, 0, 1]}}, observables=M)
    return capped(problem, [3]).process


def facilitated():
    flips = {"rate": 1.0, "acceptance": "metropolis", "neighbours": {"state": 1, "factors": [0.0, 0.5, 2.0]}}
    model = {
        "kind": "rules",
        "states": 2,
        "energy": {"three": {"table": [[[0, 1], [0.3, 0]], [[0.6, 0.2], [0, -1]]]}},
        "jumps": {
            "up": {"from": 0, "to": 1, "force": 0.3} | flips,
            "down": {"from": 1, "to": 0, "force": -0.3} | flips,
        },
    }
    return process_of(RING, model, {"configuration": [1, 0, 0, 1, 1, 0]})


def kawasaki():
    model = {"kind": "ising", "moves": "exchange", "coupling": {"ramp": "linear", "from": 0.2, "to": 0.9}}
    return process_of(RING, model, {"numbers": [4, 2]})


SEEN = ((0.2, Seen(1, (0.1, 0.8))), (0.7, Pin(0, 1)), (0.7, Seen(2, (0.6, 0.0))), (2.5, Excess(ENERGY, -9.0)))
MORE_CASES = {
    "reactions": (reactions(), PathWeight(Count("entropy"), 0.3, 2)),
    "reactions' current": (reactions(), PathWeight(Count("current"), 0.3, 2)),
    "facilitated": (facilitated(), PathWeight(Count("entropy"), 0.3, 2, until=AllIn(1))),
    "kawasaki": (kawasaki(), PathWeight(Integral(ENERGY), 0.2, 2)),
    "kawasaki's work": (kawasaki(), PathWeight(Work(), 0.5, until=SiteChanges(4))),
    "foresight": (COOLED, PathWeight(Work(), 0.3, 2, inserted=SEEN, foresight=True)),
    "foresight of rules": (exchange(), PathWeight(Count("activity"), 0.5j, inserted=SEEN[:3], foresight=True)),
}


def assert_matches_enumeration(unit):
    found = complete(unit)
    reference = Enumeration(unit.evolution.process)
    wrong = np.abs(np.exp(found["log_sum"] - reference.log_sums(unit.evolution)) - 1)
    assert (wrong < found["log_error"] + 1e-10).all() and found["log_error"].max() < 1e-7
    if unit.evolution.tilt.order:
        np.testing.assert_allclose(found["cumulants"], reference.cumulants(unit.evolution), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("case", MORE_CASES)
@pytest.mark.parametrize("unit", [ExactEvolution, Listed])
def test_sums_match_enumeration(case, unit):
    probes = (Probe(), Probe(0.4, of=LargestCluster(1)))
    assert_matches_enumeration(unit(Evolution(*MORE_CASES[case], (0.4, 0.7), probes)))


@pytest.mark.parametrize("case", CASES)
def test_listed_configurations_give_what_all_do(case):
    evolution = Evolution(*CASES[case], (0.4, 1.6), PROBES)
    found = complete(Listed(evolution))
    for name, values in complete(ExactEvolution(evolution)).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-6 if "error" in name else 1e-9)


@pytest.mark.parametrize("case", ["beta", "rates"])
def test_gradients_on_listed_configurations(case):
    build, tilt = GRADIENTS[case]
    knots = Knots(drive(VALUES), tuple(map(drive, np.eye(len(VALUES)))))
    evolution = Evolution(build(knots.curve), replace(tilt, knots=(knots,)), (1.3,), PROBES)
    found = complete(Listed(evolution))["gradient"]
    np.testing.assert_allclose(found, complete(ExactEvolution(evolution))["gradient"], atol=1e-8)


@pytest.mark.parametrize("up", [Parameter.constant(2e3), Parameter.ramp(1e3, 3e3, Curve.tanh(1e3))])
def test_foresight_under_stiff_rates(up):
    """Whenever it is taken, the sum is the probability of the last observation."""
    tilt = PathWeight(inserted=((1e3, Pin(0, 2)),), foresight=True)
    found = complete(ExactEvolution(Evolution(stiff(2, up, 1e3, 1e-3), tilt, (0.0, 400.0, 1e3), (Probe(),))))
    assert np.ptp(found["log_sum"].real) < found["log_error"].max() < 1e-7


def test_symmetries_are_those_of_the_rules_and_of_what_is_asked():
    def count(process, *asked):
        return len(symmetries(process, asked))

    assert count(quench(square(4, 4))) == 128 and count(quench(square(4, 3))) == 48
    assert count(quench(chain(6, True)), Pin(2, 0)) == 2 and count(quench(chain(6))) == 2
    assert count(quench(chain(6, True), bias=np.array([0, 1e-20] * 3))) == 6
    hops = process_of(RING, {"kind": "asep", "right": 1.0, "left": 1.0}, {"density": 0.5})
    assert count(hops, Count("activity")) == 12 and count(hops, Count("current")) == 6
    assert count(facilitated()) == 6
    assert listed(quench(chain(6, True)), symmetries(quench(chain(6, True)), ()), 100).size == 13  # bracelets


BOUNDED = {
    "few particles": (
        {"kind": "square", "size": [6, 6]},
        {"kind": "asep", "right": 1.0, "left": 1.0},
        {"numbers": [33, 3]},
        7140,
    ),
    "rods": (
        {"kind": "chain", "size": 16},
        {"kind": "asep", "footprint": 3, "right": 1.0, "enter_left": 1.0, "exit_right": 1.0},
        {"configuration": 0},
        595,
    ),
    "contact": (RING | {"size": 12}, {"kind": "contact", "infection": 1.0}, {"configuration": [1] + [0] * 11}, 4096),
    "one way round": (
        RING | {"size": 12},
        {"kind": "asep", "right": 1.0},
        {"configuration": [1, 0, 0] * 4},
        math.comb(12, 4),
    ),
}


@pytest.mark.parametrize("case", BOUNDED)
def test_the_bounds_enclose_what_is_reached(case):
    *settings, truth = BOUNDED[case]
    process = process_of(*settings)
    space = listed(process, np.arange(process.lattice.size)[None], 10**6)
    assert reach_of(process).least <= space.size == truth <= reach_of(process).most
    assert len(np.unique(space.columns, axis=1).T) == truth


def test_a_start_with_numbers_and_some_sites_fixed():
    process = quench(chain(5), start=Product(np.array([[1, 0], [0.2, 0.8], [0, 1], [0.5, 0.5], [0.9, 0.1]]), (3, 2)))
    assert_matches_enumeration(Listed(Evolution(process, PathWeight(Work(), 0.4), (0.3,), PROBES)))


@pytest.mark.parametrize(
    "model",
    [
        {"kind": "contact", "infection": 1.0},
        {"kind": "asep", "right": 1.0, "enter_left": 1.0, "exit_right": 1.0},
        {"kind": "east"},
    ],
)
def test_a_large_lattice_is_refused_from_one_configuration(model):
    model |= {"c": 0.2} if model["kind"] == "east" else {}
    start = {"configuration": [1] + [0] * 199}
    said = jobs.refusal(lattice={"kind": "chain", "size": 200}, model=model, initial=start, observables=M)
    assert "configurations" in said


def test_few_particles_on_a_large_lattice():
    """Two walkers far apart do not meet in so short a time: each makes Poisson's number of hops."""
    job = jobs.settings(
        lattice=RING | {"size": 100},
        model={"kind": "asep", "right": 1.0},
        initial={"configuration": ([1] + [0] * 49) * 2},
        observables={"x": {"kind": "count_variance", "count": "current"}},
    )
    assert solve(job)["x"].item() == pytest.approx(4.0, abs=1e-11)
