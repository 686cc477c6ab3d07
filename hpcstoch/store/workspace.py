"""An output file and its work folder: whose they are, who may write, and when the folder can go."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hpcstoch.jobfile import conflict
from hpcstoch.model.refusals import InputError
from hpcstoch.store import lease, results
from hpcstoch.store.archive import Archive
from hpcstoch.store.files import (
    FORMAT_VERSION,
    check_version,
    check_writable,
    discard,
    inherit_access,
    replacing,
    saving,
)
from hpcstoch.store.hdf5 import DamagedFile
from hpcstoch.store.journal import CHECKPOINT, JOURNAL

Settings = Mapping[str, Any]
RUN, GATHER = "run", "gather"  # any other task is a shard
TALLY = ".tally"  # how far a task has got, for `status`
_STALLED = ".stalled"
_UNKNOWN_OWNER = "is not an hpcstoch result, or is too damaged to tell whose"


class Manifest(NamedTuple):
    """What the latest run on a work folder was asked to do."""

    settings: Settings
    shards: int | None = None
    replaces: list[int] | None = None  # size and time of the other job's file that --overwrite was given for
    format_version: int = FORMAT_VERSION


class Workspace:
    def __init__(self, output: str | Path) -> None:
        output = Path(output)
        try:
            self.output = Path(os.path.realpath(output)) if output.is_symlink() else output
            if self.output.is_dir():
                raise InputError(str(output), "cannot be an output: it is a folder, not a file")
            self.folder = results.work_folder(self.output)
            if self.folder.exists() and not self.folder.is_dir():
                raise InputError(str(self.folder), "is a file, but the folder of unfinished work needs this name")
        except OSError as error:
            raise InputError(str(output), f"cannot be an output: {error.strerror}") from None
        self._manifest = self.folder / "job.json"

    def manifest(self) -> Manifest | None:
        try:
            fields = json.loads(self._manifest.read_bytes())
            version = int(fields["format_version"])
            manifest = Manifest(dict(fields["settings"]), fields["shards"], fields["replaces"], version)
        except (OSError, ValueError, KeyError, TypeError):
            return None  # the journals are still good, since each record names the unit that it belongs to
        check_version(self._manifest, version)
        return manifest

    def latest_job(self) -> Manifest:
        """The job that was last run here, finished or not."""
        if manifest := self.manifest():
            return manifest
        if self.folder.is_dir() and not self.output.exists():
            raise InputError(str(self._manifest), "is missing or damaged; `hpcstoch run` restores it")
        return Manifest(self._owner())

    def check(self, settings: Settings, overwrite: bool = False) -> None:
        """Refuse an output that cannot be written or, unless asked to replace it, that is not this job's."""
        check_writable(self.output)
        if self.folder.is_dir() and not os.access(self.folder, os.W_OK):
            raise InputError(str(self.folder), "cannot be written: the folder is read-only")
        objection = self._objection_to_folder(settings)
        if not objection and not self._may_be_replaced():
            objection = self._objection_to_output(settings)
        if objection and not overwrite:
            raise InputError(str(self.output), f"{objection}; choose another output, or give --overwrite to replace it")

    @contextmanager
    def claimed(self, task: str, ranks: int, heed: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Hold the output for this task. A plain run excludes all others; shards and one gather may work at once.

        `heed` is called while it waits to be sure that a rival is dead.
        """
        held = self._lease(task, ranks, heed)
        try:
            rivals = partial(self._leases, task) if task == RUN else partial(self.folder.glob, RUN + lease.LEASE)
            listed = list(rivals())
            for path, entry in lease.holders(rivals, lease.PATIENT_BEATS, heed).items():
                raise lease.in_use(path, entry)
            for path in listed if task == RUN else ():  # or it would wait for them again at its end
                discard(path)
            yield
        finally:
            held.release()
            with suppress(OSError):
                self.folder.rmdir()  # succeeds only if nothing is left

    def begin(self, settings: Settings, shards: int | None) -> None:
        """Make the folder this job's. Call `check` first: another job's unfinished work is deleted."""
        # Listed first, so as to hold nothing of a shard that starts now.
        earlier, tallies = self._files(JOURNAL, CHECKPOINT), self._files(TALLY)
        if self._objection_to_folder(settings):
            for path in earlier:
                discard(path)
        manifest = Manifest(settings, shards, self._stamp() if self._objection_to_output(settings) else None)
        if json.dumps(manifest) != json.dumps(self.manifest()):  # the order of the sweep's axes counts
            for path in tallies:
                discard(path)
            with replacing(self._manifest) as temporary:
                temporary.write_text(json.dumps(manifest._asdict()))

    def archive(self, settings: Settings, warn: bool = True) -> Archive:
        """The saved work that this job may use."""
        folder = None if self._objection_to_folder(settings) else self.folder
        usable = self._stamp() is not None and self._objection_to_output(settings) in (None, _UNKNOWN_OWNER)
        return Archive(folder, self.output if usable else None, warn)

    def workers(self) -> dict[str, dict[str, Any]]:
        """The tasks at work now, each with its host, process and number of ranks."""
        return {path.stem: entry for path, entry in lease.holders(self._leases, lease.HASTY_BEATS).items()}

    def is_stalled(self, task: str) -> bool:
        """Whether the task last ran out of time before any of its work could be saved."""
        return (self.folder / (task + _STALLED)).exists()

    def set_stalled(self, task: str, stalled: bool) -> None:
        path = self.folder / (task + _STALLED)
        if stalled:
            with saving(path):
                path.touch()
        else:
            discard(path)

    def tidy(self, task: str, archive: Archive, settings: Settings, complete: bool) -> None:
        """Delete what the result file now holds, unless a shard is still at work. The manifest goes last."""
        # Listed first, so as to hold nothing of a shard that starts now.
        leases = self._leases(but=task)
        scraps = self._files(".tmp")
        unfinished = self._files(CHECKPOINT, TALLY, _STALLED)
        if lease.holders(partial(self._leases, task), lease.PATIENT_BEATS):
            return
        for path in [*filter(archive.holds, archive.journals), *scraps, *leases]:
            discard(path)
        manifest = self.manifest()
        if complete and (manifest is None or manifest.settings == settings):  # else a shard has run an edited job
            for path in [*unfinished, self._manifest]:
                discard(path)

    def _lease(self, task: str, ranks: int, heed: Callable[[], None]) -> lease.Lease:
        while True:
            with saving(self.folder), suppress(FileExistsError):
                self.folder.mkdir()
                inherit_access(self.folder, self.output)  # the work of a private result is private too
            with suppress(lease.Unlinked):
                return lease.Lease(self.folder / (task + lease.LEASE), ranks, heed)

    def _leases(self, but: str = "") -> list[Path]:
        return [path for path in self._files(lease.LEASE) if path.stem != but]

    def _files(self, *suffixes: str) -> list[Path]:
        return [path for suffix in suffixes for path in self.folder.glob("*" + suffix)]

    def _stamp(self) -> list[int] | None:
        """Tells one output file from another. An empty file, as `mktemp` leaves, counts as none."""
        try:
            status = self.output.stat()
        except OSError:
            return None
        return [status.st_size, status.st_mtime_ns] if status.st_size else None

    def _owner(self) -> Settings:
        """The job whose result the output is."""
        try:
            return results.read_header(self.output)[0]
        except DamagedFile:
            if (settings := results.salvage_job(self.output)) is None:
                raise
            return settings

    def _may_be_replaced(self) -> bool:
        """Whether an earlier start of this job was given --overwrite for this very file."""
        manifest = self.manifest()
        return manifest is not None and manifest.replaces == self._stamp()

    def _objection_to_folder(self, settings: Settings) -> str | None:
        manifest = self.manifest()
        key = manifest and conflict(manifest.settings, settings)
        return f"has unfinished work of another job, whose {key} differs" if key else None

    def _objection_to_output(self, settings: Settings) -> str | None:
        if self._stamp() is None:
            return None
        try:
            key = conflict(self._owner(), settings)
        except DamagedFile:
            return _UNKNOWN_OWNER
        except InputError as error:
            return error.cause
        return f"holds the result of another job, whose {key} differs" if key else None
