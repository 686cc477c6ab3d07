"""Every pair of features through every method: each matches enumeration, or is refused by name.

`make test` takes every sixth job. With HPCSTOCH_TEST_ALL_PAIRS set, as in CI, it takes all.
"""

import os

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


def faults(method, job, expected):
    samples = solver_class(method).samples
    try:
        (point,) = load(job | {"solver": {"method": method, "tolerance": 0.03 if samples else 1e-4}}).points
    except InputError as refusal:
        assert refusal.key and method in refusal.cause, refusal
        return
    for row, truth in zip(solve(point.problem, point.solver), expected, strict=True):
        if np.isinf(truth):
            right = not row.reliable
        else:
            right = row.reliable and abs(row.value - truth) <= (4.5 if samples else 1) * row.error + REFERENCE_ERROR
        if not right:
            yield f"{method}: {row.value} ± {row.error} for {truth}; {row.note}"


@pytest.mark.parametrize("features", JOBS, ids="-".join)
def test_each_method_matches_enumeration_or_refuses(features):
    job = job_of(*features)
    process = system_of(**job).process
    if process.model.unbounded:  # it starts with two molecules, and never has more
        process = capped(Problem(process, (0.0,), {}), [2]).process
    expected = np.atleast_1d(getattr(Truth(process), features[-1])())
    assert [fault for method in METHODS for fault in faults(method, job, expected)] == []
