"""Finding out whether a result will fit, without writing it."""

import ctypes
import errno
import os
from types import SimpleNamespace

import pytest

from hpcstoch.store.contents import Contents
from hpcstoch.store.writer import check_room

LARGE = Contents({}, streamed={"rows": ((10**6,), "f8")})


def fallocate_fails_with(code, monkeypatch):
    """Returns a list that gets the bytes which the file took on disk when it was closed."""
    taken = []
    unlink = os.unlink

    def fallocate(*_):
        ctypes.set_errno(code)
        return -1

    def measure_and_unlink(path):
        taken.append(512 * os.stat(path).st_blocks)
        unlink(path)

    monkeypatch.setattr(ctypes, "CDLL", lambda *_, **__: SimpleNamespace(fallocate=fallocate))
    monkeypatch.setattr(os, "unlink", measure_and_unlink)
    return taken


def test_a_file_system_without_fallocate_is_not_written_to(tmp_path, monkeypatch):
    taken = fallocate_fails_with(errno.EOPNOTSUPP, monkeypatch)
    check_room(tmp_path / "probe", LARGE)
    assert taken[0] < LARGE.bytes / 100 and not os.listdir(tmp_path)


def test_a_quota_is_met(tmp_path, monkeypatch):
    fallocate_fails_with(errno.EDQUOT, monkeypatch)
    with pytest.raises(OSError, match="quota"):
        check_room(tmp_path / "probe", LARGE)
