"""Any cell, rule, start and weight: single evolutions against dense matrices, and whole jobs against closed forms."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import hypergeom

import hpcstoch
from hpcstoch.errors.flags.common import ImpossibleObservations
from hpcstoch.errors.flags.tebd import NotYetPeriodic
from hpcstoch.jobfile import load
from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.quantities import ENERGY, MAGNETIZATION, AllIn, Count, Integral, Pin, Seen, Threshold, Work
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import Excess, PathWeight
from hpcstoch.planning.protocol import complete, solve
from hpcstoch.tensor.tebd.extrapolation import extrapolate
from hpcstoch.tensor.tebd.frame import REVERSED, Frame
from hpcstoch.tensor.tebd.grid import coarse_grid
from hpcstoch.tensor.tebd.unit import TebdEvolution
from tests.enumeration import Enumeration
from tests.tebd.test_contract import in_slices

RAMP = {"ramp": "linear", "from": -0.3, "to": 0.6}
CHAIN = {"kind": "chain", "size": 5}
ISING = {"kind": "ising", "coupling": 0.5, "bias": RAMP}
KAWASAKI = {"kind": "ising", "coupling": RAMP, "moves": "exchange"}
CLUSTERS = {
    "kind": "rules",
    "states": [-1, 1],
    "dynamics": "glauber",
    "energy": {
        "next": {"cluster": [[0], [2]], "product": True, "strength": RAMP},
        "uneven": {"cluster": [[2], [0], [1]], "table": np.arange(8.0).reshape(2, 2, 2).tolist(), "strength": 0.1},
    },
}
SWAP = {"from": [1, 0], "to": [0, 1], "rate": 1, "acceptance": "glauber", "force": RAMP, "mirror": True}
DRIVEN_GAS = {"kind": "rules", "states": 2, "jumps": {"hop": SWAP}, "energy": {"bond": {"table": [[0, 0], [0, -1]]}}}
WAVE = {"ramp": "sine", "mean": 0.1, "amplitude": 0.5, "period": 2.0, "phase": [0, 1, 2, 3, 4]}


def point(lattice, model, observables=None, initial=None, tau=1.0, solver=None, **tables):
    job = {
        "lattice": lattice,
        "model": model,
        "time": {"tau": tau},
        "observables": observables or {"x": {"kind": "profile"}},
    }
    job |= {"initial": initial} if initial else {}
    return load(job | tables | {"solver": {"method": "tebd"} | (solver or {})}).points[0]


def rows(*arguments, **more):
    job = point(*arguments, **more)
    return solve(job.problem, job.solver)


PAIRS = LocalSum((Term(np.array([[1.0, 0.0], [2.0, -1.0]]), Parameter.constant(0.5), Places(2)),))
SEEN = ((0.0, Seen(0, (0.3, 0.9))), (0.4, Seen(2, (0.0, 1.0))), (0.7, Seen(4, (0.8, 0.1))), (1.5, Seen(1, (1.0, 0.2))))
PROBES = (
    Probe(moments=4, marginals=True, of=MAGNETIZATION),
    Probe(0.4, (Pin(1, 0),), 4, of=PAIRS),
    Probe(-0.3, moments=2, of=ENERGY, factors=(Excess(PAIRS, -9.0),)),
    Probe(marginals=True, factors=(Threshold(PAIRS, 1.0, at_least=False),)),
    Probe(moments=2, factors=(Threshold(MAGNETIZATION, 1.0, at_least=True), Excess(ENERGY, -20.0)), of=MAGNETIZATION),
)
HALF = {"density": 0.5}
CASES = {
    "clusters": (CHAIN, CLUSTERS, None, PathWeight(Work(), 0.7, 2)),
    "driven integrand": (CHAIN, CLUSTERS, HALF, PathWeight(Integral(ENERGY), 0.3, 1)),
    "honeycomb": ({"kind": "honeycomb", "size": [3, 1]}, ISING, None, PathWeight(Count("heat"), 0.3)),
    "cylinder": ({"kind": "square", "size": [3, 2], "boundary": ["periodic", "open"]}, ISING, None, PathWeight()),
    "numbers": (CHAIN, KAWASAKI, {"kind": "gibbs", "numbers": [3, 2]}, PathWeight(Work(), 0.5, 1)),
    "numbers that change": (CHAIN, ISING, {"kind": "product", "numbers": [1, 4]}, PathWeight()),
    "force": (CHAIN, DRIVEN_GAS, HALF, PathWeight(Count("entropy"), 0.2, 1)),
    "neighbours": (CHAIN, {"kind": "fredrickson_andersen", "c": 0.3, "constraint": "any"}, HALF, PathWeight()),
    "two drives": (CHAIN, ISING | {"bias": WAVE}, None, PathWeight(Work(), 0.6)),
    "observations": (CHAIN, ISING, None, PathWeight(inserted=SEEN)),
    "foresight": (CHAIN, ISING, None, PathWeight(Work(), 0.5, 1, inserted=SEEN, foresight=True)),
    "excess": (CHAIN, ISING, None, PathWeight(Work(), 0.0, 1, inserted=((0.4, Excess(PAIRS, -5.0)),))),
    "excess at the start": (CHAIN, ISING, None, PathWeight(inserted=((0.0, Excess(ENERGY, -9.0)),))),
}
LEVELS = (2, 3, 4, 6)


def unit_of(case, probes, times, refinement):
    *system, tilt = CASES[case]
    process = point(system[0], system[1], initial=system[2]).problem.process
    grid = coarse_grid(process, tilt, times, True).refined(refinement)
    frame = Frame(replace(tilt, order=0), Probe(probes[-1].a, of=probes[-1].of))
    return TebdEvolution(Evolution(process, tilt, times, probes), grid, 12, frame)


@pytest.mark.parametrize("case", CASES)
def test_every_reading_matches_enumeration(case):
    units = [unit_of(case, PROBES, (0.0, 0.4, 1.0), level) for level in LEVELS]
    runs = [complete(unit) for unit in units]
    for run in runs:
        run["sum"] = np.exp(run.pop("log_sum"))
    found = {name: extrapolate(LEVELS, [run[name] for run in runs]) for name in runs[0]}
    evolution = units[0].evolution
    tilt, reference = evolution.tilt, Enumeration(evolution.process)
    sums = reference.sums(evolution)
    np.testing.assert_allclose(found["sum"], sums[:, 0], rtol=1e-5, atol=1e-13)
    if tilt.order:
        np.testing.assert_allclose(found["sum"] * found["cumulants"][..., 0], sums[:, 1], atol=1e-5 * sums.max())
    t = evolution.times[1]
    (q,) = reference.moments([t], tilt.quantity, tilt.s, inserted=tilt.inserted)[:, 0] * reference.foreseen(tilt, t)
    for index, probe in enumerate(PROBES):
        weights = q * reference.weights(probe.a, probe.pins, probe.of, probe.factors, t)
        if not weights.any():
            continue
        weights /= weights.sum()
        x = reference.quantity(probe.of, t)
        second, third, fourth = (weights @ (x - weights @ x) ** n for n in (2, 3, 4))
        if probe.moments:
            assert (found["mean"][1, index], found["variance"][1, index]) == pytest.approx(
                (weights @ x, second), abs=1e-5
            )
        if probe.moments > 2:
            assert found["higher"][1, index] == pytest.approx([third, fourth - 3 * second**2], abs=1e-4)
        if probe.marginals:
            np.testing.assert_allclose(found[f"sites.{index}"][1, :, 1], weights @ reference.states, atol=1e-5)


@pytest.mark.parametrize("case", ["clusters", "numbers", "observations", "foresight"])
@pytest.mark.parametrize("probe", [PROBES[1], replace(PROBES[3], a=0.2), Probe(factors=(AllIn(0),))], ids=range(3))
def test_slices_and_the_way_back_give_the_same(case, probe):
    unit = unit_of(case, (replace(probe, moments=0, marginals=False),), (1.0,), 2)
    expected = np.exp(complete(unit)["log_sum"])
    np.testing.assert_allclose(np.exp(in_slices(unit, 3)["log_sum"]), expected, rtol=1e-11)
    backward = replace(unit, frame=replace(unit.frame, origin=REVERSED))
    np.testing.assert_allclose(np.exp(in_slices(backward, 3)["log_sum"]), expected, rtol=1e-8, atol=1e-14)


def assert_cover(found, truths, logarithmic=False):
    for row, truth in zip(found, truths, strict=True):
        value, error = (row.log_value, row.log_error) if logarithmic else (row.value, row.error)
        assert row.reliable and abs(value - truth) <= error + 1e-10, (row, truth)


def test_free_exchange_keeps_every_arrangement_of_the_numbers_equally_likely():
    """The first ten of thirty sites then hold a hypergeometric number of the particles."""
    quantities = {"left": {"table": [0, 1], "weights": [1] * 10 + [0] * 20}}
    observables = {"x": {"kind": "exp", "of": "left", "s": 0.7}}
    model, start = KAWASAKI | {"coupling": 0.0}, {"kind": "product", "numbers": [22, 8]}
    found = rows(CHAIN | {"size": 30}, model, observables, start, solver={"tolerance": 1e-4}, quantities=quantities)
    assert_cover(found, [np.log(hypergeom(30, 8, 10).expect(lambda n: np.exp(-0.7 * n)))], logarithmic=True)


def test_covariances_and_waves_of_a_ring_in_equilibrium():
    """Without a field M decays at the rate 1 − tanh 2βJ, and spins are correlated as tanh βJ to their distance."""
    size, t = 14, np.tanh(0.4)
    observables = {
        "C": {"kind": "covariance", "of": ["magnetization", "magnetization"], "since": 0.3},
        "S": {"kind": "structure_factor", "waves": [[0], [3]]},
    }
    ring = {"kind": "chain", "size": size, "boundary": "periodic"}
    found = rows(ring, {"kind": "ising", "coupling": 0.4}, observables, solver={"tolerance": 1e-3})
    r = np.arange(size)
    waves = np.cos(2 * np.pi * np.outer([0, 3], r) / size) @ (t**r + t ** (size - r)) / (1 + t**size)
    assert_cover(found, [size * waves[0] * np.exp(-0.7 * (1 - np.tanh(0.8))), *waves])


def test_many_observations_of_free_spins():
    """Each spin is a hidden Markov chain of its own."""
    rng = np.random.default_rng(0)
    seen = [(round(rng.uniform(0, 3), 1), int(rng.integers(20)), rng.uniform(0.05, 1, 2)) for _ in range(40)]
    observations = {"seen": [{"time": t, "site": site, "likelihood": p.tolist()} for t, site, p in seen]}
    observables = {"L": {"kind": "likelihood"}, "p": {"kind": "profile", "state": 1, "given": "observations"}}
    free = {"kind": "ising", "coupling": 0.0}
    found = rows(CHAIN | {"size": 20}, free, observables, time={"tau": 3, "record": [1.25]}, observations=observations)

    def total(site, factors):
        q, now = np.full(2, 0.5), 0.0
        for t, _, p in sorted((one for one in factors if one[1] == site), key=lambda one: one[0]):
            q, now = p * (expm((t - now) * (0.5 - np.eye(2))) @ q), t
        return q.sum()

    earlier = [one for one in seen if one[0] <= 1.25]
    assert_cover(found[:1], [sum(np.log(total(site, earlier)) for site in range(20))], logarithmic=True)
    assert_cover(found[1:], [total(site, [*seen, (1.25, site, [0, 1])]) / total(site, seen) for site in range(20)])


@pytest.mark.parametrize(
    ("model", "seen"),
    [
        ({"kind": "contact", "infection": 1.0}, [(0.2, site, [1, 0]) for site in range(5)] + [(0.8, 2, [0, 1])]),
        ({"kind": "asep", "right": 1.0, "left": 1.0}, [(0.8, site, [0, 1]) for site in (0, 2, 4)]),
    ],
)
def test_observations_that_cannot_all_be_true(model, seen):
    observations = {"seen": [{"time": t, "site": site, "likelihood": p} for t, site, p in seen]}
    observables = {"L": {"kind": "likelihood"}, "M": {"kind": "magnetization", "given": "observations"}}
    start, time = {"configuration": [1, 1, 0, 0, 0]}, {"tau": 1, "record": [0.5, 1]}
    early, late, *given = rows(CHAIN, model, observables, start, time=time, observations=observations)
    assert early.reliable and early.value > 0 and late.reliable and late.value == 0
    assert [row.flags for row in given] == [(ImpossibleObservations(),)] * 2


@pytest.mark.parametrize(
    ("lattice", "initial", "observable", "key"),
    [
        ({"kind": "cubic", "size": [400, 400, 400]}, None, {"kind": "energy"}, "lattice.size"),
        (CHAIN | {"size": 4000}, {"kind": "gibbs", "numbers": [2000, 2000]}, {"kind": "energy"}, "initial.numbers"),
        (CHAIN | {"size": 4000}, None, {"kind": "energy", "given": {"of": "magnetization", "at_least": 0}}, "given"),
        (CHAIN, None, {"kind": "stationary_rate", "count": "activity"}, "observables.x"),
    ],
)
def test_what_no_matrix_product_holds_is_refused(lattice, initial, observable, key):
    with pytest.raises(InputError) as refusal:
        point(lattice, ISING, {"x": observable}, initial)
    assert refusal.value.key.endswith(key)


@pytest.mark.parametrize("size", [1, 5])
def test_the_state_comes_as_plain_arrays(size):
    job = {
        "lattice": {"kind": "chain", "size": size} | ({"boundary": "periodic"} if size > 2 else {}),
        "model": ISING,
        "time": {"tau": 1.0, "record": [0.0, 1.0]},
        "observables": {"q": {"kind": "state", "of": "work", "s": 0.7, "given": {"site": 0, "state": 1}}},
        "solver": {"method": "tebd", "tolerance": 1e-5},
    }
    found = hpcstoch.solve(job)
    reference = Enumeration(load(job).points[0].problem.process)
    truth = reference.evolve([0.0, 1.0], Work(), 0.7) * reference.weights(pins=(Pin(0, 1),))
    for tensors, q in zip(found["tensors.q"].values, truth, strict=True):
        by_position = reference.states[:, found["order.q"].values]
        products = [reduce(np.matmul, tensors[range(size), :, states])[0, 0] for states in by_position]
        np.testing.assert_allclose(products, q / q.sum(), atol=1e-5)


def test_a_pump_settles_into_its_periodic_state():
    """The reference takes the leading eigenvalue of the dense map over one period."""
    shaken = {"ramp": "sine", "mean": 1.0, "amplitude": 0.8, "period": 2.0}
    model = {"kind": "asep", "right": 1, "left": 1, "enter_left": shaken, "exit_left": 1, "exit_right": 0.6}
    kinds = ("scgf", "stationary_rate", "rate_function")
    observables = {kind: {"kind": kind, "count": "entries", "s": 0.4} for kind in kinds}
    time, solver = {"tau": 2.0, "repeat": True}, {"tolerance": 1e-4}
    job = point(CHAIN | {"size": 3}, model, observables, {"configuration": 0}, solver=solver, time=time)
    reference = Enumeration(job.problem.process)

    def theta(s):
        def slope(t, q):
            return (reference.generator(t, Count("entries"), s) @ q.reshape(8, 8)).ravel()

        period = solve_ivp(slope, (0, 2), np.eye(8).ravel(), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(period.reshape(8, 8))).max()) / 2

    rate = (theta(0.4 - 1e-5) - theta(0.4 + 1e-5)) / 2e-5
    assert_cover(solve(job.problem, job.solver), [theta(0.4), rate, -theta(0.4) - 0.4 * rate])


def test_a_rate_that_has_not_forgotten_its_start_is_flagged():
    """Two cold spins stay down for a time of about e^24, but the limit has them up as often."""
    model = {"kind": "ising", "coupling": 12.0, "bias": {"ramp": "sine", "amplitude": 0.1, "period": 1e3}}
    observables = {"m": {"kind": "stationary_rate", "of": "magnetization"}}
    time, solver = {"tau": 1e3, "repeat": True}, {"tolerance": 1e-2}
    (row,) = rows(CHAIN | {"size": 2}, model, observables, {"configuration": -1}, solver=solver, time=time)
    assert isinstance(*row.flags, NotYetPeriodic)


def test_a_state_resumes_on_a_processor_with_other_instructions(tmp_path):
    """The order of a graph's sites, and the frame, must mean the same there."""
    rng = np.random.default_rng(0)
    ladder = np.array([(i, i + 2) for i in range(38)] + [(i, i + 1) for i in range(0, 40, 2)])
    graph = {"kind": "graph", "size": 40, "edges": rng.permutation(40)[ladder].tolist()}
    model = ISING | {"coupling": rng.uniform(0.1, 0.6, len(ladder)).tolist()}
    job = point(graph, model, {"x": {"kind": "exp_work", "k": 2}}, solver={"chi": 8, "dt": 0.1})
    (unit,) = next(job.solver.plan(job.problem))
    (tmp_path / "half").write_bytes(pickle.dumps((unit, unit.take(5, None).arrays)))
    resume = "import pickle; u, s = pickle.load(open('half', 'rb')); print(u.advance(s).arrays['log_sum'].real.item())"
    optional = " ".join(np.show_config("dicts")["SIMD Extensions"].get("found", []))
    environment = os.environ | {"NPY_DISABLE_CPU_FEATURES": optional, "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", resume], cwd=tmp_path, env=environment)
    assert float(printed) == pytest.approx(complete(unit)["log_sum"].real.item(), abs=1e-11)
