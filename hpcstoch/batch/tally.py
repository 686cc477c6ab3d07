"""How far each run or shard has got. A large job writes it down, since `status` would be slow to replay it."""

import hashlib
import json
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hpcstoch.batch.ledger import Ledger, summary
from hpcstoch.batch.shards import Shard, Share
from hpcstoch.jobfile import Job
from hpcstoch.store.archive import Archive
from hpcstoch.store.files import StorageError, replacing
from hpcstoch.store.hdf5 import release
from hpcstoch.store.workspace import RUN, TALLY, Manifest

# Smaller jobs replay within about a second, and a replay is exact even after a kill.
_LARGE_POINTS, _LARGE_UNITS, _LARGE_ROWS = 300, 2000, 30_000
_WRITE_SECONDS = 2.0
_WORK_PER_WRITE = 100  # a tally that is slow to make is written less often
_DEAL = "deal"  # the file with the tally that each shard starts from


class Headway(NamedTuple):
    points: int  # of the whole job
    unfinished_points: list[int]
    done: int  # units
    left: int
    core_seconds_left: float
    failures: list[dict[str, str]]


def is_large(points: int, units: int, rows: int) -> bool:
    return points > _LARGE_POINTS or units > _LARGE_UNITS or rows > _LARGE_ROWS


def of_ledger(ledger: Ledger) -> Headway:
    unfinished = ledger.unanswered
    if ledger.share:
        unfinished += ledger.share.points_that_need({*ledger.wanted, *ledger.failures})
    failures = [{"summary": summary(failure), "traceback": failure.traceback} for failure in ledger.failures.values()]
    seconds = ledger.work_left().seconds if ledger.has_work else 0.0
    return Headway(
        len(ledger.job.points), ledger.points_of(unfinished), ledger.effort.units, ledger.left, seconds, failures
    )


def _of_unstarted(job: Job, archive: Archive, share: Share) -> Headway:
    units = {unit.key: unit.cost for unit in (*share.units, *share.first_rounds)}
    if not archive.finished.keys().isdisjoint(units):  # only a replay tells how far earlier work reaches
        return of_ledger(Ledger(job, archive, share))
    unfinished = [job.parts.owners[number] for number in (*share.points, *share.points_that_need(units))]
    return Headway(len(job.points), unfinished, 0, len(units), sum(units.values()), [])


class Recorder:
    """Keeps one task's tally on disk. A tally that cannot be written is no reason to stop."""

    def __init__(self, folder: Path, task: str, ledger: Ledger) -> None:
        self._folder, self._task, self._ledger = folder, task, ledger
        self._job, self._rows, self._due = _identity(ledger.job.settings), sum(ledger.job.row_counts), 0.0

    def write_deal(self, shares: Sequence[Share]) -> None:
        ledger, units = self._ledger, sum(len(share.units) + len(share.first_rounds) for share in shares)
        if is_large(ledger.size, units, self._rows) and not _read(self._folder, _DEAL, self._job):
            self._write(_DEAL, lambda: [_of_unstarted(ledger.job, ledger.archive, share) for share in shares])

    def tick(self) -> None:
        if (start := time.monotonic()) >= self._due:
            self.close()
            self._due = start + max(_WRITE_SECONDS, _WORK_PER_WRITE * (time.monotonic() - start))

    def close(self) -> None:
        ledger = self._ledger
        large = is_large(ledger.size, ledger.effort.units + ledger.left, self._rows)
        if large or (self._folder / (_DEAL + TALLY)).exists():
            self._write(self._task, lambda: [of_ledger(ledger)])

    def _write(self, name: str, tallies: Callable[[], list[Headway]]) -> None:
        with suppress(StorageError), replacing(self._folder / (name + TALLY)) as temporary:
            temporary.write_text(json.dumps({"job": self._job, "tallies": tallies()}))


def read(folder: Path, manifest: Manifest) -> list[Headway]:
    """The tally of the latest run, or of each of its shards; nothing if the job is small or a file is missing."""
    job, count = _identity(manifest.settings), manifest.shards
    if not count:
        return _read(folder, RUN, job)
    dealt = _read(folder, _DEAL, job)
    if len(dealt) != count:
        return []
    return [next(iter(_read(folder, str(Shard(number, count)), job)), dealt[number]) for number in range(count)]


def _read(folder: Path, name: str, job: str) -> list[Headway]:
    try:
        found = json.loads((folder / (name + TALLY)).read_bytes())
        return [Headway(*fields) for fields in found["tallies"]] if found["job"] == job else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _identity(settings: Mapping[str, Any]) -> str:
    """Another release may plan the same job differently."""
    return hashlib.blake2b(json.dumps([settings, release()], sort_keys=True).encode(), digest_size=16).hexdigest()
