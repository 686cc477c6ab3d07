"""Distributions of counts and of M, against a master equation that follows the count itself."""

import numpy as np
import pytest
from scipy.stats import binom, norm, poisson

from hpcstoch.model.quantities import Count
from hpcstoch.planning.protocol import solve
from tests.enumeration import Enumeration
from tests.jobs import job

EAST = {"model": {"kind": "east", "c": 0.3}, "initial": {"density": 0.3}, "time": {"tau": 1.0}}
EXCLUSION = {
    "model": {"kind": "asep", "right": 1.0, "left": 0.5, "enter_left": 1.0, "exit_left": 0.3, "exit_right": 0.7},
    "initial": {"configuration": 0},
    "time": {"tau": 2.0},
}
SOLVERS = [{"method": "exact"}, {"method": "tebd", "tolerance": 1e-4}]


def rows_of(observable, solver, size=5, **tables):
    (point,) = job(
        lattice={"kind": "chain", "size": size}, observables={"P": observable}, solver=solver, **tables
    ).points
    return point.problem, solve(point.problem, point.solver)


def counted(problem, name, most=50):
    """P(X = n) for n from −most to most, by a series of positive terms."""
    truth, time = Enumeration(problem.process), problem.times[-1]
    sources, targets, rates, increments = truth.jumps(0.0, Count(name))
    escape = np.bincount(sources, rates, len(truth.states))
    term = np.outer(truth.start(), np.arange(-most, most + 1) == 0)
    total = term.copy()
    for order in range(1, 80):
        following = (escape.max() - escape)[:, None] * term
        for step in np.unique(increments):
            some = increments == step
            np.add.at(following, targets[some], rates[some, None] * np.roll(term, int(step), axis=1)[sources[some]])
        following[:, [0, -1]] = 0
        total += (term := following * time / order)
    return dict(zip(range(-most, most + 1), total.sum(axis=0) * np.exp(-escape.max() * time), strict=True))


def assert_close(rows, truth):
    for row in rows:
        assert row.reliable, row
        if truth(row.at) == 0:
            assert row.value == row.error == 0
        else:
            assert abs(row.log_value - np.log(truth(row.at))) <= row.log_error + 1e-11 and row.log_error <= 1e-4, row


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver["method"])
@pytest.mark.parametrize(
    ("tables", "count", "at"), [(EAST, "activity", [-1, 0, 1, 2.5, 16]), (EXCLUSION, "entries", [0, 6])]
)
def test_counts_far_into_their_tails(solver, tables, count, at):
    problem, rows = rows_of({"kind": "count_distribution", "count": count, "at": at}, solver, 4, **tables)
    truth = counted(problem, count)
    assert [row.at for row in rows] == at and truth[at[-1]] < 1e-8
    assert_close(rows, lambda n: truth.get(n, 0))


@pytest.mark.parametrize("side", [1, -1])
def test_tails_of_a_count_need_no_width(side):
    kind = "count_above" if side > 0 else "count_below"
    problem, rows = rows_of({"kind": kind, "count": "activity", "at": [-1, 0, 1, 4.5, 20]}, SOLVERS[0], **EAST)
    truth = counted(problem, "activity")
    assert_close(rows, lambda at: sum(p for n, p in truth.items() if side * (n - at) >= 0))


def test_an_automatic_range_holds_all_the_probability():
    clock = {
        "kind": "rules",
        "states": 2,
        "jumps": {"a": {"from": 0, "to": 1, "rate": 2}, "b": {"from": 1, "to": 0, "rate": 2}},
    }
    _, rows = rows_of({"kind": "count_distribution", "count": "activity"}, SOLVERS[0], 2, **EAST | {"model": clock})
    assert_close(rows, poisson(4).pmf)
    assert sum(row.value for row in rows) == pytest.approx(1, abs=1e-8)


def test_the_density_of_a_count_is_its_blurred_distribution():
    observable = {"kind": "count_density", "count": "activity", "width": 0.6, "at": [0.5, 6.2]}
    problem, rows = rows_of(observable, SOLVERS[0], **EAST)
    truth = counted(problem, "activity")
    assert_close(rows, lambda at: sum(p * norm.pdf(at, n, 0.6) for n, p in truth.items()))


def test_magnetization_of_a_long_chain_from_end_to_end():
    free = {"model": {"kind": "ising", "coupling": 0.0, "bias": 0.3}, "initial": {"configuration": -1}}
    _, rows = rows_of({"kind": "magnetization_distribution", "at": [-60, -59, -10, 30, 60, 62]}, SOLVERS[1], 60, **free)
    up = -np.expm1(-2.0) / (1 + np.exp(-0.6))
    assert_close(rows, lambda m: binom.pmf((m + 60) / 2, 60, up))


def test_magnetization_of_three_states_in_halves():
    problem, rows = rows_of({"kind": "magnetization_distribution"}, SOLVERS[0], 4, model={"kind": "potts", "q": 3})
    truth = Enumeration(problem.process)
    assert [row.at for row in rows] == [-2, -0.5, 1, 2.5, 4]
    assert_close(rows, lambda m: truth.start()[np.isclose(truth.magnetization, m)].sum())


@pytest.mark.parametrize("size", [3, 4])
def test_pairs_that_annihilate_keep_the_parity_of_their_number(size):
    jumps = {"meet": {"from": [1, 1], "to": [0, 0], "rate": 1}}
    tables = {"model": {"kind": "rules", "states": 2, "jumps": jumps}, "initial": {"configuration": 1}}
    problem, rows = rows_of({"kind": "magnetization_distribution", "at": [0, 1, 2, 3, 4]}, SOLVERS[0], size, **tables)
    truth = Enumeration(problem.process)
    final = truth.evolve(problem.times)[0]
    assert_close(rows, lambda m: final[truth.magnetization == m].sum())


def test_an_automatic_range_ends_at_the_last_value_that_a_count_can_take():
    decay = {"model": {"kind": "contact", "infection": 0}, "initial": {"configuration": 1}, "time": {"tau": 0.25}}
    _, rows = rows_of({"kind": "count_distribution", "count": "activity"}, SOLVERS[0], 2, **decay)
    assert [row.at for row in rows] == [0, 1, 2]
    assert_close(rows, binom(2, -np.expm1(-0.25)).pmf)
