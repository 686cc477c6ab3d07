"""Telling the user how a run is going: a bar on a terminal, plain lines in a log."""

import logging
import sys
import time
from itertools import islice
from typing import Any

from hpcstoch.batch.ledger import Ledger, summary
from hpcstoch.batch.wording import counted, duration

log = logging.getLogger("hpcstoch")
_TRACEBACKS, _FAILURES = 1, 10  # how many are shown as they happen; all are recorded
_LINE_SECONDS = 5.0  # between lines in a log at first; later they thin out


class Progress:
    def __init__(self, ledger: Ledger, ranks: int, whole: bool) -> None:
        """`whole` says that the ledger's plans are the sweep points, as they are not in a shard."""
        self._ledger, self._ranks, self._whole = ledger, ranks, whole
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
        seconds, fraction = ledger.work_left()
        text = f"{counted(len(ledger.done), 'unit')} done, {len(ledger.wanted)} left"
        if self._whole and ledger.size > 1:
            text += f", {len(ledger.answers)} of {ledger.size} points"
        if ledger.failures:
            text += f", {len(ledger.failures)} failed"
        if fraction:
            text += f"; about {duration(seconds / self._ranks)} to go"
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=fraction, description=text)
            self._due = now + max(0.2, 100 * (time.monotonic() - now))
        else:
            log.info("after %s: %s", duration(now - self._start), text)
            self._due = now + min(max(_LINE_SECONDS, (now - self._start) / 5), 600.0)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._report_failures()

    def _report_failures(self) -> None:
        failures = self._ledger.failures
        if self._failures < min(len(failures), _FAILURES):
            for failure in islice(failures.values(), self._failures, _FAILURES):
                detail = "\n" + failure.traceback.rstrip() if self._failures < _TRACEBACKS else ""
                log.warning("%s%s", summary(failure), detail)
                self._failures += 1


def _bar() -> Any:
    from rich import console, progress

    columns = (progress.BarColumn(20), progress.TimeElapsedColumn(), progress.TextColumn("{task.description}"))
    bar = progress.Progress(*columns, console=console.Console(stderr=True), transient=True, refresh_per_second=4)
    bar.add_task("", total=1.000001)  # the clock would stop at the total, and more rounds may follow
    bar.start()
    return bar
