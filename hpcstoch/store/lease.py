"""Who is working on an output now.

A holder keeps a file locked, and the system frees it when the process dies. Many shared file systems have no locks,
or locks that only one node sees, so the holder also keeps rewriting the file. Others watch for it to change, by their
own clocks: those of two nodes may differ by any amount.
"""

import errno
import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpcstoch.model.refusals import InputError
from hpcstoch.store.files import discard, saving

Entry = dict[str, Any]  # a holder's host, pid and ranks, and a `beat` that is different each time
LEASE = ".lease"
BEAT_SECONDS = 1.0
# The beats that a holder may miss before it is taken for dead: by whoever would act on that, and by `status`.
PATIENT_BEATS, HASTY_BEATS = 12, 2
_LOCK_TRIES, _RETRY_SECONDS = 5, 0.05  # `status` holds a lock for an instant, which must not count as a rival
_ENTRY_BYTES = 400  # every entry is padded to this, so that it overwrites the last one whole
_LOOKS_PER_BEAT = 4


class Unlinked(Exception):
    """The last holder removed the file, or its folder, while it was being taken. Locking it keeps nobody out."""


class Lease:
    def __init__(self, path: Path, ranks: int, heed: Callable[[], None] = lambda: None) -> None:
        """Take the lease, or raise an `InputError` that names its holder. `heed` may raise to end a wait."""
        self.path = path
        self._entry = {"host": socket.gethostname(), "pid": os.getpid(), "ranks": ranks}
        self._descriptor = self._take(heed)
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)
        self._heart.start()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        if _is_at(self._descriptor, self.path):
            discard(self.path)
        with suppress(OSError):
            os.close(self._descriptor)

    def _take(self, heed: Callable[[], None]) -> int:
        with saving(self.path):
            try:
                descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:
                raise Unlinked from None
        try:
            locked = _lock(descriptor, fcntl.LOCK_EX, tries=_LOCK_TRIES)
            if locked is False or _living(lambda: [self.path], lambda _: locked, PATIENT_BEATS, heed):
                raise in_use(self.path, _read(self.path))
            if not _is_at(descriptor, self.path):
                raise Unlinked
            with saving(self.path):
                self._beat(descriptor)
        except BaseException:
            os.close(descriptor)
            raise
        return descriptor

    def _beat(self, descriptor: int) -> None:
        entry = json.dumps({**self._entry, "beat": time.time()})
        os.pwrite(descriptor, entry.ljust(_ENTRY_BYTES).encode(), 0)
        os.fsync(descriptor)

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(OSError):
                self._beat(self._descriptor)


def holders(
    paths: Callable[[], Iterable[Path]], beats: int, heed: Callable[[], None] = lambda: None
) -> dict[Path, Entry]:
    """The living holders of these leases. Where locks cannot tell, it waits up to so many beats to see one."""
    return _living(paths, _is_free, beats, heed)


def _living(
    paths: Callable[[], Iterable[Path]], is_free: Callable[[Path], bool | None], beats: int, heed: Callable[[], None]
) -> dict[Path, Entry]:
    """All leases are watched at once, those that appear meanwhile included."""
    first_seen: dict[Path, Entry] = {}
    living: dict[Path, Entry] = {}
    for _ in range(beats * _LOOKS_PER_BEAT):
        in_doubt = False
        for path in set(paths()) - living.keys():
            free = is_free(path)
            entry = _read(path)
            if free is False or (entry and first_seen.setdefault(path, entry) != entry):
                living[path] = entry
            elif entry and not (free and entry["host"] == socket.gethostname()):
                in_doubt = True
        if not in_doubt:
            break
        heed()
        time.sleep(BEAT_SECONDS / _LOOKS_PER_BEAT)
    return living


def in_use(path: Path, entry: Entry) -> InputError:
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


def _read(path: Path) -> Entry:
    try:
        entry = json.loads(path.read_bytes())
        return {name: entry[name] for name in ("host", "pid", "ranks", "beat")}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _is_free(path: Path) -> bool | None:
    try:
        with open(path, "rb") as file:
            return _lock(file.fileno(), fcntl.LOCK_SH, tries=1)
    except OSError:
        return None


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except OSError:
        return False
