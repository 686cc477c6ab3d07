"""The error study: its outside truths against enumeration, and a slice of it."""

import numpy as np
import pytest

from benchmarks import random_jobs
from benchmarks.error_study import outcomes_of, summary, truths_of
from hpcstoch.jobfile import load


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6, 7, 8, 9, 10, 11])
def test_the_truths_for_long_chains_hold_on_short_ones(seed, monkeypatch):
    monkeypatch.setattr(random_jobs, "_size", lambda *_: 6)
    job = random_jobs.long_job(seed)
    problem = load(job.settings | {"solver": {"method": "exact"}}).points[0].problem
    outside, enumerated = truths_of(job, problem), truths_of(job._replace(truth=None), problem)
    assert enumerated
    np.testing.assert_allclose([outside[key][0] for key in enumerated], [x for x, _ in enumerated.values()], atol=1e-8)


def test_a_slice_of_the_error_study():
    found = summary([outcome for seed in range(20) for outcome in outcomes_of(random_jobs.small_job(seed, 2**9))])
    assert found["covered"] >= 99 and found["worst"] < 10 and found["flagged"] < 5 and found["outside"] > 0
