"""What a rank writes as it works: a journal of finished units, and a checkpoint of the one in hand.

Each run writes files of its own and never appends to another's, so not even two runs that fail to see each other's
locks can damage one.
"""

import os
import threading
from pathlib import Path

from hpcstoch.store import records
from hpcstoch.store.files import deleted, discard, replacing, saving, sync, unique_name
from hpcstoch.store.records import Location

JOURNAL, CHECKPOINT = ".journal", ".checkpoint"
_SYNC_SECONDS = 0.5  # the most work that a lost node takes with it; syncing each record would slow short units


class Journal:
    """An appended record survives a killed process at once, and a lost node within a second.

    The file is made only when the first record comes.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / (unique_name() + JOURNAL)
        self._descriptor = -1
        self._length = self._synced = 0
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_syncing, daemon=True)
        self._sync_error: OSError | None = None

    def append(self, record: bytes) -> Location:
        location = Location(self.path, self._length, len(record))
        with saving(self.path):
            if self._sync_error:
                raise self._sync_error
            if self._descriptor < 0:
                self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
                self._syncer.start()
                sync(self.path.parent)
            written, view = 0, memoryview(record)
            while written < len(record):
                written += os.pwrite(self._descriptor, view[written:], self._length + written)
        self._length += written
        return location

    def sync(self) -> None:
        """Make all records so far visible to other nodes."""
        with saving(self.path):
            self._sync()
            if self._sync_error:
                raise self._sync_error
        self.check_present()

    def check_present(self) -> None:
        """Writing to a deleted file succeeds, so only looking for it tells."""
        for path in (self.path.parent, self.path) if self._length else (self.path.parent,):
            if not os.path.lexists(path):
                raise deleted(path)

    def close(self) -> None:
        if self._descriptor < 0:
            return
        self._closing.set()
        self._syncer.join()
        try:
            with saving(self.path):
                os.ftruncate(self._descriptor, self._length)  # drops half a record left by a full disk
            self.sync()
        finally:
            os.close(self._descriptor)
            self._descriptor = -1

    def _sync(self) -> None:
        length = self._length
        if length > self._synced:
            try:
                os.fsync(self._descriptor)
                self._synced = length
            except OSError as error:  # NFS reports a full disk here, and only once
                self._sync_error = error

    def _keep_syncing(self) -> None:
        while not self._closing.wait(_SYNC_SECONDS):
            self._sync()


class Checkpoint:
    """The file with the latest saved state of one unit, perhaps inherited from an earlier run."""

    def __init__(self, folder: Path, path: Path | None = None) -> None:
        self._folder = folder
        self.path = path

    def load(self) -> bytes:
        try:
            return self.path.read_bytes() if self.path else b""
        except OSError:
            raise records.DamagedRecord from None

    def save(self, record: bytes) -> None:
        self.path = self.path or self._folder / (unique_name() + CHECKPOINT)
        with replacing(self.path) as temporary:
            temporary.write_bytes(record)

    def discard(self) -> None:
        if self.path:
            discard(self.path)
