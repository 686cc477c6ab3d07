"""The tabulated generator of general rules, against the plain enumeration of the same model."""

import numpy as np
import pytest

from hpcstoch.model.capping import capped
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import ENERGY, Count, Integral, Work
from hpcstoch.operators.terms import Generator
from tests.enumeration import Enumeration
from tests.jobs import system_of

RAMP = {"ramp": "linear", "from": 0.2, "to": 1.1}
WAVE = {"ramp": "sine", "mean": 1, "amplitude": 0.9, "period": 2, "phase": [0, 1, 2, 3, 4, 5]}
HOP = {"from": [1, 0], "to": [0, 1], "rate": 1.3, "mirror": True}
CROWDED = {"state": 1, "factors": [0.2, 1.0, 0.5]}
JOBS = {
    "driven gas": (
        {"kind": "triangular", "size": [3, 2], "boundary": ["periodic", "open"]},
        {
            "kind": "rules",
            "states": 2,
            "beta": [0.5, 1, 2, 0.3, 0.7, 1],
            "energy": {
                "three": {"cluster": [[0, 0], [1, 0], [0, 1]], "pattern": [1, 1, 0], "copies": "all", "strength": RAMP}
            },
            "jumps": {"hop": HOP | {"acceptance": "metropolis", "force": RAMP, "neighbours": CROWDED}},
        },
    ),
    "constraints": (
        {"kind": "graph", "size": 6, "edges": [[0, 1], [2, 0], [0, 3], [3, 4], [4, 0]]},
        {
            "kind": "rules",
            "states": 2,
            "dynamics": "glauber",
            "energy": {"field": {"table": [0, 1], "strength": WAVE}},
            "jumps": {
                "up": {"from": 0, "to": 1, "rate": WAVE, "neighbours": CROWDED},
                "down": {"from": 1, "to": 0, "rate": 0.4},
                "hop": HOP | {"neighbours": CROWDED | {"around": 0}},
            },
        },
    ),
    "exchanges": ({"kind": "honeycomb", "size": [2, 1]}, {"kind": "potts", "q": 3, "moves": "exchange", "bias": RAMP}),
    "reactions": (
        {"kind": "chain", "size": 2},
        {
            "kind": "reactions",
            "species": ["U", "V"],
            "reactions": {
                "bind": {"equation": "2 U -> V", "rate": [1, 2]},
                "part": {"equation": "V -> 2U", "rate": RAMP},
            },
            "hops": {"U": {"right": 1, "left": 0.3, "factors": [0, 2, 1.5]}},
        },
    ),
}


def process_of(lattice, model, **more):
    process = system_of(lattice=lattice, model=model, time={"tau": 1}, **more).process
    return capped(Problem(process, (0.0,), {}), [3, 2]).process if process.model.unbounded else process


def matrix_of(generator, states, t, s):
    coefficients = generator.coefficients(np.array([t]), s)[0]
    shape = (generator.model.d,) * states.shape[1]
    matrix = np.zeros((len(states),) * 2)
    for term in generator.terms:
        local = tuple(states[:, term.sites].T)
        targets = np.flatnonzero(term.weight[local])
        sources = states[targets]
        sources[:, term.sites] -= term.change
        matrix[targets, np.ravel_multi_index(sources.T, shape)] += (term.weight * coefficients[term.slot])[local][
            targets
        ]
    return matrix


@pytest.mark.parametrize("name", JOBS)
def test_the_terms_add_up_to_the_generator(name):
    process = process_of(*JOBS[name])
    truth = Enumeration(process)
    within_caps = (truth.states[:, 1::2] < 3).all(axis=1) | (name != "reactions")
    for quantity in (Count("activity", (1,)), Count("heat"), Count("entropy"), Work(), Integral(ENERGY)):
        found = matrix_of(Generator(process.lattice, process.model, quantity), truth.states, 0.4, 0.7)
        expected = truth.generator(0.4, quantity, 0.7)
        assert found[:, within_caps] == pytest.approx(expected[:, within_caps], abs=1e-11), quantity


def test_a_phase_for_each_place_is_a_travelling_wave():
    (rate,) = {rule.rate for rule in process_of(*JOBS["constraints"]).model.rules if rule.name == "up"}
    assert rate(0.3) == pytest.approx(1 + 0.9 * np.sin(np.pi * 0.3 + np.arange(6)))


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_rods_move_just_where_they_would_not_overlap(boundary):
    size, footprint, ring = 7, 3, boundary == "periodic"
    right, left = np.arange(1.0, size + ring), np.arange(11.0, 10 + size + ring)
    ends = {} if ring else {"enter_left": 0.1, "exit_left": 0.2, "enter_right": 0.3, "exit_right": 0.4}
    model = {"kind": "asep", "footprint": footprint, "right": right.tolist(), "left": left.tolist(), **ends}
    truth = Enumeration(
        process_of({"kind": "chain", "size": size, "boundary": boundary}, model, initial={"configuration": 0})
    )

    def fit(rods):
        return all(
            min(abs(a - b), size - abs(a - b) if ring else size) >= footprint for a in rods for b in rods if a != b
        )

    rods = [frozenset(np.flatnonzero(row).tolist()) for row in truth.states]
    matrix = truth.generator(0.0)
    for source, some in enumerate(rods):
        moves = [({i}, {(i + 1) % size}, right[i]) for i in range(len(right))]
        moves += [({(i + 1) % size}, {i}, left[i]) for i in range(len(left))]
        moves += [(set(), {0}, 0.1), ({0}, set(), 0.2), (set(), {size - 1}, 0.3), ({size - 1}, set(), 0.4)] * (not ring)
        expected = {some - old | new: rate for old, new, rate in moves if old <= some and not new & some}
        found = {rods[target]: matrix[target, source] for target in np.flatnonzero(matrix[:, source] > 0)}
        assert not fit(some) or found == {after: rate for after, rate in expected.items() if fit(after)}
