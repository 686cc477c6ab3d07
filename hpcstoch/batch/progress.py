"""Telling the user how a run is going: a bar on a terminal, plain lines in a log."""

import logging
import sys
import time
from itertools import islice
from typing import Any

from hpcstoch.batch.ledger import Ledger, summary
from hpcstoch.batch.wording import duration
from hpcstoch.model.refusals import counted

log = logging.getLogger("hpcstoch")
_TRACEBACKS, _FAILURES = 1, 10  # how many are shown as they happen; all are recorded
# Between lines in a log: 5 s at first, later a fifth of the time so far, so that a run of days leaves a short log.
_LINE_SECONDS, _LINE_GROWTH, _LONGEST_LINE_SECONDS = 5.0, 0.2, 600.0
_BAR_SECONDS = 0.2  # between updates of the bar
_WORK_PER_UPDATE = 100  # the estimate for a long sweep is slow to make, and may take 1% of the time


class Progress:
    def __init__(self, ledger: Ledger, ranks: int) -> None:
        self._ledger, self._ranks = ledger, ranks
        self._start = time.monotonic()
        self._failures = 0
        self._bar = _bar() if sys.stderr.isatty() and log.isEnabledFor(logging.INFO) and ledger.wanted else None
        self._due = self._start + (0.0 if self._bar else _LINE_SECONDS)

    def tick(self) -> None:
        self._report_failures()
        now = time.monotonic()
        if now < self._due:
            return
        ledger = self._ledger
        left = ledger.work_left()
        text = f"{counted(ledger.effort.units, 'unit')} done, {ledger.left} left"
        if not ledger.share and (points := len(ledger.job.points)) > 1:
            text += f", {points - len(ledger.points_of(ledger.unanswered))} of {points} points"
        if ledger.failures:
            text += f", {len(ledger.failures)} failed"
        if left.timed:
            text += f"; {'at least' if left.open_ended else 'about'} {duration(left.seconds / self._ranks)} to go"
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=left.fraction_done, description=text)
            self._due = now + max(_BAR_SECONDS, _WORK_PER_UPDATE * (time.monotonic() - now))
        else:
            log.info("after %s: %s", duration(now - self._start), text)
            self._due = now + min(max(_LINE_SECONDS, (now - self._start) * _LINE_GROWTH), _LONGEST_LINE_SECONDS)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._report_failures()

    def _report_failures(self) -> None:
        failures = self._ledger.failures
        if self._failures < min(len(failures), _FAILURES):
            for failure in islice(failures.values(), self._failures, _FAILURES):
                detail = (
                    "\n" + failure.traceback.rstrip()
                    if self._failures < _TRACEBACKS and "\n" in failure.traceback
                    else ""
                )
                log.warning("%s%s", summary(failure), detail)
                self._failures += 1


def _bar() -> Any:
    from rich import console, progress

    columns = (progress.BarColumn(20), progress.TimeElapsedColumn(), progress.TextColumn("{task.description}"))
    bar = progress.Progress(*columns, console=console.Console(stderr=True), transient=True, refresh_per_second=4)
    bar.add_task("", total=1.000001)  # the clock would stop at the total, and more rounds may follow
    bar.start()
    return bar
