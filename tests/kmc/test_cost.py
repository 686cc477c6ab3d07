"""`hpcstoch cost`, and whether its counts are true."""

import json
import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hpcstoch import jobfile
from hpcstoch.analysis import cost
from hpcstoch.analysis.cost import power_of_ten
from hpcstoch.cli import execute
from hpcstoch.exact.solver import Exact
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.planning.protocol import solve
from hpcstoch.store.reports import read_report
from tests.desk import TIMEOUT, mpiexec

JOB = """
[lattice]
kind = "chain"
size = 4

[model]
kind = "ising"
bias = { ramp = "tanh", from = 0.0, to = 0.5 }

[time]
tau = 2.0
record = [1.0, 2.0]

[observables]
M = { kind = "magnetization" }
x = { kind = "exp_work", k = 1 }
y = { kind = "exp_work", k = -0.5, given = { site = 0, state = -1 } }

[solver]
method = "kmc"
"""
SQUARE = ("--set", "lattice.kind=square", "--set", "lattice.size=[16,16]")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cost, "_TIMING_SECONDS", 0.002)
    Path("job.toml").write_text(JOB)
    return lambda *options: (execute(["cost", "job.toml", *options]), *capsys.readouterr())


def test_the_predicted_paths_really_give_the_error(command):
    status, out, _ = command("--error", "0.02", "--format", "json")
    rows = json.loads(out)
    assert status == 0 and rows == read_report("job.cost.h5")
    assert [(row["observable"], row["time"], row["reference_method"]) for row in rows] == [
        ("x", 2.0, "tebd"),
        ("y", 2.0, "tebd"),
    ]
    whole = jobfile.load("job.toml").points[0].problem
    for row in rows:
        problem = replace(whole, times=(2.0,), observables={"o": whole.observables[row["observable"]]})
        truth, paths = solve(problem, Exact())[0].log_value, round(10 ** row["log10_samples"])
        misses = [solve(replace(problem, seed=seed), Kmc(paths))[0].log_value - truth for seed in range(60)]
        # Averaging a condition over the chain's two ends gains a little on the plain estimator.
        assert (0.75 if row["observable"] == "x" else 0.65) < np.sqrt(np.mean(np.square(misses))) / 0.02 < 1.25


def test_the_papers_arithmetic(command):
    _, out, _ = command(
        "--variance", "1e11", "--error", "1e-6", "--reference-seconds", "3600", "--cores", "1e3", "--format", "json"
    )
    row = json.loads(out)[0]
    assert (row["log10_samples_paper"], row["log10_samples"]) == pytest.approx((17, 23))
    assert 10 ** row["log10_break_even_seconds_paper"] == pytest.approx(3.6e-14)
    assert 10 ** row["log10_core_years"] == pytest.approx(1e23 * row["seconds_per_path"] / 31_557_600)
    assert 10 ** row["log10_wall_seconds"] == pytest.approx(1e20 * row["seconds_per_path"])
    assert 10 ** row["log10_speedup"] == pytest.approx(1e23 * row["seconds_per_path"] / 3600)


def test_a_large_square_takes_a_variance_of_any_size(command):
    status, out, _ = command(*SQUARE, "--variance", "1e400")
    assert status == 0 and "1.0e+412" in out and "1.0e+406" in out and "--reference-seconds" in out


@pytest.mark.parametrize(
    "options",
    [
        ("--variance", "nan"),
        ("--variance", "-1"),
        ("--variance", "big"),
        ("--error", "0"),
        ("--error", "nan"),
        ("--cores", "inf"),
        ("--cores", "0"),
        ("--reference-seconds", "inf"),
    ],
)
def test_bad_options_are_named(command, options):
    status, _, err = command(*options)
    assert status == 2 and options[0] in err


def test_the_job_file_is_never_overwritten(command):
    assert command("-o", "job.toml")[0] == 2 and Path("job.toml").read_text() == JOB


def test_powers_of_ten():
    assert [power_of_ten(x) for x in (math.log10(9.99), -13.4437, 400)] == ["1.0e+01", "3.6e-14", "1.0e+400"]


def test_every_rank_times_paths(tmp_path):
    (tmp_path / "job.toml").write_text(JOB.replace("y = ", "# y = "))
    program = [sys.executable, "-c", "from hpcstoch.cli import main; main()"]
    options = ["cost", "job.toml", "--variance", "10", "--reference-seconds", "1", "--format", "json"]
    done = subprocess.run(
        [*mpiexec(2), *program, *options], cwd=tmp_path, capture_output=True, timeout=TIMEOUT, check=True
    )
    assert [(row["ranks"], row["cores"]) for row in json.loads(done.stdout)] == [(2, 2)]
