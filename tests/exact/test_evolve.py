import numpy as np
import pytest
from scipy.special import logsumexp

from hpcstoch.exact.enumeration import evolve
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.spaces.reach import reach_of
from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.local_sum import Term
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.model.quantities import MAGNETIZATION, Count, Pin, Work
from hpcstoch.model.rule import Rule
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import complete
from tests.builders import chain, integral, model_of, quench, square
from tests.enumeration import Enumeration

PROBES = (Probe(), Probe(3.0, of=MAGNETIZATION), Probe(-3.0, (Pin(0, 1),), of=MAGNETIZATION))
JUMPY = Curve.table([0, 0, 0.4, 0.4, 1, 1], [0, 0.3, 0.5, 0.9, 0.6, 1], 1.0)
GRAPH = Lattice.graph(5, np.array([[0, 1], [4, 0], [1, 2], [3, 1], [2, 4]]))


def three_states(lattice):
    """Thermal moves beside driven jumps on one, two and three sites."""
    rng, wave = np.random.default_rng(1), Curve.sine(0.9, 0.3, 1.0)
    jumps = (
        Rule("in", Places(1, (-1,)), (0,), (2,), Parameter.ramp(0.0, 2.0, Curve.linear(1.0)), (("net", 1.0),)),
        Rule("hop", Places(2), (2, 0), (0, 2), Parameter.driven(1 + rng.random(lattice.count(2)), 0.7, wave)),
        Rule("merge", Places(3), (1, 0, 1), (0, 2, 0), Parameter.constant(0.8), (("net", -2.0),)),
    )
    energy = (Term.of(rng.normal(size=(3, 3)), Parameter.ramp(0.5, -1.0, JUMPY)),)
    model = model_of((0, 1, 2), (0.0, 1.0, 2.0), jumps, (0.5, "glauber"), energy, counts=("net",))
    return Process(lattice, model, Product(np.array([[0.7, 0.3, 0.0]])))


CASES = {
    "one spin": (quench(chain(1), tau=1.0), PathWeight(Work(), 2.0)),
    "cold reversal": (quench(chain(6), 3.0, (1.0, -1.0), tau=1.0), PathWeight(Work(), 5.0)),
    "negative k": (quench(chain(5, True), (3.0, -1.0), 0.2, tau=1.0), PathWeight(Work(), -3.0)),
    "kinks": (
        quench(GRAPH, np.linspace(-1, 1, 5), (-1.0, 2.0), tau=1.0, dynamics="metropolis"),
        PathWeight(Work(), 2.0),
    ),
    "jumps": (
        quench(square(2, 3, False), (1.0, 0.5), (0.0, 2.0), curve=JUMPY, start=Gibbs(2.0)),
        PathWeight(Work(), 3.0),
    ),
    "sharp start": (
        quench(chain(7), tau=1.0, start=Product(np.array([[1.0, 0.0]]))),
        PathWeight(Count("activity"), 0.7),
    ),
    "complex work": (quench(chain(5), curve=JUMPY), PathWeight(Work(), 1 + 2j)),
    "complex count": (three_states(chain(3, True)), PathWeight(Count("net"), -0.4 + 1j)),
    "integral": (three_states(chain(4)), PathWeight(integral(Places(2), np.arange(9.0).reshape(3, 3) / 5), 0.5 - 0.6j)),
}


@pytest.mark.parametrize("case", CASES)
def test_sums_match_enumeration(case):
    process, tilt = CASES[case]
    evolution = Evolution(process, tilt, (0.4, 1.0, 2.5), PROBES)
    found = complete(ExactEvolution(evolution))
    wrong = np.abs(np.exp(found["log_sum"] - Enumeration(process).log_sums(evolution)) - 1)
    assert (wrong < found["log_error"] + 1e-10).all()
    assert found["log_error"].max() < (1e-7 if np.iscomplex(tilt.s) else 2e-9)


def test_moments_and_marginals():
    process, probe = three_states(chain(3, True)), Probe(0.3, (Pin(1, 2),), moments=2, marginals=True, of=MAGNETIZATION)
    found = complete(ExactEvolution(Evolution(process, PathWeight(Work(), 0.5), (0.0, 0.3), (probe,))))
    reference = Enumeration(process)
    weights = reference.evolve((0.3,), Work(), 0.5)[0] * reference.weights(probe.a, probe.pins)
    weights /= weights.sum()
    mean = weights @ reference.magnetization
    assert found["log_sum"][0, 0] == -np.inf and not found["sites.0"][0].any()
    assert found["mean"][1, 0] == pytest.approx(mean, abs=1e-10)
    assert found["variance"][1, 0] == pytest.approx(weights @ (reference.magnetization - mean) ** 2, abs=1e-10)
    joint = weights.reshape(3, 3, 3)
    np.testing.assert_allclose(found["sites.0"][1, 2], joint.sum(axis=(0, 1)), atol=1e-10)
    np.testing.assert_allclose(found["edges.0"][1, 2], joint.sum(axis=1).T, atol=1e-10)


@pytest.mark.parametrize(("beta", "within"), [(1.0, 1e-11), (25.0, 1e-8)])
def test_jarzynski_holds_where_the_weight_starts_far_out_of_sight(beta, within):
    process = quench(chain(10), 1.0, (1.0, -1.2), tau=1.0, beta=beta)
    found = complete(ExactEvolution(Evolution(process, PathWeight(Work(), beta), (1.0,), (Probe(),))))
    reference = Enumeration(process)
    expected = logsumexp(-beta * reference.energy(1.0)) - logsumexp(-beta * reference.energy(0.0))
    assert abs(found["log_sum"][0, 0] - expected) < min(within, found["log_error"][0, 0])


def test_weight_lost_below_the_range_of_doubles_shows_in_the_error():
    process = quench(chain(4), 0.0, (1.0, -1.0), curve=Curve.table([0, 0], [0, 1], 1.0), beta=200.0)
    found = complete(ExactEvolution(Evolution(process, PathWeight(Work(), 200.0), (0.0,), (Probe(),))))
    assert abs(found["log_sum"][0, 0]) <= found["log_error"][0, 0]


def test_a_very_long_time_is_skipped_to():
    process, activity = quench(chain(4), bias=0.3), Count("activity")
    found = complete(ExactEvolution(Evolution(process, PathWeight(activity, -0.5), (1e3, 1e9), (Probe(),))))
    growth = np.diff(found["log_sum"][:, 0].real) / (1e9 - 1e3)
    assert growth == pytest.approx(Enumeration(process).long_time(activity, -0.5)[0], abs=1e-12)


def test_slices_do_not_change_the_result(monkeypatch):
    unit = ExactEvolution(Evolution(*CASES["complex count"], (0.4, 2.0), PROBES))
    whole = complete(unit)
    monkeypatch.setattr(evolve, "SLICE_SECONDS", -1.0)
    np.testing.assert_equal(complete(unit), whole)


def test_refusal():
    def refusal(process):
        return reach_of(process).refusal()

    assert refusal(quench(chain(24))) is None
    assert "2^40 configurations" in refusal(quench(chain(40)))
    assert refusal(quench(square(10**6, 10**6))) and refusal(quench(Lattice.infinite_chain()))
