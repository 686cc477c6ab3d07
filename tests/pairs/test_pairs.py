"""Every pair of features through every method: each matches enumeration, or is refused by name.

`make test` takes every sixth job. With HPCSTOCH_TEST_ALL_PAIRS set, as in CI, it takes all.
"""

import os
from functools import cache

import numpy as np
import pytest

from hpcstoch.jobfile import load
from hpcstoch.methods.registry import METHODS, solver_class
from hpcstoch.model.capping import capped
from hpcstoch.model.problem import Problem
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import solve
from tests.jobs import system_of
from tests.pairs.features import covering, job_of
from tests.pairs.truth import Truth

JOBS = covering()[:: 1 if os.environ.get("HPCSTOCH_TEST_ALL_PAIRS") else 6]
REFERENCE_ERROR = 2e-6


@cache
def expected_rows(features):
    process = system_of(**job_of(*features)).process
    if process.model.unbounded:  # it starts with two molecules, and never has more
        process = capped(Problem(process, (0.0,), {}), [2]).process
    return np.atleast_1d(getattr(Truth(process), features[-1])())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("features", JOBS, ids="-".join)
def test_it_matches_enumeration_or_is_refused(features, method):
    samples = solver_class(method).samples
    job = job_of(*features)
    (point,) = load(job).points
    solver = solver_class(method)(tolerance=0.03 if samples else 1e-4)
    try:
        solver.check(point.problem)
    except InputError as refusal:
        assert refusal.key.partition(".")[0] in (*job, "solver") and refusal.cause
        return
    for row, truth in zip(solve(point.problem, solver), expected_rows(features), strict=True):
        if np.isinf(truth):
            assert not row.reliable
        elif samples and truth == 0 and not row.reliable:  # no paths can show that a thing never happens
            assert not row.value
        else:
            assert row.reliable, row.note
            assert row.value == pytest.approx(truth, abs=(4.5 if samples else 1) * row.error + REFERENCE_ERROR)
