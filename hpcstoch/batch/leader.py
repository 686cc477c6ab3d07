"""What rank 0 does in a run: claim the output, replay the plans, schedule the rest, and write the result."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from hpcstoch.batch import shards, stopping
from hpcstoch.batch.crew import hire
from hpcstoch.batch.ledger import Ledger
from hpcstoch.batch.preview import warnings
from hpcstoch.batch.progress import Progress
from hpcstoch.batch.publish import publish, verdict
from hpcstoch.batch.run import Options
from hpcstoch.batch.scheduler import Scheduler
from hpcstoch.batch.wording import counted, duration
from hpcstoch.batch.world import World
from hpcstoch.jobfile import Job
from hpcstoch.store.workspace import RUN, Workspace

log = logging.getLogger("hpcstoch")


def lead(world: World, load_job: Callable[[], Job], output: Path, options: Options) -> int:
    start, deadline = time.monotonic(), stopping.deadline(options.walltime)
    shard = None if options.shard is None else shards.Shard.parse(options.shard)
    job, workspace = load_job(), Workspace(output)
    workspace.check(job.settings, options.overwrite)
    plans = shards.deal(job, shard.total)[shard.number].plans() if shard else shards.plans(job.points)
    with workspace.claimed(str(shard or RUN), world.size):
        workspace.check(job.settings, options.overwrite)  # again, now that no other run can change it
        with closing(workspace.archive(job.settings)) as archive:
            ledger = Ledger(plans, archive)
            workspace.begin(job.settings, shard.total if shard else None)
            archive.discard_useless_checkpoints()
            for warning in warnings(job) if ledger.wanted else ():
                log.warning("%s", warning)
            what = f"shard {shard.number} of {shard.total}" if shard else counted(ledger.size, "sweep point")
            reused = f", {len(ledger.done)} already done" if ledger.done else ""
            log.info(
                "%s on %s: %s to run%s", what, counted(world.size, "rank"), counted(len(ledger.wanted), "unit"), reused
            )
            with closing(Progress(ledger, world.size, whole=not shard)) as progress:
                crew = hire(world, workspace.folder.absolute(), options.checkpoint_seconds)
                scheduler = Scheduler(ledger, archive, workspace.folder, crew)
                reason = scheduler.run(deadline, progress.tick)
            work = f"{counted(scheduler.computed, 'unit')} in {duration(time.monotonic() - start)}"
            if reason:
                log.warning("stopped by %s after %s; all is saved, and the same command resumes", reason, work)
                return stopping.STOPPED
            log.info("computed %s", work)
            if not shard:
                publish(world, workspace, RUN, job, ledger, archive)
            elif not ledger.failures:
                log.info("%s is finished; when all are, `hpcstoch gather %s` writes the result", what, output)
            return verdict(ledger, output)
