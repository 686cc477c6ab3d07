"""Remembered rates, and the estimate's freedom from bias under guides that are wrong on purpose."""

from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.exact.solver import Exact
from hpcstoch.model.problem import Problem
from hpcstoch.montecarlo.guided import equations
from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.kernels.learning import examine
from hpcstoch.montecarlo.guided.layout import Layout, layout_of
from hpcstoch.montecarlo.guided.readout import Readout
from hpcstoch.montecarlo.guided.target import Coordinate, Target
from hpcstoch.montecarlo.guided.units import Batch, Learning
from hpcstoch.observables import kinds
from hpcstoch.phases.phase import overlap_with
from hpcstoch.planning.protocol import BULK, complete, solve
from tests.jobs import problem
from tests.test_agreement import random_problem, random_thermodynamics

HUB = {"kind": "graph", "size": 24, "edges": [[0, n] for n in range(1, 24)] + [[n, n + 1] for n in range(1, 23)]}
TORUS = {"kind": "square", "size": [4, 4], "boundary": "periodic"}
HALF = {"kind": "product", "density": 0.5}
SYSTEMS = {
    "open square": {"lattice": {"kind": "square", "size": [6, 7], "boundary": "open"}},
    "potts torus": {"lattice": TORUS, "model": {"kind": "potts", "q": 3}},
    "cube": {"lattice": {"kind": "cubic", "size": [3, 4, 4], "boundary": "periodic"}},
    "exchanges": {
        "lattice": {"kind": "honeycomb", "size": [3, 3], "boundary": "periodic"},
        "model": {"kind": "potts", "q": 3, "moves": "exchange"},
    },
    "plaquettes": {
        "lattice": TORUS,
        "model": {
            "kind": "rules",
            "states": [-1, 1],
            "energy": {"four": {"cluster": [[0, 0], [0, 1], [1, 0], [1, 1]], "product": True}},
            "jumps": {
                "up": {"from": -1, "to": 1, "rate": 1.0, "acceptance": "glauber"},
                "down": {"from": 1, "to": -1, "rate": 1.0, "neighbours": {"state": 1, "factors": [2, 1, 0.3]}},
            },
        },
        "initial": HALF,
    },
    "pooled hub": {"lattice": HUB, "model": {"kind": "contact", "infection": 0.3}, "initial": HALF},
    "disordered hub": {"lattice": HUB, "model": {"kind": "ising", "coupling": {"random": "normal"}}},
    "directed hub": {"lattice": HUB, "model": {"kind": "east", "c": 0.3}},
    "hops": {
        "lattice": {"kind": "chain", "size": 9},
        "model": {"kind": "asep", "right": 1.0, "enter_left": 0.4},
        "initial": HALF,
    },
}


def guided_rates(layout, theta, states, alone):
    """If each spot is `alone` of its kind, it shares no row with another, or with itself in another configuration."""
    paths = layout.paths(states)
    if alone:
        paths.keys[:] = np.random.default_rng(1).integers(2**63, size=paths.keys.shape, dtype=np.uint64) * np.uint64(2)
    rates = np.zeros((len(states), len(layout.spots.sites), layout.spots.slots))
    nothing = equations.flips(layout, paths.states, 0, np.random.default_rng(0))
    examine(layout.engine(theta, (0.5, 0.5)), paths, nothing, rates, np.zeros(0))
    return rates


@pytest.mark.parametrize("name", SYSTEMS)
def test_remembered_rates_are_those_of_each_configuration(name):
    asked = problem(**SYSTEMS[name], solver={"method": "guided"}, observables={"M": {"kind": "magnetization"}})
    layout = Layout(Target(asked.process, 1.0), "local")
    random = np.random.default_rng(0)
    freedom = layout.features.freedom.matrix
    theta = freedom @ random.normal(0, 0.1, freedom.shape[1])
    states = random.integers(layout.model.d, size=(300, layout.size), dtype=np.int32)
    remembered = guided_rates(layout, theta, states, alone=False)
    true = guided_rates(layout, 0 * theta, states, alone=True)
    gains = equations.table_changes(layout, states, equations.jumps(layout, states, *true.nonzero())) @ theta
    assert np.array_equal(remembered > 0, true > 0)
    assert np.allclose(remembered[true > 0], true[true > 0] * np.exp(gains))


def under_a_wrong_guide(target, seed):
    """A random guide, in slices so long that a staircase of the drive would be far off."""
    size = target.process.lattice.size
    d = target.process.model.d
    target = replace(target, coordinates=(Coordinate(overlap_with(np.zeros(size, int), d), 0.0, size + 1),))
    kind = 0 if seed % 3 else "local"
    random = np.random.default_rng(seed)
    freedom = layout_of(target, kind).features.freedom.matrix
    theta = random.normal(0, 0.04, (2, freedom.shape[1])) @ freedom.T
    phi = random.normal(0, 0.3, (2, 3)) * (kind == 0)
    guide = Guide(np.array([0, target.time]), theta, phi, np.full((1, 2), 0.5), target.breaks)
    learned = {"sites": np.zeros((1, d)), "edges": np.zeros((1, d, d)), "sweeps": np.full(2, 3 * target.anneals)}
    learned["pace"] = np.array([0.0, 0.2, 1.0])
    batch = Batch(target, seed, kind, "guide", False, (Readout(target.time),), size=8, count=2000)
    return batch, {"guide": learned | guide.arrays()}


@pytest.mark.parametrize("seed", range(12))
def test_no_bias_for_any_guide_rules_drive_or_population(seed):
    made = (random_problem if seed < 8 else random_thermodynamics)(seed if seed < 8 else 2 * seed)
    sums = [kinds.Count("heat", (0, 1)), kinds.Count("activity")] if seed >= 8 else [
        kinds.Count("tally"), made.observables["integral"].quantity, kinds.Work()
    ]  # fmt: skip
    quantity = sums[seed % len(sums)] if made.process.model.energy else sums[seed % 2]
    (truth,) = solve(Problem(made.process, (1.2,), {"x": kinds.Exponential(quantity, 0.3)}), Exact())
    result = complete(*under_a_wrong_guide(Target(made.process, 1.2, quantity, 0.3), seed))
    estimates = np.exp(result["log"][:, 0]) * result["sums"][:, 0] / truth.value
    error = estimates.std() / np.sqrt(len(estimates))
    assert abs(estimates.mean() - 1) < 4 * error < 0.08


def saved_at_every_step(unit, known):
    state = None
    slices = 0
    while not (done := replace(unit, slice_seconds=0.0).supplied(known.values()).advance(state)).finished:
        state = {name: np.array(array) for name, array in done.arrays.items()}
        slices += 1
    assert slices > 3
    return done.arrays


def test_units_that_are_saved_at_every_step_give_the_same_bits():
    target = Target(random_problem(1).process, 1.2, kinds.Count("tally"), 0.3)
    batch, known = under_a_wrong_guide(target, 1)
    batch = replace(batch, count=4, readouts=(Readout(1.2, frames=(0.0, 0.5, 1.2)),))
    assert complete(batch, known)[BULK + "trajectories"].shape[:2] == (4, 3)
    for unit, inputs in ((batch, known), (Learning(target, 0, "local"), {})):
        whole = complete(unit, inputs)
        in_pieces = saved_at_every_step(unit, inputs)
        assert all(np.array_equal(whole[name], in_pieces[name]) for name in whole)
