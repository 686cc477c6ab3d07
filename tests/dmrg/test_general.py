"""Any cell, rule and quantity, under any names of the states, against the enumerated generator."""

import numpy as np
import pytest

from hpcstoch.jobfile import load
from hpcstoch.model.drive import ONE
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.quantities import Integral
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.dmrg.solver import Dmrg
from tests import long_time_cases as cases
from tests.builders import quench
from tests.enumeration import Enumeration

LADDER = {
    "kind": "cell",
    "vectors": [[1.0, 0.0]],
    "basis": [[0.0, 0.0], [0.5, 0.8]],
    "bonds": [[0, 1, [0]], [1, 0, [1]], [0, 0, [1]]],
}
HOP = {
    "from": [1, 0],
    "to": [0, 1],
    "rate": 1.0,
    "mirror": True,
    "acceptance": "metropolis",
    "force": 0.7,
    "counts": {"moved": 1},
}
CASES = {
    "rods": (
        {"kind": "chain", "size": 9},
        {"kind": "asep", "footprint": 3, "right": 1.0, "left": 0.2, "enter_left": 0.6, "exit_right": 0.9},
        {"configuration": 0},
        {"count": "exits", "s": -0.3},
    ),
    "kawasaki with fixed numbers": (
        {"kind": "chain", "size": 8},
        {"kind": "ising", "moves": "exchange", "coupling": 0.6, "bias": np.linspace(-0.2, 0.2, 8).tolist()},
        {"kind": "gibbs", "numbers": [5, 3]},
        {"count": "activity", "s": -0.2},
    ),
    "kawasaki in equilibrium, over all numbers": (
        {"kind": "honeycomb", "size": [3, 1], "boundary": ["periodic", "open"]},
        {"kind": "ising", "moves": "exchange", "coupling": 0.6, "bias": 0.3},
        {"kind": "gibbs"},
        {"count": "activity", "s": 0.0},
    ),
    "driven gas": (
        {"kind": "chain", "size": 7, "boundary": "periodic"},
        {"kind": "rules", "states": [0, 1], "jumps": {"hop": HOP}, "energy": {"pair": {"table": [[0, 0], [0, -0.8]]}}},
        {"kind": "product", "numbers": [4, 3]},
        {"count": "moved", "s": 0.1},
    ),
    "facilitated on a cell": (
        LADDER | {"size": [4]},
        {"kind": "fredrickson_andersen", "c": 0.4, "constraint": "any"},
        {"configuration": 1},
        {"of": {"integral": "order"}, "s": -0.2},
    ),
    "energy of three sites": (
        {"kind": "chain", "size": 7},
        {
            "kind": "rules",
            "states": [-1, 1],
            "jumps": {
                "flip": {"from": [-1], "to": [1], "rate": 1.0, "acceptance": "glauber"},
                "back": {"from": [1], "to": [-1], "rate": 1.0, "acceptance": "glauber"},
            },
            "energy": {"three": {"cluster": [[0], [1], [3]], "product": True, "strength": -0.5}},
        },
        {"kind": "gibbs"},
        {"of": {"integral": "energy"}, "s": 0.2},
    ),
}
ORDER = {"order": {"table": [[0, 1], [0, 0]], "weights": 0.7}}
KINDS = ("scgf", "stationary_rate", "rate_function", "stationary_profile")


def point_of(lattice, model, initial, tilt, kinds=KINDS, **more):
    observables = {kind: {"kind": kind, **tilt} for kind in kinds}
    job = {"lattice": lattice, "model": model, "initial": initial, "observables": observables}
    (point,) = load(job | {"solver": {"method": "dmrg", "tolerance": 1e-6}} | more).points
    return point


@pytest.mark.parametrize("case", CASES)
def test_errors_cover_the_enumerated_values(case):
    point = point_of(*CASES[case], quantities=ORDER)
    asked = point.problem.observables["scgf"]
    reference = Enumeration(point.problem.process)
    if asked.s:
        truths = cases.expected(asked.s, *reference.long_time(asked.quantity, asked.s))
    else:
        weights = reference.start()
        rate = reference.generator(0.0, asked.quantity, 0.0, 1).sum(axis=0) @ weights
        truths = cases.expected(0.0, 0.0, rate, weights @ np.array(reference.model.values)[reference.states])
    for row, truth in zip(solve(point.problem, point.solver), truths, strict=True):
        assert row.reliable and abs(row.value - truth) <= row.error + 1e-11


def test_what_is_too_wide_is_refused_by_name():
    chain = {"kind": "chain", "size": 40}
    rods = CASES["rods"][1] | {"footprint": 13}
    with pytest.raises(InputError, match="a rule or a term of the energy are 13 sites apart"):
        point_of(chain, rods, *CASES["rods"][2:])
    far = {"far": {"cluster": [[0], [20]], "product": True}}
    with pytest.raises(InputError, match=r"observables\.scgf.*integrand are 20 sites apart"):
        point_of(chain, {"kind": "ising"}, {}, {"of": {"integral": "far"}, "s": 1.0}, ["scgf"], quantities=far)


@pytest.mark.parametrize("seed", range(3))
def test_a_phase_that_only_the_tilt_favours_is_found_in_any_disguise(seed):
    """On a ring of 10, alternating spins are rewarded and their border with uniform ones is punished.

    Each site's states are renamed at random, the sites are renumbered, and `seed` idle ones are added.
    """
    rng = np.random.default_rng(seed)
    sites = rng.permutation(10 + seed)[:10]
    flipped = rng.integers(2, size=10)
    table = np.array([[[0, -30], [1, -30]], [[-30, 1], [-30, 0]]], float)
    terms = []
    for run in (np.arange(10)[:, None] + np.arange(3)) % 10:
        terms.append(Term(np.flip(table, np.flatnonzero(flipped[run])), ONE, Places(3, listed=sites[run][None])))
    graph = Lattice.graph(10 + seed, np.column_stack([sites, np.roll(sites, -1)]))
    process = quench(graph, (-1.0) ** (flipped + np.roll(flipped, -1)), 0.0)
    (row,) = solve(cases.problem(process, Integral(LocalSum(tuple(terms))), -1.2, ["scgf"]), Dmrg())
    plain = Enumeration(quench(Lattice.chain(10, periodic=True), 1.0, 0.0))
    truth = np.linalg.eigvals(plain.generator(0.0, Integral(LocalSum((Term.of(table),))), -1.2)).real.max()
    assert truth > 2 and row.reliable and abs(row.value - truth) <= row.error + 1e-11
