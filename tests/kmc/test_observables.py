"""Every observable against `exact`, with and without symmetry."""

from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.exact.solver import Exact
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Gibbs, Product
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.model.refusals import InputError
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.observables import kinds as o
from hpcstoch.operators.symmetry import Symmetry
from hpcstoch.planning.protocol import solve
from tests.builders import chain, integral, quench, square
from tests.kmc.processes import PROCESSES, TAU

UP, WORK, ACTIVITY = o.Pin(1, 1), o.Work(), o.Count("activity")
CASES = {name: PROCESSES[name] for name in ("metropolis", "disorder", "potts", "exclusion", "everything")}
CASES["torus"] = quench(square(3, 3), 0.3, (0.0, 0.4), TAU)


def observables(process):
    d = process.model.d
    one_place = integral(Places(2, (0,)), np.triu(np.ones((d, d)), 1))
    wanted = [o.Correlation(), o.Correlation(2), o.RelativeVariance(o.Probability(UP))]
    quantity = o.Count("current") if process.model.counts else ACTIVITY if d > 2 else WORK
    for given in (None, UP):
        wanted += [o.Mean(MAGNETIZATION, given), o.Probability(o.Pin(2, 0), given), o.Profile(None, given)]
        wanted += [o.Profile(0, given), o.Exponential(MAGNETIZATION, 0.2, given), o.Mean(one_place, given)]
        exponential = o.Exponential(quantity, 0.1, given)
        wanted += [
            exponential,
            o.RelativeVariance(exponential),
            o.Mean(quantity, given),
            o.Cumulant(quantity, 2, 0.0, given),
        ]
    return wanted


def compare(process, wanted, paths, times=(0.6, TAU)):
    problem = Problem(process, times, {f"{index} {type(each).__name__}": each for index, each in enumerate(wanted)})
    sampled, exact = solve(problem, Kmc(paths)), solve(problem, Exact(1e-3))
    assert [(r.observable, r.time, r.at) for r in sampled] == [(r.observable, r.time, r.at) for r in exact]
    for row, truth in zip(sampled, exact, strict=True):
        assert abs(row.value - truth.value) <= 4.5 * row.error + truth.error + 1e-12, (row, truth)
        assert row.error < 0.1 * max(1, abs(truth.value)), row
    assert np.mean([row.reliable for row in sampled]) > 0.97


@pytest.mark.parametrize("name", CASES)
def test_means_agree_with_exact(name):
    compare(CASES[name], observables(CASES[name]), 20_000)


def test_thermodynamics_agrees_with_exact():
    wanted = [
        o.FreeEnergyChange(),
        o.DissipatedWork(),
        o.ReversibleRatio(UP),
        o.RelativeVariance(o.Mean(MAGNETIZATION)),
    ]
    wanted += [o.Distribution(part, 1.0, (-2.0, 1.5)) for part in ("density", "below", "above")]
    compare(quench(chain(3), 0.5, (0.2, 1.2), TAU, beta=0.8), wanted, 100_000, (TAU,))


def test_tails_without_a_width_both_hold_an_atom():
    process = quench(chain(1), bias=(0.0, 1.0), tau=0.0)
    tails = {part: o.Distribution(part, 0.0, (-2.0, -1.0, 1.0)) for part in ("below", "above")}
    rows = solve(Problem(process, (0.0,), tails), Kmc(10_000))
    assert [row.value for row in rows] == pytest.approx([0, 0.5, 1, 1, 1, 0.5], abs=0.02)
    assert all(row.reliable for row in rows)


def test_an_automatic_range_spans_what_was_sampled():
    problem = Problem(quench(chain(30), 0.3, tau=2.0), (1.0, 2.0), {"p": o.Distribution("density", 0.3, points=31)})
    assert Kmc().adaptive(problem)
    rows = solve(problem, Kmc(20_000))
    for time in problem.times:
        at, density, reliable = np.array([(r.at, r.value or 0.0, r.reliable) for r in rows if r.time == time]).T
        assert len(at) == 31 and np.ptp(np.diff(at)) < 1e-9 and reliable.mean() > 0.8
        assert np.trapezoid(density, at) == pytest.approx(1, abs=0.01)


def test_a_lone_site_has_no_correlation():
    assert solve(Problem(quench(chain(1)), (1.0,), {"c": o.Correlation()}), Kmc(100)) == []


def test_nothing_overflows():
    """With no time to flip, W = −M·Δλ, and here all spins are up."""
    process = quench(chain(2000), bias=(0.0, 1.0), tau=0.0, start=Product(np.array([[0.0, 1.0]])))
    rows = solve(Problem(process, (0.0,), {str(k): o.Exponential(WORK, k) for k in (3, -3)}), Kmc(100))
    assert [(row.value, row.log_value, row.reliable) for row in rows] == [(None, 6000, True), (None, -6000, True)]


def test_translations_cut_the_error():
    errors = [
        solve(Problem(quench(chain(100, periodic), 0.2), (1.0,), {"up": o.Probability(UP)}), Kmc(2000))[0].error
        for periodic in (False, True)
    ]
    assert errors[1] < errors[0] / 4


def test_only_true_symmetries_are_used():
    assert Symmetry.of(quench(square(3, 3, False))).site_orbits.tolist() == [0, 1, 0, 1, 2, 1, 0, 1, 0]
    assert len(set(Symmetry.of(quench(square(3, 4, False))).edge_orbits)) == 6
    assert not Symmetry.of(PROCESSES["lopsided"]).reflections
    assert not Symmetry.of(replace(PROCESSES["exclusion"], lattice=chain(5))).reflections
    assert not Symmetry.of(PROCESSES["many rates"]).translations


@pytest.mark.parametrize(
    ("process", "observable", "key", "words"),
    [
        (quench(chain(4)), o.PartitionFunction(), "observables.x", "partition functions"),
        (quench(chain(4)), o.LongTime("scgf", ACTIVITY, 0.1), "observables.x", "only at s = 0"),
        (quench(square(64, 64), start=Gibbs(0.5)), o.FreeEnergyChange(), "observables.x", "equilibrium start"),
        (quench(Lattice.infinite_chain()), o.Mean(MAGNETIZATION), "lattice.size", "finite"),
        (quench(square(10**6, 10**6)), o.Mean(MAGNETIZATION), "lattice.size", "at most"),
        (quench(chain(4), rate=1e300), o.Mean(MAGNETIZATION), "time", "jumps"),
    ],
)
def test_refusals(process, observable, key, words):
    with pytest.raises(InputError, match=words) as refusal:
        Kmc().check(Problem(process, (1.0,), {"x": observable}))
    assert refusal.value.key == key
