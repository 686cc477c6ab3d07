"""Any quantity, condition and event, on a cell of several sites and on reactions; and the search for a tolerance."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import poisson

from hpcstoch import jobfile
from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.plain import Explosion, NoneFitsObservations
from hpcstoch.model.configurations import values_of
from hpcstoch.model.quantities import LargestCluster
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.evolution import Evolution
from hpcstoch.planning.protocol import solve
from tests.enumeration import Enumeration

LADDER = {"vectors": [[1, 0]], "basis": [[0, 0], [0.3, 1]], "bonds": [[0, 1, [0]], [1, 0, [1]], [1, 0, [2]]]}
MAGNET = {
    "lattice": {"kind": "cell", "size": [3], "boundary": "periodic", **LADDER},
    "model": {"kind": "ising", "coupling": 0.2, "bias": {"ramp": "linear", "from": -0.3, "to": 0.4}},
    "initial": {"density": 0.4},
    "time": {"tau": 1.0, "record": [0.5, 1.0]},
    "quantities": {"order": {"table": [-1, 1], "weights": "staggered"}, "droplet": {"largest_cluster": 1}},
}
SEEN = [{"time": 0.3, "site": 1, "likelihood": [0.2, 3.0]}, {"time": 0.8, "site": 4, "likelihood": [0.9, 0.0]}]


def point(job, observables, **solver):
    return jobfile.load(job | {"observables": observables, "solver": {"method": "kmc", **solver}}).points[0]


def rows_of(job, observables, **solver):
    found = point(job, observables, **solver)
    return solve(found.problem, found.solver)


def assert_near(rows, truths):
    for row, truth in zip(rows, truths, strict=True):
        assert row.reliable and abs(row.value - truth) <= 4.5 * row.error + 1e-9, (row, truth)
        assert row.error < 0.1 * max(1, abs(truth)), row


@cache
def enumeration(process):
    """With a memory, since formulas share their evolutions and each step of those asks for the largest clusters."""
    truth = Enumeration(process)
    quantity = truth.quantity
    clusters = quantity(LargestCluster(1))
    truth.quantity = lambda of, *when: clusters if of == LargestCluster(1) else quantity(of, *when)
    truth.moments = cache(truth.moments)
    truth.foreseen = cache(truth.foreseen)
    return truth


def enumerated(process, formula, times):
    """The formula's value, from readings that the enumeration gives."""
    truth = enumeration(process)
    results = []
    evolutions = [Evolution(process, source.tilt, times, (source.probe,)) for source in formula.sources]
    for evolution in evolutions:
        tilt, (probe,) = evolution.tilt, evolution.probes
        q = truth.moments(times, tilt.quantity, tilt.s, 0, tilt.until, tilt.inserted)[:, 0]
        q = q * [
            truth.weights(probe.a, probe.pins, probe.of, probe.factors, t) * truth.foreseen(tilt, t) for t in times
        ]
        p = q / (q.sum(axis=1, keepdims=True) + 1e-300)
        x = np.array([truth.quantity(probe.of, t) for t in times])
        mean = (p * x).sum(axis=1, keepdims=True)
        second, third, fourth = ((p * (x - mean) ** n).sum(axis=1, keepdims=True) for n in (2, 3, 4))
        sites = np.eye(2)[truth.states]
        one, other = process.lattice.edges.T
        results.append(
            {
                "log_sum": np.log(q.sum(axis=1, keepdims=True) + 1e-300 + 0j),
                "log_error": 0 * mean,
                "mean": mean,
                "variance": second,
                "higher": np.stack([third, fourth - 3 * second**2], axis=2),
                "sites.0": np.tensordot(p, sites, 1),
                "edges.0": np.einsum("tc,cea,ceb->teab", p, sites[:, one], sites[:, other]),
            }
        )
    value = formula.result(formula.evaluate(formula.sources, evolutions, results).raw)[0].ravel()
    return np.exp(value) if formula.logarithmic else value


@pytest.mark.parametrize("given", [None, {"site": 3, "state": 1}, {"of": "droplet", "at_least": 2}, "observations"])
def test_statistics_of_any_quantity(given):
    observables = [
        {"kind": "mean", "of": "droplet"},
        {"kind": "cumulant", "of": "order", "order": 2},
        {"kind": "cumulant", "of": "droplet", "order": 3 if given else 4},
        {"kind": "exp", "of": "energy", "s": 0.3},
        {"kind": "covariance", "of": ["droplet", "energy"], "since": 0.5},
        {"kind": "structure_factor", "waves": [[1], [4]]},
        {"kind": "profile"},
        {"kind": "correlation"},
        {"kind": "correlation", "site": 3},
        {"kind": "autocorrelation", "since": 0.2, "site": 3},
        {"kind": "persistence", "site": 3},
        {"kind": "survival", "until": {"of": "droplet", "at_least": 4}},
        {"kind": "survival", "until": {"of": "droplet", "at_most": 1}},
    ]
    named = {f"x{n}": each | ({"given": given} if given else {}) for n, each in enumerate(observables)}
    job = MAGNET | ({"observations": {"seen": SEEN}} if given == "observations" else {})
    found = point(job, named | ({"L": {"kind": "likelihood"}} if given == "observations" else {}), paths=40_000)
    problem = found.problem
    truths = [
        enumerated(problem.process, kind.formula(problem.process), problem.times)
        for kind in problem.observables.values()
    ]
    assert_near(solve(problem, found.solver), np.concatenate(truths))


def test_a_distribution_given_an_event():
    wanted = {"kind": "distribution", "of": "droplet", "at": [2, 3], "given": {"of": "droplet", "at_least": 2}}
    found = point(MAGNET, {"P": wanted})
    truth = Enumeration(found.problem.process)
    sizes = values_of(found.problem.process, LargestCluster(1), truth.states)
    p = truth.evolve(found.problem.times)
    expected = np.transpose([p[:, sizes == n].sum(axis=1) / p[:, sizes >= 2].sum(axis=1) for n in (2, 3)])
    assert_near(solve(found.problem, found.solver), expected.ravel())


def test_observations_that_cannot_be_true():
    seen = [{"time": 0.5, "site": 0, "likelihood": each} for each in ([1, 0], [0, 1])]
    wanted = {"L": {"kind": "likelihood"}, "z": {"kind": "profile", "given": "observations"}}
    rows = rows_of(MAGNET | {"observations": {"seen": seen}}, wanted, paths=100)
    assert rows[0].value == 0 and all(isinstance(row.flags[0], NoneFitsObservations) for row in rows)


def vessel(tau=2.0, start=0, **reactions):
    listed = {name: {"equation": equation, "rate": rate} for name, (equation, rate) in reactions.items()}
    model = {"kind": "reactions", "species": ["A"], "reactions": listed}
    return {"model": model, "initial": {"configuration": {"A": start}}, "time": {"tau": tau}}


def test_birth_and_death_are_poissonian():
    mean = 5 * (1 - np.exp(-2))
    wanted = {
        "third": {"kind": "cumulant", "of": "A", "order": 3},
        "P": {"kind": "distribution", "of": "A", "at": [7]},
        "z": {"kind": "profile"},
        "both": {"kind": "covariance", "of": ["make", "lose"]},
        "alive": {"kind": "survival", "until": {"of": "make", "at_least": 9}},
        "wait": {"kind": "passage_time", "until": {"of": "make", "at_least": 9}},
    }
    rows = rows_of(vessel(make=("-> A", 5.0), lose=("A ->", 1.0)), wanted, paths=40_000)
    assert_near(rows, [mean, poisson.pmf(7, mean), mean, 10 - mean, poisson.cdf(8, 10), 9 / 5])


def test_an_integral_passes_its_level_between_jumps():
    """One molecule lives for an exponential time, which is its integral."""
    reached = {"of": {"integral": "A"}, "at_least": 0.7}
    wanted = {
        "p": {"kind": "hitting_probability", "until": reached, "before": {"of": "A", "at_most": 0}},
        "S": {"kind": "survival", "until": reached},
    }
    assert_near(rows_of(vessel(start=1, lose=("A ->", 1.0)), wanted), [np.exp(-0.7), 1 - np.exp(-0.7)])


def test_a_gamblers_ruin_to_a_tolerance():
    events = {"until": {"of": "A", "at_least": 6}, "before": {"of": "A", "at_most": 0}}
    job = vessel(start=1, split=("A -> 2 A", 1.0), lose=("A ->", 2.0))
    (row,) = rows_of(job, {"p": {"kind": "hitting_probability", **events}}, tolerance=0.03)
    assert_near([row], [1 / 63])
    assert 0.01 < row.log_error <= 0.03


@pytest.mark.parametrize("reaction", [("2 A -> 3 A", 1.0), ("A -> 2 A", 30.0)])
def test_an_explosion_ends_in_a_flag(reaction):
    (row,) = rows_of(vessel(start=2, tau=100.0, grow=reaction), {"n": {"kind": "mean", "of": "A"}})
    assert row.value is None and isinstance(row.flags[0], Explosion)


def test_a_tolerance_is_met_or_flagged():
    wanted = {"m": {"kind": "mean", "of": "order"}}
    assert all(row.reliable and 0.004 < row.error <= 0.01 for row in rows_of(MAGNET, wanted, tolerance=0.01))
    for more in ({"max_paths": 500}, {}):
        assert all(
            isinstance(row.flags[0], Exceeds)
            for row in rows_of(MAGNET | {"time": {"tau": 1e3}}, wanted, tolerance=1e-9, **more)
        )
    with pytest.raises(InputError, match="either"):
        point(MAGNET, wanted, tolerance=0.01, paths=10)
