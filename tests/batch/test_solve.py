"""`hpcstoch.solve`, and states on their way to a Dataset."""

import os
import sys
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import hpcstoch
from tests import toy
from tests.desk import JOB, RUN
from tests.jobs import settings

STATES = {"solver.states": True, "time": {"tau": 1, "record": {"fractions": [0.5, 1]}}, "sweep.time.tau": [2, 1]}


def assert_same(solved, loaded):
    xr.testing.assert_identical(solved.drop_attrs(), loaded.drop_attrs())
    assert solved.attrs["job"] == loaded.attrs["job"]


@pytest.mark.parametrize("changes", [{"solver.rounds": 3, "solver.chained": True}, STATES])
def test_it_writes_nothing_and_gives_what_a_run_does(desk, monkeypatch, changes):
    monkeypatch.delenv("TOY_LOG")
    solved = hpcstoch.solve(tomllib.loads(JOB), changes)
    assert os.listdir() == ["job.toml"] and set(solved["M.method"].values.ravel()) <= {"toy", ""}
    assert_same(solved, hpcstoch.load(hpcstoch.run("job.toml", "out.h5", changes)))


def test_real_solvers_give_the_same_bits_as_in_a_run(tmp_path):
    observables = {"x": {"kind": "exp_work", "k": [1, 2]}, "z": {"kind": "profile"}}
    job = settings(observables=observables, solver={"tolerance": 1e-4}, sweep={"solver.method": ["exact", "tebd"]})
    assert_same(hpcstoch.solve(job), hpcstoch.load(hpcstoch.run(job, tmp_path / "tensors.h5")))
    job = settings(observables=observables, solver={"method": "kmc", "paths": 300, "keep_paths": True})
    assert_same(hpcstoch.solve(job), hpcstoch.load(hpcstoch.run(job, tmp_path / "paths.h5")))


def test_scipy_can_fit_through_it():
    job = settings(lattice={"kind": "chain", "size": 1}, observables={"M": {"kind": "magnetization"}})
    found = brentq(lambda bias: hpcstoch.solve(job, {"model.bias": bias})["M"].item() - 0.5, 0, 2)
    assert found == pytest.approx(np.arctanh(0.5))


def test_errors_are_raised(desk, monkeypatch):
    with pytest.raises(hpcstoch.InputError, match="nothing to average"):
        hpcstoch.solve("job.toml", quenched=True)
    assert not desk.slices()
    monkeypatch.setenv("TOY_FAIL", "walk-4-0")
    with pytest.raises(FloatingPointError):
        hpcstoch.solve("job.toml")


def test_ctrl_c_ends_the_work(desk, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("TOY_KILL", "walk-3-0 1 2")
        hpcstoch.solve("job.toml", {"solver.slices": 10**9})
    assert hpcstoch.solve("job.toml")["M"].notnull().all()


@pytest.mark.parametrize("call", [hpcstoch.solve, lambda job: hpcstoch.run(job, "out.h5")], ids=["solve", "run"])
def test_a_notebook_shows_progress_and_then_clears_it(desk, monkeypatch, call):
    shown = []

    def display(content, **_):
        shown.append(content["text/html"])
        return SimpleNamespace(update=display)

    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None)))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setenv("TOY_SLEEP", "0.04")
    call("job.toml")
    assert "<progress" in shown[0] and "of 3 points" in shown[0] and shown[-1] == ""


def test_states_of_any_shape_pass_through_ranks_the_store_and_netcdf(desk):
    changes = ("solver.states=true", "time={tau=1,record={fractions=[0.5,1]}}", "sweep.time.tau=[2,1]")
    changes += ("observables.left.kind=magnetization",)  # the name of an axis too
    assert desk.launch(*RUN, *(word for change in changes for word in ("--set", change)), ranks=2).status == 0
    data = hpcstoch.load("out.h5")
    data.to_netcdf("out.nc")
    xr.testing.assert_equal(xr.load_dataset("out.nc"), data)
    point = data.sel({"lattice.size": 4, "time.tau": 1, "time": [0.5, 1]})
    point["mode"] = point["mode.real"] + 1j * point["mode.imag"]
    for name, (dimensions, array) in toy.states(4, 2).items():
        assert point[name].dims == tuple(axis.replace("left", "left_") for axis in dimensions)
        assert point[name].count() == array.size
        np.testing.assert_array_equal(point[name].values[tuple(map(slice, array.shape))], array)
    assert hpcstoch.load("out.h5", fraction=True)["tensors"].sizes["fraction"] == 2
