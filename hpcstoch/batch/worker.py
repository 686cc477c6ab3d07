"""One rank's computing: units advanced slice by slice, and checkpointed as they go."""

import math
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from hpcstoch.batch.background import POLL_SECONDS, Background
from hpcstoch.batch.launcher import kills_at_short_notice
from hpcstoch.batch.loans import Borrowed, Loan, Recall, Returned, WorkDone
from hpcstoch.batch.running import Assignment, RunningUnit
from hpcstoch.batch.stopping import GRACE_SECONDS
from hpcstoch.batch.wording import failure_text
from hpcstoch.jobfile import SweepPoint
from hpcstoch.kernels.cache import Entry
from hpcstoch.planning.protocol import BULK
from hpcstoch.store import records
from hpcstoch.store.files import StorageError
from hpcstoch.store.journal import Journal
from hpcstoch.store.records import Bundle, Description, Stored

_REPORT_SECONDS = 0.25  # between one rank's reports of progress, at least
_REPORTS_PER_SECOND = 200  # from all ranks together, at most


class Advanced(NamedTuple):
    rank: int
    description: Description


class Ended(NamedTuple):
    """A unit has finished or failed. Rank 0 saves the record, unless a fuller one is `saved` already."""

    rank: int
    description: Description
    record: bytes
    saved: Stored | None = None
    checkpoint: Path | None = None  # to delete once the record is safe


class Halted(NamedTuple):
    """The last event of a rank. All but a slice that it gave up is on disk, unless there is an error."""

    rank: int
    reason: str = ""
    error: StorageError | None = None
    computed: Sequence[Stored] = ()  # for a sweep point that it had borrowed
    bundle: Bundle | None = None  # the units of those that it finished
    compiled: bool = False  # whether it has stored kernels that the next run need not compile


Order = Assignment | Loan | Recall
Event = Advanced | Ended | Returned | Halted


class Worker:
    def __init__(
        self, points: Sequence[SweepPoint], folder: Path, checkpoint_seconds: float, rank: int = 0, ranks: int = 1
    ) -> None:
        self.tasks: deque[Assignment | Loan] = deque()  # the first is under way
        self._points, self._folder, self._rank, self._checkpoint_seconds = points, folder, rank, checkpoint_seconds
        self._report_seconds, self._reported_at = max(_REPORT_SECONDS, ranks / _REPORTS_PER_SECOND), -math.inf
        self._journal = Journal(folder)
        self._background = Background()
        self._kernels_before = Entry.written
        self._running: RunningUnit | None = None
        self._borrowed: Borrowed | None = None
        self._recalled: set[int] = set()
        self._bundles: list[Bundle] = []  # of borrowed points that are finished

    def accept(self, orders: Sequence[Order]) -> None:
        for order in orders:
            if isinstance(order, Recall):
                self._recalled.add(order.number)
            else:
                self.tasks.append(order)

    def step(self, seconds: float = POLL_SECONDS) -> Event | None:
        """Go on with a slice of the first task, for these seconds at most. After a `Halted`, the worker is spent."""
        try:
            event = self._step(self.tasks[0], seconds)
        except StorageError as error:
            self._running = None
            return self._close()._replace(error=error)
        if isinstance(event, Ended | Returned):
            self.tasks.popleft()
        return event

    def halt(self, reason: str = "") -> list[Event]:
        """Give the slice in hand a moment to end, and save. The last event is a `Halted`."""
        last = None
        if self._running and self._running.in_slice:
            if kills_at_short_notice():
                with suppress(StorageError):  # if the process lives on, the save below reports it
                    self._running.save()
            last = self.step(GRACE_SECONDS)
        if isinstance(last, Halted):
            return [last]
        halted = self._close(reason)
        return [last, halted] if last else [halted]

    def _close(self, reason: str = "") -> Halted:
        self.tasks.clear()
        self._background.close()
        computed = self._borrowed.computed if self._borrowed else ()
        bundle = Bundle.joined(self._bundles) if self._bundles else None
        halted = Halted(self._rank, reason, None, computed, bundle, Entry.written > self._kernels_before)
        try:
            with closing(self._journal):
                if self._running:
                    self._running.save()
        except StorageError as error:
            return halted._replace(error=error)
        return halted

    def _step(self, task: Assignment | Loan, seconds: float) -> Event | None:
        if self._running is None:
            if isinstance(task, Loan):
                borrowed = self._borrowed = self._borrowed or Borrowed(task, self._points, self._recalled)
                if (unit := next(borrowed.units, None)) is None:
                    return self._give_back(borrowed)
                task = Assignment(unit.key, unit, inputs=tuple(borrowed.locations[key] for key in unit.inputs))
            self._running = RunningUnit(task, self._folder, self._rank)
        running = self._running
        event: Event | None
        try:
            if not running.advance(self._background, seconds):
                return None
            if not running.finished:
                running.keep(self._checkpoint_seconds)
                return self._report(running)
            event = self._keep(running, self._borrowed) if self._borrowed else self._hand_in(running)
        except StorageError:
            raise
        except (Exception, SystemExit) as error:
            if self._borrowed:  # rank 0 hands the unit out again, and records its failure then
                running.checkpoint.discard()
                event = self._give_back(self._borrowed)
            else:
                failure = running.description._replace(traceback=failure_text(error))
                event = Ended(self._rank, *records.described(failure, {}))
        self._running = None
        return event

    def _report(self, running: RunningUnit) -> Advanced | None:
        if time.monotonic() - self._reported_at < self._report_seconds:
            return None
        self._reported_at = time.monotonic()
        return Advanced(self._rank, running.description)

    def _save(self, running: RunningUnit) -> Stored:
        description, record = records.described(running.description, running.state)
        return Stored(description, self._journal.append(record))

    def _hand_in(self, running: RunningUnit) -> Ended:
        """Per-path data go straight to this rank's journal, so that rank 0 neither receives nor holds them."""
        small, saved = {name: array for name, array in running.state.items() if not name.startswith(BULK)}, None
        if len(small) < len(running.state):
            saved = self._save(running)
            self._journal.sync()
        return Ended(self._rank, *records.described(running.description, small), saved, running.checkpoint.path)

    def _keep(self, running: RunningUnit, borrowed: Borrowed) -> Advanced | None:
        borrowed.saved(self._save(running))
        if running.checkpoint.path:
            self._journal.sync()
            running.checkpoint.discard()
        return self._report(running)  # rank 0 must hear that the run has progressed

    def _give_back(self, borrowed: Borrowed) -> Returned:
        computed, unread, self._borrowed = borrowed.computed, WorkDone(), None
        if borrowed.rows is None or borrowed.samples:
            self._journal.sync()
        elif computed:
            self._bundles.append(Bundle.of(computed))
            computed, unread = [], unread.with_units(entry.description for entry in computed)
        return Returned(self._rank, borrowed.number, borrowed.cost, borrowed.rows, borrowed.samples, computed, unread)
