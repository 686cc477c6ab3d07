"""Writing the result from what shards, or an unfinished run, have saved."""

import logging
from contextlib import closing
from pathlib import Path

from hpcstoch import jobfile
from hpcstoch.batch import shards, stopping, writing
from hpcstoch.batch.ledger import Ledger
from hpcstoch.batch.publish import publish, verdict
from hpcstoch.batch.status import holds_all_rows, shards_with_work
from hpcstoch.batch.world import World, connect
from hpcstoch.problem.errors import counted
from hpcstoch.store.spool import RowSpool
from hpcstoch.store.workspace import GATHER, Workspace

log = logging.getLogger("hpcstoch")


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
    points = f"{len(ledger.unanswered)} of {counted(ledger.size, 'sweep point')} unfinished"
    return f"missing shards: {shards.ranges(missing)} (of {count}); {points}" if missing else points
