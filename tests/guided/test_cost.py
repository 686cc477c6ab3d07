"""`hpcstoch cost` on a square, where only guided paths can give the variance."""

import json
import math
from pathlib import Path

from hpcstoch.analysis import cost
from hpcstoch.cli import execute
from hpcstoch.exact.solver import Exact
from hpcstoch.planning.protocol import solve
from tests.jobs import problem

JOB = """
lattice = { kind = "square", size = [14, 14], boundary = "periodic" }
model = { kind = "ising", coupling = 0.0, bias = { ramp = "linear", from = 0.0, to = 0.3 } }
time = { tau = 1.0 }
observables = { x = { kind = "exp_work", k = 2 } }
solver = { method = "kmc" }
"""


def test_free_spins_multiply_their_second_moments(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cost, "_TIMING_SECONDS", 0.002)
    Path("job.toml").write_text(JOB)
    assert execute(["cost", "job.toml", "--format", "json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    pair = problem(
        lattice={"kind": "chain", "size": 2},
        model={"kind": "ising", "coupling": 0.0, "bias": {"ramp": "linear", "from": 0.0, "to": 0.3}},
        time={"tau": 1.0},
        observables={str(k): {"kind": "exp_work", "k": k} for k in (2, 4)},
    )
    first, second = (found.log_value for found in solve(pair, Exact()))
    assert abs(row["log10_variance"] * math.log(10) - 98 * (second - 2 * first)) < 0.3
