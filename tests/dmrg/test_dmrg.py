from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from hpcstoch.exact.long_time import long_time_rows
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.line import line_positions
from hpcstoch.model.quantities import MAGNETIZATION, Count
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.kinds import Mean
from hpcstoch.operators.gauge import final_terms
from hpcstoch.operators.terms import Generator
from hpcstoch.planning.protocol import drive, solve
from hpcstoch.tensor.dmrg import local, units
from hpcstoch.tensor.dmrg.kernels.symmetric import greatest_of_dense
from hpcstoch.tensor.dmrg.mpo import operator
from hpcstoch.tensor.dmrg.solver import Dmrg
from tests import long_time_cases as cases
from tests.builders import chain, quench, square
from tests.enumeration import Enumeration
from tests.long_time_cases import ACTIVITY, problem


@pytest.mark.parametrize("case", ["ising strip", "ring with any number", "three states, stirred"])
def test_the_operator_is_the_generator(case):
    process, quantity, s = cases.CASES[case]
    positions, d = line_positions(process.lattice), process.model.d
    matrix = np.ones((1, 1, 1))
    for tensor in operator(final_terms(Generator(process.lattice, process.model, quantity), s), positions, d):
        matrix = np.einsum("abw,wxyv->axbyv", matrix, tensor).reshape(len(matrix) * d, len(matrix) * d, -1)
    order = np.arange(len(matrix)).reshape((d,) * len(positions)).transpose(positions).ravel()
    np.testing.assert_allclose(
        matrix[order][:, order, 0], Enumeration(process).generator(99.0, quantity, s), atol=1e-12
    )


@pytest.mark.parametrize("size", [2, 3, 40])
@pytest.mark.parametrize("coupling", [1.0, 1e-9, 0.0])
def test_the_greatest_eigenpair_of_two_blocks_that_are_nearly_tied(size, coupling):
    rng = np.random.default_rng(size)
    block, between = rng.normal(size=(2, size, size))
    matrix = np.block([[block, coupling * between], [0 * block, block + 1e-10 * np.eye(size)]])
    matrix += matrix.T
    (value, vector, gap), (second, first) = greatest_of_dense(matrix), np.linalg.eigvalsh(matrix)[-2:]
    assert value == pytest.approx(first, abs=1e-13) and gap == pytest.approx(first - second, rel=2e-3)
    assert np.linalg.norm(matrix @ vector - value * vector) < 1e-13 and vector @ vector == pytest.approx(1)


@pytest.mark.parametrize("case", cases.CASES)
def test_errors_cover_the_enumerated_values(case):
    process, quantity, s = cases.CASES[case]
    rows = solve(problem(process, quantity, s), Dmrg(tolerance=1e-7))
    for row, truth in zip(rows, cases.expected(s, *Enumeration(process).long_time(quantity, s)), strict=True):
        assert row.reliable and row.error <= 1e-7 and abs(row.value - truth) <= row.error + 1e-11
        assert not row.history or row.history[-1][0] == row.details["chi"]


@pytest.mark.parametrize(("coupling", "s"), [(0.3, -0.5), (1.0, 0.3)])
def test_glauber_ring_matches_free_fermions(coupling, s):
    gamma, z, q = np.tanh(2 * coupling), np.exp(-s), (2 * np.arange(40) + 1) * np.pi / 40
    theta = (np.sqrt((gamma - z * np.cos(q)) ** 2 + (1 - gamma**2) * (z * np.sin(q)) ** 2) - 1).sum() / 2
    (row,) = solve(problem(quench(chain(40, True), coupling, 0.0), ACTIVITY, s, ["scgf"]), Dmrg(tolerance=1e-6))
    assert row.reliable and abs(row.value - theta) <= row.error <= 1e-6


def test_current_of_the_open_tasep():
    (row,) = solve(problem(cases.tasep(24), Count("entries"), 0.0, ["rate"]), Dmrg(tolerance=1e-6))
    assert row.reliable and abs(row.value - 26 / 98) <= row.error <= 1e-6


@pytest.mark.parametrize(("s", "active"), [(2e-4, True), (5e-3, False)])
def test_the_east_model_is_found_in_the_phase_that_leads(s, active):
    theta, rate = solve(problem(cases.east(40), ACTIVITY, s, ["scgf", "rate"]), Dmrg(tolerance=1e-2))
    stationary = 2 * 0.3 * 0.7 * (1 + 39 * 0.3)
    assert theta.reliable and rate.reliable and theta.value > -s * stationary
    assert (rate.value > 0.9 * stationary) if active else (rate.value < 0.4 * stationary)


def test_without_bias_each_closed_class_counts_with_its_probability():
    process, n = cases.asep(chain(6, True), cases.density(0.3), right=1.0), np.arange(7)
    (row,) = solve(problem(process, Count("current"), 0.0, ["rate"]), Dmrg())
    assert row.reliable and row.value == pytest.approx(binom.pmf(n, 6, 0.3) @ (n * (6 - n) / 5), abs=1e-6)


def test_two_ordered_phases_flag_the_profile_only():
    rows = solve(problem(quench(chain(24), 2.0, 0.0), ACTIVITY, 1.0, ["scgf", "profile"]), Dmrg(tolerance=1e-5))
    assert rows[0].reliable and all(abs(row.value) <= row.error + 1e-9 for row in rows[1:])
    assert all("phases" in row.note and not row.reliable for row in rows[1:])


def test_too_small_a_bond_dimension_is_flagged_or_fixed():
    ring = problem(cases.asep(chain(12, True), cases.fixed(*[1, 0] * 6), right=1.0), Count("current"), -1.0, ["scgf"])
    (truth,), (capped,), (fixed,) = (
        drive(long_time_rows(ring)),
        solve(ring, Dmrg(max_chi=12)),
        solve(ring, Dmrg(chi=12)),
    )
    assert not capped.reliable and "max_chi" in capped.note and abs(capped.value - truth.value) <= capped.error
    assert fixed.reliable and fixed.details["chi"] == 12 and abs(fixed.value - truth.value) <= fixed.error
    (least,) = solve(problem(cases.east(8), ACTIVITY, -1.0, ["scgf"]), Dmrg(chi=2))
    assert least.reliable and least.error is None and "no error" in least.note


def test_too_many_classes_give_a_flag_and_no_number():
    decay = cases.rules(chain(30), cases.fixed(1), ((1,), (0,), 1.0))
    (row,) = solve(problem(decay, ACTIVITY, 0.1, ["scgf"]), Dmrg())
    assert row.value is None and not row.reliable and "classes" in row.note


def test_slices_do_not_change_the_result(monkeypatch):
    asked = problem(cases.contact(5, 2.0), ACTIVITY, -0.1)
    whole = solve(asked, Dmrg(tolerance=1e-3))
    monkeypatch.setattr(units, "SLICE_SECONDS", -1.0)
    assert solve(asked, Dmrg(tolerance=1e-3)) == whole


@pytest.mark.parametrize(
    "settings", [{"tolerance": 0.0}, {"chi": 0}, {"max_chi": 10**6}, {"chi": 8, "tolerance": 1e-3}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=r"solver\."):
        Dmrg(**settings)


def test_what_dmrg_cannot_answer_is_refused():
    for lattice in (square(64, 64), square(10**6, 10**6), Lattice.infinite_chain()):
        with pytest.raises(InputError, match=r"lattice\.size"):
            Dmrg().check(problem(quench(lattice), ACTIVITY, 0.1))
    with pytest.raises(InputError, match=r"observables\.M"):
        Dmrg().check(replace(problem(quench(chain(4)), ACTIVITY, 0.1), observables={"M": Mean(MAGNETIZATION)}))


def test_a_search_that_breaks_down_flags_its_rows(monkeypatch):
    monkeypatch.setattr(local.Projected, "leading", lambda _, guess, near: local.Eigenpair(0.0, np.nan * guess, 0.0))
    (row,) = solve(problem(cases.tasep(4), ACTIVITY, 0.1, ["scgf"]), Dmrg())
    assert row.value is None and not row.reliable and "broke down" in row.note
