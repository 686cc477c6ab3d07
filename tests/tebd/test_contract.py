"""One evolution gives every kind of sum: against dense matrices, and gradients against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.model.drive import Curve, Knots, Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.library.spins import ising
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process, Product, Stationary
from hpcstoch.model.quantities import ENERGY, MAGNETIZATION, AllIn, Count, Pin, SiteChanges, Threshold, Work
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import Rule
from hpcstoch.observables import kinds
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import Excess, PathWeight
from hpcstoch.planning.protocol import complete
from hpcstoch.tensor.tebd import gradient
from hpcstoch.tensor.tebd.extrapolation import extrapolate
from hpcstoch.tensor.tebd.frame import REVERSED, Frame
from hpcstoch.tensor.tebd.grid import coarse_grid, fixed_grid
from hpcstoch.tensor.tebd.kept import KEPT
from hpcstoch.tensor.tebd.solver import Tebd
from hpcstoch.tensor.tebd.supernodes import SupernodeEvolution
from hpcstoch.tensor.tebd.unit import TebdEvolution
from tests.builders import chain, integral, model_of, quench
from tests.enumeration import Enumeration
from tests.exact.test_contract import CASES as EXACT_CASES
from tests.exact.test_contract import COOLED, HALF, HEAT, PROBES, TWO_BATHS, VALUES, bathed, drive, exchange
from tests.exact.test_contract import GRADIENTS as EXACT_GRADIENTS
from tests.judge import assert_matches_exact

LEVELS = (2, 3, 4, 6, 8)
REFUSED = ("until all", "until a threshold", "ground states")  # by tebd, or by the job reader


def contact(curve):
    """The empty lattice absorbs."""
    spread = Parameter.ramp(1.0, 2.0, curve)
    jumps = [Rule("spread", Places(2), pair, (1, 1), spread) for pair in ((0, 1), (1, 0))]
    jumps.append(Rule("heal", Places(1), (1,), (0,), Parameter.constant(1.0)))
    return Process(chain(4), model_of((0, 1), (0.0, 1.0), tuple(jumps)), HALF)


CASES = {name: case for name, case in EXACT_CASES.items() if name not in REFUSED} | {
    "until extinct": (contact(Curve.linear(1.0)), PathWeight(Count("activity"), 0.2, 2, AllIn(0))),
    "mean work": (COOLED, PathWeight(Work(), 0.0, 1)),
    "mean heat": (exchange(), PathWeight(HEAT, 0.0, 1)),
    "time spent": (COOLED, PathWeight(integral(Places(2), np.eye(2)), 0.0, 3)),
    "complex integral": (exchange(), PathWeight(integral(Places(1, (1,)), np.array([0.0, 1.0])), 0.3 + 2j)),
    "frozen and driven": (bathed(Parameter.constant(0.0), True, HALF, coupling=0.1), PathWeight(Work(), 0.5, 2)),
    "since the start": (COOLED, PathWeight(Work(), 0.5, inserted=((0.0, Pin(1, 0)),))),
    "steady in equilibrium": (quench(chain(4), tau=1.0, start=Stationary(HALF)), PathWeight(Work(), 0.0, 2)),
}


def unit_of(evolution, grid, chi=8, supernodes=False):
    if supernodes:
        return SupernodeEvolution(evolution, grid, chi)
    return TebdEvolution(
        evolution, grid, chi, Frame(replace(evolution.tilt, s=evolution.tilt.s.real, knots=()), Probe())
    )


def in_slices(unit, steps):
    done = unit.take(steps, None)
    assert not done.finished
    while not done.finished:
        KEPT.clear()
        done = unit.take(steps, done.arrays)
    return done.arrays


def extrapolated(evolution, **settings):
    process, times = evolution.process, evolution.times
    grid = coarse_grid(process, evolution.tilt, times, True)
    runs = [complete(unit_of(evolution, grid.refined(level), **settings)) for level in LEVELS]
    for run in runs:
        run["sum"] = np.exp(run.pop("log_sum"))
    return {name: extrapolate(LEVELS, [run[name] for run in runs]) for name in runs[0]}


@pytest.mark.parametrize("case", CASES)
def test_sums_and_cumulants_match_enumeration(case):
    process, tilt = CASES[case]
    evolution = Evolution(
        process, tilt, (0.4, 1.6), PROBES + (() if tilt.order else (Probe(0.2 + 0.7j, of=MAGNETIZATION),))
    )
    found, reference = extrapolated(evolution, chi=9), Enumeration(process)
    np.testing.assert_allclose(found["sum"], np.exp(reference.log_sums(evolution)), rtol=1e-6)
    assert np.abs(found["log_error"]).max() < 1e-9
    if tilt.order:
        truth = reference.cumulants(evolution)
        np.testing.assert_allclose(found["cumulants"], truth, rtol=1e-6, atol=1e-6)
        if not tilt.s:  # the plain probe alone has its highest order tallied
            alone = extrapolated(replace(evolution, probes=PROBES[:1]))
            np.testing.assert_allclose(alone["cumulants"], truth[:, :1], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("case", ["reduced work", "time spent", "mean heat"])
def test_supernodes_give_the_same_sums(case):
    process, tilt = CASES[case]
    evolution = Evolution(process, PathWeight(tilt.quantity, 0.4), (0.0, 0.7, 1.6), PROBES)
    truth = np.exp(Enumeration(process).log_sums(evolution))
    np.testing.assert_allclose(extrapolated(evolution, supernodes=True)["sum"], truth, rtol=1e-6, atol=1e-14)


def test_the_energy_is_that_of_the_moment():
    found = extrapolated(Evolution(COOLED, PathWeight(), (0.4, 0.7), (Probe(moments=2, of=ENERGY),)))
    reference = Enumeration(COOLED)
    truth = [q @ reference.energy(t) for t, q in zip((0.4, 0.7), reference.evolve((0.4, 0.7)), strict=True)]
    np.testing.assert_allclose(found["mean"][:, 0], truth, atol=1e-7)


def test_an_event_at_the_start_leaves_nothing():
    process = replace(contact(Curve.linear(1.0)), start=Product(np.array([[1.0, 0.0]])))
    for until in (AllIn(0), Pin(2, 0)):
        assert not extrapolated(Evolution(process, PathWeight(until=until), (0.0, 1.0), PROBES))["sum"].any()


def test_derivatives_may_need_a_higher_rank_than_the_distribution():
    """Free of any drive, the Gibbs state stays as it is, and in its frame is a product. Its derivatives are not."""
    evolution = Evolution(quench(chain(7), 0.6, 0.2), PathWeight(Count("activity"), 0.0, 3), (1.0,), PROBES)
    truth = Enumeration(evolution.process).cumulants(evolution)
    np.testing.assert_allclose(extrapolated(evolution, chi=16)["cumulants"], truth, rtol=1e-6)


def test_a_start_that_cannot_be_seen_to_settle_has_no_small_error():
    """All spins are down, against the field, and the first flip takes a time e^40."""
    model = ising(Parameter.constant(1.0), Parameter.constant(0.2))
    cold = bathed(Parameter.constant([25.0, 25.0, 26.0]), size=3).model.beta
    process = Process(chain(3), replace(model, beta=cold), Stationary(Product(np.array([[1.0, 0.0]]))))
    found = complete(unit_of(Evolution(process, PathWeight(), (0.0,), PROBES[:1]), fixed_grid(process, (0.0,), 2.0)))
    assert found["log_error"].min() > 1


def with_knots(tilt):
    return replace(tilt, knots=(Knots(drive(VALUES), tuple(map(drive, np.eye(len(VALUES))))),))


GRADIENTS = {name: case for name, case in EXACT_GRADIENTS.items() if name not in ("frozen", "rates")} | {
    "rates": (exchange, PathWeight(Count("entropy"), 0.3, until=SiteChanges(3))),
    "extinction": (contact, PathWeight(until=AllIn(0))),
    "ring": (lambda c: quench(chain(6, True), (0.2, np.linspace(0, 1, 6)), 0.3, curve=c), PathWeight(Work(), -0.5)),
}


@pytest.mark.parametrize("case", GRADIENTS)
def test_gradients_are_those_of_the_very_steps(case):
    build, tilt = GRADIENTS[case]
    grid = fixed_grid(build(drive(VALUES)), (1.3,), 0.2)

    def run(values, tilt):
        return complete(unit_of(Evolution(build(drive(values)), tilt, (1.3,), PROBES), grid))

    steps = 1e-5 * np.eye(len(VALUES))
    differences = [(run(VALUES + h, tilt)["log_sum"] - run(VALUES - h, tilt)["log_sum"]).real / 2e-5 for h in steps]
    np.testing.assert_allclose(run(VALUES, with_knots(tilt))["gradient"], np.stack(differences, -1), atol=3e-7)


SLICED = {
    "gradient": (quench(chain(9), curve=drive(VALUES)), with_knots(PathWeight(Work(), 1.5)), PROBES),
    "tally": (COOLED, PathWeight(HEAT, 0.0, 2), PROBES[:1]),
    "prelude": (TWO_BATHS, PathWeight(HEAT, 0.3, 2), PROBES),
    "two times": (COOLED, PathWeight(inserted=((0.33, Pin(1, 0)),)), PROBES),
}


@pytest.mark.parametrize("case", SLICED)
def test_slices_and_a_short_tape_change_nothing(case, monkeypatch):
    process, tilt, probes = SLICED[case]
    unit = unit_of(Evolution(process, tilt, (1.3,), probes), fixed_grid(process, (1.3,), 0.07, tilt), chi=5)
    whole = complete(unit)
    KEPT.clear()
    monkeypatch.setattr(gradient, "TAPE_BYTES", 0)
    for name, array in in_slices(unit, 7).items():
        np.testing.assert_allclose(array, whole[name], rtol=1e-12, atol=1e-12)


def test_cuts_of_an_untilted_evolution_keep_local_probabilities():
    """The same steps at the full rank of 64 cut nothing."""
    process = quench(chain(12), tau=5.0)
    evolution = Evolution(process, PathWeight(), (5.0,), (Probe(marginals=True),))
    cut, whole = (complete(unit_of(evolution, fixed_grid(process, (5.0,), 0.5), chi)) for chi in (12, 64))
    assert abs(cut["log_sum"]).max() < 1e-12
    np.testing.assert_allclose(cut["edges.0"], whole["edges.0"], atol=1e-8)


def test_a_settled_start_is_shared_and_changes_no_bit():
    evolution = Evolution(TWO_BATHS, PathWeight(HEAT, 0.3), (1.0,), PROBES)
    unit = unit_of(evolution, fixed_grid(TWO_BATHS, (1.0,), 0.25))
    KEPT.clear()
    alone = complete(unit)
    KEPT.clear()
    complete(replace(unit, evolution=replace(evolution, tilt=PathWeight(Work(), 1.0))))
    np.testing.assert_equal(complete(unit), alone)


@pytest.mark.parametrize(
    ("process", "until", "cause"),
    [
        (COOLED, Threshold(MAGNETIZATION, 0.0, at_least=True), "too wide"),
        (COOLED, AllIn(0), "absorbing"),
        (replace(contact(Curve.linear(1.0)), start=Stationary(HALF)), Pin(0, 1), "absorbed"),
    ],
)
def test_what_cannot_be_followed_is_refused(process, until, cause):
    with pytest.raises(InputError, match=cause):
        Tebd().check(Problem(process, (1.0,), {"S": kinds.Survival(until)}))


def test_a_ground_state_absorbs_at_zero_temperature():
    frozen = bathed(Parameter.constant(0.0), True, HALF, bias=0.0)
    assert_matches_exact(Problem(frozen, (2.0,), {"S": kinds.Survival(AllIn(1))}), Tebd(tolerance=1e-6))


REVERSIBLE = [
    name
    for name, (process, tilt) in CASES.items()
    if not (any(isinstance(factor, Excess) for _, factor in tilt.inserted))
]


@pytest.mark.parametrize("case", REVERSIBLE)
def test_an_evolution_backwards_takes_the_same_steps_slice_by_slice(case):
    process, tilt = CASES[case]
    evolution = Evolution(process, tilt, (1.3,), (Probe(0.4, (Pin(1, 0),), of=MAGNETIZATION),))
    forward = unit_of(evolution, coarse_grid(process, tilt, (1.3,), True).refined(2))
    expected = complete(forward)
    backward = replace(forward, frame=replace(forward.frame, origin=REVERSED))
    found = complete(backward) if isinstance(process.start, Stationary) else in_slices(backward, 3)
    np.testing.assert_allclose(np.exp(found["log_sum"]), np.exp(expected["log_sum"]), rtol=1e-9)
    np.testing.assert_allclose(found.get("cumulants", 0), expected.get("cumulants", 0), rtol=1e-7, atol=1e-9)
