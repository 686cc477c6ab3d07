import signal

import pytest

from hpcstoch import jobfile
from hpcstoch.batch import shards
from hpcstoch.batch.status import is_finished, unfinished_shards
from hpcstoch.store import results
from tests.desk import JOB, RUN, numbers, wait_for


@pytest.mark.parametrize("rounds", [1, 3])
@pytest.mark.parametrize("indices", [(0,), (2, 0, 1), (1, 2, 3), range(8)])
def test_shards_do_each_unit_once_and_give_the_same_numbers(desk, rounds, indices):
    setting = ("--set", f"solver.rounds={rounds}")
    for index in indices:
        assert desk.run(*setting, "--shard", f"{index}/{len(indices)}").status == 0
    assert desk.status()["state"] == "computed" and not desk.output.exists()
    assert desk.call("gather", "out.h5").status == 0
    assert len(desk.units()) == 6 * rounds
    assert numbers(desk.output) == desk.reference(*setting)
    assert not desk.work.exists()
    assert desk.call("gather", "out.h5").status == 0


def test_shards_are_balanced_by_cost(desk):
    (desk.folder / "job.toml").write_text(JOB.replace("[3, 4, 5]", "[60, 30, 20, 10, 9, 8, 7, 6, 5, 4, 3, 2]"))
    loads = [sum(unit.cost for unit in share.units) for share in shards.deal(jobfile.load("job.toml"), 4)]
    assert max(loads) < 1.03 * min(loads)


def test_gather_names_missing_shards_and_can_give_a_partial_result(desk):
    adaptive = ("--set", "solver.rounds=2")
    job = jobfile.load("job.toml", adaptive[1:])
    assert unfinished_shards(job, desk.output, 4) == [0, 1, 2]
    desk.run(*adaptive, "--shard", "1/3")
    done = desk.call("gather", "out.h5")
    assert done.status == 75 and "missing shards: 0,2 (of 3)" in done.err and not desk.output.exists()
    assert desk.call("gather", "out.h5", "--partial").status == 0
    assert [row["reliable"] for row in results.read(desk.output).rows] == [False, True, False]
    assert desk.status()["unfinished_shards"] == unfinished_shards(job, desk.output, 3) == [0, 2]
    assert not is_finished(job, desk.output)
    assert desk.run(*adaptive).status == 0  # a plain run finishes what shards began
    assert len(desk.units()) == 12 and is_finished(job, desk.output)
    assert numbers(desk.output) == desk.reference(*adaptive)


def test_a_failure_in_a_shard_reaches_the_result(desk):
    statuses = [desk.run("--shard", f"{index}/2", TOY_FAIL="walk-4-1").status for index in range(2)]
    assert sorted(statuses) == [0, 1]
    assert desk.call("gather", "out.h5").status == 1
    assert desk.status()["unfinished_shards"] == [statuses.index(1)]
    assert desk.run("--shard", f"{statuses.index(1)}/2").status == 0
    assert desk.call("gather", "out.h5").status == 0
    assert numbers(desk.output) == desk.reference()


def test_shards_and_a_partial_gather_go_on_side_by_side(desk):
    slow = desk.start(*RUN, "--shard", "0/2", TOY_SLEEP=0.05)
    wait_for(lambda: len(desk.slices(clear=False)) > 3)
    slow.send_signal(signal.SIGSTOP)
    assert desk.run("--shard", "0/2").status == desk.run().status == 2
    assert desk.run("--shard", "1/2").status == 0
    assert desk.call("gather", "out.h5", "--partial").status == 0
    slow.send_signal(signal.SIGCONT)
    assert desk.finish(slow).status == 0
    assert desk.call("gather", "out.h5").status == 0
    assert numbers(desk.output) == desk.reference()


def test_ranges():
    assert shards.ranges([0, 2, 3, 4, 7, 8]) == "0,2-4,7-8"
