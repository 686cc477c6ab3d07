"""Stops, crashes, damage and full disks, in one process."""

import itertools
import os
import resource
import signal
import sys
import time

import h5py
import pytest

from hpcstoch.batch import stopping
from hpcstoch.store import records, results
from tests.desk import RUN, numbers, wait_for

HALFWAY = "walk-4-0 1 10"  # SIGUSR1 after two units and two slices


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_the_run_and_no_slice_is_done_twice(desk, number):
    before = signal.getsignal(number)
    done = desk.run(TOY_KILL=f"walk-4-0 1 {int(number)}")
    assert done.status == 75 and number.name in done.err
    assert signal.getsignal(number) == before
    assert "not written yet" in desk.call("show", desk.output).err
    assert desk.run().status == 0
    assert len(desk.slices()) == 18
    assert numbers(desk.output) == desk.reference()


def test_even_the_shortest_wall_time_gets_the_job_done_in_the_end(desk):
    statuses = [desk.run("--walltime", "1e-6").status for _ in range(18)]
    assert statuses == [75] * 17 + [0]
    assert numbers(desk.output) == desk.reference()


def test_it_stops_ahead_of_slurms_limit(desk):
    end = int(time.time()) + 2
    done = desk.run("--set", "solver.slices=1000", SLURM_JOB_ID=7, SLURM_JOB_END_TIME=end, TOY_SLEEP=0.01)
    assert done.status == 75 and "Slurm" in done.err


@pytest.mark.parametrize(("left", "expected"), [("1-00:00:00", 86280), ("10:00", 570), ("UNLIMITED", float("inf"))])
def test_older_slurm_is_asked_for_its_limit(tmp_path, monkeypatch, left, expected):
    (tmp_path / "squeue").write_text(f"#!/bin/sh\necho {left}\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    start = time.monotonic()
    assert stopping.deadline(None).at - start == pytest.approx(expected, abs=1)


def test_durations():
    cases = {"90": 90, "1.5m": 90, "2 H": 7200, "1d": 86400, "1:30": 90, "1:00:01": 3601, "1-2": 93600, "1-0:1": 86460}
    assert {text: stopping.parse_duration(text, "") for text in cases} == cases


def damage(path, where):
    data = bytearray(path.read_bytes())
    if where == "tail":
        del data[-5:]
    elif where == "all":
        data.clear()
    else:
        data[where] ^= 0x40
    path.write_bytes(data)


@pytest.mark.parametrize("where", ["tail", 0, 9, 16, 17, 60, -1])
def test_a_damaged_record_costs_one_unit(desk, where):
    desk.run(TOY_KILL="walk-3-0 1 10")
    desk.units()
    (journal,) = desk.work.glob("*.journal")
    damage(journal, where)
    done = desk.run()
    assert done.status == 0 and "damaged" in done.err
    assert len(desk.units()) == 2
    assert numbers(desk.output) == desk.reference()


@pytest.mark.parametrize("where", ["tail", "all", 40, -1])
def test_a_damaged_checkpoint_costs_its_own_slices(desk, where):
    desk.run(TOY_KILL=HALFWAY)
    desk.units()
    (checkpoint,) = desk.work.glob("*.checkpoint")
    damage(checkpoint, where)
    done = desk.run()
    assert done.status == 0 and "damaged" in done.err
    assert len(desk.units()) == 4
    assert numbers(desk.output) == desk.reference()


def test_a_checkpoint_that_the_unit_cannot_use_is_given_up(desk):
    desk.run(TOY_KILL=HALFWAY)
    (checkpoint,) = desk.work.glob("*.checkpoint")
    description, state = records.decode(checkpoint.read_bytes())
    checkpoint.write_bytes(records.encode(description, {"renamed": state["x"]}))
    done = desk.run()
    assert done.status == 0 and "starts again" in done.err
    assert numbers(desk.output) == desk.reference()


def test_damage_to_the_manifest_or_to_a_record_in_the_result_is_repaired(desk):
    desk.run(TOY_KILL=HALFWAY)
    damage(desk.work / "job.json", "tail")
    assert desk.run().status == 0
    assert len(desk.slices()) == 18
    with h5py.File(desk.output, "r+") as file:
        file["units/records"][-1] ^= 1
    assert "damaged" in desk.run().err
    assert len(desk.units()) == 1
    assert numbers(desk.output) == desk.reference()


def forked(desk, arguments, prepare):
    """The exit status and messages of a command in a child of this process."""
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            prepare()
            done = desk.call(*arguments)
            os.write(writer, done.err.encode())
            os._exit(done.status)
        finally:
            os._exit(99)
    os.close(writer)
    with open(reader) as pipe:
        messages = pipe.read()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), messages


def die_at(operation):
    """Have kill -9 strike just before this many files have been opened, renamed or removed."""
    counter = itertools.count()

    def hook(event, arguments):
        ours = event in ("open", "os.rename", "os.remove", "os.rmdir") and "out.h5" in str(arguments[0])
        if ours and next(counter) == operation:
            os.kill(os.getpid(), signal.SIGKILL)

    return lambda: sys.addaudithook(hook)


@pytest.mark.parametrize("command", ["run", "gather"])
def test_kill_before_any_file_operation_loses_nothing(desk, command):
    size = ("--set", "lattice.size=3", "--set", "solver.slices=2")
    expected = desk.reference(*size)
    arguments = (*RUN, *size, "--checkpoint-every", "1e-9") if command == "run" else ("gather", "out.h5")
    for operation in itertools.count():
        for shard in range(2 if command == "gather" else 0):
            desk.run(*size, "--shard", f"{shard}/2")
        status, _ = forked(desk, arguments, die_at(operation))
        assert not desk.output.exists() or numbers(desk.output) == expected
        assert desk.call(*arguments).status == 0
        assert numbers(desk.output) == expected and not desk.work.exists()
        assert len(desk.slices()) <= 4 + (2 if command == "run" else 0)
        desk.output.unlink()
        if status != -signal.SIGKILL:
            break
    assert status == 0 and operation > 15


def test_a_long_unit_checkpoints_as_it_goes(desk):
    os.environ["TOY_KILL"] = "walk-5-0 8 9"
    try:
        arguments = (*RUN, "--set", "solver.slices=10", "--checkpoint-every", "1e-9")
        assert forked(desk, arguments, lambda: None)[0] == -signal.SIGKILL
    finally:
        del os.environ["TOY_KILL"]
    desk.slices()
    desk.call(*arguments)
    assert desk.slices()[0][1] > 0
    assert numbers(desk.output) == desk.reference("--set", "solver.slices=10")


@pytest.mark.parametrize(("limit", "unsaved"), [(1200, "journal"), (8000, "out.h5")])
def test_a_full_disk_gives_one_message_and_loses_nothing(desk, limit, unsaved):
    status, messages = forked(desk, RUN, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert status == 1 and "Traceback" not in messages
    assert "disk is full" in messages.splitlines()[-1] and unsaved in messages.splitlines()[-1]
    assert "damaged" not in desk.run().err
    assert len(desk.units()) <= 7
    assert numbers(desk.output) == desk.reference()


def test_a_second_start_is_refused_and_status_is_safe_meanwhile(desk):
    first = desk.start(*RUN, "--set", "solver.slices=2000", TOY_SLEEP=0.05)
    wait_for(lambda: desk.slices(clear=False))
    for command in (RUN, (*RUN, "--overwrite"), (*RUN, "--shard", "0/2"), ("gather", "out.h5", "--partial")):
        refused = desk.call(*command)
        assert refused.status == 2 and f"process {first.pid}" in refused.err
    status = desk.status()
    assert (status["state"], status["ranks"], status["left"]) == ("running", 1, 6)
    first.send_signal(signal.SIGTERM)
    assert desk.finish(first).status == 75
    assert desk.status()["state"] == "stopped"


def test_the_number_of_files_does_not_grow_with_units(desk):
    desk.run("--set", "solver.blocks=100", "--set", "solver.slices=1", TOY_KILL="walk-3-50 0 10")
    assert desk.status()["done"] == 251
    assert len(os.listdir(desk.work)) == 2
    assert desk.call("gather", "out.h5", "--partial").status == 0
    assert [row["note"] for row in results.read(desk.output).rows] == ["not finished", "", ""]
