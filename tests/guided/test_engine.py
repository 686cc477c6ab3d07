"""The layout, and the estimate's freedom from bias under guides that are wrong on purpose."""

from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.exact.solver import Exact
from hpcstoch.model.problem import Problem
from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.kernels import learning
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.guided.local import table_changes, walkers_of
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.units import Batch, Readout
from hpcstoch.observables import kinds
from hpcstoch.planning.protocol import BULK, complete, solve
from tests.jobs import problem
from tests.test_agreement import random_problem, random_thermodynamics

HUB = {"kind": "graph", "size": 24, "edges": [[0, n] for n in range(1, 24)] + [[n, n + 1] for n in range(1, 23)]}
HALF = {"kind": "product", "density": 0.5}
SYSTEMS = {
    "open square": {"lattice": {"kind": "square", "size": [6, 7], "boundary": "open"}},
    "potts torus": {
        "lattice": {"kind": "square", "size": [4, 4], "boundary": "periodic"},
        "model": {"kind": "potts", "q": 3},
    },
    "pooled hub": {"lattice": HUB, "model": {"kind": "contact", "infection": 0.3}, "initial": HALF},
    "private hub": {"lattice": HUB, "model": {"kind": "ising", "coupling": {"random": "normal"}}},
    "directed hub": {"lattice": HUB, "model": {"kind": "east", "c": 0.3}},
    "hops": {
        "lattice": {"kind": "chain", "size": 9},
        "model": {"kind": "asep", "right": 1.0, "enter_left": 0.4},
        "initial": HALF,
    },
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_remembered_rates_are_those_of_each_configuration(name):
    process = problem(
        **SYSTEMS[name], solver={"method": "guided"}, observables={"M": {"kind": "magnetization"}}
    ).process
    layout, random = Layout(Target(process, 1.0)), np.random.default_rng(0)
    freedom = layout.terms.freedom[0]
    theta = freedom @ random.normal(0, 0.1, freedom.shape[1])
    states = np.pad(random.integers(layout.terms.d, size=(200, layout.size), dtype=np.uint8), ((0, 0), (0, 1)))
    walkers, cells = walkers_of(layout, states), layout.system.cells.copy()
    remembered, true = np.zeros((2, len(states), len(cells), layout.slots))
    learning.all_rates(layout.system, layout.slate(theta, time=0.5), walkers, remembered)
    assert cells[:, t.PRIVATE].any() or name != "private hub"
    cells[:, t.PRIVATE] = 1
    afresh = walkers._replace(codes=np.tile(np.arange(len(cells), dtype=np.uint32), (len(states), 1)))
    learning.all_rates(layout.system._replace(cells=cells), layout.slate(0 * theta, time=0.5), afresh, true)
    gains = table_changes(layout, walkers, np.argwhere(true).copy()) @ theta
    assert np.array_equal(remembered > 0, true > 0)
    assert remembered[true > 0] == pytest.approx(true[true > 0] * np.exp(gains))


def under_a_wrong_guide(target, seed):
    """A random guide, in slices so long that a staircase of the drive would be far off."""
    layout, random = Layout(target), np.random.default_rng(seed)
    breaks = target.process.model.breaks()
    grid = np.append(breaks[breaks < target.time], target.time)
    freedom = layout.terms.freedom[0]
    theta = random.normal(0, 0.04, (2, freedom.shape[1])) @ freedom.T
    guide = Guide(np.array([0, target.time]), theta, random.normal(0, 0.3, (2, 3)), np.full((1, 2), 0.5), grid)
    d = layout.terms.d
    learned = {"sites": np.zeros((1, d)), "edges": np.zeros((1, d, d)), "sweeps": np.full(2, 3)}
    return Batch(target, seed, "guide", False, 8, 2000, Readout(), 1e-6), {"guide": learned | guide.arrays()}


@pytest.mark.parametrize("seed", range(12))
def test_no_bias_for_any_guide_rules_drive_or_population(seed):
    made = (random_problem if seed < 8 else random_thermodynamics)(seed if seed < 8 else 2 * seed)
    sums = [kinds.Count("heat", (0, 1)), kinds.Count("activity")] if seed >= 8 else [
        kinds.Count("tally"), made.observables["integral"].quantity, kinds.Work()
    ]  # fmt: skip
    quantity = sums[seed % len(sums)] if made.process.model.energy else sums[seed % 2]
    (truth,) = solve(Problem(made.process, (1.2,), {"x": kinds.Exponential(quantity, 0.3)}), Exact())
    result = complete(*under_a_wrong_guide(Target(made.process, 1.2, quantity, 0.3), seed))
    estimates = np.exp(result["log"]) * result["sums"][:, 0] / truth.value
    error = estimates.std() / np.sqrt(len(estimates))
    assert abs(estimates.mean() - 1) < 4 * error < 0.08


def test_a_batch_that_is_saved_at_every_step_gives_the_same_bits():
    batch, known = under_a_wrong_guide(Target(random_problem(1).process, 1.2, kinds.Count("tally"), 0.3), 1)
    batch = replace(batch, count=4, readout=Readout(frames=(0.0, 0.5, 1.2)))
    slow, state = replace(batch, seconds=1e3), None
    while not (done := slow.supplied(known.values()).advance(state)).finished:
        state = {name: array.copy() for name, array in done.arrays.items()}
    whole = complete(batch, known)
    assert state is not None and whole[BULK + "trajectories"].shape[:2] == (4, 3)
    assert all(np.array_equal(whole[name], done.arrays[name]) for name in whole)
