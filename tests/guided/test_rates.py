"""The limits of long times that need a path's mean."""

import pytest

from hpcstoch.planning.protocol import solve
from hpcstoch.solvers.exact.solver import Exact
from hpcstoch.solvers.guided.solver import Guided
from tests.jobs import problem


def test_a_tilted_rate_and_its_rate_function_agree_with_exact():
    asked = problem(
        lattice={"kind": "chain", "size": 2},
        model={"kind": "ising", "coupling": 0.2},
        observables={
            kind: {"kind": kind, "count": "activity", "s": -0.4} for kind in ("stationary_rate", "rate_function")
        },
    )
    for row, truth in zip(solve(asked, Guided(paths=1024)), solve(asked, Exact()), strict=True):
        assert row.reliable and row.error < 0.05 and row.value == pytest.approx(truth.value, abs=4 * row.error)
