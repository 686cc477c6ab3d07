"""How far a job has got. Asking takes no lock, writes nothing and needs no MPI, so it is safe during a run.

A small job's plans are replayed. That would be slow for a large one, so its runs and shards write tallies as they go.
"""

import hashlib
import json
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, Literal, NamedTuple

from hpcstoch import jobfile
from hpcstoch.batch import shards
from hpcstoch.batch.ledger import Ledger, WorkLeft, summary
from hpcstoch.batch.loans import WorkDone
from hpcstoch.batch.preview import is_open_ended
from hpcstoch.batch.shards import Shard, Share
from hpcstoch.jobfile import Job
from hpcstoch.model.refusals import InputError
from hpcstoch.store import results
from hpcstoch.store.archive import Archive
from hpcstoch.store.files import StorageError, replacing
from hpcstoch.store.hdf5 import release
from hpcstoch.store.workspace import GATHER, RUN, TALLY, Manifest, Workspace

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
    cost_left: float | None  # None if the plans are open-ended
    work_done: Sequence[float]  # the fields of a `WorkDone`
    failures: list[dict[str, str]]


def _is_large(points: int, units: int, rows: int) -> bool:
    return points > _LARGE_POINTS or units > _LARGE_UNITS or rows > _LARGE_ROWS


def _of_ledger(ledger: Ledger) -> Headway:
    unfinished = ledger.unanswered
    if ledger.share:
        unfinished += ledger.share.points_that_need({*ledger.wanted, *ledger.failures})
    failures = [{"summary": summary(failure), "traceback": failure.traceback} for failure in ledger.failures.values()]
    cost, work_done = ledger.work_left()
    points = len(ledger.job.points)
    return Headway(points, ledger.points_of(unfinished), ledger.effort.units, ledger.left, cost, work_done, failures)


def _of_unstarted(job: Job, archive: Archive, share: Share) -> Headway:
    units = {unit.key: unit.cost for unit in (*share.units, *share.first_rounds)}
    if not archive.finished.keys().isdisjoint(units):  # only a replay tells how far earlier work reaches
        return _of_ledger(Ledger(job, archive, share))
    numbers = [*share.points, *share.points_that_need(units)]
    cost = None if any(is_open_ended(job.parts[number]) for number in numbers) else sum(units.values())
    unfinished = [job.parts.owners[number] for number in numbers]
    return Headway(len(job.points), unfinished, 0, len(units), cost, WorkDone(), [])


class Recorder:
    """Keeps one task's tally on disk. A tally that cannot be written is no reason to stop."""

    def __init__(self, folder: Path, task: str, ledger: Ledger) -> None:
        self._folder, self._task, self._ledger = folder, task, ledger
        self._job, self._rows, self._due = _identity(ledger.job.settings), sum(ledger.job.row_counts), 0.0

    def write_deal(self, shares: Sequence[Share]) -> None:
        ledger, units = self._ledger, sum(len(share.units) + len(share.first_rounds) for share in shares)
        if _is_large(ledger.size, units, self._rows) and not _read(self._folder, _DEAL, self._job):
            self._write(_DEAL, lambda: [_of_unstarted(ledger.job, ledger.archive, share) for share in shares])

    def tick(self) -> None:
        if (start := time.monotonic()) >= self._due:
            self.close()
            self._due = start + max(_WRITE_SECONDS, _WORK_PER_WRITE * (time.monotonic() - start))

    def close(self) -> None:
        ledger = self._ledger
        large = _is_large(ledger.size, ledger.effort.units + ledger.left, self._rows)
        if large or (self._folder / (_DEAL + TALLY)).exists():
            self._write(self._task, lambda: [_of_ledger(ledger)])

    def _write(self, name: str, tallies: Callable[[], list[Headway]]) -> None:
        with suppress(StorageError), replacing(self._folder / (name + TALLY)) as temporary:
            temporary.write_text(json.dumps({"job": self._job, "tallies": tallies()}))


def _tallies(folder: Path, manifest: Manifest) -> list[Headway]:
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
    return hashlib.blake2b(json.dumps([settings, release()]).encode(), digest_size=16).hexdigest()


@dataclass(frozen=True)
class Status:
    state: Literal["running", "stopped", "failed", "computed", "finished"]  # "computed": only the writing is left
    points: int
    points_done: int
    done: int  # units
    failed: int
    left: int  # adaptive solvers may yet ask for more
    ranks: int  # at work now
    core_seconds_left: float | None  # None if there is no telling
    seconds_left: float | None  # None also if nothing is running
    shards: int | None
    unfinished_shards: list[int]
    failures: list[dict[str, str]]  # summary and traceback


def status(output: Path) -> Status:
    workspace = Workspace(output)
    manifest, workers = workspace.latest_job(), workspace.workers()
    written = holds_all_rows(manifest.settings, output) and results.is_current(output)
    tallies = _tallies(workspace.folder, manifest) or (_of_large_result(output) if written else [])
    unfinished = [number for number, one in enumerate(tallies) if manifest.shards and (one.left or one.failures)]
    if not tallies:
        job = jobfile.load(manifest.settings)
        with closing(workspace.archive(job.settings, warn=False)) as archive:
            ledger = Ledger(job, archive)
            ledger.accept_recorded_failures()
            tallies = [_of_ledger(ledger)]
            unfinished = shards_with_work(job, archive, manifest.shards) if manifest.shards else []
    ranks = sum(entry.get("ranks", 1) for task, entry in workers.items() if task != GATHER)
    left, failures = sum(one.left for one in tallies), [failure for one in tallies for failure in one.failures]
    core_seconds = _core_seconds_left(tallies)
    settled: Literal["finished", "computed"] = "finished" if written else "computed"
    return Status(
        state="running" if workers else "stopped" if left else "failed" if failures else settled,
        points=tallies[0].points,
        points_done=tallies[0].points - len({number for one in tallies for number in one.unfinished_points}),
        done=sum(one.done for one in tallies),
        failed=len(failures),
        left=left,
        ranks=ranks,
        core_seconds_left=core_seconds,
        seconds_left=core_seconds / ranks if ranks and core_seconds is not None else None,
        shards=manifest.shards,
        unfinished_shards=unfinished,
        failures=failures,
    )


def _core_seconds_left(tallies: Sequence[Headway]) -> float | None:
    """Shards that have not begun are taken to go at the pace of the others."""
    costs = [one.cost_left for one in tallies if one.cost_left is not None]
    if len(costs) < len(tallies):
        return None
    done = reduce(WorkDone.plus, (WorkDone._make(one.work_done) for one in tallies))
    return WorkLeft(sum(costs), done).seconds


def _of_large_result(output: Path) -> list[Headway]:
    points, units, rows = results.read_counts(output)
    return [Headway(points, [], units, 0, 0.0, WorkDone(), [])] if _is_large(points, units, rows) else []


def holds_all_rows(settings: Mapping[str, Any], output: Path) -> bool:
    """Whether the output is a complete result of just this job, from whichever release."""
    try:
        return results.read_header(output) == (settings, True)
    except InputError:
        return False


def is_finished(job: Job, output: Path) -> bool:
    """Whether the output is the complete and intact result of just this job, as this release would write it."""
    return holds_all_rows(job.settings, output) and results.is_current(output)


def unfinished_shards(job: Job, output: Path, count: int, overwrite: bool = False) -> list[int]:
    """The shards, of `count`, that would have something to compute. Refuses an output as `run` would."""
    workspace = Workspace(output)
    workspace.check(job.settings, overwrite)
    with closing(workspace.archive(job.settings, warn=False)) as archive:
        return shards_with_work(job, archive, count)


def shards_with_work(job: Job, archive: Archive, count: int, retry: bool = True) -> list[int]:
    """The shards with units still to run; with `retry`, those whose units failed as well."""
    numbers = []
    for number, share in enumerate(shards.deal(job, count)):
        ledger = Ledger(job, archive, share)
        ledger.accept_recorded_failures()
        if ledger.wanted or (retry and ledger.failures):
            numbers.append(number)
    return numbers
