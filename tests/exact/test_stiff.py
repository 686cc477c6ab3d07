"""Long times and stiff rates: squaring and implicit steps, against closed forms and against explicit steps."""

import numpy as np
import pytest
from scipy.integrate import quad

from hpcstoch.exact.enumeration import costs, integrator
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.solver import Exact
from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import MAGNETIZATION, Count, Pin, Work
from hpcstoch.model.rule import Rule
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.kinds import Mean, Probability
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import complete
from tests import long_time_cases as cases
from tests.builders import chain, model_of, quench
from tests.judge import one_row
from tests.long_time_cases import ACTIVITY, constant, fixed

SLOW = Count("slow")
PROBES = (Probe(), Probe(pins=(Pin(0, 2),)))


def stiff(size, up, down, slow, width=2):
    """Fast flips between 0 and 1, and slow jumps from 1 to 2 and on to 0."""
    jumps = (
        Rule("up", Places(1), (0,), (1,), up),
        Rule("down", Places(1), (1,), (0,), constant(down)),
        Rule("slow", Places(width), (1,) * width, (2, 1)[:width], constant(slow), (("slow", 1.0),)),
        Rule("back", Places(1), (2,), (0,), constant(slow)),
    )
    return Process(chain(size), model_of((0, 1, 2), (0.0, 1.0, 2.0), jumps, counts=("slow",)), fixed(0, d=3))


def run(process, tilt, time, probes=PROBES):
    return {key: value[0] for key, value in complete(ExactEvolution(Evolution(process, tilt, (time,), probes))).items()}


def test_rates_nine_decades_apart():
    row = one_row(stiff(4, constant(1e3), 1e3, 1e-6), Probability(Pin(1, 2)), Exact(), 1e6)
    assert row.reliable and row.value == pytest.approx(0.12928278937070886, abs=1e-8) and row.error < 1e-12


def test_cumulants_at_a_long_time():
    process = cases.asep(chain(4), fixed(0), right=1.0, enter_left=1.0, exit_right=1.0)
    found = run(process, PathWeight(Count("entries"), 0.0, 2), 5000.0, (Probe(),))
    np.testing.assert_allclose(found["cumulants"][0], [1667.5470521541952, 417.8153293253854], atol=1e-6, rtol=0)
    assert found["cumulant_error"].max() < 1e-8


@pytest.mark.parametrize("sites", [2, 12])
def test_a_poisson_count_keeps_its_four_cumulants(sites):
    """Free spins flip at the rate ½. Two are squared; twelve come to rest, and the rest of the time is skipped."""
    found = run(quench(chain(sites), 0.0, 0.0), PathWeight(ACTIVITY, 0.0, 4), 1e5, (Probe(),))
    assert (np.abs(found["cumulants"] - 5e4 * sites) <= found["cumulant_error"]).all()
    assert found["cumulant_error"][0, 1] < 1e-7 * 5e4 * sites


def test_a_complex_tilt_in_a_long_series(monkeypatch):
    monkeypatch.setattr(integrator, "_FEW_JUMPS", np.inf)
    found = run(quench(chain(3), 0.0, 0.0), PathWeight(ACTIVITY, -1 + 0.05j), 40.0, (Probe(),))
    assert np.exp(found["log_sum"][0] - 60 * np.expm1(1 - 0.05j)) == pytest.approx(1, abs=1e-11)


def test_a_slow_drive_under_fast_rates():
    """The fast flips follow the drive, so a site leaves them at the rate slow·up/(up + down), to one part in 10¹¹."""
    up = Parameter.ramp(1e5, 3e5, Curve.tanh(1e6))
    found = run(stiff(2, up, 1e5, 1e-6, width=1), PathWeight(until=Pin(0, 2)), 1e6, (Probe(),))
    truth = -quad(lambda t: 1e-6 * up(t)[0] / (up(t)[0] + 1e5), 0, 1e6, epsabs=1e-13)[0]
    assert abs(found["log_sum"][0] - truth) < min(found["log_error"][0], 1e-10) < 1e-6


def test_jarzynski_for_a_very_slow_ramp():
    found = run(quench(chain(3), 0.0, (0.0, 1.0), tau=1e6), PathWeight(Work(), 1.0), 1e6, (Probe(),))
    assert abs(found["log_sum"][0] - 3 * np.log(np.cosh(1))) < found["log_error"][0] < 1e-8


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize(
    "tilt", [PathWeight(ACTIVITY, 0.1, 4), PathWeight(SLOW, 0.3 + 2j), PathWeight(until=Pin(1, 2))]
)
def test_the_stiff_methods_agree_with_explicit_steps(driven, tilt, monkeypatch):
    process = stiff(2, Parameter.ramp(3.0, 9.0, Curve.tanh(15.0)) if driven else constant(3.0), 3.0, 0.05)
    explicit = run(process, tilt, 15.0)
    monkeypatch.setattr(integrator, "_FEW_JUMPS", 10)
    monkeypatch.setattr(costs.Costs, "implicit", lambda *_: 0.0)
    monkeypatch.setattr(costs.Costs, "squaring", lambda *_: 0.0)
    found = run(process, tilt, 15.0)
    assert not np.array_equal(found["log_error"], explicit["log_error"])
    for value, error in (("log_sum", "log_error"), ("cumulants", "cumulant_error"))[: 1 + bool(tilt.order)]:
        assert (np.abs(found[value] - explicit[value]) <= found[error] + explicit[error]).all()
        np.testing.assert_allclose(found[value], explicit[value], rtol=1e-9, atol=1e-10)


def test_a_probability_below_the_range_of_doubles_is_next_to_zero():
    row = one_row(cases.contact(4, 1.0), Probability(Pin(0, 1)), Exact(), 1e7)
    assert row.reliable and row.value < 1e-200 and row.value <= row.error < 1e-100


def test_the_cost_counts_the_rates_and_a_hopeless_job_is_warned_of():
    def problem(rate):
        return Problem(quench(chain(16), tau=100.0, rate=rate), (100.0,), {"M": Mean(MAGNETIZATION)})

    slow, fast = (
        ExactEvolution(Evolution(problem(rate).process, PathWeight(), (100.0,), ())).cost for rate in (1.0, 1e3)
    )
    assert 500 < fast / slow <= 1000
    assert not Exact().warnings(problem(1.0)) and "days" in Exact().warnings(problem(1e6))[0]
