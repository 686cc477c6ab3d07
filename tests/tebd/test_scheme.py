"""The time step, the truncation and the slicing, at fixed settings."""

import numpy as np
import pytest
from scipy.linalg import expm

from hpcstoch.exact.solver import Exact
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.observables import kinds
from hpcstoch.planning.protocol import complete, drive, solve
from hpcstoch.tensor.tebd.exponential import exponentials
from hpcstoch.tensor.tebd.solver import Tebd
from tests.builders import chain, quench
from tests.judge import one_row
from tests.tebd.test_contract import in_slices

EXP_W, EXP_2W = kinds.Exponential(kinds.Work(), 1.0), kinds.Exponential(kinds.Work(), 2.0)


def log_z(size, coupling, bias):
    z = np.array([-1.0, 1.0])
    values, vectors = np.linalg.eigh(np.exp(coupling * np.outer(z, z) + bias * (z[:, None] + z) / 2))
    overlaps = (np.exp(bias * z / 2) @ vectors) ** 2
    return (size - 1) * np.log(values[1]) + np.log(overlaps @ (values / values[1]) ** (size - 1))


@pytest.mark.parametrize("scheme", ["sweep", "supernodes"])
def test_the_error_is_second_order_in_the_step(scheme):
    process = quench(chain(7))
    truth = one_row(process, EXP_2W, Exact()).log_value
    errors = [one_row(process, EXP_2W, Tebd(chi=8, dt=dt, scheme=scheme)).log_value - truth for dt in (0.1, 0.05)]
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.02)


def test_jarzynski_holds_at_any_step_and_past_the_range_of_a_double():
    row = one_row(quench(chain(1500)), EXP_W, Tebd(chi=2, dt=2.5))
    assert row.log_value == pytest.approx(log_z(1500, 1, 1) - log_z(1500, 1, 0), abs=1e-9)
    assert row.value is None and row.log_error is None and row.reliable and "no error was estimated" in row.note


def test_a_tiny_step_does_not_stop_the_rank_from_growing():
    process = quench(chain(6), tau=0.5)
    truth = one_row(process, EXP_2W, Exact(), 0.5).log_value
    assert one_row(process, EXP_2W, Tebd(chi=8, dt=2e-5), 0.5).log_value == pytest.approx(truth, abs=2e-9)


@pytest.mark.parametrize(
    ("process", "observable", "converged"),
    [  # 24 steps, converged in χ by an independent code; plain truncation at χ = 4 is off by 0.05 and more
        (quench(chain(200)), kinds.Exponential(MAGNETIZATION, 1.0), 111.587914),
        (quench(chain(200), 2.0, (1.0, -1.0)), EXP_2W, 399.373861),
    ],
)
def test_the_frame_keeps_what_the_observable_weights(process, observable, converged):
    assert one_row(process, observable, Tebd(chi=4, dt=10 / 24)).log_value == pytest.approx(converged, abs=1e-4)


@pytest.mark.parametrize("chi", [2, 3, 7, 10])
def test_a_run_in_many_slices_equals_a_run_in_one(chi):
    problem = Problem(quench(chain(12)), (0.0, 4.0, 10.0), {"x": EXP_2W, "z": kinds.Profile()})
    for unit in next(Tebd(chi=chi, dt=0.1).plan(problem)):
        whole = complete(unit)
        sliced = in_slices(unit, 17)
        for name, array in whole.items():
            np.testing.assert_allclose(sliced[name], array, rtol=1e-13, atol=1e-13)  # the norm is summed by slices


def test_observables_of_one_evolution_share_it():
    observables = {
        "M": kinds.Mean(MAGNETIZATION),
        "up": kinds.Probability(kinds.Pin(0, 1)),
        "given": kinds.Exponential(kinds.Work(), 2.0, kinds.Pin(3, 0)),
        "2W": EXP_2W,
        "v": kinds.RelativeVariance(EXP_W),
    }
    known = {}
    drive(Tebd(chi=4, dt=1.0).plan(Problem(quench(chain(10)), (5.0, 10.0), observables)), known)
    assert len(known) == 3  # k = 0, 1 and 2


def test_a_negative_sum_is_flagged_and_never_nan():
    problem = Problem(
        quench(chain(30), 2.0, (1.0, -1.0)),
        (4.0, 6.0, 8.0, 10.0),
        {str(a): kinds.Exponential(MAGNETIZATION, -a) for a in (-3, -2, -1)},
    )
    rows = [row for chi in (2, 3, 4, 5) for row in solve(problem, Tebd(chi=chi, dt=0.5, scheme="supernodes"))]
    failed = [row for row in rows if row.log_value is None]
    assert failed and all(not row.reliable and row.value is None and "negative" in row.note for row in failed)


@pytest.mark.parametrize("size", [2, 5])
def test_exponentials(size):
    generators = np.random.default_rng(size).exponential(size=(20, size, size)) * np.logspace(-6, 1, 20)[:, None, None]
    generators[::3, 0, 1] = 0
    generators -= 2 * size * generators * np.eye(size)
    np.testing.assert_allclose(exponentials(generators), expm(generators), rtol=1e-10, atol=1e-30)
