"""Kept paths, loaded and drawn."""

import numpy as np
import pytest

import hpcstoch
from tests.jobs import settings


def run(folder, solver, **tables):
    observables = {"M": {"kind": "magnetization"}, "z": {"kind": "profile"}}
    job = settings(observables=observables, solver={"method": "kmc", **solver}, **tables)
    return hpcstoch.run(job, folder / "out.h5")


def test_kept_samples_lie_at_their_times_and_have_the_rows_as_means(tmp_path):
    time = {"tau": 1, "record": {"fractions": [0.5, 1]}}
    outcome = run(tmp_path, {"keep_paths": True}, time=time, sweep={"time.tau": [2, 1], "solver.paths": [200, 300]})
    for fraction in (False, True):
        data = hpcstoch.load(outcome, fraction=fraction)
        kept = data["samples.magnetization"]
        assert kept.count("samples.magnetization.path").max(kept.dims[-1]).values.tolist() == [[200, 300]] * 2
        np.testing.assert_allclose(kept.mean("samples.magnetization.path"), data["M"], atol=1e-12)
    assert "samples.work" not in hpcstoch.load(outcome, samples=False)
    with pytest.raises(hpcstoch.InputError, match="keep_trajectories"):
        hpcstoch.plot(outcome, trajectories=1)
