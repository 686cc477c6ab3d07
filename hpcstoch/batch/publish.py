"""Turning the answers so far into the result file."""

import logging
from pathlib import Path

from hpcstoch.batch import stopping, writing
from hpcstoch.batch.ledger import Ledger
from hpcstoch.batch.world import World
from hpcstoch.measure.observable import kind_of
from hpcstoch.planning.rows import Row
from hpcstoch.problem.errors import counted
from hpcstoch.problem.problem import Problem
from hpcstoch.store import files, writer
from hpcstoch.store.contents import result_contents
from hpcstoch.store.provenance import Attributes
from hpcstoch.store.spool import packed
from hpcstoch.store.workspace import Workspace

log = logging.getLogger("hpcstoch")


def publish(world: World, workspace: Workspace, task: str, ledger: Ledger) -> None:
    """Replace the output in one step, then clear the work folder. Call it on rank 0, within `world.share`."""
    job, archive, rows = ledger.job, ledger.archive, ledger.rows
    assert rows is not None
    workspace.check(job.settings)  # over a long run, something else may have been put there
    flagged, first_flagged = rows.flagged, rows.first_flagged
    for number in (unanswered := ledger.unanswered):
        rows.add(number, packed(_null_rows(job.points[number].problem, ledger.faults.get(number, "not finished"))))
    complete, failures = not unanswered, list(ledger.failures.values())
    attributes: Attributes = {"complete": int(complete), "units_used": ledger.effort.units}
    attributes |= {"ranks": world.size, "mpi_library": _library(world)}
    contents = result_contents(job.settings, job.labels, rows, ledger.answered, failures, archive, attributes)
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


def _null_rows(problem: Problem, reason: str) -> list[Row]:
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
