"""One small job for each method, from its tables to its rows. CI also runs these with the oldest dependencies."""

import pytest

import hpcstoch
from hpcstoch.methods.registry import METHODS
from tests.jobs import settings

SQUARE = {"kind": "square", "size": [3, 3]}
TILTED = {"x": {"kind": "exp_work", "k": 0.5}}
JOBS = {
    "tebd": {"solver": {"tolerance": 1e-3}, "observables": TILTED},
    "kmc": {"solver": {"paths": 4000}, "observables": TILTED},
    "guided": {"solver": {"tolerance": 0.05}, "observables": TILTED},
    "splitting": {"solver": {"tolerance": 0.05}, "observables": {"x": {"kind": "passage_time", "until": {"all": 1}}}},
    "dmrg": {"solver": {"tolerance": 1e-6}, "observables": {"x": {"kind": "scgf", "count": "activity", "s": 0.2}}},
    "trg": {"solver": {"tolerance": 1e-4}, "observables": {"x": {"kind": "partition_function"}}, "lattice": SQUARE},
}


@pytest.mark.parametrize("method", [method for method in METHODS if method != "exact"])
def test_it_agrees_with_exact(method, tmp_path):
    job = settings(**JOBS[method])
    (row,) = hpcstoch.run(job, tmp_path / "own.h5", {"solver.method": method}).rows
    (truth,) = hpcstoch.run({**job, "solver": {"method": "exact"}}, tmp_path / "exact.h5").rows
    assert row["reliable"] and truth["reliable"], (row, truth)
    assert (row["method"], truth["method"]) == (method, "exact")
    margin = 4 if method in ("kmc", "guided", "splitting") else 1  # a standard error, or a bound
    assert abs(row["value"] - truth["value"]) <= margin * row["error"] + truth["error"]
