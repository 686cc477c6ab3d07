"""The real solvers give the same bits however a job is run, and however it is killed."""

import random
import signal
import time
from contextlib import suppress

import pytest

from hpcstoch.store import results
from tests.desk import RUN, descendants, expected_driver, kill, numbers, wait_for

JOB = """
seed = 3

[lattice]
kind = "chain"
size = 6

[model]
kind = "ising"
bias = { ramp = "tanh", from = 0.0, to = 1.0 }

[time]
tau = 2.0
record = [1.0, 2.0]

[observables]
M = { kind = "magnetization" }
exp_2W = { kind = "exp_work", k = 2 }

[solver]
method = "tebd"
tolerance = 1e-4
paths = 20000
keep_paths = true

[sweep]
"solver.method" = ["tebd", "kmc"]
"lattice.size" = [5, 8, 11]
"""
_expected = []


@pytest.fixture
def expected(desk):
    (desk.folder / "job.toml").write_text(JOB)
    if not _expected:
        _expected.append(desk.reference())
        assert all(row["value"] is not None for row in _expected[0][0]) and _expected[0][2][-1]
    return _expected[0]


def saved_bytes(desk):
    with suppress(FileNotFoundError):
        return sum(path.stat().st_size for path in desk.work.glob("*.journal"))
    return 0


def strike(desk, process, moment, chance, everyone):
    """Kill one rank or all, a random instant after `moment` holds. Says whether the command was still running."""
    wait_for(lambda: process.poll() is not None or moment())
    time.sleep(chance.uniform(0, 0.02))
    ranks = [pid for pid in descendants(process.pid) if not descendants(pid)]
    kill([process.pid, *descendants(process.pid)] if everyone else chance.sample(ranks, min(len(ranks), 1)))
    return desk.finish(process).status != 0


@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks(desk, expected, ranks):
    assert desk.launch(*RUN, ranks=ranks).status == 0
    assert numbers(desk.output) == expected
    assert results.read(desk.output).attributes["driver"] == expected_driver(ranks)


def test_kill_of_one_rank_and_of_all(desk, expected):
    chance, struck = random.Random(1), []
    for ranks, everyone in ((2, False), (3, True), (2, False)):
        before = saved_bytes(desk)
        process = desk.start(*RUN, "--checkpoint-every", "0.001", ranks=ranks)
        struck.append(strike(desk, process, lambda before=before: saved_bytes(desk) > before, chance, everyone))
    assert struck[0] and desk.status()["done"] > 0
    assert desk.run().status == 0
    assert numbers(desk.output) == expected and not desk.work.exists()


def test_shards_and_killed_gathers(desk, expected):
    chance = random.Random(2)
    process = desk.start(*RUN, "--shard", "1/3")
    strike(desk, process, lambda: saved_bytes(desk), chance, everyone=True)
    assert process.returncode in (0, -signal.SIGKILL)
    assert [desk.run("--shard", f"{index}/3").status for index in range(3)] == [0, 0, 0]
    for everyone in (False, True):
        stale = set(desk.work.glob("*.tmp"))
        process = desk.start("gather", "out.h5", ranks=2)
        strike(desk, process, lambda stale=stale: set(desk.work.glob("*.tmp")) - stale, chance, everyone)
        assert not desk.output.exists() or numbers(desk.output) == expected
    assert desk.call("gather", "out.h5").status == 0
    assert numbers(desk.output) == expected
