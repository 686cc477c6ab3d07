import numpy as np
import pytest
from scipy.stats import binom

from hpcstoch.exact.long_time import long_time_rows
from hpcstoch.exact.solver import Exact
from hpcstoch.model.quantities import Count
from hpcstoch.model.refusals import InputError
from hpcstoch.operators.gauge import balanced_terms, is_symmetric
from hpcstoch.operators.terms import Generator
from hpcstoch.planning.protocol import drive
from tests import long_time_cases as cases
from tests.builders import chain, quench
from tests.enumeration import Enumeration
from tests.long_time_cases import ACTIVITY


def solve(*arguments):
    return drive(long_time_rows(cases.problem(*arguments)))


@pytest.mark.parametrize("case", cases.CASES)
def test_rows_match_enumeration(case):
    process, quantity, s = cases.CASES[case]
    rows = solve(process, quantity, s)
    assert all(row.reliable and row.error < 2e-9 and row.time is None for row in rows)
    truth = cases.expected(s, *Enumeration(process).long_time(quantity, s))
    np.testing.assert_allclose([row.value for row in rows], truth, atol=1e-10)


def test_published_values():
    assert solve(cases.east(12), ACTIVITY, -0.2)[0].value == pytest.approx(0.5404179246121723, abs=1e-11)
    assert solve(cases.tasep(12), Count("entries"), 0.0)[1].value == pytest.approx(14 / 50, abs=1e-11)


def test_a_strong_bias_at_one_end_equals_a_weak_one_on_every_bond():
    at_end, spread = solve(cases.tasep(11), Count("entries"), -60.0), solve(cases.tasep(11), ACTIVITY, -5.0)
    assert at_end[0].value == pytest.approx(spread[0].value, rel=1e-12)
    assert 12 * at_end[1].value == pytest.approx(spread[1].value, rel=1e-10)


def test_without_bias_each_closed_class_counts_with_its_probability():
    rows, n = solve(cases.asep(chain(7, True), cases.density(0.3), right=1.0), Count("current"), 0.0), np.arange(8)
    assert rows[1].value == pytest.approx(binom.pmf(n, 7, 0.3) @ (n * (7 - n) / 6), abs=1e-11)
    copying = [((a, b), (c, c), 1.0) for a, b in ((0, 1), (1, 0)) for c in (0, 1)]
    voters = solve(cases.rules(chain(6, True), cases.fixed(1, 1, 0, 0, 0, 0), *copying), ACTIVITY, 0.0)
    assert all(row.reliable and row.value == pytest.approx(1 / 3, abs=1e-11) for row in voters[3:])


def test_a_tie_flags_only_what_differs():
    rows = solve(cases.asep(chain(5, True), cases.density(0.5), right=1.0), Count("current"), -0.3)
    assert [row.reliable for row in rows] == [True] * 3 + [False] * 5
    assert all(abs(row.value - 0.5) <= row.error for row in rows[3:])


def test_detailed_balance_is_found_from_the_rates_alone():
    def symmetric(process):
        return is_symmetric(balanced_terms(Generator(process.lattice, process.model, ACTIVITY), 0.3))

    patterns = [(a, z, b) for a in (0, 1) for z in (0, 1) for b in (0, 1)]
    flips = [((a, z, b), (a, 1 - z, b), 1 / (1 + np.exp(4.0 * ((a == z) + (b == z) - 1)))) for a, z, b in patterns]
    assert symmetric(cases.rules(chain(30, True), cases.fixed(0), *flips))
    assert symmetric(cases.east(100, 0.05)) and symmetric(cases.fa(chain(30, True), cases.fixed(1)))
    assert symmetric(cases.asep(chain(100), right=1.0, left=0.2))
    assert not symmetric(cases.asep(chain(30, True), right=1.0, left=0.9)) and not symmetric(cases.tasep(10))


def test_refusals():
    with pytest.raises(InputError, match="long-time"):
        Exact().check(cases.problem(quench(chain(22)), ACTIVITY, 0.1))
    with pytest.raises(InputError, match=r"observables\.scgf\.s"):
        Exact().check(cases.problem(quench(chain(4)), ACTIVITY, -1000.0))
