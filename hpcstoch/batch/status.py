"""How far a job has got. It takes no lock, writes nothing and needs no MPI, so it is safe during a run."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hpcstoch import jobfile
from hpcstoch.batch import shards
from hpcstoch.batch.ledger import Ledger, summary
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
    manifest = workspace.latest_job()
    job = jobfile.load(manifest.settings)
    workers = workspace.workers()
    with closing(workspace.archive(job.settings, warn=False)) as archive:
        ledger = Ledger(shards.plans(job.points), archive)
        ledger.accept_recorded_failures()
        unfinished = shards_with_work(job, archive, manifest.shards) if manifest.shards else []
    ranks = sum(entry.get("ranks", 1) for task, entry in workers.items() if task != GATHER)
    core_seconds = ledger.work_left()[0] if ledger.wanted else 0.0
    settled: Literal["finished", "computed"] = "finished" if is_finished(job, output) else "computed"
    return Status(
        state="running" if workers else "stopped" if ledger.wanted else "failed" if ledger.failures else settled,
        points=ledger.size,
        points_done=len(ledger.answers),
        done=len(ledger.done),
        failed=len(ledger.failures),
        left=len(ledger.wanted),
        ranks=ranks,
        core_seconds_left=core_seconds,
        seconds_left=core_seconds / ranks if ranks else None,
        shards=manifest.shards,
        unfinished_shards=unfinished,
        failures=[{"summary": summary(fault), "traceback": fault.traceback} for fault in ledger.failures.values()],
    )


def is_finished(job: Job, output: Path) -> bool:
    """Whether the output holds the complete result of just this job."""
    try:
        settings, complete = results.read_header(output)
    except InputError:
        return False
    return complete and settings == job.settings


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
        ledger = Ledger(share.plans(), archive)
        ledger.accept_recorded_failures()
        if ledger.wanted or (retry and ledger.failures):
            numbers.append(number)
    return numbers
