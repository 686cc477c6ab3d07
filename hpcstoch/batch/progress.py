"""Telling the user how a run is going."""

import logging
from itertools import islice

from hpcstoch.batch.display import Display, Line
from hpcstoch.batch.ledger import Ledger, summary
from hpcstoch.batch.wording import duration
from hpcstoch.model.refusals import counted

log = logging.getLogger("hpcstoch")
_TRACEBACKS, _FAILURES = 1, 10  # how many are shown as they happen; all are recorded


class Progress:
    def __init__(self, ledger: Ledger, ranks: int) -> None:
        self._ledger = ledger
        self._ranks = ranks
        self._failures = 0
        self._display = Display(self._line)

    def tick(self) -> None:
        self._report_failures()
        self._display.tick()

    def close(self) -> None:
        self._display.close()
        self._report_failures()

    def _line(self) -> Line:
        ledger = self._ledger
        left = ledger.work_left()
        fraction = left.fraction_done
        text = f"{counted(ledger.effort.units, 'unit')} done, {ledger.left} left"
        if not ledger.share and (points := len(ledger.job.points)) > 1:
            finished = points - len(ledger.points_of(ledger.unanswered))
            text += f", {finished} of {points} points"
            fraction = finished / points if fraction is None else fraction
        if ledger.failures:
            text += f", {len(ledger.failures)} failed"
        if left.seconds:
            text += f"; about {duration(left.seconds / self._ranks)} to go"
        return Line(text, fraction)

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
