"""The distribution of the work and its moments, against closed forms."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import binom, norm

from hpcstoch.exact.solver import Exact
from hpcstoch.model.drive import Curve
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.observables import kinds
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.tebd.solver import Tebd
from tests.builders import chain, quench
from tests.judge import assert_matches_exact

SUDDEN = Curve.table([0, 0], [0, 1], 0.0)


def free_spins(size):
    """A sudden quench of free spins from λ = 0.3 to 0.8: W = −M/2, and M is binomial."""
    ups = np.arange(size + 1)
    return (
        quench(chain(size), 0.0, (0.3, 0.8), curve=SUDDEN),
        size / 2 - ups,
        binom.logpmf(ups, size, 1 / (1 + np.exp(-0.6))),
    )


def blurred(part, w, width, atoms, logs):
    kernel = {"density": norm.logpdf, "below": norm.logcdf, "above": norm.logsf}[part]
    return logsumexp(logs + kernel(w, atoms, width))


@pytest.mark.parametrize(
    ("part", "solver", "size"),
    [
        ("density", Tebd(tolerance=1e-7), 40),
        *((part, Exact(tolerance=1e-7), 6) for part in ("density", "below", "above")),
    ],
)
def test_atoms_from_tail_to_tail(part, solver, size):
    process, atoms, logs = free_spins(size)
    at = tuple(size * np.array([-0.53, -0.4, -0.15, 0.0, 0.31, 0.5]))
    for row in solve(Problem(process, (0.0,), {"p": kinds.Distribution(part, 0.3, at)}), solver):
        assert row.reliable and row.log_error <= 1e-7
        assert abs(row.log_value - blurred(part, row.at, 0.3, atoms, logs)) <= row.log_error + 1e-13


def test_the_void_between_two_atoms_is_flagged():
    process, atoms, logs = free_spins(4)
    on, between = solve(Problem(process, (0.0,), {"p": kinds.Distribution("density", 0.04, (0.0, 0.5))}), Exact())
    assert on.reliable and on.log_value == pytest.approx(blurred("density", 0.0, 0.04, atoms, logs), abs=1e-6)
    assert not between.reliable


def test_an_automatic_range_spans_the_decades_asked_for():
    process, atoms, logs = free_spins(200)
    rows = solve(
        Problem(process, (0.0,), {"p": kinds.Distribution("density", 1.0, None, 21, 12)}), Tebd(tolerance=1e-3)
    )
    found = np.array([row.log_value for row in rows])
    assert found == pytest.approx([blurred("density", row.at, 1.0, atoms, logs) for row in rows], abs=1e-3)
    assert len(rows) == 21 and all(11 < (found.max() - end) / np.log(10) < 15 for end in found[[0, -1]])


def test_without_work_the_density_is_the_blur_and_far_values_are_flagged():
    (row,) = solve(
        Problem(quench(chain(4), bias=0.2), (1.0,), {"p": kinds.Distribution("density", 2.0, (7.0,))}), Exact()
    )
    assert row.log_value == pytest.approx(norm.logpdf(7, 0, 2), abs=1e-6)
    (row,) = solve(Problem(free_spins(4)[0], (0.0,), {"p": kinds.Distribution("density", 0.1, (1e4,))}), Exact())
    assert not row.reliable and row.value is None and "too far" in row.note


def test_crooks_relation():
    forward = quench(chain(10), 0.7, tau=1.0)
    reverse, w, width = (
        Process(
            forward.lattice,
            forward.model.mapped(lambda p: p.following(lambda curve: curve.reversed())),
            forward.start,
        ),
        np.array([-9.0, 2.0]),
        1.5,
    )
    observables = {"p": kinds.Distribution("density", width, tuple(w)), "dF": kinds.FreeEnergyChange()}
    *ahead, change = solve(Problem(forward, (1.0,), observables), Tebd(tolerance=1e-3))
    mirrored = {"p": kinds.Distribution("density", width, tuple(-w - width**2))}
    for one, other in zip(ahead, solve(Problem(reverse, (1.0,), mirrored), Tebd(tolerance=1e-3)), strict=True):
        gap = one.log_value - other.log_value - (one.at - change.value + width**2 / 2)
        assert one.reliable and other.reliable and abs(gap) <= one.log_error + other.log_error


def test_tebd_and_exact_agree_on_a_ramp():
    observables = {"p": kinds.Distribution("density", 1.0, (3.0,))}
    assert_matches_exact(Problem(quench(chain(4), tau=1.0), (1.0,), observables), Tebd(tolerance=1e-3))


@pytest.mark.parametrize("solver", [Tebd(tolerance=1e-7), Exact()])
def test_moments_of_the_work(solver):
    process, atoms, logs = free_spins(10)
    mean, change = np.exp(logs) @ atoms, -10 * np.log(np.cosh(0.8) / np.cosh(0.3))
    observables = {
        "mean": kinds.Mean(kinds.Work()),
        "variance": kinds.Cumulant(kinds.Work(), 2),
        "lost": kinds.DissipatedWork(),
    }
    truths = mean, np.exp(logs) @ (atoms - mean) ** 2, mean - change
    for row, truth in zip(solve(Problem(process, (0.0,), observables), solver), truths, strict=True):
        assert row.reliable and abs(row.value - truth) <= row.error <= 1e-7


def test_the_jumps_of_free_spins_are_poisson():
    count = kinds.Count("activity")
    observables = {
        "mean": kinds.Mean(count),
        "variance": kinds.Cumulant(count, 2),
        "tilted": kinds.Exponential(count, -1.0),
    }
    rows = solve(Problem(quench(chain(50), 0.0, 0.0), (3.0,), observables), Tebd())
    assert [rows[0].value, rows[1].value, rows[2].log_value] == pytest.approx([75, 75, 75 * (np.e - 1)], abs=1e-6)
