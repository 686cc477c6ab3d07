"""Turning the answers so far into the result file: at the end of a run, or from what shards have saved."""

import logging
from contextlib import closing
from pathlib import Path

from hpcstoch import jobfile
from hpcstoch.batch import shards, stopping, writing
from hpcstoch.batch.ledger import Ledger
from hpcstoch.batch.status import holds_all_rows, shards_with_work
from hpcstoch.batch.world import World, connect
from hpcstoch.errors.flags.batch import Failed, NotFinished
from hpcstoch.model.problem import Problem
from hpcstoch.model.refusals import counted
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Samples
from hpcstoch.planning.rows import Row
from hpcstoch.store import files, writer
from hpcstoch.store.contents import result_contents
from hpcstoch.store.hdf5 import Attributes
from hpcstoch.store.spool import RowSpool, packed
from hpcstoch.store.workspace import GATHER, Workspace

log = logging.getLogger("hpcstoch")


def publish(world: World, workspace: Workspace, task: str, ledger: Ledger) -> None:
    """Replace the output in one step, then clear the work folder. Call it on rank 0, within `world.share`."""
    job, archive, rows = ledger.job, ledger.archive, ledger.rows
    assert rows is not None
    workspace.check(job.settings)  # over a long run, something else may have been put there
    flagged, first_flagged = rows.flagged, rows.first_flagged
    for number in (unanswered := ledger.unanswered):
        reason = Failed(ledger.faults[number]) if number in ledger.faults else NotFinished()
        rows.add(number, packed(_null_rows(job.parts[number].problem, reason)))
    complete, failures = not unanswered, list(ledger.failures.values())
    attributes: Attributes = {"complete": int(complete), "units_used": ledger.effort.units}
    attributes |= {"ranks": world.size, "mpi_library": _library(world)}
    samples: dict[int, Samples] = {}
    for number, named in sorted(ledger.answered.items()):
        if named:
            samples[job.parts.owners[number]] = {**samples.get(job.parts.owners[number], {}), **named}
    contents = result_contents(job, rows, samples, failures, archive, ledger.done, attributes)
    with files.replacing(workspace.output, scratch=workspace.folder) as temporary:
        writer.check_room(temporary, contents)
        written = writing.write(world, temporary.absolute(), contents)
    if written.fell_back:
        log.warning("%s, so one rank wrote the result; %s=serial skips the attempt", written.reason, writing.SWITCH)
    archive.close()
    workspace.tidy(task, archive, job.settings, complete)
    log.info("wrote %s to %s", counted(rows.rows, "row"), workspace.output)
    if first_flagged:
        log.warning("%s flagged as not reliable; for %s: %s", counted(flagged, "row"), *first_flagged[1:])


def verdict(ledger: Ledger, output: Path) -> int:
    """The exit status when there is nothing more to do."""
    if not ledger.failures:
        return stopping.FINISHED
    failed = counted(len(ledger.failures), "unit")
    log.error("%s failed; `hpcstoch status %s` tells more, and running again retries them", failed, output)
    return stopping.FAILED


def _null_rows(problem: Problem, reason: Flag) -> list[Row]:
    """The rows of an unanswered point, so that a gap in a sweep is seen."""
    return [
        Row(name, time).flagged(reason)
        for name, observable in problem.observables.items()
        for time in ((None,) if kind_of(observable).timeless else problem.times)
    ]


def _library(world: World) -> str:
    if world.comm is None:
        return "none"
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split())


def gather(output: Path, partial: bool = False, world: World | None = None) -> int:
    """Computes nothing. Returns the exit status, the same on every rank."""
    world = world or connect()
    return world.share(lambda: _gather(world, Workspace(output), partial))


def _gather(world: World, workspace: Workspace, partial: bool) -> int:
    writing.chosen_writer()
    workspace.check(workspace.latest_job().settings)
    with workspace.claimed(GATHER, world.size):
        manifest = workspace.latest_job()
        job = jobfile.load(manifest.settings, spread=world.spread)
        with closing(workspace.archive(job.settings)) as archive, closing(RowSpool(workspace.folder)) as rows:
            ledger = Ledger(job, archive, rows=rows)
            ledger.accept_recorded_failures()
            if ledger.wanted and holds_all_rows(job.settings, workspace.output):  # keep them, even with --partial
                log.warning("nothing was written; some units are out of date or damaged, and `run` computes them again")
                return stopping.STOPPED
            if ledger.wanted:
                missing = shards_with_work(job, archive, manifest.shards, retry=False) if manifest.shards else []
                log.warning("%s", _shortfall(ledger, missing, manifest.shards))
                if not partial:
                    log.warning("nothing was written; run what is missing, or give --partial")
                    return stopping.STOPPED
            publish(world, workspace, GATHER, ledger)
            return verdict(ledger, workspace.output)


def _shortfall(ledger: Ledger, missing: list[int], count: int | None) -> str:
    unfinished, total = len(ledger.points_of(ledger.unanswered)), len(ledger.job.points)
    points = f"{unfinished} of {counted(total, 'sweep point')} unfinished"
    return f"missing shards: {shards.ranges(missing)} (of {count}); {points}" if missing else points
