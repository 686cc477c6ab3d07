"""Baths, heat, entropy, cumulants, two times, events, steady starts and gradients, against `exact`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytest

from hpcstoch.model.drive import Curve, Knots, Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Bath
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Gibbs, Process, Product, Stationary
from hpcstoch.model.quantities import ENERGY, MAGNETIZATION, AllIn, SiteChanges, Threshold
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.observables import kinds as o
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Formula, Source, Value
from hpcstoch.observables.kinds.drives import Gradient
from hpcstoch.observables.observable import Kind
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import solve
from tests.builders import chain, integral, quench, square
from tests.kmc.processes import PROCESSES, SINE, TANH, TAU, contact, exclusion
from tests.kmc.test_observables import compare

UP, WORK, HEAT, ENTROPY = o.Pin(1, 1), o.Work(), o.Count("heat"), o.Count("entropy")
EVEN, FULL = Product(np.array([[0.5, 0.5]])), Product(np.array([[0.0, 1.0]]))


def in_bath(process, parameter, is_temperature=False, start=EVEN):
    return Process(process.lattice, replace(process.model, beta=Bath(parameter, is_temperature)), start)


RING = quench(chain(4, periodic=True), 0.6, (0.0, 0.5), TAU)
BATHS = {
    "driven": in_bath(RING, Parameter.driven(0.7, 0.4, SINE), start=Gibbs()),
    "by site": in_bath(PROCESSES["metropolis"], Parameter.constant([0.2, 0.2, 0.9, 0.9, 0.5, 0.1])),
    "glass": in_bath(PROCESSES["glass"], Parameter.ramp([3.0, 2.0, 1.0, 2.0, 3.0], 0.8, TANH), True),
    "cooled to zero": in_bath(quench(chain(5), 0.3, 0.0, TAU), Parameter.ramp(1.0, 0.0, Curve.linear(1.0)), True),
    "rules": in_bath(PROCESSES["everything"], Parameter.ramp(0.3, 0.8, TANH), start=Gibbs(0.5)),
}


@pytest.mark.parametrize("name", BATHS)
def test_heat_and_energy_in_a_bath(name):
    wanted = [o.Mean(ENERGY), o.Mean(ENERGY, UP), o.Mean(HEAT), o.Cumulant(HEAT, 2), o.Mean(o.Count("heat", (0, 2)))]
    wanted += [o.Mean(o.Count("activity", (1,))), o.Profile()]
    if name in ("driven", "by site", "glass"):
        wanted += [o.Cumulant(ENTROPY, 2), o.Mean(o.Count("entropy", (0,)))]
    if name in ("driven", "rules"):
        wanted += [o.Exponential(o.Work(reduced=True), 0.3)]
    compare(BATHS[name], wanted, 20_000)


def test_the_entropy_of_rules():
    process = exclusion(chain(4, periodic=True), Parameter.driven(1.5, 1.0, SINE))
    compare(process, [o.Mean(ENTROPY), o.Exponential(ENTROPY, 0.3), o.Mean(o.Count("entropy", (2,)))], 20_000)


def test_cumulants_keep_their_digits_far_from_zero():
    """The mean of this integral is 10⁴ standard deviations."""
    offset = integral(Places(1), np.array([3000.0, 3001.0]))
    wanted = [o.Cumulant(offset, order, s) for order in (1, 2, 3, 4) for s in (0.0, 0.2)]
    compare(quench(chain(1), bias=(0.0, 1.0), tau=TAU), [*wanted, o.Cumulant(offset, 3, 0.2, o.Pin(0, 1))], 50_000)


@pytest.mark.parametrize("process", [RING, PROCESSES["potts"], PROCESSES["everything"], contact(4, 0.7)])
def test_two_times_and_survival(process):
    events = [
        SiteChanges(-1),
        SiteChanges(1),
        o.Pin(2, 0),
        AllIn(0),
        Threshold(MAGNETIZATION, 3.0, True),
        Threshold(MAGNETIZATION, 1.0, False),
    ]
    events = events[:4] + events[5:] if process.start == FULL else events
    wanted = [o.Autocorrelation(0.3), o.Autocorrelation(0.6, 1), *map(o.Survival, events)]
    compare(process, wanted, 20_000)


def test_distributions_of_counts_and_of_m():
    current = o.Count("current")
    wanted = [o.Distribution("mass", 0.0, (-1.0, 0.0, 2.0), quantity=current)]
    wanted += [o.Distribution("above", 0.0, (1.0, 2.0), quantity=x) for x in (current, MAGNETIZATION)]
    compare(PROCESSES["exclusion"], wanted, 20_000, (TAU,))
    automatic = {"p": o.Distribution("mass", 0.0, points=201, quantity=MAGNETIZATION)}
    rows = solve(Problem(RING, (TAU,), automatic), Kmc(4000))
    assert [row.at for row in rows] == [-4, -2, 0, 2, 4] and sum(row.value for row in rows) == pytest.approx(1)


def test_passage_times():
    compare(contact(4, 1.0), [o.PassageTime(AllIn(0)), o.PassageTime(o.Pin(1, 0))], 3000)
    compare(quench(chain(3), 0.5, -0.2), [o.PassageTime(Threshold(MAGNETIZATION, 3.0, True))], 3000)
    (never,) = solve(
        Problem(contact(3, 1.0), (0.0,), {"T": o.PassageTime(Threshold(MAGNETIZATION, 4.0, True))}), Kmc(100)
    )
    assert never.value is None and not never.reliable and "infinite" in never.note


def test_stationary_starts():
    baths = in_bath(quench(chain(4), 0.5, 0.1), Parameter.constant([0.2, 0.2, 1.0, 1.0]), start=Stationary(FULL))
    compare(baths, [o.Mean(ENTROPY), o.Correlation(), o.Mean(MAGNETIZATION)], 10_000)
    ring = exclusion(chain(4, periodic=True), Parameter.constant(1.0))
    origin = Stationary(Product(np.eye(2)[[1, 1, 0, 0]]))
    compare(replace(ring, start=origin), [o.Profile(), o.Mean(o.Count("current"))], 10_000)


def test_a_burn_in_leaves_no_path_short_of_absorption():
    frozen = in_bath(quench(chain(6), 1.0, 0.0), Parameter.constant(0.0), True, Stationary(EVEN))
    assert solve(Problem(frozen, (0.0,), {"E": o.Mean(ENERGY)}), Kmc(10_000))[0].value == -5


def test_a_long_lived_epidemic_is_not_taken_for_the_steady_state():
    process = replace(contact(30, 4.0), start=Stationary(FULL))
    (row,) = solve(Problem(process, (0.0,), {"M": o.Mean(MAGNETIZATION)}), Kmc(100, equilibration=256))
    assert not row.reliable and "steady state" in row.note


def knots_of(values, name):
    times = np.linspace(0, TAU, len(values))
    curve = replace(Curve.table(times, values, TAU), name=name)
    return Knots(curve, tuple(Curve.table(times, unit, TAU) for unit in np.eye(len(values))))


@pytest.mark.parametrize("case", ["glauber", "metropolis", "rules"])
def test_gradients(case):
    first, second = knots_of([0.2, 0.9, 0.5], "first"), knots_of([1.5, 1.0, 2.0], "second")
    one, other = (Parameter.driven(0.0, 1.0, knots.curve) for knots in (first, second))
    if case == "rules":
        process, knots = exclusion(chain(4, periodic=True), other), (second,)
        wanted = [o.Mean(o.Count("current")), o.Exponential(ENTROPY, 0.3), o.Survival(SiteChanges(0))]
    else:
        model, knots = quench(chain(3), 0.4, dynamics=case).model, (first, second)
        model = replace(model, energy=LocalSum((model.energy.terms[0], replace(model.energy.terms[1], strength=one))))
        process = in_bath(Process(chain(3), model, Gibbs()), other, case == "glauber", Gibbs())
        wanted = [o.Mean(WORK), o.Exponential(o.Work(reduced=True), 0.3), o.Probability(UP), o.Mean(ENTROPY)]
        wanted += [o.Cumulant(WORK, 2), o.Mean(HEAT, UP)]
    at = tuple(range(3 * len(knots)))
    compare(process, [Gradient(of, knots, at, TAU, rough=True) for of in wanted], 100_000, (TAU,))


class _Connected(Formula):
    """Σ over edges of ⟨z z′⟩ − ⟨z⟩⟨z′⟩ on a chain, which is not linear and mixes places."""

    sources = (Source(PathWeight(), Probe(marginals=True)),)

    def __call__(self, readings: Sequence) -> Value:
        z = np.array([-1.0, 1.0])
        means, pairs = readings[0].sites @ z, readings[0].edges @ z @ z
        return Value((pairs - means[:, 1:] * means[:, :-1]).sum(axis=1, keepdims=True), np.full(1, 1e-9))


@dataclass(frozen=True, eq=False)
class Connected(Kind):
    def formula(self, process):
        return _Connected()


def test_an_observable_that_the_sampler_has_never_heard_of():
    compare(quench(chain(4), 0.5, (0.3, 0.8), TAU), [Connected()], 20_000)


def test_exact_free_energies_need_no_paths():
    reversal = quench(square(40, 40), 0.3, (-0.5, 0.5), tau=1.0)
    middle, end = solve(Problem(reversal, (0.5, 1.0), {"F": o.FreeEnergyChange()}), Kmc(40))
    assert not middle.reliable and (end.value, end.error, end.reliable) == (0.0, 0.0, True)
    (row,) = solve(Problem(quench(chain(300), 0.0, tau=0.1), (0.1,), {"F": o.FreeEnergyChange()}), Kmc(40))
    assert row.reliable and row.value == pytest.approx(-300 * np.log(np.cosh(1)), abs=1e-9)
