"""Rows whose labels could be mistaken for each other's."""

import numpy as np

import hpcstoch

JOB = {
    "lattice": {"kind": "chain", "size": 2},
    "model": {"kind": "ising", "coupling": {"random": "normal"}, "bias": {"ramp": "linear", "from": 0, "to": 1}},
    "time": {"tau": 1.0},
    "observables": {"M": {"kind": "magnetization"}},
    "solver": {"method": "exact"},
    "sweep": {"model.disorder_seed": [0, 1]},
}


def test_a_sweep_over_the_whole_time_table_keeps_its_points_apart(tmp_path):
    tables = [{"tau": tau, "record": [1]} for tau in (1, 2)]
    whole = hpcstoch.run(JOB, tmp_path / "whole.h5", {"sweep.time": tables})
    plain = hpcstoch.run(JOB, tmp_path / "plain.h5", {"time.record": [1], "sweep.time.tau": [1, 2]})
    assert [row["[time]"] for row in whole.rows] == tables * 2
    for options in ({"quenched": True}, {"fraction": True}):
        np.testing.assert_array_equal(*(hpcstoch.load(each, **options)["M"] for each in (whole, plain)))


def test_no_row_is_left_out_of_the_arrays_when_the_kind_is_swept(tmp_path):
    outcome = hpcstoch.run(JOB, tmp_path / "out.h5", {"sweep.observables.M.kind": ["magnetization", "profile"]})
    data = hpcstoch.load(outcome)
    loaded = np.concatenate([data[name].values.ravel() for name in ("M", "M_")])
    assert sorted(loaded[np.isfinite(loaded)]) == sorted(row["value"] for row in outcome.rows)
