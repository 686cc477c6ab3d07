"""Baths, counts, cumulants, events, two times, steady starts and gradients, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.exact.enumeration import evolve, gradient
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.model.drive import Curve, Knots, Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.local_sum import Term
from hpcstoch.model.model import Bath
from hpcstoch.model.process import Gibbs, Process, Product, Stationary
from hpcstoch.model.quantities import ENERGY, MAGNETIZATION, AllIn, Count, Pin, SiteChanges, Threshold, Work
from hpcstoch.model.rule import Rule
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import complete
from tests.builders import chain, integral, model_of, quench
from tests.enumeration import Enumeration
from tests.exact.test_evolve import JUMPY, three_states

LINE = Curve.linear(1.0)
HALF = Product(np.array([[0.5, 0.5]]))
PROBES = (Probe(), Probe(-1.5, (Pin(0, 1),), of=MAGNETIZATION))
HEAT, ENTROPY = Count("heat"), Count("entropy")


def bathed(parameter, is_temperature=False, start=None, size=4, **settings):
    process = quench(chain(size), start=start, **{"bias": (-0.4, 0.7), "curve": LINE} | settings)
    return replace(process, model=replace(process.model, beta=Bath(parameter, is_temperature)))


def exchange(curve=LINE, start=HALF):
    """Reversible hops and reservoirs with an energy, one rate being driven."""
    jumps = (
        Rule("right", Places(2), (1, 0), (0, 1), Parameter.driven([1.0, 0.5, 2.0], 0.4, curve)),
        Rule("left", Places(2), (0, 1), (1, 0), Parameter.constant(0.6)),
        Rule("in", Places(1, (0, -1)), (0,), (1,), Parameter.constant([0.9, 0.2])),
        Rule("out", Places(1, (0, -1)), (1,), (0,), Parameter.constant([0.3, 1.1])),
    )
    energy = (Term.of(np.array([[0.0, 0.2], [-0.3, 1.0]]), Parameter.ramp(1.0, 0.5, curve)),)
    return Process(chain(4), model_of((0, 1), (0.0, 1.0), jumps, None, energy), start)


COOLED = bathed(Parameter.ramp(0.3, 1.2, JUMPY))
TWO_BATHS = bathed(Parameter.constant([0.2, 0.2, 1.0, 1.0]), start=Stationary(HALF))
CASES = {
    "reduced work": (COOLED, PathWeight(Work(reduced=True), 0.5, 4)),
    "driven temperature": (bathed(Parameter.ramp(2.0, 0.7, LINE), True), PathWeight(Work(reduced=True), 1 + 1j)),
    "work with jumps": (quench(chain(4), curve=JUMPY), PathWeight(Work(), 0.0, 4)),
    "heat while cooling": (COOLED, PathWeight(HEAT, -0.3, 3)),
    "entropy of two baths": (TWO_BATHS, PathWeight(ENTROPY, 0.0, 4)),
    "heat of one bath": (TWO_BATHS, PathWeight(Count("heat", (0, 1)), 0.2 + 0.5j)),
    "zero temperature": (bathed(Parameter.constant(0.0), True, HALF), PathWeight(HEAT, 0.2, 2)),
    "ground states": (bathed(Parameter.ramp(0.0, 2.0, LINE), True, bias=0.0), PathWeight(Count("activity"), 0.0, 2)),
    "entropy of rules": (exchange(), PathWeight(Count("entropy", (1,)), 0.4, 2)),
    "heat of rules": (exchange(start=Stationary(HALF)), PathWeight(HEAT, 0.4, 2)),
    "steady with traps": (
        replace(three_states(chain(3)), start=Stationary(Product(np.full((1, 3), 1 / 3)))),
        PathWeight(),
    ),
    "integral": (three_states(chain(3)), PathWeight(integral(Places(1), np.array([0.0, 1.0, -2.0])), 0.3, 4)),
    "until a state": (COOLED, PathWeight(HEAT, 0.1, 2, until=Pin(2, 0))),
    "until a jump": (three_states(chain(3, True)), PathWeight(until=SiteChanges(1))),
    "until all": (exchange(), PathWeight(until=AllIn(0))),
    "until a threshold": (COOLED, PathWeight(Work(), 0.5j, until=Threshold(MAGNETIZATION, -2.0, at_least=False))),
    "two times": (COOLED, PathWeight(inserted=((0.7, Pin(1, 0)),))),
}


@pytest.mark.parametrize("case", CASES)
def test_sums_and_cumulants_match_enumeration(case):
    process, tilt = CASES[case]
    evolution = Evolution(
        process, tilt, (0.4, 1.6), PROBES + (() if tilt.order else (Probe(0.2 + 0.7j, of=MAGNETIZATION),))
    )
    found, reference = complete(ExactEvolution(evolution)), Enumeration(process)
    wrong = np.abs(np.exp(found["log_sum"] - reference.log_sums(evolution)) - 1)
    assert (wrong < found["log_error"] + 1e-10).all() and found["log_error"].max() < 1e-7
    if tilt.order:
        truth = reference.cumulants(evolution)
        size = 1 + np.abs(truth).max(axis=2, keepdims=True)
        assert (np.abs(found["cumulants"] - truth) < found["cumulant_error"] + 1e-10 * size).all()
        assert (found["cumulant_error"] < 1e-6 * size).all()


def test_the_energy_is_that_of_the_moment():
    found = complete(ExactEvolution(Evolution(COOLED, PathWeight(), (0.4, 0.7), (Probe(moments=2, of=ENERGY),))))
    reference = Enumeration(COOLED)
    truth = [q @ reference.energy(t) for t, q in zip((0.4, 0.7), reference.evolve((0.4, 0.7)), strict=True)]
    np.testing.assert_allclose(found["mean"][:, 0], truth, atol=1e-10)


def test_an_event_at_the_start_leaves_nothing():
    process = quench(chain(3), start=Product(np.array([[1.0, 0.0]])))
    found = complete(ExactEvolution(Evolution(process, PathWeight(Work(), 0.0, 2, AllIn(0)), (0.0, 1.0), PROBES)))
    assert np.isneginf(found["log_sum"].real).all() and not found["cumulants"].any()


def test_slices_do_not_change_cumulants(monkeypatch):
    unit = ExactEvolution(Evolution(*CASES["heat while cooling"], (0.4, 2.0), PROBES))
    whole = complete(unit)
    monkeypatch.setattr(evolve, "SLICE_SECONDS", -1.0)
    np.testing.assert_equal(complete(unit), whole)


TIMES, VALUES = [0.0, 0.0, 0.5, 1.0, 1.0], np.array([0.1, 0.45, 0.3, 0.8, 1.0])


def drive(values):
    return Curve.table(TIMES, values, 1.0)


GRADIENTS = {
    "work": (lambda c: quench(chain(4), bias=(-1.0, 1.0), curve=c), PathWeight(Work(), 1.5)),
    "metropolis": (lambda c: quench(chain(3), 0.2, (-1.0, 1.0), curve=c, dynamics="metropolis"), PathWeight(HEAT, 0.5)),
    "other start": (
        lambda c: quench(chain(3), (1.0, 0.2), 0.3, curve=c, start=Gibbs(0.4)),
        PathWeight(until=Pin(1, 0)),
    ),
    "beta": (lambda c: bathed(Parameter.ramp(0.3, 1.2, c), curve=c), PathWeight(Work(reduced=True), 0.5)),
    "temperature": (lambda c: bathed(Parameter.ramp(2.0, 0.8, c), True), PathWeight(Work(reduced=True), -0.4)),
    "entropy": (lambda c: bathed(Parameter.ramp([2.0, 1, 1, 1], 0.8, c), True, HALF), PathWeight(ENTROPY, 0.3)),
    "frozen": (lambda c: bathed(Parameter.constant(0.0), True, HALF, coupling=0.1, curve=c), PathWeight(Work(), 0.5)),
    "rates": (lambda c: exchange(c, Stationary(HALF)), PathWeight(ENTROPY, 0.3, until=SiteChanges(3))),
}


@pytest.mark.parametrize("case", GRADIENTS)
def test_gradients_match_differences(case):
    build, tilt = GRADIENTS[case]
    knots = Knots(drive(VALUES), tuple(map(drive, np.eye(len(VALUES)))))
    found = complete(ExactEvolution(Evolution(build(knots.curve), replace(tilt, knots=(knots,)), (1.3,), PROBES)))

    def logs(values):
        return complete(ExactEvolution(Evolution(build(drive(values)), tilt, (1.3,), PROBES)))["log_sum"][0].real

    differences = [(logs(VALUES + step) - logs(VALUES - step)) / 2e-5 for step in 1e-5 * np.eye(len(VALUES))]
    np.testing.assert_allclose(found["gradient"][0], np.transpose(differences), atol=3e-7)
    assert (np.abs(found["log_sum"][0] - logs(VALUES)) < found["log_error"][0] + 1e-10).all()
    assert found["gradient_error"].max() < 1e-7


def test_a_gradient_is_the_same_when_its_states_are_not_all_kept(monkeypatch):
    knots = Knots(drive(VALUES), tuple(map(drive, np.eye(len(VALUES)))))
    unit = ExactEvolution(
        Evolution(GRADIENTS["work"][0](knots.curve), PathWeight(Work(), 1.0, knots=(knots,)), (1.0,), PROBES)
    )
    whole = complete(unit)
    monkeypatch.setattr(gradient, "KEPT_BYTES", 4000)
    np.testing.assert_allclose(complete(unit)["gradient"], whole["gradient"], atol=1e-9)
