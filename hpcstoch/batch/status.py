"""How far a job has got. It takes no lock, writes nothing and needs no MPI, so it is safe during a run."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from hpcstoch import jobfile
from hpcstoch.batch import shards, tally
from hpcstoch.batch.ledger import Ledger
from hpcstoch.jobfile import Job
from hpcstoch.problem.errors import InputError
from hpcstoch.store import results
from hpcstoch.store.archive import Archive
from hpcstoch.store.workspace import GATHER, Workspace


@dataclass(frozen=True)
class Status:
    state: Literal["running", "stopped", "failed", "computed", "finished"]  # "computed": only the writing is left
    points: int
    points_done: int
    done: int  # units
    failed: int
    left: int  # adaptive solvers may yet ask for more
    ranks: int  # at work now
    core_seconds_left: float
    seconds_left: float | None  # None if nothing is running
    shards: int | None
    unfinished_shards: list[int]
    failures: list[dict[str, str]]  # summary and traceback


def status(output: Path) -> Status:
    workspace = Workspace(output)
    manifest, workers = workspace.latest_job(), workspace.workers()
    written = holds_all_rows(manifest.settings, output) and results.is_current(output)
    tallies = tally.read(workspace.folder, manifest) or (_of_large_result(output) if written else [])
    unfinished = [number for number, one in enumerate(tallies) if manifest.shards and (one.left or one.failures)]
    if not tallies:
        job = jobfile.load(manifest.settings)
        with closing(workspace.archive(job.settings, warn=False)) as archive:
            ledger = Ledger(job, archive)
            ledger.accept_recorded_failures()
            tallies = [tally.of_ledger(ledger)]
            unfinished = shards_with_work(job, archive, manifest.shards) if manifest.shards else []
    ranks = sum(entry.get("ranks", 1) for task, entry in workers.items() if task != GATHER)
    left, failures = sum(one.left for one in tallies), [failure for one in tallies for failure in one.failures]
    core_seconds = sum(one.core_seconds_left for one in tallies)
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
        seconds_left=core_seconds / ranks if ranks else None,
        shards=manifest.shards,
        unfinished_shards=unfinished,
        failures=failures,
    )


def _of_large_result(output: Path) -> list[tally.Headway]:
    points, units, rows = results.read_counts(output)
    return [tally.Headway(points, [], units, 0, 0.0, [])] if tally.is_large(points, units, rows) else []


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
