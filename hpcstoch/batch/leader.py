"""What rank 0 does in a run: claim the output, replay the plans, schedule the rest, and write the result."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from hpcstoch.batch import shards, stopping, writing
from hpcstoch.batch.background import unless_stopped
from hpcstoch.batch.crew import hire
from hpcstoch.batch.ledger import Ledger
from hpcstoch.batch.options import RunOptions
from hpcstoch.batch.progress import Progress
from hpcstoch.batch.publish import publish, verdict
from hpcstoch.batch.scheduler import Scheduler
from hpcstoch.batch.status import Recorder
from hpcstoch.batch.wording import duration
from hpcstoch.batch.world import World
from hpcstoch.jobfile import Job, Spread
from hpcstoch.model.refusals import counted
from hpcstoch.store.spool import RowSpool
from hpcstoch.store.workspace import RUN, Workspace

log = logging.getLogger("hpcstoch")


def lead(world: World, load_job: Callable[[Spread], Job], output: Path, options: RunOptions) -> int:
    start, deadline = time.monotonic(), stopping.deadline(options.walltime)
    shard = None if options.shard is None else shards.Shard.parse(options.shard)
    writing.chosen_writer()  # a mistake in the switch is refused before the work, not after it
    job = _load(world, load_job)
    workspace = Workspace(output)
    task = str(shard or RUN)
    job.refuse_as_output(output)
    workspace.check(job.settings, options.overwrite)
    shares = shards.deal(job, shard.total) if shard else []
    share = shares[shard.number] if shard else None
    with workspace.claimed(task, world.size, stopping.heed), closing(RowSpool(workspace.folder)) as rows:
        workspace.check(job.settings, options.overwrite)  # again, now that no other run can change it
        with closing(workspace.archive(job.settings)) as archive:
            ledger = Ledger(job, archive, share, None if share else rows, lending=world.size > 1)
            workspace.begin(job.settings, shard.total if shard else None)
            archive.discard_useless_checkpoints()
            _announce(job.warnings, shard, ledger, world.size)
            recorder = Recorder(workspace.folder, task, ledger)
            if shares:
                recorder.write_deal(shares)
            with closing(Progress(ledger, world.size)) as progress, closing(recorder):
                crew = hire(world, job.parts, workspace.folder.absolute(), options.checkpoint_seconds)
                scheduler = Scheduler(ledger, workspace.folder, crew)
                reason = scheduler.run(deadline, (progress.tick, recorder.tick), overrun=workspace.is_stalled(task))
            if scheduler.progressed:
                workspace.set_stalled(task, False)
            elif reason and reason == deadline.reason:
                workspace.set_stalled(task, True)
                log.warning("no slice of work ended in time, so the next run will finish one even past %s", reason)
            work = f"{counted(ledger.computed, 'unit')} in {duration(time.monotonic() - start)}"
            if reason:
                log.warning("stopped by %s after %s; the work is saved, and the same command resumes", reason, work)
                return stopping.STOPPED
            log.info("computed %s", work)
            if not shard:
                publish(world, workspace, RUN, ledger)
            elif not ledger.failures:
                log.info("%s is finished; when all are, `hpcstoch gather %s` writes the result", _name(shard), output)
            return verdict(ledger, output)


def _load(world: World, load_job: Callable[[Spread], Job]) -> Job:
    """Only main threads call MPI, so among several ranks it is their shares of the checking that can be given up."""
    if world.comm is None:
        return unless_stopped(load_job, world.spread)
    return load_job(lambda function: world.spread(partial(unless_stopped, function)))


def _announce(warnings: list[str], shard: shards.Shard | None, ledger: Ledger, ranks: int) -> None:
    for warning in warnings if ledger.wanted else ():
        log.warning("%s", warning)
    what = _name(shard) if shard else counted(len(ledger.job.points), "sweep point")
    reused = f", {ledger.effort.units} already done" if ledger.effort.units else ""
    log.info("%s on %s: %s to run%s", what, counted(ranks, "rank"), counted(ledger.left, "unit"), reused)


def _name(shard: shards.Shard) -> str:
    return f"shard {shard.number} of {shard.total}"
