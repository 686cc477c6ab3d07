"""Blocks as work units: their sizes, their streams, and what survives a restart."""

import copy
import pickle

import numpy as np
import pytest

from hpcstoch import run
from hpcstoch.model.problem import Problem
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.montecarlo.plain.units import PathBlock
from hpcstoch.observables import kinds as o
from hpcstoch.planning.protocol import complete, drive
from hpcstoch.store import results
from tests.builders import chain, quench, square

OBSERVABLES = {"W": o.Mean(o.Work()), "x": o.Exponential(o.Work(), 0.1, o.Pin(0, 1))}


@pytest.mark.parametrize("seconds", [1e-7, 1e-5, 10.0])
@pytest.mark.parametrize("correlated", [False, True])
def test_blocks_are_many_and_small_but_bounded(seconds, correlated):
    previous = []
    for paths, most in ((10**6, 2500), (10**8 + 1, 3700), (10**12, 6000)):
        blocks = list(sizing.blocks(paths, seconds, 1, correlated))
        firsts, counts = np.array(blocks).T
        assert np.array_equal(firsts, np.cumsum(counts) - counts) and counts.sum() == paths
        assert 32 <= len(blocks) <= most and counts.max() <= paths / 16
        assert blocks[: max(len(previous) - 1, 0)] == previous[:-1]
        previous = blocks


def test_more_paths_reuse_the_finished_blocks():
    problem, known = Problem(quench(square(16, 16), tau=1.0), (1.0,), OBSERVABLES), {}
    drive(Kmc(301).plan(problem), known)
    before, fresh = set(known), {}
    assert drive(Kmc(500).plan(problem), known) == drive(Kmc(500).plan(problem), fresh)
    assert len(before - set(fresh)) == 1


def resumed(unit):
    """Its result, if every slice is run by a new copy from a stored state."""
    done = unit.advance(None)
    slices = 1
    while not done.finished:
        done = pickle.loads(pickle.dumps(unit)).advance(copy.deepcopy(done.arrays))
        slices += done.progress > 0
    assert slices > 1
    return done.arrays


@pytest.mark.parametrize("lattice", [chain(256), square(16, 16)], ids=["exact starts", "chained starts"])
def test_a_block_resumes_bit_for_bit(lattice, monkeypatch):
    monkeypatch.setattr(sizing, "SLICE", 0.01)
    block = PathBlock(Kmc(keep_paths=True).ensemble(Problem(quench(lattice), (5.0, 10.0), OBSERVABLES)), 64, 6001)
    result = resumed(block)
    monkeypatch.undo()
    whole = complete(block)
    np.testing.assert_equal(result | {"share": 0}, whole | {"share": 0})


def test_no_two_seeds_or_blocks_share_paths():
    works = [
        complete(
            PathBlock(Kmc(keep_paths=True).ensemble(Problem(quench(chain(50)), (10.0,), OBSERVABLES, seed)), first, 64)
        )
        for seed in (0, 1, 2, 2**63 - 1)
        for first in (0, 1, 2, 64)
    ]
    assert len(np.unique([result["bulk.work"] for result in works])) == 16 * 64


def test_kept_paths_reach_the_result(tmp_path):
    job = {
        "lattice": {"kind": "chain", "size": 6},
        "model": {"kind": "ising", "bias": {"ramp": "tanh", "from": 0, "to": 1}},
        "time": {"tau": 2, "record": [1, 2]},
        "observables": {"M": {"kind": "magnetization"}, "x": {"kind": "exp_work", "k": 1}},
        "solver": {"method": "kmc", "paths": 20_001, "keep_paths": True, "keep_trajectories": 300},
    }
    run(job, tmp_path / "out.h5")
    kept, rows = results.read_samples(tmp_path / "out.h5", 0), results.read(tmp_path / "out.h5").rows
    assert kept["work"].shape == (20_001, 2)
    assert kept["trajectories"].shape == (300, 201, 6) and kept["trajectory_times"][[0, 100, -1]].tolist() == [0, 1, 2]
    assert (2.0 * kept["trajectories"][:, -1] - 1).sum(axis=1).mean() == pytest.approx(rows[1]["value"], abs=1.0)
    means = [*kept["magnetization"].mean(axis=0), *np.exp(-kept["work"]).mean(axis=0)]
    assert [row["value"] for row in rows] == pytest.approx(means, rel=1e-12)
