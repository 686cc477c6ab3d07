"""Leases on file systems whose locks are missing, or seen by one node only."""

import errno
import json
import time

import pytest

from hpcstoch.model.refusals import InputError
from hpcstoch.store import lease


@pytest.fixture(params=["locks", "no locks", "locks of one node"])
def path(request, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(lease, "_MISSED_BEATS", 8)
    if request.param == "no locks":
        monkeypatch.setattr("fcntl.flock", refuse)
    if request.param == "locks of one node":
        hosts = iter(range(1000))
        monkeypatch.setattr("fcntl.flock", lambda *_: None)
        monkeypatch.setattr("socket.gethostname", lambda: f"node{next(hosts)}")
    return tmp_path / "run.lease"


def test_a_living_holder_is_seen(path):
    held = lease.Lease(path, ranks=3)
    assert lease.holder(path, patient=False)["ranks"] == 3
    with pytest.raises(InputError, match="in use by another run"):
        lease.Lease(path, ranks=1)
    held.release()
    assert lease.holder(path, patient=True) is None
    lease.Lease(path, ranks=1).release()


def test_a_dead_holder_on_another_node_is_succeeded(path):
    path.write_text(json.dumps({"host": "lost", "pid": 1, "ranks": 9, "beat": time.time()}))
    held = lease.Lease(path, ranks=2)
    assert lease.holder(path, patient=False)["ranks"] == 2
    held.release()
