"""Comparing a solver's rows with the truth."""

from hpcstoch.exact.solver import Exact
from hpcstoch.model.problem import Problem
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import solve


def one_row(process, observable, solver, time=10.0):
    (row,) = solve(Problem(process, (time,), {"x": observable}), solver)
    return row


def assert_matches_exact(problem, solver):
    """Every row is reliable and within its tolerance, and its error covers the distance from `exact`."""
    rows, truths = solve(problem, solver), solve(problem, Exact())
    assert [(r.observable, r.time, r.at) for r in rows] == [(r.observable, r.time, r.at) for r in truths]
    for row, truth in zip(rows, truths, strict=True):
        assert row.reliable and truth.reliable, (row, truth)
        log = kind_of(problem.observables[row.observable]).logarithmic and truth.log_value is not None
        fields = ("log_value", "log_error") if log else ("value", "error")
        (got, error), (true, known_to) = ([getattr(r, field) for field in fields] for r in (row, truth))
        assert abs(got - true) <= error + known_to, (row, truth)
        assert error <= solver.tolerance, row
    return rows
