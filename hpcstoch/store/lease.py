"""Who is working on an output now.

A holder keeps a file locked, and the system frees it when the process dies. Many shared file systems have no locks,
or locks that only one node sees, so the holder also keeps rewriting the time in the file.
"""

import errno
import fcntl
import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpcstoch.model.refusals import InputError
from hpcstoch.store.files import discard, saving

LEASE = ".lease"
BEAT_SECONDS = 3.0
_MISSED_BEATS = 4  # of a holder that is taken for dead
_STALE_SECONDS = 300.0  # far more than the clocks of two nodes differ
_LOCK_TRIES, _RETRY_SECONDS = 5, 0.05  # `status` holds a lock for an instant, which must not count as a rival
_ENTRY_BYTES = 400  # every entry is padded to this, so that it overwrites the last one whole
_LOOKS_PER_BEAT = 10


class Lease:
    def __init__(self, path: Path, ranks: int) -> None:
        """Take the lease, or raise an `InputError` that names its holder."""
        self.path = path
        with saving(path):
            self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            locked = _lock(self._descriptor, fcntl.LOCK_EX, tries=_LOCK_TRIES)
            other = _read(path)
            if locked is False or (other and _beating(path, other, locked, patient=True)):
                raise in_use(path, other)
            self._entry = {"host": socket.gethostname(), "pid": os.getpid(), "ranks": ranks}
            with saving(path):
                self._beat()
        except BaseException:
            os.close(self._descriptor)
            raise
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)
        self._heart.start()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        discard(self.path)
        with suppress(OSError):
            os.close(self._descriptor)

    def _beat(self) -> None:
        entry = json.dumps({**self._entry, "beat": time.time()})
        os.pwrite(self._descriptor, entry.ljust(_ENTRY_BYTES).encode(), 0)
        os.fsync(self._descriptor)

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(OSError):
                self._beat()


def holder(path: Path, patient: bool) -> dict[str, Any] | None:
    """The living holder of a lease. Where locks cannot tell, a patient caller waits to see a beat."""
    try:
        with open(path, "rb") as file:
            locked = _lock(file.fileno(), fcntl.LOCK_SH, tries=1)
    except OSError:
        return None
    entry = _read(path)
    return entry if locked is False or (entry and _beating(path, entry, locked, patient)) else None


def in_use(path: Path, entry: dict[str, Any]) -> InputError:
    who = f" (process {entry['pid']} on {entry['host']})" if entry else ""
    output, task = path.parent.with_suffix(""), path.stem.replace("-", " ")
    return InputError(str(output), f"is in use by another {task}{who}; wait for it, or choose another output")


def _lock(descriptor: int, mode: int, tries: int) -> bool | None:
    """Whether the lock was free; None if the file system has no locks."""
    for attempt in range(tries):
        time.sleep(_RETRY_SECONDS * attempt)
        try:
            fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
            return True
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return None
    return False


def _read(path: Path) -> dict[str, Any]:
    try:
        entry = json.loads(path.read_bytes())
        return {name: entry[name] for name in ("host", "pid", "ranks", "beat")}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _beating(path: Path, entry: dict[str, Any], locked: bool | None, patient: bool) -> bool:
    """Whether a holder whose lock cannot be seen is still rewriting its entry."""
    if locked and entry["host"] == socket.gethostname():
        return False
    age = time.time() - entry["beat"]
    if not patient:
        return age < _MISSED_BEATS * BEAT_SECONDS
    for _ in range(_LOOKS_PER_BEAT * _MISSED_BEATS if age < _STALE_SECONDS else 0):
        time.sleep(BEAT_SECONDS / _LOOKS_PER_BEAT)
        latest = _read(path)
        if latest != entry:
            return bool(latest)
    return False
