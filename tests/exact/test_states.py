"""The generator, distributions and eigenvectors as arrays; hitting probabilities; and far tails."""

import math

import numpy as np
import pytest
from scipy.stats import binom, poisson

import hpcstoch
from hpcstoch.errors.flags.exact import MeanIsInfinite, NeverHappens, PassageNotFound, TooManyConfigurations
from hpcstoch.exact.solver import Exact
from hpcstoch.model.quantities import AllIn, Count, Pin, Work
from hpcstoch.planning.protocol import solve
from tests import jobs
from tests.enumeration import Enumeration
from tests.exact.test_slow import assert_near

RING = {
    "lattice": {"kind": "chain", "size": 6, "boundary": "periodic"},
    "model": {"kind": "asep", "right": {"ramp": "linear", "from": 1.0, "to": 2.0}, "left": 0.3},
    "initial": {"configuration": [1, 1, 0, 0, 0, 0]},
    "time": {"tau": 1.0, "record": [0.5, 1.0]},
}
CONTACT = {"lattice": {"kind": "chain", "size": 4}, "model": {"kind": "contact", "infection": 1.5}}
DEATHS = {"kind": "rules", "states": 2, "jumps": {"die": {"from": 1, "to": 0, "rate": 1.0}}}
ARRIVALS = {
    "kind": "reactions",
    "species": ["X"],
    "reactions": {"in": {"equation": "-> X", "rate": 3.0}, "out": {"equation": "X ->", "rate": 1.0}},
}


def job(tables, **observables):
    return {**tables, "observables": observables, "solver": {"method": "exact"}}


def rows(tables, **observables):
    return solve(jobs.problem(**{"time": {}} | job(tables, **observables)), Exact())


def reference_of(tables):
    return Enumeration(jobs.system_of(**tables).process)


def test_the_generator_is_that_of_the_reached_configurations():
    reference = reference_of(RING)
    two = reference.magnetization == 2
    matrix, configurations = hpcstoch.generator(RING, 0.4, "current", 0.7)
    np.testing.assert_array_equal(configurations, reference.states[two])
    np.testing.assert_allclose(matrix.toarray(), reference.generator(0.4, Count("current"), 0.7)[two][:, two])
    matrix, _ = hpcstoch.generator(jobs.settings(), 0.4, "work", 0.7)
    np.testing.assert_allclose(matrix.toarray(), reference_of(jobs.settings()).generator(0.4, Work(), 0.7))
    matrix, numbers = hpcstoch.generator({"model": ARRIVALS, "initial": {"configuration": {"X": 0}}}, cap=40)
    np.testing.assert_allclose(matrix @ poisson.pmf(numbers[:, 0], 3.0), 0, atol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        ({"count": "nothing"}, "count"),
        ({"s": 1}, "count"),
        ({"time": -1}, "time"),
        ({"cap": 3}, "cap"),
        ({"overrides": {"lattice.size": 40}}, "lattice.size"),
        ({"overrides": {"sweep": {"model.coupling": [1, 2]}}}, "sweep"),
    ],
)
def test_bad_arguments_of_the_generator(arguments, key):
    with pytest.raises(hpcstoch.InputError) as caught:
        hpcstoch.generator(jobs.settings(), **arguments)
    assert caught.value.key == key


def test_the_probabilities_of_all_configurations():
    found = hpcstoch.solve(job(RING, p={"kind": "state", "of": "current", "s": 0.3}))
    reference = reference_of(RING)
    truth = reference.evolve((0.5, 1.0), Count("current"), 0.3)[:, reference.magnetization == 2]
    np.testing.assert_allclose(found["probability.p"] * found["p"], truth, atol=1e-11)
    np.testing.assert_array_equal(found["configurations.p"], reference.states[reference.magnetization == 2])


def test_the_caps_of_reactions_follow_a_state():
    tables = {"model": ARRIVALS, "initial": {"configuration": {"X": 0}}}
    found = hpcstoch.solve(job(tables, v={"kind": "eigenvectors"}))
    np.testing.assert_allclose(found["right.v"], poisson.pmf(found["configurations.v"][:, 0], 3.0), atol=1e-10)


@pytest.mark.parametrize("s", [-1.0, 0.0, 1.0])
def test_eigenvectors_reach_beyond_the_leading_class(s):
    tables = CONTACT | {"initial": {"configuration": 1}}
    found = hpcstoch.solve(job(tables, v={"kind": "eigenvectors", "count": "activity", "s": s}))
    matrix = reference_of(tables).generator(0.0, Count("activity"), s)
    left, right, theta = (found[name].values for name in ("left.v", "right.v", "v"))
    assert theta == pytest.approx(np.linalg.eigvals(matrix).real.max(), abs=1e-12)
    np.testing.assert_allclose([left @ matrix, matrix @ right], [theta * left, theta * right], atol=1e-11)
    np.testing.assert_allclose([right.sum(), left @ right], 1)


def test_a_distribution_has_exact_zeros_and_accurate_tails():
    tables = {"lattice": {"kind": "chain", "size": 12}, "model": DEATHS, "time": {"tau": 20.0}}
    tables["initial"] = {"configuration": [1] * 10 + [0, 0]}
    asked = {kind: {"kind": kind, "of": "magnetization", "at": [0, 1.5, 10, 11]} for kind in ("distribution", "above")}
    found = [row.value for row in rows(tables, **asked)]
    alive = binom(10, math.exp(-20))
    np.testing.assert_allclose(found, [*alive.pmf([0, 1.5, 10, 11]), *alive.sf([-1, 1, 9, 10])], rtol=1e-10)


@pytest.mark.parametrize("birth", [1e-3, {"ramp": "linear", "from": 1e-3, "to": 1.000000000000001e-3}])
def test_a_tiny_hitting_probability_keeps_its_digits(birth):
    """The gambler's ruin."""
    reactions = {"birth": {"equation": "X -> 2 X", "rate": birth}, "death": {"equation": "X ->", "rate": 1.0}}
    tables = {
        "lattice": {"kind": "chain", "size": 1},
        "model": ARRIVALS | {"reactions": reactions},
        "time": {"tau": 3.0},
    }
    asked = {"kind": "hitting_probability", "until": {"of": "X", "at_least": 30}, "before": {"of": "X", "at_most": 0}}
    found = rows(tables | {"initial": {"configuration": {"X": 1}}}, x=asked)
    assert_near(found, 999 / (1e90 - 1), within=1e-7)


def test_a_hitting_probability_under_a_drive():
    tables = CONTACT | {"initial": {"density": 0.3}, "time": {"tau": 2.0}}
    tables["model"] = {"kind": "contact", "infection": {"ramp": "tanh", "from": 4.0, "to": 0.5}}
    found = rows(tables, x={"kind": "hitting_probability", "until": {"site": 3, "state": 1}, "before": {"all": 0}})
    reference = reference_of(tables)
    running = reference.alive(Pin(3, 1))
    q = reference.moments((2.0,), until=Pin(3, 1))[0, 0]
    transient = running & reference.alive(AllIn(0))
    matrix = reference.generator(2.0)
    dies = q[0] - matrix[0, transient] @ np.linalg.solve(matrix[transient][:, transient], q[transient])
    assert_near(found, 1 - dies, known_to=1e-10)


def test_what_cannot_happen_says_so():
    tables = {"lattice": {"kind": "chain", "size": 3}, "model": DEATHS, "initial": {"configuration": [1, 0, 1]}}
    hitting = {"kind": "hitting_probability", "until": {"all": 1}, "before": {"all": 0}}
    chance, time = rows(tables, x=hitting, y={"kind": "passage_time", "until": {"all": 1}})
    assert chance.reliable and chance.value == 0 and "cannot happen" in chance.note
    assert time.flags == (NeverHappens(),)
    tables = CONTACT | {"initial": {"configuration": [1, 0, 0, 0]}}
    assert rows(tables, y={"kind": "passage_time", "until": {"all": 1}})[0].flags == (MeanIsInfinite(),)


def test_a_rate_that_underflows_does_not_make_an_event_impossible():
    tables = CONTACT | {"model": {"kind": "ising", "beta": 1000}, "initial": {"configuration": -1}}
    hitting = {"kind": "hitting_probability", "until": {"all": 1}, "before": {"of": "activity", "at_least": 5}}
    found = rows(tables, x=hitting, y={"kind": "passage_time", "until": {"all": 1}})
    assert [row.flags for row in found] == [(PassageNotFound(),)] * 2


def test_observations_that_cannot_all_be_true():
    seen = [{"time": 0.5, "site": 0, "state": 0}, {"time": 1.0, "site": 0, "state": 1}]
    tables = {"lattice": {"kind": "chain", "size": 3}, "model": DEATHS, "initial": {"density": 0.5}}
    tables |= {"time": {"tau": 1.0, "record": [0.0, 1.0]}, "observations": {"seen": seen}}
    given = {kind: {"kind": kind, "of": "magnetization", "given": "observations"} for kind in ("mean", "distribution")}
    before, after, *others = rows(tables, L={"kind": "likelihood"}, **given)
    assert before.value == pytest.approx(1.0) and after.value == 0 and after.reliable
    assert len(others) == 4 and all(row.value is None and "cannot all be true" in row.note for row in others)


def test_too_many_configurations_end_in_a_flagged_row():
    """Only one site can change at a time, so no bound shows that a counter of 30 bits counts far."""
    carries = {f"bit{n}": {"from": [1] * n + [0], "to": [0] * n + [1], "rate": 1.0, "at": [0]} for n in range(30)}
    tables = {"lattice": {"kind": "chain", "size": 30}, "initial": {"configuration": 0}, "time": {"tau": 1.0}}
    (row,) = rows(tables | {"model": DEATHS | {"jumps": carries}}, x={"kind": "magnetization"})
    assert isinstance(*row.flags, TooManyConfigurations)


def test_rates_that_rise_out_of_underflow():
    """At β = 1000 each spin follows its own field, as at T = 0 but for a delay of second order in 1/β."""
    model = {"kind": "ising", "coupling": 0.0, "beta": 1000, "bias": {"ramp": "linear", "from": -0.5, "to": 1.0}}
    (row,) = rows(
        {"lattice": {"kind": "chain", "size": 3}, "model": model, "time": {"tau": 1.5}}, x={"kind": "magnetization"}
    )
    late = math.pi / 2000 / math.sin(math.pi / 2000)
    assert_near([row], 3 * (1 - 2 * math.exp(-1.0) * late), within=1e-7, known_to=1e-10)


def test_a_tail_that_falls_faster_than_exponentially():
    """Against the process with a counter of its entries, evolved by a series of positive terms."""
    tables = {"lattice": {"kind": "chain", "size": 6}, "initial": {"configuration": 0}, "time": {"tau": 2.0}}
    tables["model"] = {"kind": "asep", "right": 1.0, "enter_left": 1.0, "exit_right": 1.0}
    reference = reference_of(tables)
    others = reference.generator(0.0, Count("entries"), 800.0) + 8 * np.eye(64)
    entering = reference.generator(0.0) + 8 * np.eye(64) - others
    term = np.zeros((20, 64))
    term[0] = reference.start() * math.exp(-16)
    total = term
    for n in range(1, 250):
        term = (term @ others.T + np.roll(term @ entering.T, 1, axis=0) * (np.arange(20) > 0)[:, None]) * 2 / n
        total = total + term
    assert_near(rows(tables, x={"kind": "above", "of": "entries", "at": 11}), total[11:].sum(), within=1e-6)


def test_elimination_within_a_band():
    """Two species die independently, so the last of their molecules lives for a harmonic number."""
    deaths = {f"{name}_dies": {"equation": f"{name} ->", "rate": 1.0} for name in ("X", "Y")}
    tables = {"lattice": {"kind": "chain", "size": 1}, "initial": {"configuration": {"X": 60, "Y": 50}}}
    tables["model"] = {"kind": "reactions", "species": ["X", "Y"], "reactions": deaths}
    assert_near(rows(tables, x={"kind": "passage_time", "until": {"all": 0}}), (1 / np.arange(1, 111)).sum())


def test_the_eigenvalue_of_a_narrow_generator():
    """Molecules arrive as Poisson's process, and in the long run each also leaves."""
    model = ARRIVALS | {"reactions": ARRIVALS["reactions"] | {"in": {"equation": "-> X", "rate": 400.0}}}
    tables = {"lattice": {"kind": "chain", "size": 1}, "model": model, "initial": {"configuration": {"X": 0}}}
    found = rows(tables, **{kind: {"kind": kind, "of": "out", "s": 0.1} for kind in ("scgf", "stationary_rate")})
    assert_near(found, [400 * math.expm1(-0.1), 400 * math.exp(-0.1)], within=1e-7)
