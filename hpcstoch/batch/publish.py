"""Turning the answers so far into the result file."""

import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

from hpcstoch.batch import stopping
from hpcstoch.batch.ledger import Ledger
from hpcstoch.batch.wording import counted
from hpcstoch.batch.world import World
from hpcstoch.jobfile import Job
from hpcstoch.measure.kinds import LongTime
from hpcstoch.planning.protocol import Answer
from hpcstoch.planning.rows import Row
from hpcstoch.problem.problem import Problem
from hpcstoch.store import files, writer
from hpcstoch.store.archive import Archive
from hpcstoch.store.contents import Contents, result_contents
from hpcstoch.store.provenance import Attributes
from hpcstoch.store.workspace import Workspace

log = logging.getLogger("hpcstoch")


def publish(world: World, workspace: Workspace, task: str, job: Job, ledger: Ledger, archive: Archive) -> None:
    """Replace the output in one step, then clear the work folder. Call it on rank 0, within `world.share`."""
    workspace.check(job.settings)  # over a long run, something else may have been put there
    answers = [
        ledger.answers.get(index) or _unanswered(point.problem, ledger.faults.get(index, "not finished"))
        for index, point in enumerate(job.points)
    ]
    complete = len(ledger.answers) == ledger.size
    points, failures = [point.values for point in job.points], list(ledger.failures.values())
    attributes: Attributes = {"complete": int(complete), "ranks": world.size, "mpi_library": _library(world)}
    contents = result_contents(job.settings, points, answers, failures, archive, attributes)
    with files.replacing(workspace.output, scratch=workspace.folder) as temporary:
        writer.check_room(temporary, contents)
        _write(world, temporary.absolute(), contents)
    archive.close()
    workspace.tidy(task, archive, job.settings, complete)
    log.info("wrote %s to %s", counted(sum(len(answer.rows) for answer in answers), "row"), workspace.output)
    doubtful = [row for answer in ledger.answers.values() for row in answer.rows if not row.reliable]
    if doubtful:
        first = doubtful[0]
        log.warning(
            "%s flagged as not reliable; for %s: %s", counted(len(doubtful), "row"), first.observable, first.note
        )


def verdict(ledger: Ledger, output: Path) -> int:
    """The exit status when there is nothing more to do."""
    if not ledger.failures:
        return stopping.FINISHED
    failed = counted(len(ledger.failures), "unit")
    log.error("%s failed; `hpcstoch status %s` tells more, and running again retries them", failed, output)
    return stopping.FAILED


def _unanswered(problem: Problem, reason: str) -> Answer:
    """Null rows, so that a gap in a sweep is seen."""
    return Answer(
        [
            Row(name, time).flagged(reason)
            for name, observable in problem.observables.items()
            for time in ((None,) if isinstance(observable, LongTime) else problem.times)
        ]
    )


def _write(world: World, path: Path, contents: Contents) -> None:
    if world.comm is None or not writer.can_write_in_parallel(path):
        writer.write_serial(path, contents)
        return
    world.enlist(partial(_help_write, path))
    world.each(partial(writer.write_parallel, path, contents, world.comm))


def _help_write(path: Path, world: World) -> None:
    with suppress(Exception):  # rank 0 gets the same error, and reports it
        world.each(partial(writer.write_parallel, path, None, world.comm))


def _library(world: World) -> str:
    if world.comm is None:
        return "none"
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split())
