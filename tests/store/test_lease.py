"""Leases on file systems whose locks are missing, or seen by one node only."""

import errno
import fcntl
import json
import time

import pytest

from hpcstoch.model.refusals import InputError
from hpcstoch.store import lease
from hpcstoch.store.workspace import Workspace
from tests.desk import numbers


@pytest.fixture(params=["locks", "no locks", "locks of one node"])
def path(request, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.05)
    if request.param == "no locks":
        monkeypatch.setattr("fcntl.flock", refuse)
    if request.param == "locks of one node":
        hosts = iter(range(10**6))
        monkeypatch.setattr("fcntl.flock", lambda *_: None)
        monkeypatch.setattr("socket.gethostname", lambda: f"node{next(hosts)}")
    return tmp_path / "run.lease"


def holder(path):
    return lease.holders(lambda: [path], lease.PATIENT_BEATS).get(path)


def test_a_living_holder_is_seen(path):
    held = lease.Lease(path, ranks=3)
    assert holder(path)["ranks"] == 3
    with pytest.raises(InputError, match="in use by another run"):
        lease.Lease(path, ranks=1)
    held.release()
    assert holder(path) is None
    lease.Lease(path, ranks=1).release()


def test_a_dead_holder_is_succeeded_even_if_its_clock_was_ahead(path):
    path.write_text(json.dumps({"host": "lost", "pid": 1, "ranks": 9, "beat": time.time() + 3600}))
    held = lease.Lease(path, ranks=2)
    assert holder(path)["ranks"] == 2
    held.release()


@pytest.mark.parametrize("behind", [15, 3600])
def test_a_gather_spares_the_journal_of_a_shard_whose_clock_is_behind(desk, path, monkeypatch, behind):
    class SlowClock:
        sleep = staticmethod(time.sleep)

        @staticmethod
        def time():
            return time.time() - behind

    desk.run("--shard", "0/2")
    (journal,) = desk.work.glob("*.journal")
    monkeypatch.setattr(lease, "time", SlowClock)
    held = lease.Lease(desk.work / "shard-0-of-2.lease", ranks=1)
    assert desk.call("gather", "out.h5", "--partial").status == 0 and journal.exists()
    held.release()
    assert desk.run().status == 0 and numbers(desk.output) == desk.reference()


def test_a_run_that_starts_as_another_ends_keeps_a_third_out(tmp_path, monkeypatch):
    workspace = Workspace(tmp_path / "out.h5")
    first = workspace.claimed("run", 1)
    first.__enter__()

    def flock_after_the_first_has_ended(*arguments):
        monkeypatch.undo()
        first.__exit__(None, None, None)
        fcntl.flock(*arguments)

    monkeypatch.setattr("fcntl.flock", flock_after_the_first_has_ended)
    with workspace.claimed("run", 1), pytest.raises(InputError, match="in use"), workspace.claimed("run", 1):
        pass
