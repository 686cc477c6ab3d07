"""Optimal drives, printed and drawn."""

import tomllib

import pytest

import hpcstoch
from hpcstoch.cli import execute
from tests.jobs import settings

FREE = {"ramp": "free", "from": -1.0, "to": 2.0, "knots": 3}


def job(bias, tau, reverse, **tables):
    model, time = {"kind": "ising", "bias": bias}, {"tau": tau, "reverse": reverse}
    lattice, observables = {"kind": "chain", "size": 1}, {"W": {"kind": "work_mean"}}
    return settings(lattice=lattice, model=model, time=time, observables=observables, **tables)


@pytest.fixture(scope="module")
def optimum(tmp_path_factory):
    sweep = {"time.tau": [1, 2], "time.reverse": [False, True], "zip": ["time.tau", "time.reverse"]}
    free = job(FREE, 1, False, optimize={"minimize": "W", "starts": 1}, sweep=sweep)
    return hpcstoch.run(free, tmp_path_factory.mktemp("drives") / "out.h5")


def values(outcome, observable):
    return [row["value"] for row in outcome.rows if row["observable"] == observable]


def test_the_printed_drive_does_the_optimal_work_in_another_job(optimum, tmp_path, capsys):
    assert execute(["show", str(optimum.output), "--drive"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[2].startswith("# model.bias at time.tau = 2")
    for line, tau, work in zip(lines[1::2], (1, 2), values(optimum, "W"), strict=True):
        again = hpcstoch.run(job(tomllib.loads(line)["bias"], tau, tau == 2), tmp_path / f"{tau}.h5")
        assert values(again, "W") == [pytest.approx(work, abs=1e-9)]
    assert execute(["show", str(again.output), "--drive"]) == 2


def test_the_picture_has_the_drive_its_cost_and_the_descent_each_beside_the_linear_ramp(optimum):
    cost, drive, descent = hpcstoch.plot(optimum).axes
    ramps, knots = values(optimum, "linear_ramp"), values(optimum, "bias")
    assert [bars[0].get_ydata().tolist() for bars in cost.containers] == [values(optimum, "W"), ramps]
    assert drive.containers[1][0].get_xydata().tolist() == [[0, knots[3]], [0.5, knots[4]], [1, knots[5]]]
    assert [jump.tolist() for jump in drive.collections[-1].get_segments()] == [
        [[0, 2], [0, knots[3]]],
        [[1, -1], [1, knots[5]]],
    ]
    assert descent.get_xlabel() == "evaluation" and set(descent.containers[1][0].get_ydata()) == {ramps[0]}
    assert hpcstoch.plot(optimum, where={"tau": 1}).axes[0].texts[1].get_text().endswith("linear ramp")
