"""Kept paths, loaded and drawn."""

import numpy as np
import pytest

import hpcstoch
from hpcstoch.store import results
from tests.jobs import settings

SIZE = "lattice.size"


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


def test_trajectories_of_chains(tmp_path):
    outcome = run(tmp_path, {"paths": 100, "keep_trajectories": 3}, sweep={SIZE: [9, 5]})
    stored, data = results.read_samples(outcome, 1)["trajectories"], hpcstoch.load(outcome).sel({SIZE: 5})
    assert (data["trajectories"][..., :5] == stored).all() and data["trajectories"][..., 5:].isnull().all()
    assert data["trajectory_times"][[0, -1]].values.tolist() == [0, 2]
    panels = hpcstoch.plot(outcome, trajectories=2).axes
    assert [axes.get_title() for axes in panels[1:3]] == ["size = 9, path 2", "size = 5, path 1"]
    assert (panels[3].images[0].get_array() == stored[1].T).all()
    assert len(hpcstoch.plot(outcome, trajectories=1, where={"size": 5}).axes) == 1


def test_snapshots_of_a_square_have_x_across(tmp_path):
    start = {"kind": "fixed", "configuration": [1, 1, 1] + [-1] * 9}  # the column x = 0
    lattice = {"kind": "square", "size": [4, 3]}
    outcome = run(tmp_path, {"paths": 100, "keep_trajectories": 1}, lattice=lattice, initial=start)
    panels = hpcstoch.plot(outcome, trajectories=1).axes
    assert [axes.get_title() for axes in panels] == ["t = 0", "t = 0.5", "t = 1", "t = 1.5", "t = 2"]
    assert panels[0].images[0].get_array().tolist() == [[1, 0, 0, 0]] * 3


def test_paths_tilted_by_each_of_a_list(tmp_path):
    observables = {"Z.1": {"kind": "exp_count", "count": "activity", "s": [-0.5, 0.5]}}
    solver = {"method": "guided", "paths": 200, "guide": "none", "keep_trajectories": 1}
    outcome = hpcstoch.run(settings(observables=observables, solver=solver), tmp_path / "out.h5")
    assert {"trajectories.Z.1[-0.5]", "trajectories.Z.1[0.5]"} <= set(hpcstoch.load(outcome))
    titles = [axes.get_title() for axes in hpcstoch.plot(outcome, trajectories=1, observable="Z.1").axes]
    assert titles == ["weighted by Z.1 at s = -0.5", "weighted by Z.1 at s = 0.5"]
